"""`lcdrl measure`: the figures about models, as `lcdrl benchmark` gives those about agents."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from tyro.conf import Positional

from lcdrl.checks import count
from lcdrl.experiments import (
    ablation,
    chance,
    hedge,
    plants,
    speed,
    verdict_study,
)
from lcdrl.experiments.model_studies import columns, kernels, risk
from lcdrl.experiments.newsvendor import newsvendor
from lcdrl.experiments.output import write_table
from lcdrl.experiments.resources import isolated
from lcdrl.experiments.selling import selling

StudyName = Literal[
    "kernels", "columns", "hedge", "ablation", "risk", "newsvendor", "selling", "chance",
    "verdicts", "plants", "swing-up", "vec-env", "scaling", "cost", "reading",
]  # fmt: skip


@dataclass(frozen=True)
class MeasureCommand:
    """Measure the transition kernel beside other models, and write tables."""

    what: Positional[StudyName]
    """kernels: error and tails. columns: the same in 20 columns. hedge: rare falls of a price.
    ablation: what each part of the kernel buys. risk, newsvendor, selling: what plans earn.
    chance: how often they break a limit. verdicts: how often `judge` is right. plants, swing-up:
    errors on public records of real plants. vec-env, scaling, cost, reading: the speed of learned
    environments, of large fits, of a real step, and of reading CSV."""
    seeds: int = 5
    """Draws of the data."""
    env: str = "HalfCheetah-v5"
    """For cost: the environment."""
    steps: int = 6000
    """For cost: the real steps."""
    out: Path = Path("figures")
    """The folder for the results."""
    task: tuple[str, ...] = ()
    """For risk: only these tasks, such as Ledge."""
    agent: tuple[str, ...] = ()
    """For risk: only these agents, such as dp."""
    data: Path = Path()
    """For plants and swing-up: the folder that holds the records."""

    def run(self) -> None:
        """Write `<what>.md` and `<what>.csv`."""
        seeds = range(count("seeds", self.seeds))
        steps = count("steps", self.steps, minimum=2)
        studies = {
            "kernels": lambda: kernels(seeds, self.out),
            "risk": lambda: risk(seeds, self.task, self.agent, self.out),
            "newsvendor": lambda: newsvendor(seeds),
            "chance": lambda: chance.study(seeds, self.out / "chance.png"),
            "verdicts": lambda: verdict_study.study(seeds, self.out),
            "selling": lambda: selling(seeds),
            "columns": lambda: columns(seeds),
            "ablation": lambda: ablation.kernel_errors(seeds),
            "hedge": lambda: hedge.study(seeds),
            "plants": lambda: plants.free_runs(seeds, self.data),
            "swing-up": lambda: plants.swing_up(seeds, self.data),
            "reading": speed.reading,
            "cost": lambda: speed.cost_of_a_step(self.env, steps),
            "vec-env": speed.vec_env,
            "scaling": lambda: [isolated(speed.fit_large, rows) for rows in (10**5, 10**6)],
        }
        self.out.mkdir(parents=True, exist_ok=True)
        write_table(self.out / self.what, studies[self.what]())

"""`lcdrl measure`: the figures about models, as `lcdrl benchmark` gives those about agents."""

from lcdrl.checks import count
from lcdrl.cli.flags import MeasureFlags
from lcdrl.experiments import (
    ablation,
    chance,
    hedge,
    plants,
    speed,
    timing,
    verdict_study,
)
from lcdrl.experiments.model_studies import columns, kernels, risk
from lcdrl.experiments.newsvendor import newsvendor
from lcdrl.experiments.output import write_table
from lcdrl.experiments.resources import isolated
from lcdrl.experiments.selling import selling


class MeasureCommand(MeasureFlags):
    """Does what those flags ask."""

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
            "cost": lambda: speed.cost_of_a_step(self.env, steps),
            "timing": lambda: timing.study(self.out / "timing"),
            "scaling": lambda: [isolated(speed.fit_large, rows) for rows in (10**5, 10**6)],
        }
        self.out.mkdir(parents=True, exist_ok=True)
        write_table(self.out / self.what, studies[self.what]())

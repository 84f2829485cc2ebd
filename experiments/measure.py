"""`lcdrl measure`: the figures about models, as `lcdrl benchmark` gives those about agents."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from tyro.conf import Positional

from lcdrl import TransitionKernel
from lcdrl.checks import count
from lcdrl.experiments import (
    ablation,
    chance,
    hedge,
    many_columns,
    plants,
    risk_report,
    risk_study,
    speed,
    verdict_study,
)
from lcdrl.experiments.baselines import MODELS
from lcdrl.experiments.kernel_error import FRESH_SEED, PROBLEMS
from lcdrl.experiments.newsvendor import newsvendor
from lcdrl.experiments.output import Row, write_csv, write_table
from lcdrl.experiments.resources import isolated, timed
from lcdrl.experiments.selling import selling

Study = Literal[
    "kernels", "columns", "hedge", "ablation", "risk", "newsvendor", "selling", "chance",
    "verdicts", "plants", "swing-up", "vec-env", "scaling", "cost", "reading",
]  # fmt: skip


@dataclass(frozen=True)
class Measure:
    """Measure the transition kernel beside other models, and write tables."""

    what: Positional[Study]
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


def kernels(seeds: range, out: Path) -> list[Row]:
    """Kernel error, the lower tail and the time to fit, for each task and model."""
    draws: list[Row] = []
    for task, problem in PROBLEMS.items():
        for seed in seeds:
            data = problem.draw(seed)
            for name, make in MODELS.items():
                if name != "lcdrl" and task in ("Inventory", "Trading"):
                    continue  # `measure risk` compares the models there, by what their plans earn
                model, seconds = timed(make(seed=seed).fit, data)
                scores = problem.judge(model, data, seed)
                draws.append(
                    {"task": task, "model": name, "seed": seed, **scores, "seconds": seconds}
                )
    write_csv(out / "kernels_by_seed.csv", draws)
    rows = []
    for task, name in dict.fromkeys((draw["task"], draw["model"]) for draw in draws):
        own = [draw for draw in draws if (draw["task"], draw["model"]) == (task, name)]
        errors, tails, times = (
            np.array([d[k] for d in own]) for k in ("error", "below_10", "seconds")
        )
        rows.append(
            {
                "task": task,
                "model": name,
                "mean error": errors.mean(),
                "error, by seed": errors.round(4).tolist(),
                "% below the 10% quantile": (100 * tails).round(1).tolist(),
                "median seconds": round(float(np.median(times)), 1),
            }
        )
    return rows


def risk(seeds: range, tasks: tuple[str, ...], agents: tuple[str, ...], out: Path) -> list[Row]:
    """Each plan's result is kept in `out`, so the same command again resumes."""
    plans = risk_study.run(seeds, tasks, agents, out / "risk")
    write_csv(out / "risk_by_seed.csv", plans)
    figures = risk_report.figures(plans)
    risk_report.draw(figures, out / "risk.png")
    return risk_report.table(figures)


def columns(seeds: range, rows: int = 10_000) -> list[Row]:
    """The mean and the range over the columns of each figure in `many_columns.judge`."""
    table = []
    for seed in seeds:
        model = TransitionKernel(seed=seed).fit(many_columns.draw(rows, seed)[0])
        figures = many_columns.judge(model, seed + FRESH_SEED)
        ranges = {k: f"{v.mean():.3g} ({v.min():.3g} to {v.max():.3g})" for k, v in figures.items()}
        table.append({"seed": seed, **ranges})
    return table

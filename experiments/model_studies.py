"""The kernel beside other models: its error and its tails, and what plans on it earn."""

from pathlib import Path

import numpy as np

from lcdrl import TransitionKernel
from lcdrl.experiments import (
    many_columns,
    risk_report,
    risk_study,
)
from lcdrl.experiments.baselines import MODELS
from lcdrl.experiments.kernel_error import FRESH_SEED, PROBLEMS
from lcdrl.experiments.output import Row, write_csv
from lcdrl.experiments.resources import timed
from lcdrl.experiments.resuming import finished, resume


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
    resume(out / "risk", risk_study.trials(seeds, tasks, agents))
    plans = list(finished(out / "risk").values())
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

"""Error, time and memory of the default settings on the paper's three models."""

from pathlib import Path

import numpy as np
import torch

from lcdrl.estimator import ConditionalKernel, KernelConfig, NeighbourKernel
from lcdrl.experiments.output import Row
from lcdrl.experiments.paper.baseline_step import baseline_step_seconds
from lcdrl.experiments.paper.models import Model1, Model2, Model3
from lcdrl.experiments.resources import isolated, peak_megabytes, timed
from lcdrl.figures import panels


def study(out: Path, quick: bool, seed: int) -> list[Row]:
    """Five draws of Models 1 and 2, three of Model 3, and its first again ten times as large."""
    config = KernelConfig(steps=50) if quick else KernelConfig()
    rows = []
    figure, (axes,) = panels(1, 2)
    baseline = baseline_step_seconds(torch.rand(10**4, 1), torch.rand(10**4, 1), k=100, batch=100)
    for axis, model in zip(axes, (Model1(), Model2()), strict=True):
        errors = []
        times = []
        for draw in range(seed, seed + (1 if quick else 5)):
            x, y = model.draw(10**4, np.random.default_rng(draw))
            kernel, seconds = timed(ConditionalKernel(config, seed=draw).fit, x, y)
            along = model.errors(kernel)
            axis.semilogy(np.linspace(0, 1, len(along)), along, linewidth=1)
            errors.append(float(along.mean()))
            times.append(seconds)
        axis.set(title=f"{model.name}: W₁ error of each draw", xlabel="x")
        seconds = float(np.median(times))
        rows.append(
            {
                "model": model.name,
                "points": 10**4,
                "error": errors,
                "seconds": seconds,
                "baseline steps": seconds / baseline,
            }
        )
    figure.savefig(out / "defaults.png")
    if quick:
        return [*rows, _model3(config, 5000, seed)]
    baseline = baseline_step_seconds(torch.rand(10**6, 3), torch.rand(10**6, 3), k=300, batch=256)
    draws = [(10**6, seed), (10**6, seed + 1), (10**6, seed + 2), (10**7, seed)]
    large = [isolated(_model3, config, *draw) for draw in draws]
    return rows + [row | {"baseline steps": row["seconds"] / baseline} for row in large]


def _model3(config: KernelConfig, points: int, seed: int) -> Row:
    rng = np.random.default_rng(seed)
    before = peak_megabytes()
    model = Model3(rng)
    x, y = model.draw(points, rng)
    kernel, seconds = timed(ConditionalKernel(config, seed=seed).fit, x, y)
    peak = peak_megabytes()
    queries = min(2000, points // 50)
    error = model.errors(kernel, queries).mean()
    raw = model.errors(NeighbourKernel(300, norm=1, seed=seed).fit(x, y), queries).mean()
    return {
        "model": "Model 3",
        "points": points,
        "error": error,
        "share of raw k=300": error / raw,
        "seconds": seconds,
        "peak MB": peak,
        "added MB": peak - before,
    }

"""RBSP: a partition, its speed beside exact search, and the distance Δ that it gives away."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.patches import Rectangle

from lcdrl.estimator.neighbours import Search
from lcdrl.estimator.rbsp import Partition
from lcdrl.experiments.output import Row
from lcdrl.experiments.resources import median_seconds, timed
from lcdrl.figures import panels

K = 300
QUERIES = 256


def study(out: Path, quick: bool, seed: int) -> list[Row]:
    """Milliseconds for 256 queries with k = 300, on uniform data."""
    rng = np.random.default_rng(seed)
    rows = []
    figure, ((picture, *axes),) = panels(1, 3, 3.8, 3.5)
    _draw_partition(picture, rng)
    for dim, axis in zip((1, 3, 10), (None, *axes), strict=True):
        for points in (10**4,) if quick else (10**4, 10**5, 10**6):
            row, excess = _compare(
                rng.random((points, dim), dtype=np.float32), 2 if quick else 10, rng
            )
            rows.append(row)
            if axis is not None:
                axis.ecdf(excess, label=f"{points:,} points")
                axis.set(title=f"CDF of Δ, {dim} dimensions", xlabel="Δ")
                axis.legend(frameon=False, fontsize="small")
    figure.savefig(out / "rbsp.png")
    return rows


def _compare(x: np.ndarray, draws: int, rng: np.random.Generator) -> tuple[Row, list[float]]:
    """Δ is the mean ℓ₁ distance to RBSP's neighbours less that to the true ones."""
    (tree, building) = timed(Search, x)
    excess = []
    seconds = []
    for _ in range(draws):
        partition, drawing = timed(Partition.draw, x, K, rng)
        queries, cells = partition.draw_queries(QUERIES, True, rng)
        found, searching = timed(partition.nearest, queries, cells, K)
        exact, descending = timed(tree.nearest, queries, K)
        reach = [np.abs(x[rows] - queries[:, None]).sum(2).mean() for rows in (found, exact)]
        excess.append(float(reach[0] - reach[1]))
        seconds.append((descending, searching, drawing))

    def brute_force() -> None:
        for block in torch.from_numpy(queries).split(32):
            torch.cdist(block, torch.from_numpy(x), p=1).topk(K, largest=False)

    names = ("brute force", "k-d tree", "RBSP", "new partition", "new tree")
    times = (median_seconds(brute_force, 1), *np.median(seconds, axis=0), building)
    row = {"dimensions": x.shape[1], "points": len(x)} | {
        f"{n}, ms": 1e3 * t for n, t in zip(names, times, strict=True)
    }
    return row | {"mean Δ": float(np.mean(excess))}, excess


def _draw_partition(axis: Any, rng: np.random.Generator) -> None:
    x = rng.random((500, 2))
    partition = Partition.draw(x, 1, rng, depth=4)
    for index, (low, high) in enumerate(zip(partition.low, partition.high, strict=True)):
        axis.add_patch(
            Rectangle(low, *(high - low), facecolor=f"C{index}", edgecolor="k", alpha=0.3)
        )
    axis.plot(*x.T, "k.", markersize=2)
    axis.set(title="A partition of 500 points", aspect="equal")

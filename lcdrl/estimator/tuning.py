"""Settings that follow from the data, and the check of a fit against the raw estimator."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lcdrl.estimator.config import KernelConfig
from lcdrl.estimator.neighbours import Search, choose_search, untie
from lcdrl.estimator.transport import Sinkhorn

Array = np.ndarray
LARGEST_CHOSEN_K = 300
MOST_CHOSEN_SEGMENTS = 100
SCORED_ROWS = 100_000
TOO_FEW = 16
CHECKED_K = 500
STANDARD_ERRORS = 3.0
NEGLIGIBLE = 3e-4  # in deviations of y
ALLOWANCE = 0.55  # over k, of the score: the excess of an error that is 1.2 times the raw one


def resolve(config: KernelConfig, x: Array, y: Tensor, rng: np.random.Generator) -> KernelConfig:
    """Fill in every setting that is left to the network's inputs and targets."""
    scalar = y.shape[1] == 1
    k = min(config.k or choose_k(x, y.numpy(), LARGEST_CHOSEN_K, rng), len(x))
    transport = (
        ("sort" if scalar else "sinkhorn") if config.transport == "auto" else config.transport
    )
    epsilon = config.epsilon or Sinkhorn.epsilon
    if config.epsilon is None and transport == "sinkhorn":
        probes = x[rng.integers(len(x), size=8)]
        rows = [np.abs(x - probe).sum(1).argpartition(k - 1)[:k][:512].copy() for probe in probes]
        epsilon = choose_epsilon(y[np.stack(rows)])
    # A slope needs 100 points. Among more columns, fewer jumps lie along an axis.
    segments = min(MOST_CHOSEN_SEGMENTS, len(x) // 100) // x.shape[1] ** 2
    return replace(
        config,
        k=k,
        n_atoms=config.n_atoms or (256 if scalar else max(k, 32)),
        width=config.width or (64 if scalar else 128),
        segments=(0 if config.guide else segments) if config.segments is None else config.segments,
        search=choose_search(*x.shape) if config.search == "auto" else config.search,  # type: ignore[arg-type]
        transport=transport,  # type: ignore[arg-type]
        epsilon=epsilon,
        finish=(0.85 if transport == "sort" else 0.6) if config.finish is None else config.finish,
        activation=config.activation or ("relu" if scalar or config.network == "stdnet" else "elu"),
    )


def choose_epsilon(neighbourhoods: Tensor) -> float:
    """Choose ε so that the plan's blur matches the spacing of the targets, shape (batch, k, dim).

    Blur finer than the gaps between neighbours resolves only noise and slows convergence, so
    ε is the median gap to the nearest target, relative to the cost's normaliser.
    """
    cost = torch.cdist(neighbourhoods, neighbourhoods, p=1)
    gaps = cost.kthvalue(min(2, cost.shape[2]), dim=2).values.median(1).values
    return float((gaps / cost.amax(2).amin(1).clamp(min=1e-30)).median().clamp(0.02, 0.1))


def choose_k(x: Array, y: Array, largest: int, rng: np.random.Generator) -> int:
    """Choose k from the raw estimator's leave-one-out score on the ranks of y.

    A network averages over many neighbourhoods, so it does best with fewer neighbours than the raw
    estimator: the result is a quarter of the raw estimator's best, up to `largest`.
    """
    if len(x) <= TOO_FEW:
        return max(1, len(x) // 2)
    rows = rng.choice(len(x), min(len(x), SCORED_ROWS), replace=False)
    ranks = y[rows].argsort(0).argsort(0) / len(rows)
    sizes, scores = leave_one_out(x[rows], ranks, 8, 4 * largest, rng)
    # The score is flat and noisy near its minimum, so take the largest k that is nearly the best.
    best = sizes[scores.mean(1) <= 1.003 * scores.mean(1).min()].max()
    # From the subset to all the data, by the theorem's rate.
    return int(
        np.clip(round(best * (len(x) / len(rows)) ** (2 / (x.shape[1] + 2)) / 4), 8, largest)
    )


def check(
    x: Tensor, y: Tensor, misses: Callable[[Array], Tensor], rng: np.random.Generator
) -> None:
    """Warn if the raw estimator, at its best k, clearly scores better than a fit.

    About 1.25 / k of the raw estimator's score is its own error, and that part grows with the
    error's square.

    Args:
        misses: From the indices of rows to the fit's atoms less their y, shape (rows, n, y_dim).
    """
    if len(x) <= TOO_FEW:
        return
    rows = rng.choice(len(x), min(len(x), SCORED_ROWS), replace=False)
    sizes, scores = leave_one_out(x[rows].numpy(), y[rows].numpy(), 2, CHECKED_K, rng)
    k = sizes[best := scores.mean(1).argmin()]
    raw = scores[best]
    excess = crps(misses(rows[: len(raw)]).numpy()) - raw
    doubt = STANDARD_ERRORS * excess.std() / len(raw) ** 0.5
    if excess.mean() - doubt > ALLOWANCE * raw.mean() / k + NEGLIGIBLE:
        warnings.warn(
            f"NeighbourKernel(k={k}, norm=1) on standardised x predicts this data better than the "
            f"fit: its score (CRPS) is {excess.mean() / (excess + raw).mean():.0%} lower. Use "
            "that, or give KernelConfig more steps.",
            stacklevel=2,
        )


def leave_one_out(
    x: Array, y: Array, least: int, most: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Values of k, and for each the raw estimator's `crps` on the first rows: (values, rows)."""
    search = Search(untie(x, rng))
    top = min(most, len(x) - 1)
    sizes = np.unique(np.geomspace(least, top, 12).round().astype(int))
    y = y.astype(np.float32)
    scores = []
    for block in np.array_split(np.arange(min(len(x), 2048 if x.shape[1] <= 4 else 1024)), 8):
        misses = y[search.nearest(search.points[block], top + 1)[:, 1:]] - y[block, None]
        scores.append([crps(misses[:, :k]) for k in sizes])
    return sizes, np.concatenate(scores, 1)


def crps(misses: Array) -> Array:
    """The continuous ranked probability score E|X - y| - ½ E|X - X′|, summed over the columns.

    From samples less the outcome, shape (rows, k, dim), to shape (rows,).
    """
    k = misses.shape[1]
    ordered = np.sort(misses.transpose(0, 2, 1)).astype(np.float64)
    return (np.abs(ordered).mean(2) - ordered @ (2 * np.arange(k) - k + 1) / k**2).sum(1)

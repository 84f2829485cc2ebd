"""Least squares. Inputs have shape (rows, inputs), and targets (rows, columns)."""

from collections.abc import Sequence
from itertools import accumulate

import torch
import torch.nn.functional as F
from torch import Tensor

RIDGES = (0.0, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0)  # beside a standardised input's variance of 1
ROUNDING = 1e-12  # directions in which the inputs vary less than this are rounding errors


def with_intercept(x: Tensor) -> Tensor:
    """The design matrix: x, and then a column of ones."""
    return F.pad(x, (0, 1), value=1)


def principal_axes(design: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues and eigenvectors of the design's second moments, without the null space."""
    powers, axes = torch.linalg.eigh(design.T @ design / max(1, len(design)))
    kept = powers > ROUNDING * powers.max()
    return powers[kept], axes[:, kept]


def ridge_regression(
    x: Tensor, targets: Tensor, ridges: Sequence[float] = RIDGES
) -> tuple[Tensor, Tensor]:
    """Slopes and then the intercept (inputs + 1, columns), and squared errors (columns,).

    Each column takes the ridge with the least generalised cross-validation error,
    mean squared residual / (1 - trace(hat matrix) / rows)². That is none for an exact line.
    The inputs should be standardised.
    """
    design = with_intercept(x).double()
    targets = targets.double()
    rows = max(1, len(x))
    powers, axes = principal_axes(design)
    gains = 1 / (powers + powers.new_tensor(ridges)[:, None])
    weights = axes @ (gains[..., None] * (axes.T @ (design.T @ targets) / rows))
    squares = torch.stack([(design @ each - targets).square().sum(0) / rows for each in weights])
    freedom = 1 - (gains * powers).sum(1, keepdim=True) / rows
    errors, best = (squares / freedom.square()).masked_fill(freedom < 0.5 / rows, torch.inf).min(0)
    return weights.take_along_dim(best[None, None], 0)[0].float(), errors


def least_squares(x: Tensor, targets: Tensor) -> Tensor:
    """The line of `ridge_regression` with no ridge. With lags among the inputs it is ARX."""
    return ridge_regression(x, targets, [0.0])[0]


def residuals(x: Tensor, targets: Tensor) -> Tensor:
    """What that line leaves of the targets, in double precision."""
    design = with_intercept(x).double()
    powers, axes = principal_axes(design)
    weights = axes / powers @ (axes.T @ (design.T @ targets.double()) / len(x))
    return targets - design @ weights


def posterior_mean(
    design: Tensor, targets: Tensor, mean: Tensor, prior: Tensor, noise: Tensor | float
) -> Tensor:
    """The likeliest weights (inputs, columns), under a normal prior of this mean and deviation."""
    free = prior.any(1)
    used = design[:, free]
    gram = used.T @ used
    moments = used.T @ (targets - design @ mean)
    weights = mean.to(design, copy=True)
    for column, scales in enumerate((prior / noise)[free].T):
        system = gram * scales.outer(scales)
        system.diagonal().add_(1)
        weights[free, column] += scales * torch.linalg.solve(system, scales * moments[:, column])
    return weights


def nested_errors(
    design: Tensor, targets: Tensor, widths: Sequence[int], ridges: Tensor, folds: int
) -> Tensor:
    """Held-out root mean squares from the first 1, 2, … blocks of inputs: (blocks, columns).

    The regressions are nested, so one Cholesky factor solves them all.

    Args:
        widths: Of the blocks.
        ridges: The ridge on each input, shape (tries, inputs). Each error is that of the best try.
        folds: Stretches of the rows, which are held out in turn.
    """
    rows, columns = targets.shape
    gram = design.T @ design
    moments = design.T @ targets
    squares = targets.new_zeros(len(ridges), len(widths), columns)
    for held, real in zip(design.chunk(folds), targets.chunk(folds), strict=True):
        rest = gram - held.T @ held
        sides = torch.cat([moments - held.T @ real, held.T], 1)
        for index, ridge in enumerate(ridges):
            factor = torch.linalg.cholesky(rest + rows * ridge.diag())
            solved = torch.linalg.solve_triangular(factor, sides, upper=False).split(list(widths))
            terms = (part[:, columns:].T @ part[:, :columns] for part in solved)
            squares[index] += (torch.stack([*accumulate(terms)]) - real).square().sum(1)
    return (squares.amin(0) / rows).sqrt()

"""The linear trend of a step's targets."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
import torch
import torch.nn.functional as F
from torch import Tensor

LEAST_UNIT = 1e-4  # a trend that leaves less than this over is exact, up to rounding
RIDGES = (0.0, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0)  # beside a standardised input's variance of 1
ROUNDING = 1e-12  # directions in which the inputs vary less than this are rounding errors
STEADY, NEWTON_STEPS = 1e-5, 50  # the growth in a step that counts as none
STEADYING_COST = 1.25  # the factor on a column's squared error that stability is worth


def ridge_regression(
    x: Tensor, targets: Tensor, ridges: Sequence[float] = RIDGES
) -> tuple[Tensor, Tensor]:
    """Slopes and then the intercept (inputs + 1, columns), and squared errors (columns,).

    Each column takes the ridge with the least generalised cross-validation error,
    mean squared residual / (1 - trace(hat matrix) / rows)². That is none for an exact line.

    Args:
        x, targets: Standardised rows, shapes (rows, inputs) and (rows, columns).
    """
    design, targets, rows = F.pad(x, (0, 1), value=1).double(), targets.double(), max(1, len(x))
    powers, axes = _principal_axes(design)
    gains = 1 / (powers + powers.new_tensor(ridges)[:, None])
    weights = axes @ (gains[..., None] * (axes.T @ (design.T @ targets) / rows))
    squares = torch.stack([(design @ each - targets).square().sum(0) / rows for each in weights])
    freedom = 1 - (gains * powers).sum(1, keepdim=True) / rows
    errors, best = (squares / freedom.square()).masked_fill(freedom < 0.5 / rows, torch.inf).min(0)
    return weights.take_along_dim(best[None, None], 0)[0].float(), errors


def least_squares(x: Tensor, targets: Tensor) -> Tensor:
    """The line of `ridge_regression` with no ridge. With lags among the inputs it is ARX."""
    return ridge_regression(x, targets, [0.0])[0]


def _principal_axes(design: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues and eigenvectors of the design's second moments, without the null space."""
    powers, axes = torch.linalg.eigh(design.T @ design / max(1, len(design)))
    kept = powers > ROUNDING * powers.max()
    return powers[kept], axes[:, kept]


def steadied(line: Tensor, x: Tensor, targets: Tensor, lift: Tensor, own: Tensor) -> Tensor:
    """The line that fits best among those under which no error grows, unless it fits far worse.

    An error δ in the targets becomes δ · (own + lift · slopes). While an eigenvalue of that matrix
    lies outside the unit circle, Newton's step moves it in at the least cost in squared error.
    Columns that the line gives exactly do not move. A plant that is truly unstable keeps its line.
    """
    design, lift = F.pad(x, (0, 1), value=1).double(), F.pad(lift, (0, 1)).double()
    powers, axes = _principal_axes(design)
    inverse, moved = axes / powers @ axes.T, line.double()
    errors = (design @ moved - targets).square().mean(0)
    loose = errors > LEAST_UNIT**2
    for _ in range(NEWTON_STEPS):
        values, left, right = scipy.linalg.eig((own + lift @ moved).cpu().numpy(), left=True)
        top = np.abs(values).argmax()
        if (excess := abs(values[top]) - 1) <= STEADY:
            break
        u, v = left[:, top].conj(), right[:, top]
        slope = (np.outer(u, v) / (u @ v) * abs(values[top]) / values[top]).real
        gradient = lift.T @ torch.from_numpy(slope).to(lift)
        direction = inverse @ gradient * (errors * loose)
        if not (progress := (direction * gradient).sum()) > 0:
            break
        moved = moved - direction * (excess + STEADY) / progress
    worse = (design @ moved - targets).square().mean(0) / errors
    return moved.float() if (worse[loose] <= STEADYING_COST).all() else line

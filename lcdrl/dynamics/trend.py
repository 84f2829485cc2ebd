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
STEADY, NEWTON_STEPS = 1e-5, 200  # the growth in a step that counts as none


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


def steadied(
    line: Tensor, x: Tensor, targets: Tensor, lift: Tensor, own: Tensor, radius: float = 1.0
) -> tuple[Tensor, float]:
    """The line that fits best among those under which no error grows, and what that costs.

    An error δ in the inputs becomes δ · (own + slopes · lift). While an eigenvalue of that matrix
    is larger than the radius, Newton's step moves it in at the least cost in squared error.
    Columns that the line gives exactly do not move. The cost is the largest factor on a
    column's squared error. If no such line is found, it is the one that was given.
    """
    design, lift = F.pad(x, (0, 1), value=1).double(), lift.double()
    powers, axes = _principal_axes(design)
    inverse, moved = axes / powers @ axes.T, line.double()
    errors = (design @ moved - targets).square().mean(0)
    loose = errors > LEAST_UNIT**2
    for _ in range(NEWTON_STEPS if len(own) else 0):
        values, left, right = scipy.linalg.eig((own + moved[:-1] @ lift).cpu().numpy(), left=True)
        top = np.abs(values).argmax()
        if (excess := abs(values[top]) - radius) <= STEADY:
            worse = (design @ moved - targets).square().mean(0) / errors
            return moved.float(), max([1.0, *worse[loose].tolist()])
        u, v = left[:, top].conj(), right[:, top]
        slope = (np.outer(u, v) / (u @ v) * abs(values[top]) / values[top]).real
        gradient = F.pad(torch.from_numpy(slope).to(lift) @ lift.T, (0, 0, 0, 1))
        direction = inverse @ gradient * (errors * loose)
        if not (progress := (direction * gradient).sum()) > 0:
            break
        moved = moved - direction * (excess + STEADY) / progress
    return line, 1.0


def free_run_error(
    line: Tensor, x: Tensor, targets: Tensor, lift: Tensor, own: Tensor, goes_on: Tensor
) -> float:
    """The squared error of a line that is fed its own outputs, in the terms of `steadied`.

    Args:
        goes_on: Whether each row but the first follows the one before it.
    """
    misses = ((torch.addmm(line[-1], x, line[:-1]) - targets) @ lift).cpu().numpy()
    carry = (own + line[:-1] @ lift).cpu().numpy()
    for row in goes_on.nonzero()[:, 0].tolist():
        misses[row + 1] += misses[row] @ carry
    return float(np.square(misses[:, lift.any(0).cpu().numpy()]).mean())

"""The linear trend of a step's targets."""

import numpy as np
import scipy.linalg
import torch
import torch.nn.functional as F
from torch import Tensor

from lcdrl.dynamics.fit.dataset import LEAST_UNIT

RIDGES = (0.0, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0)  # beside a standardised input's variance of 1
RANK_TOLERANCE = 1e-7  # directions in which the inputs vary less than this are rounding errors
ROUNDING = 1e-12  # the same for a plain line, to which small differences between lags matter
STEADY, NEWTON_STEPS = 1e-5, 50  # the growth in a step that counts as none
STEADYING_COST = 1.25  # the factor on a column's squared error that stability is worth
MOST_PRODUCTS = 300
CURVED = 0.5  # a column is, if products of the inputs leave this share of a line's squared error


def linear_trend(x: Tensor, targets: Tensor) -> Tensor:
    """Slopes and then the intercept, (inputs + 1, columns), for standardised rows of both.

    Least squares credits a curve to whichever input happens to move with it. That makes, say, a
    cosine seem to feed its own growth, and rollouts then drift. So a curved column is regressed on
    the products of the inputs too, and its trend is that quadratic's mean slope.
    """
    design = F.pad(x, (0, 1), value=1)
    line, line_error = ridge_regression(design, targets)
    first, second = torch.triu_indices(x.shape[1], x.shape[1])
    if len(first) > min(MOST_PRODUCTS, len(x)):
        return line
    centred = x - x.mean(0)
    products = centred[:, first] * centred[:, second]
    curve, curve_error = ridge_regression(
        torch.cat([design, products - products.mean(0)], 1), targets
    )
    curved = (curve_error < CURVED * line_error) & (line_error > LEAST_UNIT**2)
    return curve[: len(line)].where(curved, line)


def least_squares(x: Tensor, targets: Tensor) -> Tensor:
    """As `linear_trend`, but the plain line. With lags among the inputs it is an ARX model."""
    design = F.pad(x, (0, 1), value=1).double()
    return (_inverse_gram(design) @ (design.T @ targets.double())).float()


def _inverse_gram(design: Tensor) -> Tensor:
    return torch.linalg.pinv(design.T @ design, rtol=ROUNDING, hermitian=True)


def steadied(line: Tensor, x: Tensor, targets: Tensor, lift: Tensor, own: Tensor) -> Tensor:
    """The line that fits best among those under which no error grows, unless it fits far worse.

    An error δ in the targets becomes δ · (own + lift · slopes). While an eigenvalue of that matrix
    lies outside the unit circle, Newton's step moves it in at the least cost in squared error.
    Columns that the line gives exactly do not move. A plant that is truly unstable keeps its line.
    """
    design, lift = F.pad(x, (0, 1), value=1).double(), F.pad(lift, (0, 1)).double()
    inverse, moved = _inverse_gram(design), line.double()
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


def ridge_regression(design: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Weights (inputs, columns) and errors (columns,), from rows of a design and of targets.

    Each column takes the ridge with the least generalised cross-validation error,
    mean squared residual / (1 - trace(hat matrix) / rows)². That is none for an exact line.
    """
    design, targets, rows = design.double(), targets.double(), max(1, len(design))
    powers, axes = torch.linalg.eigh(design.T @ design / rows)
    kept = powers > RANK_TOLERANCE * powers.max()
    powers, axes = powers[kept], axes[:, kept]
    gains = 1 / (powers + powers.new_tensor(RIDGES)[:, None])
    weights = axes @ (gains[..., None] * (axes.T @ (design.T @ targets) / rows))
    squares = torch.stack([(design @ each - targets).square().sum(0) / rows for each in weights])
    freedom = 1 - (gains * powers).sum(1, keepdim=True) / rows
    errors, best = (squares / freedom.square()).masked_fill(freedom < 0.5 / rows, torch.inf).min(0)
    return weights.take_along_dim(best[None, None], 0)[0].float(), errors

"""The linear trend of a step's targets."""

import torch
import torch.nn.functional as F
from torch import Tensor

from lcdrl.dynamics.fit.dataset import LEAST_UNIT

RIDGES = (0.0, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0)  # beside a standardised input's variance of 1
RANK_TOLERANCE = 1e-7  # directions in which the inputs vary less than this are rounding errors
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

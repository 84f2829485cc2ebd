"""Keeping the linear trend of a step's targets stable."""

import numpy as np
import scipy.linalg
import torch
import torch.nn.functional as F
from torch import Tensor

from lcdrl.linear import principal_axes, with_intercept

LEAST_UNIT = 1e-4  # a trend that leaves less than this over is exact, up to rounding
STEADY = 1e-5  # the growth in a step that counts as none
NEWTON_STEPS = 200


def steadied(
    line: Tensor, x: Tensor, targets: Tensor, lift: Tensor, own: Tensor, radius: float = 1.0
) -> tuple[Tensor, float]:
    """The line that fits best among those under which no error grows, and what that costs.

    An error δ in the inputs becomes δ · (own + slopes · lift). While an eigenvalue of that matrix
    is larger than the radius, Newton's step moves it in at the least cost in squared error.
    Columns that the line gives exactly do not move. The cost is the largest factor on a
    column's squared error. If no such line is found, it is the one that was given.
    """
    design = with_intercept(x).double()
    lift = lift.double()
    powers, axes = principal_axes(design)
    inverse = axes / powers @ axes.T
    moved = line.double()
    errors = (design @ moved - targets).square().mean(0)
    loose = errors > LEAST_UNIT**2
    for _ in range(NEWTON_STEPS if len(own) else 0):
        values, left, right = scipy.linalg.eig((own + moved[:-1] @ lift).cpu().numpy(), left=True)
        top = np.abs(values).argmax()
        if (excess := abs(values[top]) - radius) <= STEADY:
            worse = (design @ moved - targets).square().mean(0) / errors
            return moved.float(), max([1.0, *worse[loose].tolist()])
        u = left[:, top].conj()
        v = right[:, top]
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

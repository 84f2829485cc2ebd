"""The functions from which a Gaussian process on landmarks is made."""

from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from lcdrl.estimator.warp import NestedWarp

JITTER = 1e-6
# Squared distances from a landmark, in radii
SERVED = 1.0
REDUNDANT = 0.01
CORE = 3.0  # in deviations. Beyond it inputs are squashed, so that far rows share landmarks
FAINTEST = -60.0  # of a bump's exponent; subnormal numbers are slow


class Basis(nn.Module):
    """Gaussian bumps around landmarks, with a warp and a scale along each axis; and then lines.

    Attributes:
        axes: Each column of x, and then any oblique ones. Shape (columns, axes).
        landmarks: Standardised inputs, shape (landmarks, columns).
        log_gains: Along each axis, for the bumps and for its line. Shape (2, axes).
    """

    axes: Tensor
    landmarks: Tensor

    def __init__(self, axes: Tensor, landmarks: int, warp_depth: int) -> None:
        super().__init__()
        self.warp = NestedWarp(axes.shape[1], warp_depth)
        self.log_gains = nn.Parameter(torch.zeros(2, axes.shape[1], dtype=torch.float32))
        self.register_buffer("axes", axes.clone())
        self.register_buffer("landmarks", torch.zeros(landmarks, len(axes), dtype=torch.float32))
        self.double()

    @property
    def size(self) -> int:
        """The bumps and the lines."""
        return len(self.landmarks) + self.axes.shape[1]

    def stretched(self, x: Tensor) -> Tensor:
        """The inputs in units of a bump's radius."""
        return self.warp(squashed(x @ self.axes)) * self.log_gains[0].exp()

    def place(self, x: Tensor, most: int) -> Self:
        """Take landmarks from these shuffled rows: any that none serves, and then the farthest."""
        points = self.stretched(x).detach().numpy()
        rows = [0]
        squares = np.square(points).sum(1)
        gaps = np.full(len(x), SERVED)
        while len(rows) < most:
            gaps = np.minimum(gaps, squares + squares[rows[-1]] - 2 * (points @ points[rows[-1]]))
            if gaps.max() < REDUNDANT:
                break
            rows.append(int(gaps.argmax()))
        self.landmarks = x[rows]
        return self

    def forward(self, x: Tensor) -> Tensor:
        """From (rows, columns) to (rows, size)."""
        both = self.stretched(torch.cat([x, self.landmarks]))
        lines = x @ self.axes * self.log_gains[1].exp()
        return torch.cat([_bumps(both[: len(x)], both[len(x) :]), lines], 1)

    def _prior(self) -> Tensor:
        centres = self.stretched(self.landmarks)
        distances = torch.cdist(centres, centres, compute_mode="donot_use_mm_for_euclid_dist")
        return (-distances.square() / 2).clamp(min=FAINTEST).exp()

    def whitening(self) -> Tensor:
        """The matrix that turns the basis into features whose weights are independent a priori."""
        unit = torch.eye(len(self.landmarks)).double()
        root = torch.linalg.cholesky(self._prior() + JITTER * unit)
        inverse = torch.linalg.solve_triangular(root.T, unit, upper=True)
        return torch.block_diag(inverse, torch.eye(self.axes.shape[1]).double())

    def slope_bounds(self, weights: Tensor) -> Tensor:
        """Bound |∂(basis · weights) / ∂x| everywhere: from (features, n) to (columns, n).

        A sum of bumps with weights w has a slope of at most √(wᵀKw) for each radius, where K holds
        the bumps at the landmarks.
        """
        bumps, lines = weights.tensor_split([len(self.landmarks)])
        norms = (bumps * (self._prior() @ bumps)).sum(0).clamp(min=0).sqrt()
        gains = self.log_gains.exp()[..., None]
        steepest = self.warp.slopes.amax(1, keepdim=True)
        return (
            self.axes.abs() @ (gains[0] * steepest * norms) + (self.axes @ (gains[1] * lines)).abs()
        )


def squashed(x: Tensor) -> Tensor:
    """Nearly x within the core, and its logarithm far outside. The slope is at most 1."""
    return CORE * (x / CORE).asinh()


def _bumps(points: Tensor, centres: Tensor) -> Tensor:
    """exp(-½ ‖point - centre‖²), through one matrix product."""
    own, other = (-t.square().sum(1, keepdim=True) / 2 for t in (points, centres))
    left = torch.cat([points, own, torch.ones_like(own)], 1)
    right = torch.cat([centres, torch.ones_like(other), other], 1)
    return (left @ right.T).clamp(FAINTEST, 0).exp()

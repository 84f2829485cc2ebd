"""Learned stretching of each input column."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

STEEPEST = 7.0  # of a nested log slope; distances would lose their precision beyond it


class Warp(nn.Module):
    """An increasing, piecewise linear map of each column, with slope 1 beyond the data.

    It learns the logarithm of each segment's slope, and begins as the identity. So it can stretch
    the place of a jump many times over and squeeze a flat stretch, where a network that had to be
    that steep itself would ripple all around.
    """

    knots: Tensor

    def __init__(self, columns: int, segments: int) -> None:
        super().__init__()
        self.log_slopes = nn.Parameter(torch.zeros(columns, segments, dtype=torch.float32))
        self.register_buffer("knots", torch.zeros(columns, segments + 1, dtype=torch.float32))

    def place(self, x: Tensor) -> None:
        """Put the knots at even quantiles of x, shape (points, columns)."""
        ordered = x[:: len(x) // 100_000 + 1].sort(0).values
        ranks = torch.linspace(0, len(ordered) - 1, self.knots.shape[1], dtype=torch.float32).long()
        self.knots.copy_(ordered[ranks].T)

    @property
    def slopes(self) -> Tensor:
        """Below the first knot, between knots and above the last: (columns, segments + 2)."""
        return F.pad(self._logarithms(), (1, 1)).exp()

    def _logarithms(self) -> Tensor:
        return self.log_slopes

    def forward(self, x: Tensor) -> Tensor:
        knots = self.knots
        slopes = self.slopes
        x = x.T.contiguous()
        heights = F.pad((slopes[:, 1:-1] * knots.diff()).cumsum(1), (1, 0))
        middle = knots.shape[1] // 2  # stays where it is, which keeps the result centred
        heights = heights + (knots - heights)[:, middle, None]
        segment = torch.searchsorted(knots, x)
        left = (segment - 1).clamp(min=0)
        return (heights.gather(1, left) + slopes.gather(1, segment) * (x - knots.gather(1, left))).T


class NestedWarp(Warp):
    """Its log slopes are a sum of terms for each half, each quarter and so on, of 2ᵈᵉᵖᵗʰ segments.

    A broad stretch and a sharp one then both need few terms, so a penalty on them spares both.
    """

    parts: Tensor

    def __init__(self, columns: int, depth: int) -> None:
        super().__init__(columns, 2**depth)
        levels = [
            torch.eye(2**d, dtype=torch.float32).repeat_interleave(2 ** (depth - d), 1)
            for d in range(1, depth + 1)
        ]
        self.register_buffer(
            "parts",
            torch.cat([torch.zeros(0, 2**depth, dtype=torch.float32), *levels]),
            persistent=False,
        )
        self.log_slopes = nn.Parameter(torch.zeros(columns, len(self.parts), dtype=torch.float32))

    def _logarithms(self) -> Tensor:
        return (self.log_slopes @ self.parts).clamp(-STEEPEST, STEEPEST)

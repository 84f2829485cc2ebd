"""Outcomes as normal scores, in which a network has an easier time.

There a gap between modes is closed, a point mass is spread out, and heavy tails are near. So atoms
that move smoothly in scores come back with their jumps sharp and their point masses exact.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtri
from torch import Tensor, nn

# The map is linear between even knots, from -REACH to REACH
KNOTS = 1024
REACH = 4.5
SPACING = 2 * REACH / (KNOTS - 1)
SCORES = np.linspace(-REACH, REACH, KNOTS)
BLUR = 0.1
EMPHASES = (0.2, 20.0)


class NormalScores(nn.Module):
    """For each column, the increasing map from a standard normal to the data's distribution."""

    quantiles: Tensor

    def __init__(self, columns: int) -> None:
        super().__init__()
        self.register_buffer("quantiles", torch.zeros(KNOTS, columns, dtype=torch.float32))

    def fit(self, y: Tensor, rng: np.random.Generator) -> Tensor:
        """Take the map from y (rows, columns), and return its scores. Ties break at random."""
        normal = ndtri((np.arange(len(y)) + 0.5) / len(y))
        shuffled = rng.permutation(len(y))
        scores = np.empty(y.shape, np.float32)
        for index, column in enumerate(y.numpy().T):
            order = shuffled[column[shuffled].argsort()]
            scores[order, index] = normal
            self.quantiles[:, index] = torch.from_numpy(np.interp(SCORES, normal, column[order]))
        return torch.from_numpy(scores)

    def forward(self, scores: Tensor) -> Tensor:
        """The outcomes for scores of shape (..., columns). They stay within the data's range."""
        places = _places(scores)
        left = places.detach().long().clamp(max=KNOTS - 2)
        columns = torch.arange(scores.shape[-1], device=scores.device)
        return self.quantiles[left, columns].lerp(self.quantiles[left + 1, columns], places - left)

    def emphasis(self) -> Callable[[Tensor], Tensor]:
        """From scores (..., columns) to how much an error matters there, which is 1 on average.

        It is the map's slope, blurred. A score that just misses a jump is wrong by the whole jump.
        """
        rises = self.quantiles.diff(dim=0, prepend=self.quantiles[:1]).cpu().numpy()
        slopes = gaussian_filter1d(rises, BLUR / SPACING, axis=0)
        usual = np.average(slopes, 0, np.exp(-(SCORES**2) / 2)) + 1e-30
        table = torch.from_numpy((slopes / usual).clip(*EMPHASES)).to(self.quantiles)
        return lambda scores: table.gather(0, _places(scores).long().flatten(0, -2)).view_as(scores)

    def slope_bounds(self) -> Tensor:
        """The largest slope of each column's map, shape (columns,)."""
        return self.quantiles.diff(dim=0).amax(0).double() / SPACING


def _places(scores: Tensor) -> Tensor:
    return ((scores + REACH) / SPACING).clamp(0, KNOTS - 1)

"""How far a state and action are from the data.

The distance d is Euclidean, in standard deviations, to the nearest step that is kept. In many
dimensions even the nearest step is far, and hardly nearer than the next. So novelty is
(d - near)₊ / (far - near), where held-out steps are seldom nearer than `near`, and nine in ten are
within `far`.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from lcdrl.estimator.compiled import from_bits, from_python, to_bits

APART = 1e3  # the distance between different categories, in standard deviations
# Bound the cost of a query, whatever the data's size
KEPT_NUMBERS = 2**17
FEWEST_POINTS = 1024
NEAR_QUANTILE = 0.01
FAR_QUANTILE = 0.9
LEAST_REACH = 0.05  # of far - near, for data that repeats itself
HELD_OUT = 0.15  # the share of the steps that set those
PROBES = 1000  # and the most
BLOCK = 64


def neighbour_gain(inputs: Tensor, categorical: Tensor) -> Tensor:
    """Weights that standardise columns, and keep different categories from being neighbours."""
    spread = inputs.std(0, correction=0).double()
    varies = inputs.amax(0) > inputs.amin(0)
    gain = torch.where(varies, 1 / spread, APART / inputs[0].abs().clamp(min=1))
    return gain.masked_fill(categorical, APART)


@dataclass(frozen=True)
class Support:
    """An even subset of the data's states and actions, as features.

    Attributes:
        centre, gain: A step's coordinates are (features - centre) · gain. Shape (features,).
        columns: The coordinates of the steps that are kept, shape (features, points).
        stride: One in this many steps is kept.
        near, far: The distances whose novelty is 0 and 1.
    """

    centre: np.ndarray
    gain: np.ndarray
    columns: np.ndarray
    stride: int = 1
    near: float = 0.0
    far: float = 1.0

    @classmethod
    def of(cls, inputs: Tensor, categorical: Tensor, held: np.ndarray) -> Self:
        """From the features (steps, features), and a mask of the held-out steps."""
        stride = -(-len(inputs) // max(FEWEST_POINTS, KEPT_NUMBERS // inputs.shape[1]))
        gain = neighbour_gain(inputs, categorical).numpy()
        empty = cls(inputs[0].double().numpy().copy(), gain, np.empty((len(gain), 0), np.float32))
        # In a mixed order, a scan meets some near point early.
        rows = np.random.default_rng(0).permutation(np.arange(0, len(inputs), stride))
        support = replace(empty.with_points(inputs[rows]), stride=stride)
        probes = inputs[rows[held[rows]][:PROBES]]
        distances = empty.with_points(inputs[rows[~held[rows]]]).novelty(probes).numpy()
        if not len(distances := distances[distances < APART]):
            return support
        near, far = np.quantile(distances, [NEAR_QUANTILE, FAR_QUANTILE]).tolist()
        return replace(support, near=near, far=max(far, near + LEAST_REACH))

    def with_points(self, inputs: Tensor) -> Self:
        """Keep these too, and first, since queries tend to be near the latest steps."""
        columns = np.concatenate([self._coordinates(inputs).T, self.columns], axis=1)
        return replace(self, columns=np.ascontiguousarray(columns))

    def novelty(self, inputs: Tensor, floor: float = 0.0) -> Tensor:
        """The larger of the novelty and `floor`, shape (batch,)."""
        reach = self.far - self.near
        enough = np.float32(self.near + floor * reach)
        distances = _nearest_distances(self.columns, self._coordinates(inputs), enough)
        return torch.from_numpy(np.maximum((distances - self.near) / reach, np.float32(floor)))

    def novelty_at(self, distance: float) -> float:
        """Of a step that is so many standard deviations from the nearest."""
        return max(0.0, distance - self.near) / (self.far - self.near)

    def _coordinates(self, inputs: Tensor) -> np.ndarray:
        shifted = inputs.detach().cpu().numpy() - self.centre
        return (shifted * self.gain).astype(np.float32, order="C")


@from_python
def _nearest_distances(columns: np.ndarray, queries: np.ndarray, enough: float) -> np.ndarray:
    """Scan the points in blocks, and stop at the first block that has one within `enough`."""
    distances = np.empty(len(queries), np.float32)
    squares = np.empty(BLOCK, np.float32)
    for row in range(len(queries)):
        least = to_bits(np.float32(3e38))
        for start in range(0, columns.shape[1], BLOCK):
            squares[:] = 0
            size = min(BLOCK, columns.shape[1] - start)
            for d in range(len(columns)):
                values = columns[d, start : start + size]
                centre = queries[row, d]
                for i in range(size):
                    squares[i] += (values[i] - centre) * (values[i] - centre)
            for i in range(size):
                least = min(least, to_bits(squares[i]))
            if from_bits(least) <= enough * enough:
                break
        distances[row] = np.sqrt(from_bits(least))
    return distances

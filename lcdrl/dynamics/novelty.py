"""Where the data is: the stretches that are held out of it, and the distance to the rest."""

import numpy as np
import torch
from torch import Tensor

from lcdrl.estimator.neighbours import build_tree

MAX_POINTS = 50_000
APART = 1e3  # the distance between different categories, in standard deviations


def held_out_rows(rows: int, share: float, stretch: int = 20) -> np.ndarray:
    """A mask of whole stretches, since adjacent rows of a log leak into each other.

    From ten stretches on, a row keeps its side as the data grows, so a warm refit is judged fairly.
    """
    index = np.arange(rows) // (stretch if rows >= 10 * stretch else max(1, rows // 20))
    return np.floor((index + 1) * share + 0.5) > np.floor(index * share + 0.5)


def neighbour_gain(inputs: Tensor, categorical: Tensor) -> Tensor:
    """Weights that standardise columns, and keep different categories from being neighbours."""
    spread = inputs.std(0, correction=0).double()
    varies = inputs.amax(0) > inputs.amin(0)
    gain = torch.where(varies, 1 / spread, APART / inputs[0].abs().clamp(min=1))
    return gain.masked_fill(categorical, APART)


class Support:
    """The distance from a step's inputs to the nearest ones in the data.

    Args:
        points: Features of observations and actions, shape (points, features).
        gain: The weight of each column, shape (features,).
        reach: The distance that counts as 1.
    """

    def __init__(self, points: Tensor, gain: Tensor, reach: float) -> None:
        self.points, self.gain, self.reach = points, gain, reach
        self._tree = build_tree((points * gain).numpy())

    @classmethod
    def of(cls, inputs: Tensor, categorical: Tensor, held: np.ndarray) -> "Support":
        """Set the reach to the distance within which 90% of held-out rows find the others."""
        stride = len(inputs) // MAX_POINTS + 1
        points, held = inputs[::stride].clone(), held[::stride]
        gain, reach = neighbour_gain(points, categorical), 1.0
        if held.any():
            distances = cls(points[~held], gain, 1.0).novelty(points[held][:1000]).numpy()
            if len(distances := distances[distances < APART]):
                reach = max(float(np.quantile(distances, 0.9)), 0.05)
        return cls(points, gain, reach)

    def novelty(self, inputs: Tensor) -> Tensor:
        """Euclidean distance over reach, shape (batch,)."""
        distances, _ = self._tree.query((inputs.detach().cpu() * self.gain).numpy())
        return torch.from_numpy(distances / self.reach).float()

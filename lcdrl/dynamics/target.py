"""A reward for keeping columns near given values. Unlike a function, it can be stored."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from lcdrl.data.columns import Angle, short_way


@dataclass(frozen=True)
class Target:
    """The `reward_fn` -Σ weight · |value - wanted|, with angles taken the short way round.

    Attributes:
        wanted, weights: For each column of the next observation, and then of the action.
        follows: Pairs of a column, and another that holds the value wanted of it.
    """

    wanted: list[float]
    weights: list[float]
    angles: list[Angle]
    follows: list[tuple[int, int]] = field(default_factory=list)

    def __call__(self, observations: Tensor, actions: Tensor, next_observations: Tensor) -> Tensor:
        """From flat steps (n, columns) to rewards (n,)."""
        values = torch.cat([next_observations, actions], 1)
        angles = [Angle(*angle) for angle in self.angles]  # a file has lists
        wanted = values.new_tensor(self.wanted).repeat(len(values), 1)
        for column, other in self.follows:
            wanted[:, column] = values[:, other]
        misses = short_way(values - wanted, angles)
        return -misses.abs() @ values.new_tensor(self.weights)

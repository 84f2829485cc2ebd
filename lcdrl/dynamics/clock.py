"""A column of the state that counts the steps until the episode ends.

Time and the rest of the state move together in a log: under a random policy, a stock is always gone
by the deadline. A network cannot tell which of the two ended the episode, and a fuller stock at a
late hour looks unknown, although it behaves as it did earlier. So a clock is told apart.
"""

from typing import NamedTuple

import torch
from torch import Tensor

STEADY = 0.01  # how far a clock's ticks may differ, as a share of one
FEWEST_DEADLINES = 3  # some episode is always the longest, so one proves nothing


class Clock(NamedTuple):
    """Feature `column` changes by `tick` at every step, and episodes end at `deadline`."""

    column: int
    tick: float
    deadline: float

    def steps_left(self, features: Tensor) -> Tensor:
        """From (..., features) to whole numbers (...)."""
        return ((self.deadline - features[..., self.column]) / self.tick).round()

    def timeless(self, features: Tensor) -> Tensor:
        """The features (..., features), with the clock reduced to 1 on a last step and else 0."""
        features = features.clone()
        features[..., self.column] = self.steps_left(features) <= 1
        return features


def find_clock(before: Tensor, after: Tensor, ended: Tensor) -> Clock | None:
    """From the features (steps, features) on either side of each step, and its end (steps,)."""
    changes = after - before
    steady = changes.amax(0) - changes.amin(0) < STEADY * changes[0].abs()
    for column in steady.nonzero()[:, 0].tolist():
        tick = float(changes[0, column])
        ticks = after[:, column] / tick
        last = torch.nonzero(ticks > ticks.max() - 0.5)[:, 0]
        if len(last) >= FEWEST_DEADLINES and ended[last].all():
            return Clock(column, tick, float(after[last[0], column]))
    return None

"""Heads: what follows from a step's *outcome*, which is its inputs, next state and change.

The reward, the ending, its bonus and the costs each have one. So they stay paired with the next
state, and with the noise that led there.
"""

import torch
from torch import Tensor, nn

from lcdrl.nn import mlp

WIDTH = 64
DEPTH = 2
CERTAIN_ODDS = 30.0  # as a logarithm
FEWEST_BEYOND = 3  # endings past a border, to believe in it
RATIOS = 1024  # quantiles of a cost's size over its head's


class Head(nn.Module):
    """A small network from standardised outcomes (..., features) to values (..., outputs).

    Attributes:
        watched: 1 for the features that it reads, and else 0. From a few events a network would
            read them off any column, and leave a policy ways round them.
    """

    watched: Tensor

    def __init__(self, n_features: int, n_outputs: int = 1) -> None:
        super().__init__()
        self.body = mlp(n_features, n_outputs, WIDTH, DEPTH)
        for parameter in self.body[-1].parameters():
            nn.init.zeros_(parameter)
        self.register_buffer("watched", torch.ones(n_features, dtype=torch.float32))

    def forward(self, outcomes: Tensor) -> Tensor:
        return self.body(outcomes * self.watched)


class Ending(nn.Module):
    """Whether an outcome ends the episode, and the bonus that is paid if it does.

    Attributes:
        borders: A next state outside these ends the episode, whatever the head says. A log's
            falls may all be quick ones, and a policy would learn to creep over the edge. They are
            ±∞ where the data shows none. Shape (2, states).
        sizes: The least bonus, the mean one, the most and their deviation.
    """

    borders: Tensor
    sizes: Tensor

    def __init__(self, n_features: int, n_states: int) -> None:
        super().__init__()
        self.odds = Head(n_features)
        self.size = Head(n_features)
        unbounded = torch.tensor([[-torch.inf], [torch.inf]], dtype=torch.float64)
        self.register_buffer("borders", unbounded.repeat(1, n_states))
        self.register_buffer("sizes", torch.zeros(4, dtype=torch.float32))

    def beyond(self, after: Tensor) -> Tensor:
        """Whether the features (..., states) of next states have passed a border, shape (...)."""
        return ((after < self.borders[0]) | (after > self.borders[1])).any(-1)

    def bonus(self, outcomes: Tensor) -> Tensor:
        """In standard deviations of the reward, shape (...)."""
        return self.sizes[1] + self.sizes[3] * self.size(outcomes)[..., 0]

    def paid(self, outcomes: Tensor) -> Tensor:
        """The same within what the data paid."""
        return self.bonus(outcomes).clamp(self.sizes[0], self.sizes[2])


class Costs(nn.Module):
    """Whether an outcome costs anything, and how much.

    A cost of 0 or 1 has no gradient, but its chance has.

    Attributes:
        sizes: The least, the mean and the most of each cost where it is above 0, shape
            (3, n_costs). They are 0 for a cost that the data has not shown.
        ratios: Even quantiles of those costs over what the head gives, shape (n_costs, RATIOS).
    """

    sizes: Tensor
    ratios: Tensor

    def __init__(self, n_features: int, n_costs: int) -> None:
        super().__init__()
        self.odds = Head(n_features, n_costs)
        self.size = Head(n_features, n_costs)
        self.register_buffer("sizes", torch.zeros(3, n_costs, dtype=torch.float32))
        self.register_buffer("ratios", torch.ones(n_costs, RATIOS, dtype=torch.float32))

    def amounts(self, outcomes: Tensor, levels: Tensor | None) -> Tensor:
        """What is paid if anything is, (..., n_costs): at levels of that shape, or on average."""
        ratios = self.ratios.mean(1)
        if levels is not None:
            ranks = (levels * RATIOS).nan_to_num(0).clamp(max=RATIOS - 1).long()
            ratios = self.ratios[torch.arange(len(ratios), device=ranks.device), ranks]
        least, mean, most = self.sizes
        return (mean * self.size(outcomes).exp() * ratios).clamp(least, most)


def explaining_sides(survived: Tensor, ended: Tensor) -> Tensor | None:
    """Few sides of the range of `survived`, such that every row of `ended` lies beyond one.

    It is the greedy set cover, and takes all sides that tie. The result has the number of rows that
    each lower and upper side is the first to explain, shape (2, columns). It is None if some row is
    within the range.
    """
    beyond = torch.stack([ended < survived.amin(0), ended > survived.amax(0)], 1)
    if not beyond.flatten(1).any(1).all():
        return None
    explained = beyond.new_zeros(beyond.shape[1:], dtype=torch.long)
    while len(beyond):
        counts = beyond.sum(0)
        best = counts == counts.max()
        explained += counts * best
        beyond = beyond[~(beyond & best).flatten(1).any(1)]
    return explained

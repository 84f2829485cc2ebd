"""What an outcome costs: whether it costs anything, and if so how much."""

import math

import torch
from torch import Tensor, nn

from lcdrl.dynamics.termination import even_thresholds
from lcdrl.nn import Standardiser, mlp

QUANTILES = 8  # of a cost's size
FIRST_ODDS = -3.0  # as a logarithm


class Heads(nn.Module):
    """Whether a standardised outcome costs anything, and how much.

    Attributes:
        watched: 1 for the columns that the first depends on, and else 0, as in `Termination`.
    """

    watched: Tensor

    def __init__(self, n_features: int, n_costs: int) -> None:
        super().__init__()
        self.logit = mlp(n_features, n_costs, width=48, depth=2)
        self.size = mlp(n_features, n_costs * QUANTILES, width=32, depth=1)
        self.register_buffer("watched", torch.ones(n_features))

    def forward(self, outcomes: Tensor) -> tuple[Tensor, Tensor]:
        """Log odds (..., n_costs), and sizes (..., n_costs, QUANTILES).

        The sizes are quantiles at the middles of even shares, in units of the mean.
        """
        sizes = self.size(outcomes).unflatten(-1, (-1, QUANTILES))
        return self.logit(outcomes * self.watched) + FIRST_ODDS, sizes + 1


class Costs(nn.Module):
    """A function of an outcome: a step's next state and its inputs, as features.

    So a cost stays paired with the next state. One of 0 or 1 has no gradient, but its chance has.

    Attributes:
        sizes: The least, the mean and the most of each cost where it is above 0, shape
            (3, n_costs). They are 0 for a cost that the data has not shown.
        thresholds: Atom j has a cost if its chance passes threshold j. Shape (n_atoms,).
    """

    sizes: Tensor
    thresholds: Tensor

    def __init__(self, n_features: int, n_costs: int, n_atoms: int) -> None:
        super().__init__()
        self.units = Standardiser(n_features)
        self.body = Heads(n_features, n_costs)
        self.register_buffer("sizes", torch.zeros(3, n_costs))
        self.register_buffer("thresholds", even_thresholds(n_atoms, math.sqrt(2)))

    def forward(self, outcomes: Tensor, slots: Tensor | None) -> Tensor:
        """The costs (B, N, n_costs) of outcomes (B, N, features): at slots (B, N), or the mean."""
        logits, quantiles = self.body(self.units(outcomes))
        least, mean, most = self.sizes[..., None]
        chances, sizes = logits.sigmoid(), (mean * quantiles).clamp(least, most)
        if slots is None:
            return chances * sizes.mean(-1)
        levels = self.thresholds[slots][..., None] / chances.detach()
        ranks = (QUANTILES * levels).clamp(max=QUANTILES - 1).long()
        return (levels < 1) * sizes.gather(-1, ranks[..., None])[..., 0]

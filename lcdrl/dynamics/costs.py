"""What an outcome costs: whether it costs anything, and if so how much."""

import math

import torch
from torch import Tensor, nn

from lcdrl.dynamics.termination import even_thresholds
from lcdrl.nn import Standardiser, mlp

QUANTILES = 8  # of a cost's size
FIRST_ODDS = -3.0  # as a logarithm


class Costs(nn.Module):
    """One network on an outcome: a step's next state and its inputs, as features.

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
        self.body = mlp(n_features, n_costs * (1 + QUANTILES), width=48, depth=2)
        self.register_buffer("sizes", torch.zeros(3, n_costs))
        self.register_buffer("thresholds", even_thresholds(n_atoms, math.sqrt(2)))

    def forward(self, outcomes: Tensor, slots: Tensor | None) -> Tensor:
        """The costs (B, N, n_costs) of outcomes (B, N, features): at slots (B, N), or the mean."""
        logits, quantiles = heads(self.body(self.units(outcomes)))
        least, mean, most = self.sizes[..., None]
        chances, sizes = logits.sigmoid(), (mean * quantiles).clamp(least, most)
        if slots is None:
            return chances * sizes.mean(-1)
        levels = self.thresholds[slots][..., None] / chances.detach()
        ranks = (QUANTILES * levels).clamp(max=QUANTILES - 1).long()
        return (levels < 1) * sizes.gather(-1, ranks[..., None])[..., 0]


def heads(raw: Tensor) -> tuple[Tensor, Tensor]:
    """From the body's output, log odds (..., n_costs) and sizes (..., n_costs, QUANTILES).

    The sizes are quantiles at the middles of even shares, in units of the mean.
    """
    raw = raw.unflatten(-1, (-1, 1 + QUANTILES))
    return raw[..., 0] + FIRST_ODDS, raw[..., 1:] + 1

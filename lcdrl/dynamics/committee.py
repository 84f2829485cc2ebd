"""The location of a plant: a kernel whose states carry a history."""

import torch
from torch import Tensor, nn

from lcdrl.nn import ParallelNetworks, Whitening

MEMBERS = 5


class Committee(nn.Module):
    """The mean of networks that have each left out other stretches of the data.

    It fades as 1 / reach, where the *reach* of an input is its whitened distance from the data's
    centre, over that of the farthest row, and at least 1. So far away a plant is its linear trend.

    Attributes:
        share: A factor on every member, from 0 to 1.
    """

    radius: Tensor
    share: Tensor

    def __init__(self, n_inputs: int, n_targets: int, width: int, depth: int) -> None:
        super().__init__()
        self.members = ParallelNetworks(MEMBERS, [n_inputs, *[width] * depth, n_targets])
        nn.init.zeros_(self.members.weights[-1])
        self.whitening = Whitening(n_inputs)
        self.register_buffer("radius", torch.ones(()))
        self.register_buffer("share", torch.ones(()))

    @torch.no_grad()
    def cover(self, x: Tensor) -> None:
        """Take the units and the extent of these standardised inputs, (rows, inputs)."""
        self.radius.copy_(self.whitening.fit(x)(x).norm(dim=1).max().clamp(min=1))

    def place(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Inputs (..., inputs), whitened and drawn in to a reach of 1, and 1 / their reach."""
        white = self.whitening(x)
        nearness = self.radius / white.norm(dim=-1, keepdim=True).clamp(min=self.radius)
        return white * nearness, nearness

    def each(self, x: Tensor) -> Tensor:
        """From inputs (batch, inputs), or a batch for each member, to (MEMBERS, batch, targets)."""
        white, nearness = self.place(x)
        return self.members(white) * (self.share * nearness)

    def forward(self, x: Tensor) -> Tensor:
        """From (batch, inputs) to (batch, targets)."""
        return self.each(x).mean(0)

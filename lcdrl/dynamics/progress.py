"""Rewards that pay for progress: Φ(s′) - Φ(s), for some *potential* Φ.

Such rewards add up to nothing on any round trip. Learned step by step, their errors would not, and
a policy would circle wherever those are in its favour. So the potential is learned instead.
"""

import torch
from torch import Tensor, nn

from lcdrl.nn import Standardiser

WIDTH = 128


class Progress(nn.Module):
    """Φ, as a network on the features of a state.

    Attributes:
        size: The unit of the network's output, in those of reward.
    """

    size: Tensor

    def __init__(self, n_states: int) -> None:
        super().__init__()
        self.units = Standardiser(n_states)
        # A potential is often a distance, whose kink at the goal a smooth network would blunt.
        self.potential = nn.Sequential(nn.Linear(n_states, WIDTH), nn.ReLU(), nn.Linear(WIDTH, 1))
        self.register_buffer("size", torch.ones(()))

    def forward(self, before: Tensor, after: Tensor) -> Tensor:
        """Φ(after) - Φ(before), from features (..., states) that broadcast, to (...)."""
        gain = self.potential(self.units(after)) - self.potential(self.units(before))
        return self.size * gain[..., 0]

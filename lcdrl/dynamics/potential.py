"""Rewards that pay for progress: Φ(s′) - Φ(s), for some *potential* Φ.

Such rewards add up to nothing on any round trip. Learned step by step, their errors would not, and
a policy would circle wherever those are in its favour. So the potential is learned instead.
"""

import torch
from torch import Tensor, nn

from lcdrl.data.spaces import Codec
from lcdrl.dynamics.dataset import Dataset
from lcdrl.dynamics.trend import ridge_regression
from lcdrl.nn import Standardiser

WIDTH = 128
KNOTS, MOST_HINGES, ROWS_PER_HINGE = 8, 512, 2
EXPLAINED = 0.25  # progress must leave at most this share of what the state leaves, when squared
LEAST_LEFT = 0.1  # of the reward's variance; if the state leaves less, it is learned well as it is


class Potential(nn.Module):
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


def pays_for_progress(data: Dataset, states: Codec, actions: Codec) -> bool:
    """Whether a change of the state explains the reward far better than the state does.

    Both are judged by a quick regression on the action, and on a broken line in each feature.
    The state also gets its products with the action.
    """
    rows, hinges = data.survey(~data["ended"]), KNOTS * states.n_features
    rewards = data["rewards"][rows, None]
    if hinges > min(MOST_HINGES, len(rows) / ROWS_PER_HINGE) or rewards.min() == rewards.max():
        return False
    before, after = (states.features(data[name][rows]) for name in ("observations", "successors"))
    acted = actions.features(data["actions"][rows]).to(before)
    knots = before.quantile(torch.arange(KNOTS).to(before) / KNOTS, 0)
    bent_before, bent_after = ((x[:, None] - knots).relu().flatten(1) for x in (before, after))
    crossed = (before[..., None] * acted[:, None]).flatten(1)[:, :MOST_HINGES]

    def left_by(*columns: Tensor) -> float:
        x = torch.cat([*columns, acted], 1)
        x = Standardiser(x.shape[1]).fit(x)(x)
        return float(ridge_regression(x, (rewards - rewards.mean()) / rewards.std())[1])

    by_state = min(left_by(bent_before, crossed), left_by(bent_after))
    return by_state > LEAST_LEFT and left_by(bent_after - bent_before) < EXPLAINED * by_state

"""The networks inside a transition kernel. They take and give features (see `spaces.py`)."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lcdrl.dynamics.config import DynamicsConfig
from lcdrl.estimator.networks import LipNet
from lcdrl.nn import Standardiser, mlp


class StepNetwork(nn.Module):
    """Atoms of a step's change and reward, given its inputs and its regime.

    In standardised units they are linear(x) + unit · (location(x) + scale(x) · LipNet(x)). The
    part in brackets is called the *rest*.
    """

    linear: Tensor
    unit: Tensor
    spread: Tensor
    order: Tensor

    def __init__(self, n_inputs: int, n_targets: int, config: DynamicsConfig) -> None:
        super().__init__()
        self.register_buffer("linear", torch.zeros(n_inputs + 1, n_targets))
        self.register_buffer("unit", torch.ones(n_targets))
        self.register_buffer("spread", torch.ones(n_targets))
        self.register_buffer("order", torch.arange(config.n_atoms))
        self.location = mlp(n_inputs, n_targets, config.width, config.depth)
        self.log_scale = mlp(n_inputs, n_targets, 32, 1)
        self.lipnet = LipNet(n_inputs, n_targets, config.n_atoms, 64, 2, lipschitz=n_targets)
        for parameter in self.log_scale[-1].parameters():
            nn.init.zeros_(parameter)

    def trend(self, x: Tensor) -> Tensor:
        """linear(x), shape (batch, targets)."""
        return torch.addmm(self.linear[-1], x, self.linear[:-1])

    def scale(self, x: Tensor) -> Tensor:
        """scale(x), within a factor e³ of `spread`. Shape (batch, targets)."""
        return self.spread * (3 * (self.log_scale(x) / 3).tanh()).exp()

    def rest(self, x: Tensor, index: Tensor | None = None) -> Tensor:
        """Shape (batch, n_atoms, targets), or (batch, 1, targets) for an `index` (batch,)."""
        return torch.addcmul(
            self.location(x)[:, None], self.scale(x)[:, None], self.lipnet(x, index)
        )

    def centre(self, x: Tensor) -> Tensor:
        """The step with no spread, shape (batch, 1, targets)."""
        return torch.addcmul(self.trend(x), self.unit, self.location(x))[:, None]

    def forward(self, x: Tensor, index: Tensor | None = None) -> Tensor:
        """As `rest`, but whole, and with the atoms in order of size."""
        rest = self.rest(x)[:, self.order] if index is None else self.rest(x, self.order[index])
        return torch.addcmul(self.trend(x)[:, None], self.unit, rest)


class EndingNetwork(nn.Module):
    """Whether an outcome ends the episode, and the bonus that is paid if it does."""

    mask: Tensor
    thresholds: Tensor

    def __init__(self, n_inputs: int, n_states: int, n_atoms: int) -> None:
        super().__init__()
        self.states, self.bonus_units = Standardiser(n_states), Standardiser(1)
        self.logit = mlp(n_states + n_inputs, 1, 48, 2)
        self.bonus = mlp(n_states + n_inputs, 1, 32, 1)
        self.register_buffer("mask", torch.ones(n_inputs))
        # Atom j ends the episode if the probability passes its threshold. The thresholds are
        # even, and spread over the atoms by the golden ratio so as not to follow their size.
        ranks = (torch.arange(n_atoms) * 0.6180339887 % 1).argsort().argsort()
        self.register_buffer("thresholds", (ranks + 0.5) / n_atoms)

    def join(self, x: Tensor, successors: Tensor) -> Tensor:
        """The input of both heads, from x (..., inputs) and successors (..., states)."""
        return torch.cat([self.states(successors), x * self.mask], -1)

    def paid(self, joined: Tensor) -> Tensor:
        """The bonus in the units of reward, shape (...)."""
        return self.bonus_units.inverse(self.bonus(joined))[..., 0]


class Dynamics(nn.Module):
    """Everything that a transition kernel learns.

    Attributes:
        anchors: Features of the states that steps jump to, shape (anchors, states).
        anchor_rewards: What a jump to each always pays, or NaN if that varies.
        carry: 1 for columns that are learned as a change, 0 for those learned as a value.
        ending: None if the data's steps all end the episode, or none does.
    """

    anchors: Tensor
    anchor_rewards: Tensor
    carry: Tensor
    always_ends: Tensor
    reward_limits: Tensor

    def __init__(
        self, n_states: int, n_actions: int, n_anchors: int, ends: bool, config: DynamicsConfig
    ) -> None:
        super().__init__()
        n_inputs = n_states + n_actions
        self.layout = (n_states, n_actions, n_anchors, ends)
        self.inputs, self.targets = Standardiser(n_inputs), Standardiser(n_states + 1)
        self.register_buffer("anchors", torch.zeros(n_anchors, n_states, dtype=torch.float64))
        self.register_buffer("anchor_rewards", torch.zeros(n_anchors, dtype=torch.float64))
        self.register_buffer("carry", torch.ones(n_states))
        self.register_buffer("always_ends", torch.zeros(()))
        self.register_buffer("reward_limits", torch.zeros(2, dtype=torch.float64))
        self.step = StepNetwork(n_inputs + n_anchors, n_states + 1, config)
        self.regime = mlp(n_inputs, n_anchors + 1, 64, 2) if n_anchors else None
        self.ending = EndingNetwork(n_inputs, n_states, config.n_atoms) if ends else None

    def given(self, x: Tensor, regimes: Tensor) -> Tensor:
        """Standardised inputs (batch, inputs), followed by each row's regime one-hot."""
        if self.regime is None:
            return x
        return torch.cat([x, F.one_hot(regimes, len(self.anchors) + 1)[:, 1:].to(x)], 1)

    def limit(self, rewards: Tensor) -> Tensor:
        """Move rewards near or past a hard limit onto it, since atoms only get close to a point."""
        (low, high), margin = self.reward_limits.tolist(), 0.03 * self.targets.scale.tolist()[-1]
        capped = rewards.masked_fill(rewards > high - margin, high)
        return capped.masked_fill(rewards < low + margin, low)

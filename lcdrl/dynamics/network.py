"""A transition kernel as one pure function of flat tensors.

A step's *targets* are the change of each feature (see `spaces.py`), and then the reward. In
standardised units, atom j of the targets is

    trend(x) + unit · (location(z) + scale(z) · atomⱼ(z)),

where x is the standardised state and action, and z is x clamped to the range of the data and then
whitened. So only the linear trend extrapolates. The part in brackets is the *detrended* target.
"""

from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from lcdrl.data.columns import unwrapped, wrapped
from lcdrl.data.lags import Differences
from lcdrl.data.spaces import Codec
from lcdrl.dynamics.costs import Costs
from lcdrl.dynamics.jumps import Jumps, share_atoms
from lcdrl.dynamics.layout import AtomKind, Layout
from lcdrl.dynamics.model import Outcomes, StepFunction
from lcdrl.dynamics.potential import Potential
from lcdrl.dynamics.termination import Termination
from lcdrl.estimator.networks import LipNet, StdNet
from lcdrl.nn import Standardiser, mlp

ATOM_WIDTH, ATOM_DEPTH = 64, 2
LOG_SCALE_RANGE = 3.0  # the scale stays within a factor e³ of its typical value
MAX_INPUT = 1e3  # in standard deviations, so that no rollout can overflow
LIMIT_MARGIN = 0.03  # in deviations of the reward: atoms only get close to a point


class AtomTable(nn.Module):
    """Atoms that are the same at every input. They cost next to nothing."""

    def __init__(self, n_targets: int, n_atoms: int) -> None:
        super().__init__()
        self.values = nn.Parameter(torch.zeros(n_atoms, n_targets))

    def forward(self, x: Tensor, index: Tensor | None = None) -> Tensor:
        """As `AtomNetwork.forward`."""
        return self.values.expand(len(x), -1, -1) if index is None else self.values[index, None]

    @torch.no_grad()
    def start_at(self, atoms: Tensor) -> None:
        """Take these atoms, shape (n_atoms, targets)."""
        self.values.copy_(atoms)


def atom_network(
    kind: AtomKind, n_inputs: int, n_targets: int, n_atoms: int
) -> AtomTable | LipNet | StdNet:
    """A module from inputs (batch, n_inputs) to atoms (batch, n_atoms, n_targets)."""
    if kind == "table":
        return AtomTable(n_targets, n_atoms)
    sizes = (n_inputs, n_targets, n_atoms, ATOM_WIDTH, ATOM_DEPTH)
    return LipNet(*sizes, lipschitz=n_targets) if kind == "lipnet" else StdNet(*sizes)


def relative_scale(raw: Tensor) -> Tensor:
    """From the output of `StepNetwork.log_scale` to a bounded factor on the typical residual."""
    return (LOG_SCALE_RANGE * (raw / LOG_SCALE_RANGE).tanh()).exp()


class StepNetwork(nn.Module):
    """Atoms of the standardised targets, by the formula above. They begin in order of size.

    Attributes:
        linear: The trend's weights and then its intercept, shape (inputs + 1, targets).
        low, high: The range to which x is clamped, shape (inputs,).
        whitening: Makes the inputs uncorrelated. Where columns move together, as lags do, what
            they add lies in their small differences. Shape (inputs, inputs).
        unit: The size of what the trend leaves over; 0 if it leaves nothing. Shape (targets,).
        spread: The typical size of what the location leaves over, shape (targets,).
        noisy: Which columns have noise, and not only the model's error. Shape (targets,).
    """

    linear: Tensor
    low: Tensor
    high: Tensor
    whitening: Tensor
    unit: Tensor
    spread: Tensor
    noisy: Tensor

    def __init__(self, n_inputs: int, n_targets: int, layout: Layout) -> None:
        super().__init__()
        self.register_buffer("linear", torch.zeros(n_inputs + 1, n_targets))
        self.register_buffer("low", torch.full((n_inputs,), -torch.inf))
        self.register_buffer("high", torch.full((n_inputs,), torch.inf))
        self.register_buffer("whitening", torch.eye(n_inputs))
        self.register_buffer("unit", torch.ones(n_targets))
        self.register_buffer("spread", torch.ones(n_targets))
        self.register_buffer("noisy", torch.zeros(n_targets, dtype=torch.bool))
        self.location = mlp(n_inputs, n_targets, layout.width, layout.depth)
        self.log_scale = mlp(n_inputs, n_targets, layout.scale_width, depth=1)
        self.atoms = atom_network(layout.atoms, n_inputs, n_targets, layout.n_atoms)
        for parameter in (*self.location[-1].parameters(), *self.log_scale[-1].parameters()):
            nn.init.zeros_(parameter)

    def trend(self, x: Tensor) -> Tensor:
        """Shape (batch, targets)."""
        return torch.addmm(self.linear[-1], x, self.linear[:-1])

    def read(self, x: Tensor) -> Tensor:
        """z, which the networks take. Shape (batch, inputs)."""
        return x.clamp(self.low, self.high) @ self.whitening

    def scale(self, z: Tensor) -> Tensor:
        """The expected size of what the location leaves over, shape (batch, targets)."""
        return self.spread * relative_scale(self.log_scale(z))

    def centre(self, x: Tensor) -> Tensor:
        """The targets with no noise, shape (batch, 1, targets)."""
        return torch.addcmul(self.trend(x), self.unit, self.location(self.read(x))).unsqueeze(1)

    def forward(self, x: Tensor, ranks: Tensor | None = None) -> Tensor:
        """All atoms, shape (batch, n_atoms, targets), or the one at each of `ranks` (batch,)."""
        z = self.read(x)
        location, scale = self.location(z).unsqueeze(1), self.scale(z).unsqueeze(1)
        detrended = torch.addcmul(location, scale, self.atoms(z, ranks))
        return torch.addcmul(self.trend(x).unsqueeze(1), self.unit, detrended)


class Dynamics(nn.Module):
    """Everything that a transition kernel learns.

    Attributes:
        incremental: 1 for features that are learned as a change, 0 for those learned as a value.
        always_ends: 1 if every step of the data ended its episode, else 0.
        reward_limits: The hard limits of the reward, or ±∞.
        jumps: None if no state recurs.
        termination: None if the data's steps all end the episode, or none does.
        potential: None unless the reward pays for progress.
        costs: None unless the data has costs.
    """

    incremental: Tensor
    always_ends: Tensor
    reward_limits: Tensor
    step_type: ClassVar[Any] = StepNetwork

    def __init__(self, states: Codec, actions: Codec, layout: Layout) -> None:
        super().__init__()
        self.states, self.actions, self.layout = states, actions, layout
        n_states, n_inputs = states.n_features, states.n_features + actions.n_features
        self.inputs, self.targets = Standardiser(n_inputs), Standardiser(n_states + 1)
        self.register_buffer("incremental", torch.ones(n_states))
        self.register_buffer("always_ends", torch.zeros(()))
        self.register_buffer("reward_limits", torch.zeros(2, dtype=torch.float64))
        self.step = self.step_type(n_inputs + layout.n_anchors, n_states + 1, layout)
        self.jumps = Jumps(n_inputs, n_states, layout.n_anchors) if layout.n_anchors else None
        self.termination = (
            Termination(n_inputs, n_states, layout.n_atoms, layout.clock) if layout.ends else None
        )
        self.potential = Potential(n_states) if layout.progress else None
        self.costs = (
            Costs(n_states + n_inputs, layout.n_costs, layout.n_atoms) if layout.n_costs else None
        )

    @cached_property
    def differences(self) -> Differences:
        """Of the inputs. The layout fixes it, so it is no part of the weights."""
        return Differences(len(self.inputs.scale)).set(self.layout.lags, ())

    @property
    def deterministic(self) -> bool:
        """Whether no column, jump or ending is left to chance."""
        events = (part for part in (self.jumps, self.termination) if part is not None)
        return not (self.step.noisy.any() or any(part.random for part in events))

    @property
    def device(self) -> torch.device:
        """Where the weights are."""
        return self.always_ends.device

    @property
    def categorical(self) -> Tensor:
        """Which of the features of a state and an action stand for categories, shape (inputs,)."""
        return torch.cat([self.states.one_hot, self.actions.one_hot])

    def all_slots(self, rows: int) -> Tensor:
        """The `slots` that ask for every atom."""
        return torch.arange(self.layout.n_atoms, device=self.device).expand(rows, -1)

    def features(self, observations: Tensor, actions: Tensor) -> Tensor:
        """Of flat observations and then of flat actions, shape (batch, inputs)."""
        states = unwrapped(self.states.features(observations), self.layout.angles)
        return torch.cat([states, self.actions.features(actions)], 1)

    def place(self, inputs: Tensor) -> Tensor:
        """Those features as novelty compares them."""
        inputs = self.differences(inputs)
        return inputs if self.layout.clock is None else self.layout.clock.timeless(inputs)

    def forward(
        self,
        observations: Tensor,
        actions: Tensor,
        slots: Tensor | None,
        smooth: bool = False,
        termination_fn: StepFunction | None = None,
    ) -> Outcomes:
        """One step. It trusts its inputs, and neither branches on them nor leaves PyTorch.

        Args:
            observations, actions: Flat, shapes (B, obs_dim) and (B, action_dim).
            slots: The noise: which atom of each row, shape (B, 1), or all of them in order,
                (B, n_atoms). None gives the central outcome.
            smooth: Give termination as a probability, and weigh its bonus and any costs by theirs.
            termination_fn: Replaces the learned termination. Its arguments keep the atoms' axis.
        """
        states, inputs = self.states, self.features(observations, actions)
        x = self.inputs(inputs).clamp(-MAX_INPUT, MAX_INPUT)
        standard, regimes, log_weights = self._draw(x, slots)
        changes, rewards = self.targets.inverse(standard, states.dtype).split(states.n_features, -1)
        before = states.features(observations).unsqueeze(1)
        after, rewards = torch.addcmul(changes, before, self.incremental), rewards.squeeze(-1)
        if self.jumps is not None and regimes is not None:
            after = self.jumps.land(after, regimes)
        successors = states.from_features(wrapped(after, self.layout.angles))

        terminated = torch.zeros_like(rewards) + self.always_ends
        if self.termination is not None:
            repeated = inputs[:, None].expand(-1, rewards.shape[1], -1)
            reached = states.features(successors)
            outcomes = self.termination.read(repeated, reached)
            ended, log_chance = self.termination.terminated(outcomes, reached, slots, smooth)
            terminated = ended.to(rewards)
            if log_chance is not None and termination_fn is None:
                log_weights = log_chance if log_weights is None else log_weights + log_chance
        if termination_fn is not None:
            terminated = termination_fn(observations, actions, successors)
        if self.termination is not None:
            rewards = rewards + terminated * self.termination.paid(outcomes)
        if self.potential is not None:
            gained = self.potential(before, states.features(successors))
            rewards = rewards + (1 - terminated) * gained
        if self.jumps is not None and regimes is not None:
            rewards = self.jumps.pay(rewards, regimes)
        costs = None
        if self.costs is not None:
            repeated = inputs[:, None].expand(-1, rewards.shape[1], -1)
            outcomes = torch.cat([states.features(successors), repeated], -1)
            costs = self.costs(outcomes, None if smooth else slots).to(rewards)
        return Outcomes(successors, self._limit(rewards), terminated, log_weights, costs=costs)

    def _draw(self, x: Tensor, slots: Tensor | None) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """Standardised targets (B, n, targets) for slots (B, n); their regimes and log-weights."""
        step, jumps = self.step, self.jumps
        single = slots is not None and slots.shape[1] == 1
        if jumps is None:
            if slots is None:
                return step.centre(x), None, None
            return step(x, slots[:, 0] if single else None), None, None
        log_chances = jumps.classifier(x).log_softmax(1)
        if slots is None:
            likeliest = log_chances.argmax(1)
            return step.centre(jumps.mark(x, likeliest)), likeliest[:, None], None
        regimes, ranks = share_atoms(log_chances.detach().exp(), slots, self.layout.n_atoms)
        if single:
            standard = step(jumps.mark(x, regimes[:, 0]), ranks[:, 0])
        else:  # one pass for each regime that a row has
            n_regimes, rows = log_chances.shape[1], torch.arange(len(x), device=x.device)[:, None]
            keys = (rows * n_regimes + regimes).flatten()
            pairs, pair = keys.unique_consecutive(return_inverse=True)
            every = step(jumps.mark(x[pairs // n_regimes], pairs % n_regimes))
            standard = every[pair.view_as(ranks), ranks]
        return standard, regimes, log_chances.gather(1, regimes)

    def _limit(self, rewards: Tensor) -> Tensor:
        """Move rewards that are near or past a hard limit onto it."""
        low, high = self.reward_limits.to(rewards).unbind()
        margin = LIMIT_MARGIN * self.targets.scale[-1]
        return low.where(rewards < low + margin, high.where(rewards > high - margin, rewards))

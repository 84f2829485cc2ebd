"""The kernels of formats 1 to 5, which only predict. To learn more, a kernel fits a new network."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import torch
import torch.nn.functional as F
from gymnasium import spaces
from torch import Tensor, nn

from lcdrl.compat.parts import (
    OlderCosts,
    OlderLayout,
    Potential,
    SlottedJumps,
    Termination,
    add_buffers,
    share_atoms,
)
from lcdrl.compat.steps import LogStep, PlantStep, TaskStep, WhitenedStep
from lcdrl.data.columns import unwrapped, wrapped
from lcdrl.data.history import History
from lcdrl.data.lags import Differences
from lcdrl.data.schema import Schema
from lcdrl.data.spaces import Codec
from lcdrl.dynamics.columns import Column
from lcdrl.dynamics.dataset import Dataset
from lcdrl.dynamics.functions import apply_to_atoms
from lcdrl.dynamics.law import Paths
from lcdrl.dynamics.model import Outcomes, StepFunction
from lcdrl.dynamics.network import MAX_INPUT, limited
from lcdrl.dynamics.neural import NeuralModel, Recipe
from lcdrl.dynamics.regression import LoggedReward
from lcdrl.dynamics.uncertainty import Support
from lcdrl.nn import Standardiser
from lcdrl.seeding import SeededWeights
from lcdrl.storage import State


class OlderDynamics(nn.Module):
    """Eight parts, which were trained in turn."""

    incremental: Tensor
    always_ends: Tensor
    reward_limits: Tensor

    def __init__(self, states: Codec, actions: Codec, layout: OlderLayout, step_type: Any) -> None:
        super().__init__()
        self.states = states
        self.actions = actions
        self.layout = layout
        n_states = states.n_features
        n_inputs = states.n_features + actions.n_features
        self.inputs = Standardiser(n_inputs)
        self.targets = Standardiser(n_states + 1)
        add_buffers(self, incremental=(n_states,), always_ends=())
        add_buffers(self, torch.float64, reward_limits=(2,))
        self.step = step_type(n_inputs + layout.n_anchors, n_states + 1, layout)
        anchors = layout.n_anchors
        self.jumps = SlottedJumps(n_inputs, n_states, anchors) if anchors else None
        self.termination = Termination(n_inputs, n_states, layout) if layout.ends else None
        self.potential = Potential(n_states) if layout.progress else None
        self.costs = OlderCosts(n_states + n_inputs, layout) if layout.n_costs else None

    @cached_property
    def differences(self) -> Differences:
        return Differences(len(self.inputs.scale)).set(self.layout.lags, ())

    @property
    def deterministic(self) -> bool:
        """Whether no column, jump or ending is left to chance."""
        events = (part for part in (self.jumps, self.termination) if part is not None)
        return not (self.step.noisy.any() or any(part.random for part in events))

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
        """One step, for the atoms in `slots` (B, n). With None it is the central outcome."""
        states = self.states
        inputs = self.features(observations, actions)
        x = self.inputs(inputs).clamp(-MAX_INPUT, MAX_INPUT)
        standard, regimes, log_weights = self._draw(x, slots)
        changes, rewards = self.targets.inverse(standard, states.dtype).split(states.n_features, -1)
        before = states.features(observations).unsqueeze(1)
        after = torch.addcmul(changes, before, self.incremental)
        rewards = rewards.squeeze(-1)
        if self.jumps is not None and regimes is not None:
            after = self.jumps.land(after, regimes)
        successors = states.from_features(wrapped(after, self.layout.angles))

        terminated = torch.zeros_like(rewards) + self.always_ends
        if self.termination is not None:
            repeated = inputs[:, None].expand(-1, rewards.shape[1], -1)
            reached = states.features(successors)
            outcomes = self.termination.units(torch.cat([reached, repeated], -1))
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
        rewards = limited(rewards, self.reward_limits, self.targets.scale[-1])
        return Outcomes(successors, rewards, terminated, log_weights, costs=costs)

    def _draw(self, x: Tensor, slots: Tensor | None) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """Standardised targets (B, n, targets) for slots (B, n); their regimes and log-weights."""
        step = self.step
        jumps = self.jumps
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
            n_regimes = log_chances.shape[1]
            rows = torch.arange(len(x), device=x.device)[:, None]
            keys = (rows * n_regimes + regimes).flatten()
            pairs, pair = keys.unique_consecutive(return_inverse=True)
            every = step(jumps.mark(x[pairs // n_regimes], pairs % n_regimes))
            standard = every[pair.view_as(ranks), ranks]
        return standard, regimes, log_chances.gather(1, regimes)


class OlderRegressor(nn.Module):
    """Of a logged reward: a kernel whose step goes from 0 to it."""

    def __init__(self, n_inputs: int, n_outputs: int) -> None:
        super().__init__()
        self.sizes = n_inputs, n_outputs
        x, y = (Codec(spaces.Box(-torch.inf, torch.inf, (size,))) for size in self.sizes)
        self.network = OlderDynamics(y, x, OlderLayout(1, 64, 2, 32, 0, False), WhitenedStep)

    def forward(self, x: Tensor) -> Tensor:
        centre = self.network.step.centre(self.network.inputs(F.pad(x, (self.sizes[1], 0))))
        return self.network.targets.inverse(centre[:, 0])[:, :-1]


@dataclass
class OlderModel(NeuralModel):
    """It holds any disturbances and context as they are, and is blind to the context.

    Attributes:
        history: Of a log with disturbances or context.
        logged_reward: Of a log with rewards and context.
    """

    name: ClassVar[str] = "network"
    step_type: ClassVar[Any] = WhitenedStep

    network: Any
    history: History | None = None
    logged_reward: OlderRegressor | None = None

    def update(self, new: Dataset) -> NeuralModel:
        if self.steps is None:
            raise ValueError(
                "This kernel's file is of format 1 or 2, and holds no transitions to go on from. "
                "Call fit with all the data once."
            )
        return self.fit(self.data + new, self.recipe)

    @property
    def columns(self) -> tuple[Column, ...]:
        """Those that the network knew of."""
        states = self.codecs[0]
        roles = self.recipe.roles
        bounds = zip(states.low.tolist(), states.high.tolist(), states.discrete, strict=True)
        columns = [
            Column("category" if discrete else "quantity", roles.get(index), low, high)
            for index, (low, high, discrete) in enumerate(bounds)
        ]
        for angle in self.network.layout.angles:
            place = int((~states.discrete).nonzero()[angle.columns[0]])
            columns[place] = Column("angle", roles.get(place), angle.low, angle.low + angle.period)
        return tuple(columns)

    @property
    def steps(self) -> Dataset | None:
        return self.data if "successors" in self.data else None

    def refit(self, data: Dataset, recipe: Recipe) -> NeuralModel:
        return self.fit(data, recipe)

    def atoms(
        self,
        observations: Tensor,
        actions: Tensor,
        termination_fn: StepFunction | None,
        weighted: bool,
    ) -> Outcomes:
        slots = torch.arange(self.network.layout.n_atoms, device=actions.device)
        slots = slots.expand(len(actions), -1)
        return self._step(observations, actions, slots, False, termination_fn, None)

    def outcome(
        self,
        observations: Tensor,
        actions: Tensor,
        levels: Tensor | None,
        smooth: bool,
        termination_fn: StepFunction | None,
        paths: Paths = None,
        logged: Tensor | None = None,
    ) -> Outcomes:
        slots = None if levels is None else (levels[:, None] * self.network.layout.n_atoms).long()
        return self._step(observations, actions, slots, smooth, termination_fn, logged)

    def _step(
        self,
        observations: Tensor,
        actions: Tensor,
        slots: Tensor | None,
        smooth: bool,
        ends: StepFunction | None,
        logged: Tensor | None,
    ) -> Outcomes:
        if (history := self.history) is None:
            return self.network(observations, actions, slots, smooth, ends)
        out = self.network(history.without_context(observations), actions, slots, smooth, None)
        reached = _held(history, observations, actions, out.next_observations)
        reached = reached if logged is None else history.replayed(reached, logged[:, None])
        steps = (observations, actions, reached)
        rewards = out.rewards
        if self.logged_reward is not None:
            rewards = apply_to_atoms("reward", LoggedReward(self.logged_reward), *steps)
        ended = ends(*steps) if ends else out.terminated
        return replace(out, next_observations=reached, rewards=rewards, terminated=ended)

    def novelty(self, observations: Tensor, actions: Tensor, floor: float) -> Tensor:
        if self.history is not None:
            observations = self.history.without_context(observations)
        return super().novelty(observations, actions, floor)

    def to_state(self) -> State:
        reward = self.logged_reward
        stored = reward and {"sizes": reward.sizes, "weights": reward.state_dict()}
        return super().to_state() | {"logged_reward": stored}

    @classmethod
    def from_state(cls, state: State, recipe: Recipe) -> Self:
        recipe.codecs[0].admit(state["data"].get("successors", state["data"]["observations"]))
        layout = OlderLayout(**state["network"]["layout"])
        stored = state["logged_reward"]
        with SeededWeights(0):
            network = OlderDynamics(*recipe.codecs, layout, cls.step_type)
            reward = stored and OlderRegressor(*stored["sizes"])
        for module, own in ((network, state["network"]), (reward, stored)):
            if module:
                module.load_state_dict(own["weights"])
                module.to(recipe.device).requires_grad_(False).eval()
        history = History(*recipe.codecs, Schema(**state["legend"])) if recipe.roles else None
        parts = Dataset(state["data"]), network, Support(**state["support"])
        return cls(recipe, *parts, 0, 0, state["metrics"], history, reward)


class TaskModel(OlderModel):
    name = "format 3 task"
    step_type = TaskStep


class LogModel(TaskModel):
    name = "format 3 log"
    step_type = LogStep


class PlantModel(TaskModel):
    name = "format 3 plant"
    step_type = PlantStep


def _held(history: History, states: Tensor, actions: Tensor, reached: Tensor) -> Tensor:
    """Next states (B, N, state_dim) with the outputs of `reached`, and the rest unchanged."""
    rest = torch.cat([states[:, history.exogenous], history.remember(states, actions)], 1)
    rest = rest[:, None].expand(-1, reached.shape[1], -1).to(reached)
    return torch.cat([reached[..., : history.exogenous.start], rest], -1)


MODELS = (OlderModel, TaskModel, LogModel, PlantModel)

"""A transition kernel as one function of flat tensors.

A step's *targets* are the change of each feature (see `spaces.py`), and then the reward. Counters
and copies follow from the step before. The other targets are drawn from up to three `Law`s in turn:
the context, the other exogenous features, and then the rest. Heads then read the outcome.
"""

from functools import cached_property
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lcdrl.data.columns import short_way, unwrapped, wrapped
from lcdrl.data.lags import Differences
from lcdrl.data.spaces import Codec
from lcdrl.dynamics.heads import CERTAIN_ODDS, Costs, Ending, Head
from lcdrl.dynamics.law import Law, Paths
from lcdrl.dynamics.layout import Layout
from lcdrl.dynamics.levels import ENDING_STREAM, happens, mixed, weighted_choice
from lcdrl.dynamics.model import Outcomes, StepFunction
from lcdrl.nn import Standardiser

MAX_INPUT = 1e3  # in standard deviations, so that no rollout can overflow
LIMIT_MARGIN = 0.03  # in deviations of the reward: atoms only get close to a point


class Drawn(NamedTuple):
    """What the laws give for n outcomes of each of B steps.

    Attributes:
        after: The next features, shape (B, n, states).
        rewards, regimes: The last law's, with the first standardised. Shape (B, n).
        log_weights: Terms of `Outcomes.log_weights`.
    """

    after: Tensor
    rewards: Tensor
    regimes: Tensor
    log_weights: list[Tensor]
    weights: Tensor | None


class Dynamics(nn.Module):
    """Everything that a transition kernel learns.

    Attributes:
        incremental: 1 for features that are learned as a change, 0 for those learned as a value.
        always_ends: 1 if every step of the data ended its episode, else 0.
        effort: What the reward pays for the square of each standardised continuous action. It is
            no part of the reward's target. Shape (continuous actions,).
        reward_limits: The hard limits of the reward, or ±∞.
        outcome_range: To which the heads' inputs are clamped, shape (2, features).
        reward: Gives the reward's location in place of the members, if it does so better.
        random: Whether the data leaves anything to chance.
    """

    incremental: Tensor
    always_ends: Tensor
    effort: Tensor
    reward_limits: Tensor
    outcome_range: Tensor
    random: Tensor
    gaps: Tensor
    origins: Tensor
    bounds: Tensor

    def __init__(self, states: Codec, actions: Codec, layout: Layout) -> None:
        super().__init__()
        self.states = states
        self.actions = actions
        self.layout = layout
        n_states = states.n_features
        n_inputs = n_states + actions.n_features
        n_outcomes = n_inputs + 2 * n_states
        self.inputs = Standardiser(n_inputs)
        self.targets = Standardiser(n_states + 1)
        self.outcomes = Standardiser(n_outcomes)
        self.register_buffer("incremental", torch.ones(n_states, dtype=torch.float32))
        self.register_buffer("always_ends", torch.zeros((), dtype=torch.float32))
        self.register_buffer("effort", torch.zeros(actions.n_continuous, dtype=torch.float32))
        self.register_buffer("reward_limits", torch.zeros(2, dtype=torch.float64))
        self.register_buffer("outcome_range", torch.zeros(2, n_outcomes, dtype=torch.float32))
        self.register_buffer("random", torch.tensor(False))
        kinds = [(c.gap, c.origin, c.low, c.high) for c in layout.features]
        table = torch.tensor(kinds, dtype=torch.float64).T
        loose = states.one_hot | torch.tensor([c.form == "angle" for c in layout.features])
        table[2, loose] = -torch.inf
        table[3, loose] = torch.inf
        for name, row in (("gaps", table[0]), ("origins", table[1]), ("bounds", table[2:])):
            self.register_buffer(name, row, persistent=False)

        *earlier, last = layout.blocks
        self.laws = [Law(block, len(block.owns), layout) for block in earlier]
        self.laws.append(Law(last, len(last.owns) + 1, layout))
        self.blocks = nn.ModuleList(self.laws)
        self.reward = Head(n_outcomes)
        self.ending = Ending(n_outcomes, n_states) if layout.ends else None
        self.costs = Costs(n_outcomes, layout.n_costs) if layout.n_costs else None
        self.reads_outcome = False
        self.pays_effort = False
        self._has_whole = bool(states.whole.any())
        self.register_load_state_dict_post_hook(Dynamics._note_reward)

    def _note_reward(self, *_: Any) -> None:
        self.reads_outcome = not self.laws[-1].located[-1]
        self.pays_effort = bool(self.effort.any())

    def pay_for_effort(self, weights: Tensor) -> None:
        """Set `effort`."""
        self.effort.copy_(weights)
        self._note_reward()

    def pay_by_outcome(self, wanted: bool) -> None:
        """Let the reward's head give its location, or the members."""
        self.laws[-1].located[-1] = not wanted
        self._note_reward()

    @cached_property
    def differences(self) -> Differences:
        """Of the inputs. The layout fixes it, so it is no part of the weights."""
        return Differences(len(self.inputs.scale)).set(self.layout.lags, ())

    @cached_property
    def _context(self) -> list[int]:
        return self.layout.with_role("context")

    @property
    def deterministic(self) -> bool:
        """Whether no column, jump or ending is left to chance."""
        return not self.random

    @property
    def device(self) -> torch.device:
        """Where the weights are."""
        return self.always_ends.device

    @property
    def categorical(self) -> Tensor:
        """Which of the features of a state and an action stand for categories, shape (inputs,)."""
        return torch.cat([self.states.one_hot, self.actions.one_hot])

    def is_bounded(self, law: Law) -> bool:
        """Whether the data piles up at a bound of one of a law's features."""
        return any(self.layout.features[feature].piled for feature in law.block.owns)

    def targets_of(self, law: Law) -> list[int]:
        """The places of a law's targets among all."""
        return [*law.block.owns, *[self.states.n_features] * (law is self.laws[-1])]

    def features(self, observations: Tensor, actions: Tensor) -> Tensor:
        """Of flat observations and then of flat actions, shape (batch, inputs)."""
        states = unwrapped(self.states.features(observations), self.layout.angles)
        return torch.cat([states, self.actions.features(actions).to(states)], 1)

    def place(self, inputs: Tensor) -> Tensor:
        """Those features as novelty compares them."""
        inputs = self.differences(inputs)
        if self._context:
            inputs = inputs.index_fill(1, inputs.new_tensor(self._context).long(), 0)
        return inputs if self.layout.clock is None else self.layout.clock.timeless(inputs)

    def changes(self, before: Tensor, after: Tensor) -> Tensor:
        """The features' targets, (..., states)."""
        return short_way(after - before * self.incremental, self.layout.angles)

    def outcome(self, inputs: Tensor, before: Tensor, after: Tensor) -> Tensor:
        """What the heads read, before it is standardised. All leading axes are the same."""
        return torch.cat([after, inputs, short_way(after - before, self.layout.angles)], -1)

    def squared_actions(self, inputs: Tensor) -> Tensor:
        """Of the standardised continuous ones, from (batch, inputs) to (batch, those)."""
        own = slice(self.states.n_features, self.states.n_features + len(self.effort))
        return ((inputs[:, own] - self.inputs.centre[own]) * self.inputs.gain[own]).float().square()

    def read(self, outcomes: Tensor) -> Tensor:
        """Outcomes as the heads take them."""
        return self.outcomes(outcomes).clamp(*self.outcome_range)

    def known(self, observations: Tensor, actions: Tensor, before: Tensor) -> Tensor:
        """The next features (batch, states) of the copies and the counters. The rest are stale."""
        after = before
        kinds = list(enumerate(self.layout.features))
        if copies := [(index, c.source) for index, c in kinds if c.form == "copy"]:
            places, sources = before.new_tensor(copies).long().T
            steps = torch.cat([observations, actions.to(observations)], 1)
            after = after.index_copy(1, places, steps[:, sources])
        for index, column in (kind for kind in kinds if kind[1].form == "counter"):
            counts, ticks = before.new_tensor([column.counts, column.ticks])
            nearest = (before[:, index, None] - counts).abs().argmin(1)
            after = after.select_scatter(before[:, index] + ticks[nearest], 1, index)
        return after

    def allowed(self, after: Tensor) -> Tensor:
        """Features (..., states) on their levels and within their bounds. Gradients pass levels."""
        if any(column.gap for column in self.layout.columns):
            gaps = self.gaps.to(after)
            origins = self.origins.to(after)
            level = origins + gaps * ((after.detach() - origins) / gaps).round()
            after = (level + (after - after.detach())).where(gaps > 0, after)
        return wrapped(after.clamp(*self.bounds.to(after)), self.layout.angles)

    def end_odds(self, outcomes: Tensor, after: Tensor) -> Tensor:
        """The log odds (...) that outcomes end the episode. A deadline and a border are certain."""
        assert self.ending is not None
        return self.ending.odds(outcomes)[..., 0].masked_fill(self.must_end(after), CERTAIN_ODDS)

    def must_end(self, after: Tensor) -> Tensor:
        """Whether next features (..., states) are past a border or the deadline, shape (...)."""
        assert self.ending is not None
        past = self.ending.beyond(after)
        clock = self.layout.clock
        return past if clock is None else past | (clock.steps_left(after.detach()) <= 0)

    def forward(
        self,
        observations: Tensor,
        actions: Tensor,
        levels: Tensor | None,
        smooth: bool = False,
        termination_fn: StepFunction | None = None,
        *,
        weighted: bool = False,
        paths: Paths = None,
        replayed: tuple[list[int], Tensor] | None = None,
    ) -> Outcomes:
        """One step. It trusts its inputs, and for n = 1 it is one graph of PyTorch.

        Args:
            observations, actions: Flat, shapes (B, obs_dim) and (B, action_dim).
            levels: The noise, uniform on [0, 1), shape (B, n). None gives the central outcome.
            smooth: Give termination as a probability, and weigh its bonus and any costs by theirs.
            termination_fn: Replaces the learned termination. Its arguments keep the outcomes' axis.
            weighted: Give what is rare outcomes of its own, at the `weighted_levels`.
            paths: See `Law.centre`.
            replayed: Some features, and logged next observations (B, obs_dim) that give them.
        """
        inputs = self.features(observations, actions)
        before = self.states.features(observations)
        levels = None if levels is None else levels.double()
        known = self.known(observations, actions, before)
        drawn = self._draw(inputs, before, known, levels, weighted, paths, replayed)
        after, rewards, regimes, log_weights, weights = drawn
        # `allowed` has kept to the space, unless that has categories or whole numbers.
        successors = self.states.from_features(after) if self._has_whole else after
        after = self.states.features(successors)
        last = self.laws[-1]

        if self.reads_outcome or self.ending or self.costs:
            repeated = inputs[:, None].expand(-1, after.shape[1], -1)
            outcomes = self.read(self.outcome(repeated, before[:, None], after))
        if self.reads_outcome:
            rewards = rewards + last.unit[-1] * self.reward(outcomes)[..., 0]
        terminated = torch.zeros_like(rewards) + self.always_ends
        if termination_fn is not None:
            terminated = termination_fn(observations, actions, successors)
        elif self.ending is not None:
            odds = self.end_odds(outcomes, after)
            terminated = odds.sigmoid()
            if not smooth:
                coins = odds.new_tensor(0.5) if levels is None else mixed(levels, ENDING_STREAM)
                ended, weights = happens(terminated.detach(), coins, weights)
                terminated = ended.float()
                log_weights.append(F.logsigmoid(odds.where(ended, -odds)))
        if self.ending is not None:
            rewards = rewards + terminated * self.ending.paid(outcomes)
        rewards = torch.addcmul(self.targets.centre[-1], rewards.to(after), self.targets.scale[-1])
        if self.pays_effort:
            rewards = rewards + (self.squared_actions(inputs) @ self.effort)[:, None]
        if last.jumps is not None:
            rewards = last.jumps.pay(rewards, regimes)
        costs = None
        if self.costs is not None:
            costs, weights = self._costs(outcomes, None if smooth else levels, weights)
        return Outcomes(
            successors,
            limited(rewards, self.reward_limits, self.targets.scale[-1]),
            terminated.to(rewards),
            sum(log_weights[1:], log_weights[0]) if log_weights else None,
            None if weights is None else F.normalize(weights.double(), p=1),
            None if costs is None else costs.to(rewards),
        )

    def _draw(
        self,
        inputs: Tensor,
        before: Tensor,
        known: Tensor,
        levels: Tensor | None,
        weighted: bool,
        paths: Paths,
        replayed: tuple[list[int], Tensor] | None,
    ) -> Drawn:
        """From each law in turn. The arguments are those of `forward`, as features."""
        x = F.hardtanh(self.inputs(inputs), -MAX_INPUT, MAX_INPUT)
        before = before[:, None]
        after = known[:, None].expand(-1, 1 if levels is None else levels.shape[1], -1)
        log_weights = []
        weights = None
        for index, law in enumerate(self.laws):
            conditions = x if law.n_conditions == x.shape[1] else x[:, law.block.reads]
            causes = self.causes(law, before, after)
            if levels is None:
                standard, regimes = law.central(conditions, causes)
            else:
                if weighted:
                    choice = weighted_choice(self.laws, index, conditions, levels)
                    weights = choice.weights if weights is None else weights * choice.weights
                else:
                    choice = law.choose(conditions, mixed(levels, index))
                standard = law(conditions, causes, choice, paths)
                regimes = choice.regimes
                if law.jumps is not None or len(law.tail):
                    log_weights.append(choice.log_weights)
            changes, rewards = standard.tensor_split([len(law.block.owns)], -1)
            after = self._moved(law, before, after, changes, regimes)
            if replayed is not None:
                places, logged = replayed
                given = self.states.features(logged)[:, None, places].to(after)
                after = after.index_copy(2, after.new_tensor(places).long(), given)
        return Drawn(after, rewards.squeeze(-1), regimes, log_weights, weights)

    def causes(self, law: Law, before: Tensor, after: Tensor) -> Tensor | None:
        """The standardised changes (..., causes) that a law reads, if it reads any."""
        if not law.block.causes:
            return None
        changes = short_way(after - before, self.layout.angles)
        outcomes = F.pad(changes, (len(self.outcomes.scale) - changes.shape[-1], 0))
        return self.outcomes(outcomes)[..., -changes.shape[-1] :][..., law.block.causes]

    def _moved(
        self, law: Law, before: Tensor, after: Tensor, standard: Tensor, regimes: Tensor
    ) -> Tensor:
        """The next features (B, n, states), with those of one law from its targets."""
        n_owns = len(law.block.owns)
        whole = len(law.block.owns) == after.shape[2]
        places = slice(n_owns) if whole else list(law.block.owns)
        centre, scale = (own[places].to(after) for own in (self.targets.centre, self.targets.scale))
        start = torch.addcmul(
            centre, before if whole else before[..., places], self.incremental[places]
        )
        own = torch.addcmul(start, scale, standard)
        own = own if law.jumps is None else law.jumps.land(own, regimes)
        return self.allowed(
            own if whole else after.index_copy(2, after.new_tensor(places).long(), own)
        )

    def _costs(
        self, outcomes: Tensor, levels: Tensor | None, weights: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """Drawn at the levels, or else their means: (B, n, n_costs). And the weights thereafter."""
        assert self.costs is not None
        chances = self.costs.odds(outcomes).sigmoid()
        if levels is None:
            return chances * self.costs.amounts(outcomes, None), weights
        streams = range(ENDING_STREAM + 1, ENDING_STREAM + 1 + chances.shape[2])
        coins = torch.stack([mixed(levels, stream) for stream in streams], 2)
        # The few weighted outcomes that have a cost cannot also stand for its spread.
        ranks = coins / chances.detach() if weights is None else None
        amounts = self.costs.amounts(outcomes, ranks)
        paid = []
        for own, coin in zip(chances.detach().unbind(2), coins.unbind(2), strict=True):
            happened, weights = happens(own, coin, weights)
            paid.append(happened)
        return torch.stack(paid, 2) * amounts, weights


def limited(rewards: Tensor, limits: Tensor, deviation: Tensor) -> Tensor:
    """Move rewards that are near or past a hard limit onto it."""
    (low, high) = limits.to(rewards).unbind()
    margin = LIMIT_MARGIN * deviation
    return low.where(rewards < low + margin, high.where(rewards > high - margin, rewards))

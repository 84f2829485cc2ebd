"""How an actor and its critics are trained, and which actor is kept."""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lcdrl.agents.algorithm import PLAN_ROUNDS, ROUND_STEPS, Algorithm, Metrics, Setup, Stage
from lcdrl.agents.gradient.augmentation import Augmentation, AugmentedView
from lcdrl.agents.gradient.budgets import search_budgets
from lcdrl.agents.gradient.horizon import RolloutSettings
from lcdrl.agents.gradient.loss import Drawing, policy_loss
from lcdrl.agents.gradient.networks import Actor, ActorPolicy, Networks
from lcdrl.agents.gradient.starts import Starts
from lcdrl.agents.rollout import imagined_episodes
from lcdrl.agents.selection import Selection
from lcdrl.agents.uncertainty import (
    ClampedView,
    RewardScale,
    Shaping,
    offline_threshold,
)
from lcdrl.config import PolicyGradientConfig
from lcdrl.data.history import History
from lcdrl.dynamics.view import ModelView
from lcdrl.envs.policy import Policy, Reactive
from lcdrl.envs.sampler import Sampler
from lcdrl.nn import Descent, Group, soft_update
from lcdrl.progress import track
from lcdrl.risk import Mean
from lcdrl.seeding import SeededWeights, draw_seed, torch_generator
from lcdrl.storage import State

# The networks
SMALL_FEATURES = 9  # of a state and an action, up to which they are narrow
NARROW = 64
WIDE = 128
RATE_BY_WIDTH = 0.128
MOST_RATE = 3e-3
# A new network is far from any optimum, so its rate is `SETTLING` / updates times as high
SETTLING = 1800
MOST_HASTE = 3
MAX_NORM = 10.0
WEIGHT_DECAY = 0.01
TARGET_RATE = 0.1  # at which the slow critics follow
AVERAGE_RATE = 0.02  # and the slow actor

# Entropy. With no real steps to vary, it falls sooner.
TEMPERATURE_RANGE = (1e-4, 10.0)
ONLINE_COOLING = 3e-3  # of the temperature's logarithm, in each update
OFFLINE_COOLING = 1e-2
EXPLORING_ENTROPY = -0.5  # wanted of each continuous column, in [-1, 1]
REFINING_ENTROPY = -1.0  # less, since a noisy policy's mode is not the best action

# Updates
SMALL_DATA = 1200  # narrow networks take SMALL_DATA / rows updates for each real step
MOST_PACE = 3
PLAN_PACE = 2
WALK_EVERY = 25
SURVEY_EVERY = 100
SELECT_EVERY = 750
# Under limits a selection also moves the multipliers. It comes after so many updates for each step
# that it plays, within a range.
LIMITED_PACE = 0.25
LIMITED_RANGE = (50, 125)
BRIEF_SEARCH = 0.1  # the share of the episodes that a survey plays
MARGIN = 2.0  # the actor improves steadily enough that only a clear loss keeps an earlier one


class ActorCritic(Algorithm):
    """Descends `policy_loss` inside a model.

    Attributes:
        kept: The actor that has done best in the model.
    """

    interval = 10
    config: PolicyGradientConfig

    def __init__(self, config: PolicyGradientConfig, setup: Setup) -> None:
        objective = setup.objective
        if objective.gamma is None:
            objective = replace(objective, gamma=config.gamma)
        objective.require_finite()
        super().__init__(config, replace(setup, objective=objective))

    def start(self, history: History) -> None:
        super().start(history)
        features = history.shown.n_features + history.actions.n_features
        self._width = self.config.width or (NARROW if features <= SMALL_FEATURES else WIDE)
        self.augmentation = Augmentation(self.setup.objective)
        with SeededWeights(draw_seed(self.setup.rng)):
            states = self.augmentation.widen(history.states)
            self.kept = Actor(states, history.actions, self._width).requires_grad_(False)
            self.networks = Networks(self.kept, self._width, self.augmentation, self.setup.device)
        self._updates = 0
        self._descent = Descent([], self._rate(), max_norm=MAX_NORM)
        self._descent.groups = [
            Group([*network.parameters()], weight_decay=WEIGHT_DECAY)
            for network in (self.networks.actor, self.networks.critics)
        ]
        self._noise = torch_generator(self.setup.rng)
        self._starts = Starts()
        self._metrics: Metrics = {}
        self._owed = 0.0  # a fraction of an update
        self._selected_at = 0
        self._has_kept = False
        self._scale: RewardScale | None = None
        self._reached: Tensor | None = None

    def _rate(self) -> float:
        haste = float(np.clip(SETTLING / (self._updates + 1), 1, MOST_HASTE))
        return self.config.learning_rate or haste * min(MOST_RATE, RATE_BY_WIDTH / self._width)

    def improve(self, view: ModelView, stage: Stage) -> Metrics:
        if stage.online:
            view = ClampedView(view.model)
            self._train(view, stage, self._updates_for(stage), stage.threshold)
        else:
            self._scale = None  # this model may pay other rewards than the last
            updates = PLAN_ROUNDS * (self.config.updates or PLAN_PACE * ROUND_STEPS)
            self._train(view, stage, updates, offline_threshold(view))
        if stage.ends_round:
            self._select(view, stage.online)
        return dict(self._metrics)

    def _updates_for(self, stage: Stage) -> int:
        """Those that the new real steps are worth. A long log is worth no more than a `plan`."""
        pace = SMALL_DATA / len(stage.experience) * (NARROW / self._width) ** 2
        pace = float(np.clip(pace, 1, MOST_PACE))
        if self.config.updates is not None:
            pace = self.config.updates / ROUND_STEPS
        self._owed += pace * min(stage.new_steps, PLAN_ROUNDS * ROUND_STEPS)
        updates, self._owed = divmod(self._owed, 1)
        return int(updates)

    def _train(self, view: ModelView, stage: Stage, updates: int, threshold: float) -> None:
        limits = self.setup.limits
        # A member's own error is no noise of the world's, so a measure of risk must not see it.
        neutral = self.setup.objective.risk == Mean() and (not limits or limits.risk == Mean())
        seed = draw_seed(self.setup.rng)
        sampler = Sampler(self._augmented(view), seed, smooth=True, by_members=neutral)
        every = np.clip(LIMITED_PACE * view.time_limit, *LIMITED_RANGE) if limits else SELECT_EVERY
        for _ in track(range(updates), "Improving the policy"):
            if self._updates - self._selected_at >= every:
                self._select(view, stage.online)
            if self._scale is None or self._updates % SURVEY_EVERY == 0:
                self._scale, sampler.view = self._survey(view)
            if self._updates % WALK_EVERY == 0:
                policy = Drawing(self.networks.actor, sampler.generator)
                self._starts.walk(sampler, policy, threshold, stage.online)
            shaping = Shaping.of(self._scale, threshold, self.curious(stage), limits)
            self._update(sampler, shaping, stage)
            self._updates += 1

    def _update(self, sampler: Sampler, shaping: Shaping, stage: Stage) -> None:
        """One step of each network, and of the temperature."""
        networks = self.networks
        temperature = self.config.entropy
        if temperature is None:
            temperature = float(networks.log_temperature.exp())
        starts = self._starts.draw(sampler, self._rollouts.batch_size).to(self.setup.device)
        losses = policy_loss(networks, sampler, starts, shaping, self._rollouts, temperature)
        self._descent.rate = self._rate()
        self._descent.step(losses.actor + losses.critics)
        soft_update(networks.average.parameters(), networks.actor.parameters(), AVERAGE_RATE)
        soft_update(networks.targets.parameters(), networks.critics.parameters(), TARGET_RATE)

        each = EXPLORING_ENTROPY if self.curious(stage) else REFINING_ENTROPY
        wanted = each * self.history.actions.n_continuous + networks.actor.discrete_entropy
        cooling = ONLINE_COOLING if stage.online else OFFLINE_COOLING
        networks.log_temperature -= (losses.entropy.cpu() - wanted).sign() * cooling
        networks.log_temperature.clamp_(*map(math.log, TEMPERATURE_RANGE))
        self._metrics |= {
            "train/actor_loss": -losses.gain.item(),
            "train/critic_loss": losses.critics.item(),
            "train/entropy": losses.entropy.item(),
            "train/ent_coef": temperature,
        }

    def _survey(self, view: ModelView) -> tuple[RewardScale, ModelView]:
        """Let the rollouts and the networks' units follow the data. That of rewards is set once."""
        setup = self.setup
        self._rollouts = RolloutSettings.choose(self.config, setup.objective, view, setup.rng)
        scale = RewardScale.sample(view, setup.rng)
        self._search_budgets(view, BRIEF_SEARCH)
        view = self._augmented(view)
        untrained = not self.networks.reward_size
        self.networks.standardise(view, untrained)
        if untrained:
            self.networks.reward_size.fill_(scale.size)
        return scale, view

    def _select(self, view: ModelView, online: bool) -> None:
        """Keep the actor as it has trained, unless the last one kept does clearly better.

        Only the mean return is compared, so under any other objective the latest is kept that
        keeps the limits.
        """
        objective = self.setup.objective
        limits = self.setup.limits
        latest = self.networks.average
        self._selected_at = self._updates
        if not objective.reactive:
            self._search_budgets(view, share=1.0)
            if limits is None:
                self.kept = copy.deepcopy(latest).cpu()
                return
            view = AugmentedView(view, self.augmentation, self._reached, paid=True)
        by_return = objective.reactive and not objective.nested
        scale = self._scale or RewardScale.sample(view, self.setup.rng)
        actors = [self.kept, latest] if self._has_kept and (by_return or limits) else [latest]
        policies: list[Policy] = [Reactive(actor.mode) for actor in actors]
        if limits and online:  # the actor that takes the real steps must keep them too
            policies.append(Drawing(self.networks.actor, torch_generator(self.setup.rng)))
        judged = imagined_episodes(view, policies, scale, self.setup.seed, limits)
        selection: Selection[Actor] = Selection(MARGIN if by_return else None)
        self.kept = selection.offer(actors, judged).cpu()
        self._has_kept = True
        self._metrics["model/imagined_return"] = selection.score
        if limits is not None:
            limits.expected = selection.costs
            limits.promise(judged.costs[-1])
            limits.multipliers.adapt(judged.costs[len(actors) - 1 :].max(0), online)

    def _augmented(self, view: ModelView) -> ModelView:
        if self.setup.objective.reactive:
            return view
        return AugmentedView(view, self.augmentation, self._reached)

    def _search_budgets(self, view: ModelView, share: float) -> None:
        if not self.setup.objective.reactive:
            actor = self.networks.average
            seed = draw_seed(self.setup.rng)
            self._reached = search_budgets(view, self.augmentation, actor, seed, share)

    def policy(self, deterministic: bool = True) -> Policy:
        return ActorPolicy(self.kept, self.augmentation, None if deterministic else self._noise)

    def explorer(self, view: ModelView, stage: Stage) -> Policy:
        """The actor as it trains, so that real steps correct the model where training goes."""
        return ActorPolicy(self.networks.actor, self.augmentation, self._noise)

    @torch.no_grad()
    def value(self, states: Tensor) -> Tensor:
        """As `PolicyGradient.value`, for flat states."""
        objective = self.setup.objective
        budgets = self.augmentation.budgets[: None if objective.static else 1]
        columns = self.augmentation.first(budgets).expand(len(states), -1, -1)
        every = torch.cat([states[:, None].expand(-1, len(budgets), -1), columns], -1)
        values = self.networks.reward_size * self.networks.value(every)
        if objective.static:
            values = budgets - (budgets.relu() / objective.alpha - values).relu()
        return values.amax(1)

    def state_dict(self) -> State:
        return {
            "actor": self.kept.state_dict(),
            "trainer": self.networks.state_dict(),
            "noise": self._noise.get_state(),
        }

    def load_state_dict(self, state: State, model: Any) -> None:
        self.kept.load_state_dict(state["actor"])
        self.networks.load_state_dict(state["trainer"])
        self._noise.set_state(state["noise"])
        self._has_kept = bool(self.networks.reward_size)
        self._updates = self._selected_at = SETTLING if self._has_kept else 0

"""How often an actor and its critics are trained, and which actor is kept."""

import copy

import numpy as np
from torch import Tensor

from lcdrl import storage
from lcdrl.agents.base import Metrics
from lcdrl.agents.gradient.augmentation import Augmentation, AugmentedView
from lcdrl.agents.gradient.budgets import search_budgets
from lcdrl.agents.gradient.config import PolicyGradientConfig
from lcdrl.agents.gradient.horizon import RolloutSettings
from lcdrl.agents.gradient.networks import Actor
from lcdrl.agents.gradient.trainer import Phase, Trainer, is_small
from lcdrl.agents.limits import Limits
from lcdrl.agents.loop import PLAN_ROUNDS, ROUND_STEPS
from lcdrl.agents.objective import Objective
from lcdrl.agents.rollout import imagined_episodes
from lcdrl.agents.selection import Selection
from lcdrl.agents.uncertainty import ONLINE_THRESHOLD, RewardScale, Shaping, offline_threshold
from lcdrl.data.memory import Memory
from lcdrl.dynamics.view import ModelView
from lcdrl.envs.sampler import Policy, Sampler
from lcdrl.progress import track
from lcdrl.seeding import SeededWeights, draw_seed, torch_generator

INTERVAL = 10  # real steps between updates of the model and the networks
NARROW, WIDE = 64, 128  # the width, in small spaces and in others
SMALL_DATA, MOST_PACE = 1200, 4  # narrow networks take SMALL_DATA / rows updates for each step
PLAN_PACE = 2
MARGIN = 2.0  # the actor improves steadily enough that only a clear loss keeps an earlier one
SURVEY_EVERY, CHECK_EVERY = 100, 750  # updates between new units, and between selections
# Under limits a selection also moves the multipliers. It comes after so many updates for each step
# that it plays, within a range.
LIMITED_PACE, LIMITED_CHECKS = 0.25, (50, 125)
BRIEF_SEARCH = 0.1  # the share of the episodes that a survey plays


class ActorCritic:
    """Trains an actor and its critics inside a model.

    Args:
        rng: The agent's own, which its file restores.
        seed: Fixes the episodes on which actors are compared.

    Attributes:
        kept: The actor that has done best in the model.
        metrics: The latest scalars to log.
    """

    def __init__(
        self,
        memory: Memory,
        config: PolicyGradientConfig,
        objective: Objective,
        limits: Limits | None,
        rng: np.random.Generator,
        seed: int,
    ) -> None:
        self.config, self._limits, self._rng, self._seed = config, limits, rng, seed
        self._objective, self.augmentation = objective, Augmentation(objective)
        self._width = config.width or (NARROW if is_small(memory.shown, memory.actions) else WIDE)
        with SeededWeights(draw_seed(rng)):
            actor = Actor(self.augmentation.widen(memory.states), memory.actions, self._width)
            self.kept = actor.requires_grad_(False)
            self.trainer = Trainer(self.kept, config, self._width, self.augmentation)
        self.metrics: Metrics = {}
        self._owed = 0.0  # a fraction of an update
        self._updates = self._checked_at = 0
        self._scale: RewardScale | None = None
        self._has_kept = False
        self._reached: Tensor | None = None

    def keep_up(self, view: ModelView, steps: int, rows: int, curious: bool) -> None:
        """Take the updates that `steps` new real steps are worth, among `rows` in all."""
        pace = float(np.clip(SMALL_DATA / rows * (NARROW / self._width) ** 2, 1, MOST_PACE))
        if self.config.updates is not None:
            pace = self.config.updates / ROUND_STEPS
        # A long log is worth no more updates at once than `plan` takes.
        self._owed += pace * min(steps, PLAN_ROUNDS * ROUND_STEPS)
        updates, self._owed = divmod(self._owed, 1)
        self._train(view, int(updates), ONLINE_THRESHOLD, curious, "online")

    def plan(self, view: ModelView) -> None:
        """Train to the end, cautiously."""
        self._scale = None  # this model may pay other rewards than the last
        updates = PLAN_ROUNDS * (self.config.updates or PLAN_PACE * ROUND_STEPS)
        self._train(view, updates, offline_threshold(view), curious=False, phase="offline")

    def _train(
        self, view: ModelView, updates: int, threshold: float, curious: bool, phase: Phase
    ) -> None:
        sampler = Sampler(self._augmented(view), draw_seed(self._rng), smooth=True)
        every = np.clip(LIMITED_PACE * view.time_limit, *LIMITED_CHECKS)
        for _ in track(range(updates), "Improving the policy"):
            if self._updates - self._checked_at >= (every if self._limits else CHECK_EVERY):
                self.select(view, phase == "online")
            if self._scale is None or self._updates % SURVEY_EVERY == 0:
                self._scale, sampler.view = self._survey(view)
            shaping = Shaping.of(self._scale, threshold, curious, self._limits)
            self.metrics |= self.trainer.update(sampler, shaping, self._rollouts, phase)
            self._updates += 1

    def _augmented(self, view: ModelView) -> ModelView:
        if not self.augmentation.columns:
            return view
        return AugmentedView(view, self.augmentation, self._reached)

    def _search_budgets(self, view: ModelView, share: float) -> None:
        if self.augmentation.columns:
            actor, seed = self.trainer.average, draw_seed(self._rng)
            self._reached = search_budgets(view, self.augmentation, actor, seed, share)

    def _survey(self, view: ModelView) -> tuple[RewardScale, ModelView]:
        """Let the rollouts and the networks' units follow the data. That of rewards is set once."""
        self._rollouts = RolloutSettings.choose(self.config, self._objective, view, self._rng)
        trainer, scale = self.trainer, RewardScale.sample(view, self._rng)
        self._search_budgets(view, BRIEF_SEARCH)
        first, view = not trainer.reward_size, self._augmented(view)
        trainer.standardise(view, untrained=first and not trainer.settling)
        if first:
            trainer.reward_size.fill_(scale.size)
        return scale, view

    def select(self, view: ModelView, online: bool) -> None:
        """Keep the actor as it has trained, unless the last one kept does clearly better.

        Only the mean return is compared, so under any other objective the latest is kept that
        keeps the limits.
        """
        latest, limits, self._checked_at = self.trainer.average, self._limits, self._updates
        by_return = not (self._objective.nested or self.augmentation.columns)
        if self.augmentation.columns:
            self._search_budgets(view, share=1.0)
            if limits is None:
                self.kept = copy.deepcopy(latest)
                return
            view = AugmentedView(view, self.augmentation, self._reached, paid=True)
        scale = self._scale or RewardScale.sample(view, self._rng)
        actors = [self.kept, latest] if self._has_kept and (by_return or limits) else [latest]
        policies: list[Policy] = [actor.mode for actor in actors]
        if limits and online:  # the actor that takes the real steps must keep them too
            noise = torch_generator(self._rng)
            policies.append(lambda states: self.trainer.actor(states, noise).actions)
        judged = imagined_episodes(view, policies, scale, self._seed, limits)
        selection: Selection[Actor] = Selection(MARGIN if by_return else None)
        self.kept, self._has_kept = selection.offer(actors, judged), True
        self.metrics["model/imagined_return"] = selection.score
        if limits is not None:
            limits.expected = selection.costs
            limits.promise(judged.costs[-1])
            limits.multipliers.adapt(judged.costs[len(actors) - 1 :].max(0), online)

    def to_state(self) -> storage.State:
        """The networks, without their optimisers."""
        return {"actor": self.kept.state_dict(), "trainer": self.trainer.state_dict()}

    def restore(self, state: storage.State) -> None:
        """The inverse of `to_state`. A file may hold an actor that had other critics."""
        self.kept.load_state_dict(state["actor"])
        if state["trainer"] is None:
            self.trainer.resume_from(self.kept)
        else:
            self.trainer.load_state_dict(state["trainer"])
        self._has_kept = bool(self.trainer.reward_size or self.trainer.settling)

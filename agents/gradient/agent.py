"""An actor-critic that improves its policy by gradients through the model."""

from dataclasses import asdict
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from lcdrl import storage
from lcdrl.agents.base import PLAN_ROUNDS, ROUND_STEPS, Agent, Metrics
from lcdrl.agents.gradient.config import PolicyGradientConfig
from lcdrl.agents.gradient.networks import Actor
from lcdrl.agents.gradient.outlook import Outlook
from lcdrl.agents.gradient.trainer import Trainer
from lcdrl.agents.returns import imagined_returns
from lcdrl.agents.selection import Selection
from lcdrl.agents.stalling import PATIENCE, stalled
from lcdrl.agents.trust import CURIOSITY, EDGE, ConfinedView, RewardScale, Trust, online_edge
from lcdrl.checks import given_or_default
from lcdrl.dynamics import TransitionKernel
from lcdrl.dynamics.data.collection import Behaviour, Collector
from lcdrl.dynamics.spaces import Codec
from lcdrl.dynamics.view import ModelView
from lcdrl.envs.sampler import Sampler
from lcdrl.seeding import borrowed_global_state, draw_seed, torch_generator

NARROW, WIDE, NARROW_FEATURES = 64, 128, 9  # the width, by the features of a state and an action
SMALL_DATA, MOST_PACE = 1200, 4  # narrow networks take SMALL_DATA / rows updates for each step
PLAN_PACE = 2
LATEST_EPISODES = 20
MARGIN = 2.0  # the actor improves steadily enough that only a clear loss keeps an earlier one
SURVEY_EVERY, CHECK_EVERY = 100, 750  # updates between new units, and between selections


class PolicyGradient(Agent):
    """Ascends the returns of short rollouts through the model, with critics for what follows.

    It learns as it acts: the model and the policy are updated every ten real steps. Actions may be
    continuous, discrete or both. The other arguments are those of `Agent`.
    """

    _interval = 10

    def __init__(
        self,
        env: str | gym.Env | None = None,
        config: PolicyGradientConfig | None = None,
        *,
        model: TransitionKernel | None = None,
        seed: int | None = None,
        tensorboard_log: storage.PathLike | None = None,
    ) -> None:
        self.config = given_or_default(config, PolicyGradientConfig)
        self._owed = 0.0  # a fraction of an update
        self._updates = self._checked_at = 0
        self._scale: RewardScale | None = None
        self._metrics: Metrics = {}
        super().__init__(env, model, seed, tensorboard_log)

    def _build(self, states: Codec, actions: Codec) -> None:
        small = states.n_features + actions.n_features <= NARROW_FEATURES
        self._width = self.config.width or (NARROW if small else WIDE)
        with borrowed_global_state(draw_seed(self.rng)):
            self._kept = Actor(states, actions, self._width).requires_grad_(False)
            self._trainer = Trainer(self._kept, self.config, self._width)
        self._noise = torch_generator(self.rng)

    def _act(self, observations: Tensor, deterministic: bool) -> Tensor:
        if deterministic:
            return self._kept.mode(observations)
        return self._kept(observations, self._noise).actions

    def _explorer(self) -> Behaviour:
        """The actor as it trains, so that real steps correct the model where training goes."""
        states, actions = self._spaces

        @torch.no_grad()
        def act(observation: Any, _: Any) -> Any:
            chosen = self._trainer.actor(states.flatten(observation), self._noise).actions
            return actions.unflatten(chosen, single=True)

        return act

    def _gives_up(self, collector: Collector) -> bool:
        latest = collector.latest_steps(PATIENCE)
        imagined = self._metrics.get("model/imagined_return")
        if self.config.finish_episodes or latest is None or imagined is None or not self._scale:
            return False
        (observations, rewards), promised = latest, imagined / ModelView(self.model).time_limit
        return stalled(collector.states.features(observations), rewards, promised, self._scale.size)

    def _keep_up(self, view: ModelView, steps: int) -> None:
        affordable = SMALL_DATA / len(self._experience) * (NARROW / self._width) ** 2
        pace = float(np.clip(affordable, 1, MOST_PACE))
        if self.config.updates is not None:
            pace = self.config.updates / ROUND_STEPS
        # A long log is worth no more updates at once than `plan` takes.
        self._owed += pace * min(steps, PLAN_ROUNDS * ROUND_STEPS)
        updates, self._owed = divmod(self._owed, 1)
        self._train(ConfinedView(view.model), int(updates), online=True)

    def _improve(self, view: ModelView, online: bool) -> Metrics:
        if not online:
            self._scale = None  # this model may pay other rewards than the last
            self._train(view, PLAN_ROUNDS * (self.config.updates or PLAN_PACE * ROUND_STEPS), False)
        self._select(ConfinedView(view.model) if online else view)
        return dict(self._metrics)

    def _train(self, view: ModelView, updates: int, online: bool) -> None:
        sampler = Sampler(view, draw_seed(self.rng), smooth=True)
        edge = online_edge(self._episode_steps() or view.time_limit) if online else EDGE
        for _ in range(updates):
            if self._updates - self._checked_at >= CHECK_EVERY:
                self._select(view)
            if self._scale is None or self._updates % SURVEY_EVERY == 0:
                self._scale = self._survey(view)
            curiosity = CURIOSITY * self._scale.size if online and self._curious else 0.0
            trust = Trust(edge, self._scale.cost, curiosity)
            self._metrics |= self._trainer.update(sampler, trust, self._outlook)
            self._updates += 1

    def _episode_steps(self) -> float | None:
        """The mean length of the latest real episodes, if any has ended."""
        latest = self._collector.projected(LATEST_EPISODES) if self._collector else []
        return float(np.mean([steps for _, steps in latest])) if latest else None

    def _survey(self, view: ModelView) -> RewardScale:
        """Let the outlook and the networks' units follow the data. That of rewards is set once."""
        self._outlook = Outlook.choose(self.config, view, self.rng)
        trainer, scale = self._trainer, RewardScale.sample(view, self.rng)
        first = not trainer.reward_size
        trainer.standardise(view.visited(), untrained=first and not trainer.settling)
        if first:
            trainer.reward_size.fill_(scale.size)
        return scale

    def _select(self, view: ModelView) -> None:
        scale = self._scale or RewardScale.sample(view, self.rng)
        actors = [self._kept] if self.planned or self._checked_at else []
        actors.append(self._trainer.average)
        selection: Selection[Actor] = Selection(MARGIN)
        returns = imagined_returns(view, [actor.mode for actor in actors], scale, self.seed)
        self._kept, self._checked_at = selection.offer(actors, returns), self._updates
        self._metrics["model/imagined_return"] = selection.score

    def settings(self) -> storage.State:
        return asdict(self.config)

    @classmethod
    def _arguments(cls, saved: storage.State, replaced: storage.State) -> dict[str, Any]:
        return {"config": PolicyGradientConfig(**saved)}

    def _policy_state(self) -> storage.State:
        return {
            "actor": self._kept.state_dict(),
            "trainer": self._trainer.state_dict(),
            "noise": self._noise.get_state(),
        }

    def _restore_policy(self, state: storage.State) -> None:
        self._kept.load_state_dict(state["actor"])
        self._noise.set_state(state["noise"])
        if state["trainer"] is None:
            self._trainer.resume_from(self._kept)
        else:
            self._trainer.load_state_dict(state["trainer"])

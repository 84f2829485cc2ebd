"""The collect-update-improve loop that every agent shares."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from lcdrl import storage
from lcdrl.agents import persistence
from lcdrl.agents.drift import Drift
from lcdrl.agents.evaluation import evaluate
from lcdrl.agents.experience import Experience
from lcdrl.agents.journal import Journal
from lcdrl.agents.trust import COVERABLE_FEATURES, EXPLORING_SHARE, lost_to_mistakes, online_edge
from lcdrl.checks import count
from lcdrl.dynamics import Model, TransitionKernel, Transitions
from lcdrl.dynamics.data.collection import Behaviour, Collector, make_env
from lcdrl.dynamics.kernel import MIN_TRANSITIONS
from lcdrl.dynamics.spaces import Codec
from lcdrl.dynamics.view import ModelView
from lcdrl.seeding import resolve_seed

ROUND_STEPS = 200
ROUND_GROWTH = 0.3  # later rounds add this share of the data, since a few more steps change little
ROUNDED_TO = 100
LAST_ROUND = 1.5  # a round may be this much longer, so that no short one is left over
PLAN_ROUNDS = 5  # `plan` works as long as this many rounds
LOGGED_EPISODES, LATEST_EPISODES = 100, 20
Metrics = dict[str, float]


class Agent(ABC):
    """Alternates real steps, an update of the model, and improving a policy inside it.

    A *round* is 200 real steps, and later about a third of the data. It ends with a policy to
    keep, and with logged scalars.

    Args:
        env: A Gymnasium id or environment. Only `learn` needs one.
        model: The kernel to fit, for its settings or its `reward_fn`.
        seed: Fixes the result. Global random state is neither used nor changed.
        tensorboard_log: A folder, in which this agent opens a new run.

    Attributes:
        model: The model that was last planned on, or the one that is yet to be fitted.
        real_steps: How many real steps `learn` has taken.
        planned: Whether the agent has planned at least once.
        history: One dict of logged scalars for each round.
    """

    _interval: int | None = None  # real steps between updates of the model; a round if None

    def __init__(
        self,
        env: str | gym.Env | None,
        model: TransitionKernel | None,
        seed: int | None,
        tensorboard_log: storage.PathLike | None,
    ) -> None:
        self.seed = resolve_seed(seed)
        self.rng = np.random.default_rng(self.seed)
        if model is not None and not hasattr(model, "fit"):
            raise TypeError("model must be a TransitionKernel. Pass any other model to plan().")
        self._kernel = model or TransitionKernel(seed=self.seed)
        self.model: Any = self._kernel
        self._experience = Experience()
        self.real_steps = 0
        self.history: list[Metrics] = []
        self.tensorboard_log = None if tensorboard_log is None else Path(tensorboard_log)
        self._journal = Journal(type(self).__name__)
        self._codecs: tuple[Codec, Codec] | None = None
        self.planned = False
        self._spent = 0.0  # the share of the current call to `learn`
        self._collector: Collector | None = None
        self.env: gym.Env | None = None
        if env is not None:
            self.set_env(env)

    @property
    def data(self) -> Transitions | None:
        """Every real step so far. Set it before `learn` to begin from a log."""
        return self._experience.data

    @data.setter
    def data(self, data: Transitions | None) -> None:
        self._experience = Experience(data)

    def set_env(self, env: str | gym.Env) -> None:
        """Take later real steps in this environment, which must have the agent's spaces."""
        env = make_env(env)
        self._bind(env.observation_space, env.action_space)
        self.env, self._collector = env, Collector(env, self.rng)

    def _bind(self, observation_space: gym.Space, action_space: gym.Space) -> None:
        codecs = Codec(observation_space), Codec(action_space, "actions")
        if self._codecs is None:
            if not codecs[1].bounded:
                raise ValueError(f"Agents need finite bounds on actions, got {action_space}.")
            self._build(*codecs)
            self._codecs = codecs
        for mine, other in zip(self._codecs, codecs, strict=True):
            if (mine.dim, mine.sizes) != (other.dim, other.sizes):
                raise ValueError(
                    f"This agent's {mine.name} are {mine.space}, got {other.space}. Give the data "
                    "the environment's spaces, or make a new agent."
                )

    @property
    def _spaces(self) -> tuple[Codec, Codec]:
        if self._codecs is None:
            raise RuntimeError("This agent has no policy yet. Call learn(steps) or plan(model).")
        return self._codecs

    def learn(
        self,
        steps: int,
        *,
        eval_env: str | gym.Env | None = None,
        eval_episodes: int = 5,
        on_round: Callable[[Self], bool | None] | None = None,
        progress: bool = False,
        checkpoint: storage.PathLike | None = None,
    ) -> Self:
        """Take at most `steps` more real steps, and learn from all so far.

        Args:
            eval_env: Where to measure the policy after each round. Nothing is learned from these
                episodes, and they do not count as steps.
            on_round: Called with the agent after each round. Returning False ends the learning.
            progress: Show a progress bar.
            checkpoint: A file to which the agent is saved about once a minute, and at the end.
        """
        steps, eval_episodes = count("steps", steps), count("eval_episodes", eval_episodes)
        collector = self._ready_collector(eval_env)
        goal, self._spent, drift = self.real_steps + steps, 0.0, Drift()
        with (
            tqdm(total=steps, desc="Real steps", unit="step", disable=not progress) as bar,
            persistence.checkpoints(self, checkpoint) as save_if_due,
        ):

            def after_step() -> None:
                self._spent = 1 - (goal - self.real_steps) / steps
                bar.update()
                save_if_due()

            while self.real_steps < goal:
                size = _round_size(len(self._experience), goal - self.real_steps)
                earlier, on_policy = len(collector.episodes), self.planned and not self._curious
                metrics = self._round(collector, size, after_step)
                if eval_env is not None and self.planned:
                    returns = evaluate(self, eval_env, eval_episodes)
                    metrics["eval/mean_reward"] = float(returns.mean())
                    bar.set_postfix(eval_return=f"{returns.mean():.1f}", refresh=False)
                every = collector.projected(len(collector.episodes))
                played = every[earlier:] if on_policy else []
                self._log(metrics | drift.measure(metrics, played, every))
                if (on_round is not None and on_round(self) is False) or self._stopped():
                    break
        drift.conclude()
        return self

    def _ready_collector(self, eval_env: str | gym.Env | None) -> Collector:
        """The collector, once nothing stands in the way of learning."""
        if self._collector is None:
            raise ValueError("learn needs an environment. Pass env, or call plan(model).")
        env, log = self._collector.env, self.data
        if log is not None and (
            log.rewards is None
            or (log.observation_space, log.action_space)
            != (env.observation_space, env.action_space)
        ):
            raise ValueError(f"Give agent.data rewards and the environment's spaces; it is {log}.")
        if eval_env is not None:
            judged = make_env(eval_env)
            if judged.unwrapped is env.unwrapped:
                raise ValueError("Give eval_env an environment of its own, or an id.")
            self._bind(judged.observation_space, judged.action_space)
        return self._collector

    def plan(self, model: Model) -> Self:
        """Learn a policy from `model` alone, with no real step."""
        view = ModelView(model)
        if not getattr(model, "has_rewards", True):
            raise ValueError("This model's data had no rewards. Give it a reward_fn to plan on it.")
        self._bind(model.observation_space, model.action_space)
        with torch.enable_grad():
            metrics = self._improve(view, online=False)
        self.model, self.planned = model, True
        self._log(metrics)
        return self

    def _round(self, collector: Collector, steps: int, after_step: Callable[[], None]) -> Metrics:
        """Take the steps, with the model keeping up, and then improve the policy."""
        behaviour = self._explorer() if self.planned else collector.random_action
        interval = self.planned and hasattr(self._kernel, "update") and self._interval
        for taken in range(1, steps + 1):
            due = taken == steps or bool(interval and taken % interval == 0)
            self._experience.take_step(collector, behaviour, due and self._gives_up(collector))
            self.real_steps += 1
            after_step()
            if due and len(self._experience) >= MIN_TRANSITIONS:
                learned, self.model = self._experience.teach(self._kernel), self._kernel
                with torch.enable_grad():
                    self._keep_up(ModelView(self.model), learned)

        metrics: Metrics = {}
        if collector.episodes:
            returns, lengths = np.mean(collector.episodes[-LOGGED_EPISODES:], axis=0).tolist()
            metrics = {"rollout/ep_rew_mean": returns, "rollout/ep_len_mean": lengths}
        if len(self._experience) >= MIN_TRANSITIONS:
            metrics |= {f"kernel/{k}": v for k, v in getattr(self.model, "metrics", {}).items()}
            with torch.enable_grad():
                metrics |= self._improve(ModelView(self.model), online=True)
            self.planned = True
        return metrics

    def _log(self, metrics: Metrics) -> None:
        self.history.append({"real_steps": self.real_steps, **metrics})
        if self.tensorboard_log is not None:
            self._journal.write(self.tensorboard_log, self.real_steps, metrics)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Any, Any]:
        """The action for one observation or a batch, and a state to pass back, as in SB3."""
        states, actions = self._spaces
        with torch.no_grad():
            chosen = self._act(states.flatten(observation), deterministic)
        return actions.unflatten(
            actions.clip(chosen.to(actions.dtype)), states.is_single(observation)
        ), None

    def controller(self, deterministic: bool = True) -> Behaviour:
        """A function `act(observation, reward)` that carries whatever the policy must remember.

        Pass None as the reward when an episode begins, and after that each step's reward.
        """
        return lambda observation, _: self.predict(observation, deterministic=deterministic)[0]

    def save(self, path: storage.PathLike) -> None:
        """Write the policy, the kernel and the real steps, atomically. Nothing is pickled."""
        storage.save(path, type(self).__name__, persistence.to_state(self))

    @classmethod
    def load(
        cls, path: storage.PathLike, env: str | gym.Env | None = None, **settings: Any
    ) -> Self:
        """Read what `save` wrote. Pass `env` to go on learning.

        `settings` replace saved ones, and may give the kernel's `reward_fn` and `termination_fn`.
        """
        return storage.load(path, {cls.__name__: lambda s: cls.from_state(s, env, **settings)})

    @classmethod
    def from_state(cls, state: storage.State, env: str | gym.Env | None, **settings: Any) -> Self:
        """Build an agent from the contents of its file."""
        return persistence.from_state(cls, state, env, settings)

    @property
    def _curious(self) -> bool:
        """Whether real steps should now seek what the model does not know."""
        features = sum(codec.n_features for codec in self._spaces)
        return self._spent < EXPLORING_SHARE and features <= COVERABLE_FEATURES

    @property
    def _latest_episodes(self) -> list[tuple[float, int]]:
        """Their returns and lengths."""
        return self._collector.projected(LATEST_EPISODES) if self._collector else []

    @property
    def _fearless(self) -> bool:
        """Whether training should now leave out what endings cost. See `ConfinedView`."""
        return self._curious and lost_to_mistakes(self._latest_episodes)

    def _online_edge(self, view: ModelView) -> float:
        """How far from the data real steps may now go."""
        return online_edge(self._latest_episodes, view.time_limit)

    def _explorer(self) -> Behaviour:
        """How to take the next round's real steps."""
        return self.controller(deterministic=False)

    def _keep_up(self, view: ModelView, steps: int) -> None:  # noqa: B027
        """Learn within a round, from a model that has just learned `steps` more real steps."""

    def _gives_up(self, collector: Collector) -> bool:
        """Whether to end the real episode that is under way."""
        return False

    def _stopped(self) -> bool:
        """Whether something inside the agent has asked `learn` to end."""
        return False

    @abstractmethod
    def _build(self, states: Codec, actions: Codec) -> None:
        """Prepare for these spaces, or refuse them."""

    @abstractmethod
    def _improve(self, view: ModelView, online: bool) -> Metrics:
        """End a round if `online`, and otherwise plan to the end and cautiously."""

    @abstractmethod
    def _act(self, observations: Tensor, deterministic: bool) -> Tensor:
        """Flat actions for flat observations."""

    @abstractmethod
    def settings(self) -> storage.State:
        """The settings of this kind of agent, as JSON values."""

    @classmethod
    @abstractmethod
    def _arguments(cls, saved: storage.State, replaced: storage.State) -> storage.State:
        """The inverse of `settings`. The user has passed `replaced` to `load`."""

    @abstractmethod
    def _policy_state(self) -> storage.State:
        """What has been learned, for the file."""

    @abstractmethod
    def _restore_policy(self, state: storage.State) -> None:
        """The inverse of `_policy_state`."""


def _round_size(collected: int, left: int) -> int:
    size = max(ROUND_STEPS, ROUNDED_TO * int(ROUND_GROWTH * collected / ROUNDED_TO))
    return left if left < LAST_ROUND * size else size

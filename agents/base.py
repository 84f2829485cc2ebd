"""The collect-fit-plan loop that every agent shares."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from lcdrl import storage
from lcdrl.agents.evaluation import evaluate
from lcdrl.agents.journal import Journal
from lcdrl.checks import count
from lcdrl.dynamics import Model, TransitionKernel, Transitions
from lcdrl.dynamics.data.collection import Behaviour, Collector, make_env
from lcdrl.dynamics.kernel import MIN_TRANSITIONS
from lcdrl.dynamics.model import ModelView
from lcdrl.dynamics.spaces import Codec, space_from_state, space_to_state
from lcdrl.envs.episodes import MAX_NOVELTY
from lcdrl.envs.simulator import Simulator
from lcdrl.seeding import draw_seed, resolve_seed

ROUND_STEPS = 200
ROUND_GROWTH = 0.3  # later rounds add this share of the data, since a few more steps change little
Metrics = dict[str, float]


class Agent(ABC):
    """Alternates real steps, a refit of the model, and planning inside it.

    Args:
        env: A Gymnasium id or environment. Only `learn` needs one.
        model: The kernel to fit, for its settings or its `reward_fn`.
        seed: Fixes the result. Global random state is neither used nor changed.
        tensorboard_log: A folder, in which this agent opens a new run.

    Attributes:
        model: The model that was last planned on, or the one that is yet to be fitted.
        data: Every real step so far. Set it before `learn` to begin from a log.
        real_steps: How many real steps `learn` has taken.
        planned: Whether the agent has planned at least once.
        history: One dict of logged scalars for each round.
    """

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
        self.data: Transitions | None = None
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
    ) -> Self:
        """Take at most `steps` more real steps, and learn from all so far.

        Args:
            eval_env: Where to measure the policy after each round. Nothing is learned from these
                episodes, and they do not count as steps.
            on_round: Called with the agent after each round. Returning False ends the learning.
            progress: Show a progress bar.
        """
        steps, eval_episodes = count("steps", steps), count("eval_episodes", eval_episodes)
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
        first, goal, self._spent = self.real_steps, self.real_steps + steps, 0.0
        with tqdm(total=steps, desc="Real steps", unit="step", disable=not progress) as bar:
            while self.real_steps < goal:
                size = _round_size(len(self.data or ()), goal - self.real_steps)
                metrics = self._collect(self._collector, size)
                self._spent = (self.real_steps - first) / steps
                metrics |= self._fit_and_plan()
                if eval_env is not None and self.planned:
                    returns = evaluate(self, eval_env, eval_episodes)
                    metrics["eval/mean_reward"] = float(returns.mean())
                    bar.set_postfix(eval_return=f"{returns.mean():.1f}", refresh=False)
                self._log(metrics)
                bar.update(size)
                if (on_round is not None and on_round(self) is False) or self._stopped():
                    break
        return self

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

    def _collect(self, collector: Collector, steps: int) -> Metrics:
        behaviour = self._explorer() if self.planned else collector.random_action
        try:
            for _ in range(steps):
                collector.step(behaviour)
        finally:  # real steps are dear: keep them, whatever interrupts
            if (new := collector.take()) is not None:
                self.real_steps += len(new)
                self.data = new if self.data is None else self.data + new
        if not collector.episodes:
            return {}
        mean_return, mean_length = np.mean(collector.episodes[-100:], axis=0).tolist()
        return {"rollout/ep_rew_mean": mean_return, "rollout/ep_len_mean": mean_length}

    def _fit_and_plan(self) -> Metrics:
        if self.data is None or len(self.data) < MIN_TRANSITIONS:
            return {}
        self.model = self._kernel.fit(self.data)
        with torch.enable_grad():
            metrics = self._improve(ModelView(self.model), online=True)
        self.planned = True
        fitted = getattr(self.model, "metrics", {})
        return {f"kernel/{name}": value for name, value in fitted.items()} | metrics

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
        kernel = self.model if isinstance(self.model, TransitionKernel) else self._kernel
        state = {
            "settings": self.settings(),
            "seed": self.seed,
            "rng": self.rng.bit_generator.state,
            "spaces": self._codecs and [space_to_state(codec.space) for codec in self._codecs],
            "policy": self._policy_state() if self._codecs else None,
            "planned": self.planned,
            "kernel": kernel.to_state() if isinstance(kernel, TransitionKernel) else None,
            "data": self.data and self.data.to_state(),
            "real_steps": self.real_steps,
            "history": self.history,
        }
        storage.save(path, type(self).__name__, state)

    @classmethod
    def load(
        cls, path: storage.PathLike, env: str | gym.Env | None = None, **settings: Any
    ) -> Self:
        """Read what `save` wrote. Pass `env` to go on learning; `settings` replace saved ones."""
        return storage.load(path, {cls.__name__: lambda s: cls.from_state(s, env, **settings)})

    @classmethod
    def from_state(cls, state: storage.State, env: str | gym.Env | None, **settings: Any) -> Self:
        """Build an agent from the contents of its file."""
        kernel = state["kernel"] and TransitionKernel.from_state(state["kernel"])
        shared: storage.State = {"env": None, "model": kernel, "seed": state["seed"]}
        agent = cls(**cls._arguments(state["settings"], settings) | shared | settings)
        if state["spaces"]:
            agent._bind(*map(space_from_state, state["spaces"]))
            agent._restore_policy(state["policy"])
        agent.rng.bit_generator.state = state["rng"]
        agent.data = state["data"] and Transitions.from_state(state["data"])
        agent.planned, agent.history = state["planned"], state["history"]
        agent.real_steps = state["real_steps"]
        if env is not None:
            agent.set_env(env)
        return agent

    @torch.no_grad()
    def _random_rewards(self, view: ModelView) -> Tensor:
        """What the model pays for random actions at visited states, shape (1024,)."""
        simulator = Simulator(view.model, seed=draw_seed(self.rng))
        return simulator.step(
            simulator.reset(1024, anywhere=True), view.actions.draw(1024, self.rng)
        ).rewards

    @torch.no_grad()
    def _imagined_return(
        self, view: ModelView, policy: Callable[[Tensor], Tensor] | None = None
    ) -> float:
        """The mean return of 32 episodes in the model, under the agent's policy or this one.

        Once an episode is far outside the data, its steps pay the lowest reward seen, or 0.
        """
        simulator = Simulator(view.model, seed=self.seed, denoise=True)
        horizon = min(view.time_limit, 500)
        steps = simulator.rollout(
            policy or (lambda states: self._act(states, True)), simulator.reset(32), horizon
        )
        lost = (simulator.novelty(steps) > 3 * MAX_NOVELTY).cummax(0).values
        floor = float(steps.rewards.where(~lost, 0).min().clamp(max=0))
        trusted = {
            "rewards": steps.rewards.where(~lost, floor),
            "terminated": steps.terminated * ~lost,
        }
        return float(replace(steps, **trusted).returns().mean())

    def _explorer(self) -> Behaviour:
        """How to take the next round's real steps."""
        return self.controller(deterministic=False)

    def _stopped(self) -> bool:
        """Whether something inside the agent has asked `learn` to end."""
        return False

    @abstractmethod
    def _build(self, states: Codec, actions: Codec) -> None:
        """Prepare for these spaces, or refuse them."""

    @abstractmethod
    def _improve(self, view: ModelView, online: bool) -> Metrics:
        """Plan inside the model: one round's worth if `online`, else to the end and cautiously."""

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
    size = max(ROUND_STEPS, 100 * int(ROUND_GROWTH * collected / 100))
    return left if left < 1.5 * size else size

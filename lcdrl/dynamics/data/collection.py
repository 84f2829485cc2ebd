"""Taking steps in a real environment."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from lcdrl.checks import count
from lcdrl.dynamics.data.transitions import Transitions
from lcdrl.dynamics.spaces import Codec
from lcdrl.seeding import draw_seed, resolve_seed

# Takes the observation, and the reward of the step that led to it: None as an episode begins.
Behaviour = Callable[[Any, float | None], Any]


def make_env(env: str | gym.Env, **settings: Any) -> gym.Env:
    """Make the environment with this id, or pass one through. Its spaces must be supported."""
    if isinstance(env, str):
        try:
            env = gym.make(env, **settings)
        except gym.error.DependencyNotInstalled as error:
            raise ValueError(
                f"Cannot make the environment {env!r}: {error}. The extras `mujoco` and `box2d` "
                'install those simulators: in the folder of lcdrl, run `pip install ".[mujoco]"`.'
            ) from None
        except (gym.error.Error, ModuleNotFoundError) as error:
            raise ValueError(
                f"Cannot make the environment {env!r}: {error} Give a registered Gymnasium id; "
                "'module:Name-v0' imports your module first."
            ) from None
        except TypeError as error:
            if not settings:
                raise
            raise ValueError(f"Check the settings {settings} for {env}: {error}") from None
    if not isinstance(env, gym.Env):
        raise TypeError(f"Pass an id or one gymnasium.Env, got a {type(env).__name__}.")
    Codec(env.observation_space), Codec(env.action_space, "actions")
    return env


class Collector:
    """Steps one environment, and carries an unfinished episode from one call to the next."""

    def __init__(self, env: gym.Env, rng: np.random.Generator) -> None:
        self.env, self.rng = env, rng
        self.states, self.actions = Codec(env.observation_space), Codec(env.action_space, "actions")
        self.episodes: list[tuple[float, int]] = []  # return and length of each finished one
        self._abandoned: set[int] = set()  # the indices of those that `step` was told to end
        self._rows: list[tuple[Tensor, Tensor, float, Tensor, bool, bool]] = []
        self._observation: Tensor | None = None
        self._visited: list[Tensor] = []  # of the episode under way, like its rewards
        self._rewards: list[float] = []

    def random_action(self, *_: Any) -> Any:
        """A behaviour that ignores what it sees."""
        return self.actions.unflatten(self.actions.draw(1, self.rng), single=True)

    @property
    def time_limit(self) -> int | None:
        """The one that the environment declares."""
        return getattr(self.env.spec, "max_episode_steps", None)

    def projected(self, latest: int) -> list[tuple[float, int]]:
        """The latest `episodes`, with abandoned ones carried on at their rate to full length."""
        first = max(0, len(self.episodes) - latest)
        episodes = self.episodes[first:]
        full = self.time_limit or max((steps for _, steps in episodes), default=0)
        return [
            (total * full / steps, full) if index in self._abandoned else (total, steps)
            for index, (total, steps) in enumerate(episodes, first)
        ]

    def latest_steps(self, steps: int) -> tuple[Tensor, Tensor] | None:
        """Flat observations and rewards of this episode's last steps, if it has had so many."""
        if self._observation is None or len(self._rewards) < steps:
            return None
        return torch.cat(self._visited[-steps:]), torch.tensor(self._rewards[-steps:])

    def step(self, behaviour: Behaviour, abandon: bool = False) -> None:
        """Take one real step. With `abandon`, it is the last of its episode."""
        if self._observation is None:
            # Cloning guards against environments that reuse their arrays.
            self._observation = self.states.flatten(
                self.env.reset(seed=draw_seed(self.rng))[0]
            ).clone()
            self._visited, self._rewards = [], []
        observation = self._observation
        last_reward = self._rewards[-1] if self._rewards else None
        chosen = behaviour(self.states.unflatten(observation, single=True), last_reward)
        action = self.actions.clip(self.actions.flatten(chosen).detach())
        native, reward, terminated, truncated, _ = self.env.step(
            self.actions.unflatten(action, single=True)
        )
        successor, paid = self.states.flatten(native).clone(), float(np.asarray(reward).item())
        if not np.isfinite(paid):
            raise ValueError(f"The environment paid the reward {paid}. Make its rewards finite.")
        if abandon and not (terminated or truncated):
            truncated = True
            self._abandoned.add(len(self.episodes))
        self._rows.append((observation, action, paid, successor, bool(terminated), bool(truncated)))
        self._visited.append(observation)
        self._rewards.append(paid)
        self._observation = None if terminated or truncated else successor
        if self._observation is None:
            self.episodes.append((sum(self._rewards), len(self._rewards)))

    def take(self) -> Transitions | None:
        """Hand over the steps taken since the last call."""
        if not self._rows:
            return None
        observations, actions, rewards, successors, terminated, truncated = zip(
            *self._rows, strict=True
        )
        data = Transitions(
            observations=torch.cat(observations),
            actions=torch.cat(actions),
            rewards=rewards,
            next_observations=torch.cat(successors),
            terminated=terminated,
            truncated=truncated,
            observation_space=self.env.observation_space,
            action_space=self.env.action_space,
            max_episode_steps=self.time_limit,
        )
        self._rows = []
        return data


def collect(
    env: str | gym.Env, steps: int, *, policy: Any = None, seed: int | None = None
) -> Transitions:
    """Take exactly `steps` steps.

    Args:
        env: A Gymnasium id or environment.
        steps: Real steps to take.
        policy: A function from an observation to an action, or an agent with `predict`.
            Actions are uniformly random if None.
        seed: Fixes the resets and the random actions.
    """
    steps, rng = count("steps", steps), np.random.default_rng(resolve_seed(seed))
    if not (policy is None or callable(policy) or hasattr(policy, "predict")):
        raise TypeError("policy must be a function of the observation, or have a predict method.")
    collector = Collector(make_env(env), rng)
    try:
        behaviour = collector.random_action if policy is None else as_behaviour(policy)
        for _ in range(steps):
            collector.step(behaviour)
    finally:
        if isinstance(env, str):
            collector.env.close()
    data = collector.take()
    assert data is not None
    return data


def as_behaviour(policy: Any, deterministic: bool = False) -> Behaviour:
    """Adapt an lcdrl agent, an agent with SB3's `predict`, or a function of the observation."""
    if hasattr(policy, "controller"):
        return policy.controller(deterministic=deterministic)
    if hasattr(policy, "predict"):
        return lambda observation, _: policy.predict(observation, deterministic=deterministic)[0]
    return lambda observation, _: policy(observation)

"""Stable-Baselines3's callbacks, on agents and in spaces that they were not written for."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.callbacks import (
    BaseCallback,
    CallbackList,
    ConvertCallback,
    EvalCallback,
)
from stable_baselines3.common.logger import KVWriter, Logger
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecEnvWrapper

from lcdrl.agents.logging import LOGGED_EPISODES, episode_scalars
from lcdrl.data.collection import Collector
from lcdrl.data.environment import disown
from lcdrl.data.history import History
from lcdrl.envs.sb3 import SB3Codec
from lcdrl.storage import PathLike


def as_list(callback: Any) -> list[BaseCallback]:
    """From None, a callback, a function or a list of those."""
    callbacks = callback if isinstance(callback, list) else [] if callback is None else [callback]
    return [c if isinstance(c, BaseCallback) else ConvertCallback(c) for c in callbacks]


class Watched(CallbackList):
    """Callbacks that remember whether one has asked to stop, which SB3's `learn` does not tell."""

    stopped = False

    def _on_step(self) -> bool:
        self.stopped = not super()._on_step()
        return not self.stopped


class Progress(BaseCallback):
    """Advances an iterator at each step of the rollouts, such as one that draws a bar."""

    def __init__(self, ticks: Iterable[Any]) -> None:
        super().__init__()
        self._ticks = iter(ticks)

    def _on_step(self) -> bool:
        next(self._ticks, None)
        return True


class Scalars(KVWriter):
    """Hands each dump of an SB3 logger to a function."""

    def __init__(self, receive: Callable[[dict[str, float]], None]) -> None:
        self._receive = receive

    def write(self, key_values: dict[str, Any], key_excluded: Any, step: int = 0) -> None:
        """Leave out what SB3 counts on its own clock."""
        own = ((k, v) for k, v in key_values.items() if not k.startswith(("time/", "rollout/ep_")))
        self._receive({name: float(value) for name, value in own if isinstance(value, Real)})

    def close(self) -> None:
        """There is nothing to release."""


class _Training(DummyVecEnv):
    """The real environment, for callbacks. If one resets it, the agent begins a new episode."""

    def reset(self) -> Any:
        disown(self.envs[0])
        return super().reset()


class CallbackRunner:
    """Calls callbacks at every real step, and stands for the agent in their `self.model`.

    Attributes:
        stopped: Whether one has returned False.
    """

    n_envs = 1

    def __init__(self, agent: Any, collector: Collector, callback: Any, steps: int) -> None:
        self._agent = agent
        self._collector = collector
        self.stopped = False
        self.logger = Logger(None, [Scalars(self._write)])
        self.ep_info_buffer: deque[dict[str, float]] = deque(maxlen=LOGGED_EPISODES)
        self._total_timesteps = self.num_timesteps + steps
        self._callbacks = CallbackList(as_list(callback))
        self._callbacks.init_callback(self)  # type: ignore[arg-type]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._agent, name)

    def _write(self, scalars: dict[str, float]) -> None:
        self._agent.board.write(self._agent.real_steps, scalars)

    @cached_property
    def env(self) -> VecEnv:
        """The real environment."""
        return _Training([lambda: self._collector.env])

    def get_env(self) -> VecEnv:
        """As `env`."""
        return self.env

    def dump_logs(self, iteration: int = 0) -> None:
        """Write the latest episodes' figures, and whatever callbacks have recorded."""
        self._write(episode_scalars(self._collector))
        self.logger.dump()

    def get_vec_normalize_env(self) -> None:
        """There is none."""

    def predict(self, observation: Any, *args: Any, **options: Any) -> tuple[Any, Any]:
        """The agent's, or random actions before its first round has ended."""
        if self._agent.planned:
            return self._agent.predict(observation, *args, **options)
        states = self._collector.states
        actions = self._collector.actions
        drawn = actions.draw(len(states.flatten(observation)), np.random.default_rng(self.seed))
        return actions.unflatten(drawn, states.is_single(observation)), None

    def save(self, path: PathLike) -> None:
        """An lcdrl file, under the name that SB3 would give its own."""
        self._agent.save(path if Path(path).suffix else f"{path}.zip")

    @contextmanager
    def training(self) -> Iterator[None]:
        """Around a call of `learn`."""
        total = {"self": self, "total_timesteps": self._total_timesteps}
        with evaluations([self._callbacks], self._collector.env):
            self._callbacks.on_training_start(total, {})
            yield
            self._callbacks.on_training_end()

    @contextmanager
    def rollout(self) -> Iterator[None]:
        """Around a round."""
        self._callbacks.on_rollout_start()
        yield
        self._callbacks.on_rollout_end()
        self.logger.dump()

    def step(self) -> bool:
        """Show the latest real step, as a batch of one, and say whether to go on."""
        if not self._callbacks.callbacks:
            return True
        collector = self._collector
        step = collector.latest
        info = dict(collector.real.info)
        if step.ended:
            info["episode"] = dict(zip("rl", collector.episodes[-1], strict=True))
            self.ep_info_buffer.append(info["episode"])
        self._callbacks.update_locals(
            {
                "actions": collector.actions.unflatten(step.action),
                "new_obs": collector.states.unflatten(step.successor),
                "rewards": np.array([step.reward]),
                "dones": np.array([step.ended]),
                "infos": [info],
            }
        )
        self.stopped = not self._callbacks.on_step()
        return not self.stopped


@contextmanager
def evaluations(
    callbacks: list[BaseCallback], trained: gym.Env | None, history: History | None = None
) -> Iterator[None]:
    """Prepare the environment of each `EvalCallback`, until the block ends.

    Args:
        trained: If a callback evaluates in this one, the next real step begins a new episode.
        history: Of a `Dyna`, whose SB3 agent then drives real environments through its own spaces.
    """
    own = {c: c.eval_env for c in _nested(callbacks) if isinstance(c, EvalCallback)}
    for callback, venv in own.items():
        inner = getattr(venv.unwrapped, "envs", [venv])
        if trained is not None and any(env.unwrapped is trained.unwrapped for env in inner):
            callback.eval_env = _Disowning(venv, trained)
        if history and _needs_translating(venv, history):
            callback.eval_env = _InSB3Spaces(callback.eval_env, history)
    try:
        yield
    finally:
        for callback, venv in own.items():
            callback.eval_env = venv


def _needs_translating(venv: VecEnv, history: History) -> bool:
    real = history.shown.space, history.actions.space
    in_sb3 = SB3Codec(history.states).space, SB3Codec(history.actions).space
    return (venv.observation_space, venv.action_space) == real != in_sb3


def _nested(callbacks: list[Any]) -> Iterator[BaseCallback]:
    for callback in callbacks:
        if isinstance(callback, BaseCallback):
            yield callback
            yield from _nested(
                [*getattr(callback, "callbacks", []), vars(callback).get("callback")]
            )


class _Disowning(VecEnvWrapper):
    def __init__(self, venv: VecEnv, trained: gym.Env) -> None:
        super().__init__(venv)
        self._trained = trained

    def reset(self) -> Any:
        disown(self._trained)
        return self.venv.reset()

    def step_wait(self) -> Any:
        return self.venv.step_wait()


class _InSB3Spaces(VecEnvWrapper):
    def __init__(self, venv: VecEnv, history: History) -> None:
        self._history = history
        self._to_sb3 = (SB3Codec(history.states), SB3Codec(history.actions))
        self._past: torch.Tensor | None = None
        super().__init__(venv, self._to_sb3[0].space, self._to_sb3[1].space)

    def _seen(self, observations: Any, begins: np.ndarray) -> Any:
        flat = self._history.shown.flatten(observations).to(self._history.states.dtype)
        self._states = self._history.first(flat)
        if self._past is not None and flat.shape[1] < self._history.states.dim:
            going = torch.cat([flat, self._past], 1)
            self._states = self._states.where(torch.from_numpy(begins)[:, None], going)
        return self._to_sb3[0].to_sb3(self._states)

    def reset(self) -> Any:
        return self._seen(self.venv.reset(), np.ones(self.num_envs, bool))

    def step_async(self, actions: np.ndarray) -> None:
        flat = self._to_sb3[1].from_sb3(actions)
        codec = self._history.actions
        self._past = self._history.remember(self._states, flat)
        self.venv.step_async([codec.unflatten(row, single=True) for row in flat.split(1)])  # type: ignore[arg-type]

    def step_wait(self) -> Any:
        observations, rewards, dones, infos = self.venv.step_wait()
        return self._seen(observations, dones), rewards, dones, infos

"""Stable-Baselines3's callbacks, on agents and in spaces that they were not written for."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any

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

from lcdrl.agents.logger import LOGGED_EPISODES, episode_scalars
from lcdrl.data.collection import Collector
from lcdrl.data.memory import Memory
from lcdrl.envs.sb3 import SB3Codec
from lcdrl.precision import as_the_user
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


class CallbackRunner:
    """Calls callbacks at every real step, and stands for the agent in their `self.model`.

    Attributes:
        stopped: Whether one has returned False.
    """

    n_envs = 1

    def __init__(self, agent: Any, collector: Collector, callback: Any, steps: int) -> None:
        self._agent, self._collector, self.stopped = agent, collector, False
        self.logger = Logger(None, [Scalars(agent._write)])
        self.ep_info_buffer: deque[dict[str, float]] = deque(maxlen=LOGGED_EPISODES)
        self._total_timesteps = self.num_timesteps + steps
        self._callbacks = CallbackList(as_list(callback))
        self._callbacks.init_callback(self)  # type: ignore[arg-type]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._agent, name)

    @property
    def num_timesteps(self) -> int:
        """Real steps since the count was last reset."""
        return self._agent.real_steps - self._agent._count_from

    @cached_property
    def env(self) -> VecEnv:
        """The real environment."""
        return DummyVecEnv([lambda: self._collector.env])

    def get_env(self) -> VecEnv:
        """As `env`."""
        return self.env

    def dump_logs(self, iteration: int = 0) -> None:
        """Write the latest episodes' figures, and whatever callbacks have recorded."""
        self._agent._write(episode_scalars(self._collector))
        self.logger.dump()

    def get_vec_normalize_env(self) -> None:
        """There is none."""

    def predict(self, observation: Any, *args: Any, **options: Any) -> tuple[Any, Any]:
        """The agent's, or random actions before its first round has ended."""
        if self._agent.planned:
            return self._agent.predict(observation, *args, **options)
        states, actions = self._agent._shown
        drawn = actions.draw(len(states.flatten(observation)), np.random.default_rng(self.seed))
        return actions.unflatten(drawn, states.is_single(observation)), None

    def save(self, path: PathLike) -> None:
        """An lcdrl file, under the name that SB3 would give its own."""
        self._agent.save(path if Path(path).suffix else f"{path}.zip")

    @contextmanager
    def training(self) -> Iterator[None]:
        """Around a call of `learn`."""
        total = {"self": self, "total_timesteps": self._total_timesteps}
        self._call(self._callbacks.on_training_start, total, {})
        yield
        self._call(self._callbacks.on_training_end)

    @contextmanager
    def rollout(self) -> Iterator[None]:
        """Around a round."""
        self._call(self._callbacks.on_rollout_start)
        yield
        self._call(self._callbacks.on_rollout_end)
        self.logger.dump()

    def _call(self, event: Callable[..., Any], *arguments: Any) -> Any:
        """Callbacks are the user's code, and may move the environment."""
        if not self._callbacks.callbacks:
            return True
        with self._collector.paused():
            return as_the_user(event, *arguments)

    def step(self) -> bool:
        """Show the latest real step, as a batch of one, and say whether to go on."""
        if not self._callbacks.callbacks:
            return True
        collector = self._collector
        _, action, reward, successor, *ends = collector.latest
        info = dict(collector.real.info)
        if any(ends):
            info["episode"] = dict(zip("rl", collector.episodes[-1], strict=True))
            self.ep_info_buffer.append(info["episode"])
        self._callbacks.update_locals(
            {
                "actions": collector.actions.unflatten(action),
                "new_obs": collector.states.unflatten(successor),
                "rewards": np.array([reward]),
                "dones": np.array([any(ends)]),
                "infos": [info],
            }
        )
        self.stopped = not self._call(self._callbacks.on_step)
        return not self.stopped


@contextmanager
def evaluating_in_sb3_spaces(callbacks: list[BaseCallback], memory: Memory) -> Iterator[None]:
    """Let each `EvalCallback` drive a real environment with an agent that `Dyna` trains."""
    theirs = (memory.shown.space, memory.actions.space)
    differ = (SB3Codec(memory.states).space, SB3Codec(memory.actions).space) != theirs
    real = {
        c: c.eval_env
        for c in _nested(callbacks)
        if isinstance(c, EvalCallback)
        and (c.eval_env.observation_space, c.eval_env.action_space) == theirs
    }
    for callback, env in real.items():
        callback.eval_env = _InSB3Spaces(env, memory) if differ else env
    try:
        yield
    finally:
        for callback, env in real.items():
            callback.eval_env = env


def _nested(callbacks: list[Any]) -> Iterator[BaseCallback]:
    for callback in callbacks:
        if isinstance(callback, BaseCallback):
            yield callback
            yield from _nested(
                [*getattr(callback, "callbacks", []), vars(callback).get("callback")]
            )


class _InSB3Spaces(VecEnvWrapper):
    def __init__(self, venv: VecEnv, memory: Memory) -> None:
        self._memory, self._to_sb3 = memory, (SB3Codec(memory.states), SB3Codec(memory.actions))
        self._past: torch.Tensor | None = None
        super().__init__(venv, self._to_sb3[0].space, self._to_sb3[1].space)

    def _seen(self, observations: Any, begins: np.ndarray) -> Any:
        flat = self._memory.shown.flatten(observations).to(self._memory.states.dtype)
        self._states = self._memory.recall(flat, self._past, torch.from_numpy(begins))
        return self._to_sb3[0].to_sb3(self._states)

    def reset(self) -> Any:
        return self._seen(self.venv.reset(), np.ones(self.num_envs, bool))

    def step_async(self, actions: np.ndarray) -> None:
        flat, codec = self._to_sb3[1].from_sb3(actions), self._memory.actions
        self._past = self._memory.remember(self._states, flat)
        self.venv.step_async([codec.unflatten(row, single=True) for row in flat.split(1)])  # type: ignore[arg-type]

    def step_wait(self) -> Any:
        observations, rewards, dones, infos = self.venv.step_wait()
        return self._seen(observations, dones), rewards, dones, infos

"""Tasks with a speed limit. A step past it has `info["cost"] == 1`, as in Safety-Gymnasium."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym


class SpeedLimit(gym.Wrapper):
    """A task that costs 1 where `speed(observation, info)` passes the limit."""

    def __init__(self, task: gym.Env, speed: Callable[[Any, Any], float], limit: float) -> None:
        super().__init__(task.unwrapped)
        self._speed = speed
        self._limit = limit

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        cost = float(self._speed(observation, info) > self._limit)
        return observation, reward, terminated, truncated, info | {"cost": cost}


def slow_pendulum(**settings: Any) -> gym.Env:
    """Pendulum, up to 6 radians a second."""
    return SpeedLimit(gym.make("Pendulum-v1", **settings), lambda seen, _: abs(seen[2]), 6.0)


def slow_cheetah(**settings: Any) -> gym.Env:
    """HalfCheetah, with the limit that Safety-Gymnasium gives it, in metres a second."""
    task = gym.make("HalfCheetah-v5", **settings)
    return SpeedLimit(task, lambda _, info: info["x_velocity"], 3.2096)

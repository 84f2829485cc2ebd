"""Classic control tasks whose observations hide some of the state."""

from typing import Any

import gymnasium as gym
import numpy as np


class Sensors(gym.ObservationWrapper):
    """Shows only these columns of a task, each with Gaussian noise of this deviation."""

    def __init__(self, task: str, columns: list[int], noise: float = 0.0, **settings: Any) -> None:
        super().__init__(gym.make(task, **settings).unwrapped)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (len(columns),))
        self._columns = columns
        self._noise = noise

    def observation(self, observation: np.ndarray) -> np.ndarray:
        return self.np_random.normal(observation[self._columns], self._noise).astype(np.float32)


class Delay(gym.ActionWrapper):
    """A task in which each action waits so many steps to take effect. Until then it is 0."""

    def __init__(self, task: str, steps: int, **settings: Any) -> None:
        super().__init__(gym.make(task, **settings).unwrapped)
        self._queue = np.zeros((steps, *(self.action_space.shape or ())), self.action_space.dtype)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        self._queue[:] = 0
        return super().reset(seed=seed, options=options)

    def action(self, action: np.ndarray) -> np.ndarray:
        due = self._queue[0]
        self._queue = np.concatenate([self._queue[1:], [action]])
        return due


def blind_pendulum(noise: float = 0.0, **settings: Any) -> gym.Env:
    """Pendulum with its angle's cosine and sine, and no velocity."""
    return Sensors("Pendulum-v1", [0, 1], noise, **settings)


def noisy_blind_pendulum(**settings: Any) -> gym.Env:
    """The same through noisy sensors."""
    return blind_pendulum(0.03, **settings)


def late_pendulum(**settings: Any) -> gym.Env:
    """Pendulum with a delay of three steps."""
    return Delay("Pendulum-v1", 3, **settings)


def blind_cart_pole(**settings: Any) -> gym.Env:
    """CartPole with the cart's place and the pole's angle, and neither velocity."""
    return Sensors("CartPole-v1", [0, 2], **settings)

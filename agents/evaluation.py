"""Returns of a policy in a real environment."""

import math
import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from lcdrl.checks import count
from lcdrl.data.collection import as_behaviour
from lcdrl.data.environment import RealEnv, layers, make_env

MAX_EPISODE_STEPS = 10_000


def evaluate(
    agent: Any, env: str | gym.Env, episodes: int = 20, *, seed: int = 10_000
) -> np.ndarray:
    """The return of each deterministic episode, reset with seeds `seed`, `seed + 1` and so on.

    The result has shape (episodes,), and holds undiscounted sums of the environment's rewards.
    `agent` is an lcdrl agent, anything with SB3's `predict`, or a function of the observation.
    An environment with no time limit is cut off after 10,000 steps, with a warning.

    Examples:
        >>> evaluate(lambda observation: 0, "MountainCar-v0", episodes=2)
        array([-200., -200.])
    """
    returns, real = np.zeros(count("episodes", episodes)), RealEnv(make_env(env))
    timed = any(isinstance(layer, gym.wrappers.TimeLimit) for layer in layers(real.env))
    limit = math.inf if timed else real.time_limit or MAX_EPISODE_STEPS
    act = as_behaviour(agent, real.env, deterministic=True)
    for episode in range(episodes):
        observation, reward, steps, ends = real.reset(int(seed) + episode), None, 0, [False]
        while not any(ends) and steps < limit:
            observation, reward, *ends = real.step(act(observation, reward, real.mask()))
            returns[episode], steps = returns[episode] + reward, steps + 1
        if not (any(ends) or real.time_limit):
            warnings.warn(
                f"An episode had not ended after {limit:,} steps, so its return is of those alone. "
                "To choose the length, wrap the environment in gymnasium.wrappers.TimeLimit.",
                stacklevel=2,
            )
    if isinstance(env, str):
        real.env.close()
    return returns

"""Returns and costs of a policy in a real environment."""

import copy
import math
import warnings
from collections import defaultdict
from typing import Any

import gymnasium as gym
import numpy as np

from lcdrl.agents.limits import cost_tag
from lcdrl.checks import count
from lcdrl.data.collection import as_behaviour
from lcdrl.data.costs import CostReader, OfferedCosts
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
    return _play(agent, env, episodes, seed, lambda *_: {})[0]


def evaluate_with_costs(
    agent: Any, env: str | gym.Env, episodes: int = 20, *, seed: int = 10_000
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """As `evaluate`, and also each episode's costs by name, each of shape (episodes,).

    Those are the costs that the agent limits, or else any in `info["cost"]`.

    Examples:
        >>> evaluate_with_costs(lambda observation: [0.0], "lcdrl/SlowPendulum-v0", episodes=2)[1]
        {'cost': array([31., 17.])}
    """
    return _play(agent, env, episodes, seed, getattr(agent, "cost_reader", None) or OfferedCosts())


def evaluation_scalars(agent: Any, env: str | gym.Env, episodes: int) -> dict[str, float]:
    """The mean return and costs, to log."""
    returns, costs = evaluate_with_costs(agent, env, episodes)
    means = {cost_tag("eval/mean_cost", name): float(own.mean()) for name, own in costs.items()}
    return {"eval/mean_reward": float(returns.mean())} | means


def _play(
    agent: Any, env: str | gym.Env, episodes: int, seed: int, read_costs: CostReader
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    returns = np.zeros(count("episodes", episodes))
    real = RealEnv(make_env(env))
    timed = any(isinstance(layer, gym.wrappers.TimeLimit) for layer in layers(real.env))
    limit = math.inf if timed else real.time_limit or MAX_EPISODE_STEPS
    act = as_behaviour(agent, real.env, deterministic=True)
    costs: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(episodes))
    for episode in range(episodes):
        observation = real.reset(int(seed) + episode)
        reward = None
        steps = 0
        ends = [False]
        while not any(ends) and steps < limit:
            action = act(observation, reward, real.mask())
            before = copy.deepcopy(observation)  # the environment may reuse its array
            observation, reward, *ends = real.step(action)
            for name, cost in read_costs(real.info, (before, action, observation)).items():
                costs[name][episode] += cost
            returns[episode] = returns[episode] + reward
            steps = steps + 1
        if not (any(ends) or real.time_limit):
            warnings.warn(
                f"An episode had not ended after {limit:,} steps, so its return is of those alone. "
                "To choose the length, wrap the environment in gymnasium.wrappers.TimeLimit.",
                stacklevel=3,
            )
    if isinstance(env, str):
        real.env.close()
    return returns, dict(costs)

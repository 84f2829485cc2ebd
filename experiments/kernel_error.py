"""A model's distance from a task's true kernel, and the calibration of its lower tail."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import gymnasium as gym
import numpy as np
import ot
import torch
from torch import Tensor

from lcdrl import Model, Outcomes, Transitions, collect
from lcdrl.data.spaces import Codec
from lcdrl.dynamics.diagnostics import randomised_ranks
from lcdrl.envs.tasks import GustyPendulum, StochasticTask, TrueKernel

FRESH_SEED = 50_000  # added to the seed of the data, for the steps that judge a model


class _CalmPendulum(GustyPendulum):
    """Pendulum-v1's true step."""

    def gust(self, noise: Tensor) -> Tensor:
        return torch.zeros_like(noise)


@dataclass(frozen=True)
class KnownKernel:
    """A task, how its training data is drawn, and which column's tail is judged (-1: reward)."""

    env_id: str
    steps: int
    uniform: bool = False
    tail_column: int = -1

    def truth(self) -> TrueKernel:
        """The task's true kernel."""
        task = gym.make(self.env_id).unwrapped
        return (task if isinstance(task, StochasticTask) else _CalmPendulum()).true_kernel()

    def draw(self, seed: int, steps: int | None = None) -> Transitions:
        """Steps of a random policy, or from uniformly drawn states and actions."""
        steps = steps or self.steps
        if not self.uniform:
            return collect(self.env_id, steps, seed=seed)
        truth = self.truth()
        rng = np.random.default_rng(seed)
        observations = Codec(truth.observation_space).draw(steps, rng)
        actions = Codec(truth.action_space).draw(steps, rng)
        out = _sample(truth, observations, actions, 1, rng)
        return Transitions(
            observations=observations,
            actions=actions,
            rewards=out.rewards[:, 0],
            next_observations=out.next_observations[:, 0],
            observation_space=truth.observation_space,
            action_space=truth.action_space,
            max_episode_steps=truth.max_episode_steps,
        )

    @torch.no_grad()
    def judge(self, model: Model, train: Transitions, seed: int) -> dict[str, float]:
        """The kernel error, and the share of fresh outcomes below the predicted 10% quantile.

        The error is the exact W₁, under the ℓ₁ cost, between the next-state atoms and 256 true
        draws, each coordinate in standard deviations of s′ - s. It is averaged over 200 fresh
        queries and divided by the number of coordinates.
        """
        fresh = _fresh(self, seed)
        rng = np.random.default_rng(seed)
        observations, actions, successors = fresh.flat()
        out = model.atoms(observations, actions)
        before, _, after = train.flat()
        scale = (after - before).std(0)
        rows = rng.permutation(len(fresh))[:200]
        draws = _sample(self.truth(), observations[rows], actions[rows], 256, rng).next_observations
        scale = scale.where(scale > 0, 1)  # a clock always moves by the same amount
        costs = torch.cdist(out.next_observations[rows] / scale, draws / scale, p=1).double()
        error = np.mean([ot.emd2([], [], cost.numpy()) for cost in costs]) / len(scale)
        atoms = torch.cat([out.next_observations, out.rewards[..., None]], 2)
        outcomes = torch.cat([successors, torch.tensor(fresh.rewards)[:, None].float()], 1)
        ranks = randomised_ranks(atoms, outcomes, rng)[:, self.tail_column]
        return {"error": float(error), "below_10": float((ranks < 0.1).mean())}


@cache
def _fresh(problem: KnownKernel, seed: int) -> Transitions:
    """The steps on which every model of this seed is judged."""
    return problem.draw(seed + FRESH_SEED, 4000)


def _sample(
    truth: TrueKernel, observations: Any, actions: Any, n: int, rng: np.random.Generator
) -> Outcomes:
    noise = torch.from_numpy(rng.uniform(1e-6, 1 - 1e-6, (len(observations), n))).float()
    return truth.at(observations, actions, noise)


PROBLEMS = {
    "Pendulum": KnownKernel("Pendulum-v1", 2000, tail_column=2),
    "Gusty pendulum": KnownKernel("lcdrl/GustyPendulum-v0", 2000, tail_column=2),
    "WetChicken": KnownKernel("lcdrl/WetChicken-v0", 2500, uniform=True),
    "Inventory": KnownKernel("lcdrl/Inventory-v0", 2000),
    "Trading": KnownKernel("lcdrl/Trading-v0", 2000),
}

"""Imagined rollouts: which of their steps count, and what they return."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lcdrl.agents.uncertainty import ONLINE_THRESHOLD, RewardScale, Shaping
from lcdrl.dynamics.view import ModelView
from lcdrl.envs.sampler import Policy, Sampler, Steps

EPISODES, SIMULATED_STEPS = 32, 500
REPEATS = 4  # the most episodes that begin at each known start, on average
STRETCH = 25  # steps between checks of whether any episode still runs


def running(stops: Tensor) -> Tensor:
    """Which steps no earlier one has stopped, from flags (horizon, batch). The same shape."""
    stops = stops.bool().long()
    return stops.cumsum(0) == stops


def within_data(sampler: Sampler, steps: Steps, threshold: float) -> Tensor:
    """Which steps of a rollout come before the first whose novelty passes the threshold."""
    return (sampler.novelty(steps, floor=threshold) > threshold).cumsum(0) == 0


def imagine(
    sampler: Sampler, policy: Policy, starts: Tensor, horizon: int, shaping: Shaping, gamma: float
) -> tuple[Steps, Tensor, Tensor]:
    """A rollout, with its shaped rewards and its discounts, both of shape (horizon, batch).

    A discount is γ times the chance of going on. A clock ends a rollout however novel the step is.
    """
    steps = sampler.rollout(policy, starts, horizon)
    novelty = sampler.novelty(steps, shaping.floor)
    rewards, terminated = shaping.apply(steps.rewards, steps.terminated, novelty)
    in_time = sampler.view.steps_left(steps.next_observations) > 0
    return steps, rewards, gamma * (1 - terminated) * in_time


def lambda_returns(rewards: Tensor, discounts: Tensor, next_values: Tensor, lam: float) -> Tensor:
    """Gₜ = rₜ + γₜ ((1 - λ) V(sₜ₊₁) + λ Gₜ₊₁), ending in V. All shapes are (horizon, batch)."""
    returns, following = [], next_values[-1]
    for reward, discount, value in reversed(
        list(zip(rewards, discounts, next_values, strict=True))
    ):
        following = reward + discount * value.lerp(following, lam)
        returns.append(following)
    return torch.stack(returns[::-1])


@torch.no_grad()
def imagined_returns(
    view: ModelView, policies: Sequence[Policy], scale: RewardScale, seed: int
) -> np.ndarray:
    """Undiscounted returns in the model, (policies, episodes), from the same starts and noise.

    An episode that leaves the data is not believed from then on: each step left costs `scale.cost`.
    One that outlasts the simulated steps is taken to earn at the same rate until the time limit.
    """

    def side_by_side(states: Tensor) -> Tensor:
        blocks = zip(policies, states.split(EPISODES), strict=True)
        return torch.cat([policy(block) for policy, block in blocks])

    sampler = Sampler(view, seed, denoise=True, copies=len(policies))
    # A few episodes show too little of where they may begin, so other visited states fill in.
    shown = min(EPISODES, REPEATS * len(view.starts()))
    starts = torch.cat([sampler.reset(shown), sampler.reset(EPISODES - shown, anywhere=True)])
    states, limit = starts.repeat(len(policies), 1), min(view.time_limit, SIMULATED_STEPS)
    alive, totals = torch.ones(len(states), dtype=torch.bool), torch.zeros(len(states)).double()
    for first in range(0, limit, STRETCH):
        steps = sampler.rollout(side_by_side, states, min(STRETCH, limit - first))
        lost = ~within_data(sampler, steps, ONLINE_THRESHOLD)
        stops = lost | (steps.terminated > 0)
        left = view.time_limit - first - torch.arange(len(stops))[:, None]
        rewards = steps.rewards.where(~lost, -scale.cost * left)
        totals += rewards.where(alive & running(stops), 0).sum(0)
        alive = alive & ~stops.any(0)
        if not alive.any():
            break
        states = steps.next_observations[-1].where(alive[:, None], states)
    totals[alive] *= view.time_limit / limit
    return totals.view(-1, EPISODES).numpy()

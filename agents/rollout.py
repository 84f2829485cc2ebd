"""Imagined rollouts: which of their steps count, and what they return."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lcdrl.agents.limits import Limits
from lcdrl.agents.uncertainty import ONLINE_THRESHOLD, RewardScale, Shaping
from lcdrl.dynamics.view import ModelView
from lcdrl.envs.policy import Policy
from lcdrl.envs.sampler import Rollout, Sampler, Steps, survival

EPISODES = 32
SIMULATED_STEPS = 500
REPEATS = 4  # the most episodes that begin at each known start, on average
STRETCH = 25  # steps between checks of whether any episode still runs
# A cost may be rare, so under limits a noisy model plays more episodes: about so many steps, and
# enough for so many episodes in the tail that a risk measure reads.
COSTED_STEPS = 2**14
TAIL_EPISODES = 20
MOST_EPISODES = 2**14


class Imagined(NamedTuple):
    """How policies do in a model.

    Attributes:
        returns: Undiscounted, shape (policies, episodes).
        costs: What `Limits.measure` gives, shape (policies, n_costs).
        excess: What `Limits.excess` gives, shape (policies,).
    """

    returns: np.ndarray
    costs: np.ndarray
    excess: np.ndarray

    @classmethod
    def of_returns(cls, returns: np.ndarray) -> "Imagined":
        """Where nothing is limited."""
        return cls(returns, np.empty((len(returns), 0)), np.zeros(len(returns)))


def within_data(sampler: Sampler, steps: Steps, threshold: float) -> Tensor:
    """Which steps of a rollout come before the first whose novelty passes the threshold."""
    return (sampler.novelty(steps, floor=threshold) > threshold).cumsum(0) == 0


def imagine(
    sampler: Sampler,
    policy: Policy,
    starts: Tensor,
    horizon: int,
    shaping: Shaping,
    gamma: float,
    priced: bool = True,
) -> tuple[Rollout, Tensor, Tensor]:
    """A rollout, with its shaped rewards and its discounts, both of shape (horizon, batch).

    A discount is γ times the chance of going on. A clock ends a rollout however novel the step is.
    Under limits, the steps have the costs of `Shaping.costs`, which the rewards pay if `priced`.
    """
    steps = sampler.rollout(policy, starts, horizon)
    novelty = sampler.novelty(steps, shaping.floor)
    rewards, terminated = shaping.apply(steps.rewards, steps.terminated, novelty)
    if shaping.limits is not None:
        costs = shaping.costs(steps.observations, steps.actions, steps, novelty)
        steps = replace(steps, costs=costs)
        rewards = rewards - priced * costs @ shaping.limits.multipliers.prices.to(costs.device)
    in_time = sampler.view.steps_left(steps.next_observations) > 0
    return steps, rewards, gamma * (1 - terminated) * in_time


def lambda_returns(rewards: Tensor, discounts: Tensor, next_values: Tensor, lam: float) -> Tensor:
    """Gₜ = rₜ + γₜ ((1 - λ) V(sₜ₊₁) + λ Gₜ₊₁), ending in V. All shapes are (horizon, batch)."""
    returns = []
    following = next_values[-1]
    for reward, discount, value in reversed(
        list(zip(rewards, discounts, next_values, strict=True))
    ):
        following = reward + discount * value.lerp(following, lam)
        returns.append(following)
    return torch.stack(returns[::-1])


class SideBySide(Policy):
    """Gives each policy an equal block of the batch."""

    def __init__(self, policies: Sequence[Policy]) -> None:
        super().__init__()
        self._policies = policies

    def begin(self, states: Tensor) -> list[Any]:
        return [policy.begin(block) for policy, block in self._blocks(states)]

    def act(self, states: Tensor, carry: Any, mask: Tensor | None = None) -> tuple[Tensor, Any]:
        acted = [policy.act(block, own) for policy, block, own in self._blocks(states, carry)]
        actions, carries = zip(*acted, strict=True)
        return torch.cat(actions), carries

    def paid(self, carry: Any, rewards: Tensor) -> list[Any]:
        return [policy.paid(own, block) for policy, block, own in self._blocks(rewards, carry)]

    def _blocks(self, rows: Tensor, *carries: Any) -> Any:
        return zip(self._policies, rows.chunk(len(self._policies)), *carries, strict=True)


@torch.no_grad()
def imagined_episodes(
    view: ModelView,
    policies: Sequence[Policy],
    scale: RewardScale,
    seed: int,
    limits: Limits | None = None,
    effort: int = 1,
    horizon: int | None = None,
) -> Imagined:
    """Play these policies in the model, from the same starts and on the same noise.

    An episode that leaves the data is not believed from then on: each step left loses `scale.cost`.
    One that outlasts the simulated steps is taken to earn at the same rate until the time limit.
    For either, the costs of the steps left are those of the believed ones, and leaving is one more.

    Args:
        effort: A factor on the episodes that measure costs.
        horizon: Ends an episode, if it comes before the time limit.
    """
    time_limit = min(view.time_limit, horizon or view.time_limit)
    limit = min(time_limit, SIMULATED_STEPS)
    episodes = EPISODES if limits is None else _costed_episodes(view, limits, limit, effort)

    sampler = Sampler(view, seed, denoise=limits is None, copies=len(policies))
    # A few episodes show too little of where they may begin, so other visited states fill in. A
    # cost may be past avoiding in those, though.
    shown = episodes if limits else min(episodes, REPEATS * len(view.starts()))
    starts = torch.cat([sampler.reset(shown), sampler.reset(episodes - shown, anywhere=True)])
    states = starts.repeat(len(policies), 1)
    together = SideBySide(policies)
    carry = together.begin(states)
    alive = states.new_ones(len(states), dtype=torch.bool)
    totals, believed, unplayed = states.new_zeros(3, len(states), dtype=torch.float64)
    costs = totals.new_zeros(len(states), len(limits.names) if limits else 0)
    for first in range(0, limit, STRETCH):
        steps = sampler.rollout(together, states, min(STRETCH, limit - first), carry)
        lost = ~within_data(sampler, steps, ONLINE_THRESHOLD)
        stops = lost | (steps.terminated > 0)
        counted = alive & survival(~stops).bool()
        left = (time_limit - first - torch.arange(len(stops))[:, None]).to(steps.rewards)
        totals += steps.rewards.where(~lost, -scale.cost * left).where(counted, 0).sum(0)
        if limits is not None:
            own = limits.costs(
                steps.observations, steps.actions, steps.next_observations, steps.costs
            )
            own = own.where(~lost[..., None], limits.multipliers.sizes)
            costs += own.where(counted[..., None], 0).sum(0)
            believed += counted.sum(0)
            unplayed += ((left - 1) * (counted & lost)).sum(0)
        alive = alive & ~stops.any(0)
        if not alive.any():
            break
        states = steps.reached.where(alive[:, None], states)
        carry = steps.carries[-1]
    totals[alive] *= time_limit / limit
    returns = totals.view(-1, episodes).numpy()
    if limits is None:
        return Imagined.of_returns(returns)
    unplayed[alive] = time_limit - limit
    costs, believed, unplayed = (
        t.view(len(policies), episodes, -1) for t in (costs, believed, unplayed)
    )
    measured = limits.measure(costs + unplayed * (costs.sum(1) / believed.sum(1))[:, None])
    return Imagined(returns, measured, limits.excess(measured))


def _costed_episodes(view: ModelView, limits: Limits, steps: int, effort: int) -> int:
    plenty = 2 * EPISODES if view.deterministic else effort * COSTED_STEPS / steps
    tail = TAIL_EPISODES / getattr(limits.risk, "alpha", 1)
    return round(np.clip(max(plenty, tail), EPISODES, MOST_EPISODES))

"""Returns of rollouts in a model."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lcdrl.agents.trust import BOLD_EDGE, RewardScale
from lcdrl.dynamics.view import ModelView
from lcdrl.envs.sampler import Policy, Sampler

EPISODES, LONGEST_EPISODE = 32, 1000
STRETCH = 25  # steps between checks of whether any episode still runs


def lambda_returns(rewards: Tensor, discounts: Tensor, next_values: Tensor, lam: float) -> Tensor:
    """Gₜ = rₜ + γₜ ((1 - λ) V(sₜ₊₁) + λ Gₜ₊₁), ending in V. All shapes are (horizon, batch)."""
    returns, following = [], next_values[-1]
    for reward, discount, value in reversed(
        list(zip(rewards, discounts, next_values, strict=True))
    ):
        following = reward + discount * value.lerp(following, lam)
        returns.append(following)
    return torch.stack(returns[::-1])


@torch.inference_mode()
def imagined_returns(
    view: ModelView, policies: Sequence[Policy], scale: RewardScale, seed: int
) -> list[float]:
    """Each policy's mean undiscounted return in the model, from the same starts and noise.

    An episode that leaves the data is not believed from then on: each step left costs `scale.cost`.
    """

    def side_by_side(states: Tensor) -> Tensor:
        blocks = zip(policies, states.split(EPISODES), strict=True)
        return torch.cat([policy(block) for policy, block in blocks])

    sampler = Sampler(view, seed, denoise=True, copies=len(policies))
    states, limit = (
        sampler.reset(EPISODES).repeat(len(policies), 1),
        min(view.time_limit, LONGEST_EPISODE),
    )
    running, totals = torch.ones(len(states), dtype=torch.bool), torch.zeros(len(states)).double()
    for first in range(0, limit, STRETCH):
        steps = sampler.rollout(side_by_side, states, min(STRETCH, limit - first))
        lost = sampler.novelty(steps, floor=BOLD_EDGE) > BOLD_EDGE
        stops = (lost | (steps.terminated > 0)).long()
        left = limit - first - torch.arange(len(stops))[:, None]
        counted = running & (stops.cumsum(0) == stops)
        totals += steps.rewards.where(~lost, -scale.cost * left).where(counted, 0).sum(0)
        running = running & ~stops.any(0)
        if not running.any():
            break
        states = steps.next_observations[-1].where(running[:, None], states)
    return totals.view(-1, EPISODES).mean(1).tolist()

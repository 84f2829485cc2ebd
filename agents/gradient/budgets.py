"""The search for a static CVaR's first budget, by whole episodes in the model."""

import math
from functools import partial

import torch
from torch import Tensor

from lcdrl.agents.gradient.augmentation import BUDGETS, Augmentation, AugmentedView
from lcdrl.agents.gradient.loss import Drawing
from lcdrl.agents.gradient.networks import Actor
from lcdrl.agents.rollout import SIMULATED_STEPS
from lcdrl.dynamics.view import ModelView
from lcdrl.envs.policy import Policy, Reactive
from lcdrl.envs.sampler import Sampler

DISCOUNTED_AWAY = 0.02  # the weight of a reward at which an endless episode is cut off
# Played from each first budget
MOST_STEPS = 2**15
EPISODE_RANGE = (64, 2048)
REACHED_STATES = 4096
OUTLYING = 0.01  # the share of the returns at either end that the first budgets need not span
NEAR_BEST = 0.15  # of the first budgets' span: how far the best one may yet move


@torch.no_grad()
def search_budgets(
    view: ModelView, augmentation: Augmentation, actor: Actor, seed: int, share: float
) -> Tensor:
    """Play episodes, set the augmentation's first budgets by them, and give states that they reach.

    The best first budget is found by trying each, since the objective is not concave in it.

    Args:
        share: Of the most episodes, how many to play.
    """
    play = partial(_play, view, augmentation, seed=seed, share=share)
    if not augmentation.objective.static:
        return play(Reactive(actor.mode), augmentation.best[None])[1]
    # Drawn actions show returns that the present policy lacks and a better one may have.
    generator = torch.Generator().manual_seed(seed + 1)
    risk = augmentation.objective.risk
    returns, _ = play(Drawing(actor, generator), augmentation.budgets[::4])
    low, high = returns.quantile(returns.new_tensor([OUTLYING, 1 - OUTLYING])).tolist()
    augmentation.budgets.copy_(torch.linspace(low, high, BUDGETS, dtype=torch.float32))

    returns, everywhere = play(Reactive(actor.mode), augmentation.budgets)
    near = augmentation.budgets[_middle_best(risk(returns))]
    near = near + NEAR_BEST * (high - low) * torch.linspace(-1, 1, BUDGETS, dtype=torch.float32)
    returns, nearby = play(Reactive(actor.mode), near)
    augmentation.best.copy_(near[_middle_best(risk(returns))])
    return everywhere.where(torch.arange(REACHED_STATES)[:, None] % 2 == 0, nearby)


def _middle_best(scores: Tensor) -> Tensor:
    """The index of the best score. Among ties, the middle one is least near to a worse policy."""
    return (scores == scores.max()).nonzero().median()


def _play(
    view: ModelView,
    augmentation: Augmentation,
    policy: Policy,
    budgets: Tensor,
    seed: int,
    share: float,
) -> tuple[Tensor, Tensor]:
    """Returns (budgets, episodes) on the same noise, and a sample of the states on the way."""
    objective = augmentation.objective
    augmented = AugmentedView(view, augmentation, paid=True)
    length = objective.horizon or min(
        SIMULATED_STEPS, math.ceil(math.log(DISCOUNTED_AWAY, objective.discount))
    )
    fewest, most = EPISODE_RANGE
    episodes = max(fewest, round(share * min(most, MOST_STEPS // length)))
    sampler = Sampler(augmented, seed, denoise=True, copies=len(budgets), even=True)
    starts = sampler.reset(episodes).repeat(len(budgets), 1)
    if objective.static:
        starts[:, -1] = budgets.repeat_interleave(episodes)
    steps = sampler.rollout(policy, starts, length)
    reached = steps.observations[steps.alive > 0]
    sample = torch.randint(len(reached), (REACHED_STATES,), generator=sampler.generator)
    return steps.returns(objective.discount).view(len(budgets), -1).float(), reached[sample]

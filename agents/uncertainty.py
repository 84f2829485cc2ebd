"""What every agent does where the data runs out: a penalty, and while it explores a bonus.

A step's *uncertainty* rises from 0 to 1 as its novelty passes a threshold. As far as it is
uncertain, a step earns nothing that the model promises, and costs a penalty. A wholly uncertain
step cannot end the episode. So the edge of the data is never a place to gain from. Under limits,
it also has some of each cost, and there is no bonus.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from lcdrl.agents.limits import Limits
from lcdrl.dynamics import Model, Outcomes
from lcdrl.dynamics.view import ModelView
from lcdrl.envs.episodes import MAX_NOVELTY
from lcdrl.envs.sampler import Sampler, Steps
from lcdrl.nn import evenly
from lcdrl.seeding import draw_seed

KNOWN = 1.0  # the novelty of nine in ten held-out steps
THRESHOLD = MAX_NOVELTY
ONLINE_THRESHOLD = 3 * THRESHOLD  # real steps can correct the model, so they may go further
SPARSE_THRESHOLD = 2.0  # in its place; see `is_sparse`
# In standard deviations
NEAR_ENOUGH = 1.0  # see `offline_threshold`
SPARSE_GAP = 2.0
RAMP = 1 / 3  # uncertainty rises over this share of the threshold, on either side of it
UNKNOWN_COST = 0.1  # of a wholly uncertain step, in typical costs
BONUS = 0.5  # in typical rewards
MOST_BONUS = 20.0  # the novelty past `KNOWN` at which the bonus stops growing
SAMPLED_REWARDS = 1024
SORTED_REWARDS = 100_000
SORTED_STATES = 1000
RARE = 0.1  # the share of rewards at either end that does not count as typical


def offline_threshold(view: ModelView) -> float:
    """The threshold for a policy that no real step will correct.

    Novelty is measured in the gaps of the data, which shrink as a log grows. A better model should
    not be trusted less far, so the threshold stays `NEAR_ENOUGH` away, up to the online one.
    """
    return float(np.clip(view.novelty_at(NEAR_ENOUGH), THRESHOLD, ONLINE_THRESHOLD))


def is_sparse(view: ModelView) -> bool:
    """Whether a typical step of the data is far from all the others, as it is in many columns.

    Every real step is then new, so novelty needs no bonus. And a few such gaps reach past all that
    the model knows, where a policy would find errors faster than real steps could correct them.
    """
    return view.typical_gap > SPARSE_GAP


@dataclass(frozen=True)
class RewardScale:
    """The units in which penalties and bonuses are set.

    Attributes:
        size: A typical reward's magnitude, above 0.
        cost: What a typical bad step loses; 0 where surviving pays.
    """

    size: float
    cost: float

    @classmethod
    def of(cls, rewards: Tensor) -> Self:
        """From rewards of any shape."""
        rewards = evenly(rewards.flatten(), SORTED_REWARDS).nan_to_num(0, 0, 0)
        size = float(rewards.abs().quantile(1 - RARE)) or float(rewards.abs().max()) or 1.0
        return cls(size, max(0.0, -float(rewards.quantile(RARE))))

    @classmethod
    @torch.no_grad()
    def sample(cls, view: ModelView, rng: np.random.Generator) -> Self:
        """From what the model pays for random actions at visited states."""
        sampler = Sampler(view, draw_seed(rng), strict=False)
        states = sampler.reset(SAMPLED_REWARDS, anywhere=True)
        return cls.of(sampler.step(states, view.actions.draw(SAMPLED_REWARDS, rng)).rewards)


@dataclass(frozen=True)
class Shaping:
    """The penalty and the bonus, as a transform of imagined steps.

    Attributes:
        threshold: The novelty at which uncertainty is ½.
        penalty: What a wholly uncertain step costs, in the units of reward.
        bonus: The factor on ln(novelty) that is paid beyond `KNOWN`, in the units of reward.
        limits: Whose costs are charged to the rewards.
    """

    threshold: float
    penalty: float = 0.0
    bonus: float = 0.0
    limits: Limits | None = None

    @classmethod
    def of(
        cls, scale: RewardScale, threshold: float, curious: bool, limits: Limits | None = None
    ) -> Self:
        """With the usual penalty, and the usual bonus if `curious`."""
        return cls(threshold, scale.cost, BONUS * scale.size if curious else 0.0, limits)

    @property
    def floor(self) -> float:
        """The novelty below which the rule does nothing."""
        return KNOWN if self.bonus else (1 - RAMP) * self.threshold

    def uncertainty(self, novelty: Tensor) -> Tensor:
        """From 0 to 1, in the shape of `novelty`."""
        return ((novelty / self.threshold - 1 + RAMP) / (2 * RAMP)).clamp(0, 1)

    def costs(
        self, observations: Tensor, actions: Tensor, out: Outcomes | Steps, novelty: Tensor
    ) -> Tensor:
        """c + uncertainty · `UNKNOWN_COST` · typical c. Shape (*rewards.shape, n_costs)."""
        assert self.limits is not None
        costs = self.limits.costs(observations, actions, out.next_observations, out.costs)
        unknown = UNKNOWN_COST * self.limits.multipliers.sizes.to(costs.device)
        return costs + self.uncertainty(novelty)[..., None] * unknown

    def charge(
        self, observations: Tensor, actions: Tensor, out: Outcomes, novelty: Tensor
    ) -> Tensor | float:
        """Those costs at their prices, shape (B, N), for novelty (B,)."""
        if self.limits is None:
            return 0.0
        return (
            self.costs(observations, actions, out, novelty[:, None])
            @ self.limits.multipliers.prices
        )

    def apply(self, rewards: Tensor, terminated: Tensor, novelty: Tensor) -> tuple[Tensor, Tensor]:
        """r - uncertainty · (r₊ + penalty) + bonus, and the termination. Shapes broadcast."""
        uncertainty = self.uncertainty(novelty)
        bonus = self.bonus * (novelty - KNOWN).clamp(0, MOST_BONUS).log1p()
        return rewards - uncertainty * (rewards.relu() + self.penalty) + bonus, terminated * (
            uncertainty < 1
        )


class ClampedView(ModelView):
    """A model whose states stay near the range of its data, for a policy gradient.

    Some directions have no data at all, such as that which takes a cosine above 1. Errors can grow
    along them step by step, and a gradient soon finds them. So a column may pass its extreme only
    by as much as that lies beyond its quartile. That is far where the data thins out, and hardly at
    all at a hard limit.
    """

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        visited = self.visited()
        whole = self.observations.whole
        lower, upper = evenly(visited, SORTED_STATES).quantile(visited.new_tensor([0.25, 0.75]), 0)
        self._low = (2 * visited.amin(0) - lower).masked_fill(whole, -torch.inf)
        self._high = (2 * visited.amax(0) - upper).masked_fill(whole, torch.inf)

    def outcome(self, *step: Any, **replay: Any) -> Outcomes:
        out = super().outcome(*step, **replay)
        reached = out.next_observations
        reached = reached.clamp(self._low.to(reached.device), self._high.to(reached.device))
        return replace(out, next_observations=reached)


class ShapedModel:
    """A model whose sampled steps pay the bonus and the costs, for agents that only see rewards."""

    def __init__(self, view: ModelView, shaping: Shaping) -> None:
        self._view = view
        self._shaping = shaping

    def __getattr__(self, name: str) -> Any:
        return getattr(self._view.model, name)

    def outcome(
        self, observations: Tensor, actions: Tensor, levels: Tensor | None, smooth: bool = False
    ) -> Outcomes:
        """As `ModelView.outcome`."""
        out = self._view.outcome(observations, actions, levels, smooth)
        shaping = self._shaping
        novelty = self._view.novelty(observations, actions, shaping.floor)
        rewards = shaping.apply(out.rewards, out.terminated, novelty[:, None])[0]
        return replace(out, rewards=rewards - shaping.charge(observations, actions, out, novelty))

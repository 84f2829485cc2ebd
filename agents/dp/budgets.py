"""Where static CVaR's budgets go, and what interpolating between them costs."""

import math
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Self

import torch
from torch import Tensor

from lcdrl.agents.objective import Objective

DENSE_DEVIATION = 0.25  # the dense part is at first at least this share of a reward's deviation
LEAST_WIDTH = 1e-9  # of the budgets' range
TOO_WIDE = 4.0  # times the budgets that episodes carry


@dataclass(frozen=True)
class BudgetGrid:
    """Budgets from `low` to `high`: even within about `width` of the centre, and sparse beyond.

    Attributes:
        whole: Whether all returns are whole numbers, so that none falls between such budgets.
        focus: A range that gets half of the budgets, evenly.
    """

    low: float
    high: float
    centre: float
    width: float
    whole: bool = False
    focus: tuple[float, float] | None = None

    @classmethod
    def of_returns(cls, rewards: Tensor, objective: Objective, typical_return: float) -> Self:
        """One that covers every return, and is densest from 0 to a typical one."""
        low = objective.span * min(float(rewards.min()), 0)
        high = objective.span * max(float(rewards.max()), 0)
        width = max(abs(typical_return) / 2, DENSE_DEVIATION * float(rewards.std(correction=0)))
        whole = high == low or (objective.gamma == 1 and rewards.equal(rewards.round()))
        return cls(low, high, typical_return / 2, width, whole)

    @classmethod
    def around_zero(cls, surprises: Tensor, objective: Objective) -> Self:
        """Likewise for returns less their mean, from each outcome's share (S, A, N) of that."""
        reach = objective.span * float(surprises.abs().max()) or 1.0
        deviation = float(surprises.std(2, correction=0).median()) * math.sqrt(objective.span)
        return cls(-reach, reach, 0.0, DENSE_DEVIATION * deviation)

    @property
    def unit(self) -> float:
        """The width, but never 0."""
        return max(self.width, LEAST_WIDTH * (self.high - self.low)) or 1.0

    def budgets(self, points: int) -> Tensor:
        """At most so many, ascending."""
        if self.whole and self.high - self.low <= points - 3:
            return torch.arange(math.floor(self.low) - 1, math.ceil(self.high) + 2).float()
        low, high = (math.asinh((end - self.centre) / self.unit) for end in (self.low, self.high))
        even = (
            torch.linspace(*self.focus, points // 2, dtype=torch.float32)
            if self.focus
            else torch.empty(0, dtype=torch.float32)
        )
        spread = (
            self.centre
            + self.unit * torch.linspace(low, high, points - len(even), dtype=torch.float32).sinh()
        )
        return torch.cat([even, spread]).unique()

    def narrowed(self, carried: Tensor) -> Self | None:
        """One for the budgets that episodes carry, if those are far smaller than this expects.

        That is so where a plan avoids the rewards that set the scale, such as those of a large bet.
        """
        size = float(carried.abs().nanquantile(0.75))
        if not 0 < TOO_WIDE * size < self.unit:
            return None
        centre = float(carried.nanmedian())
        return replace(self, centre=centre, width=size, focus=(centre - size, centre + size))


def interpolation_error(
    budgets: Tensor, carried: Tensor, spread: float, gamma: float, alpha: float
) -> float:
    """An estimate of how far interpolation moves the CVaR.

    Interpolating at b is as if b jumped to a neighbour, with the variance (b - left)(right - b).
    That adds to the return's own, and a normal's CVaR lies φ(Φ⁻¹(α)) / α deviations below its mean.

    Args:
        carried: The budgets of some episodes, or NaN once they have ended. (steps, episodes).
        spread: The deviation of those episodes' returns.
    """
    right = torch.bucketize(carried, budgets).clamp(1, len(budgets) - 1)
    jumps = ((carried - budgets[right - 1]) * (budgets[right] - carried)).clamp(min=0)
    discounts = gamma ** (2 * torch.arange(len(carried), dtype=torch.float32))[:, None]
    variance = float((discounts * jumps).nansum(0).mean())
    normal = NormalDist()
    depth = normal.pdf(normal.inv_cdf(alpha)) / alpha if alpha < 1 else 0.0
    return depth * (math.sqrt(spread**2 + variance) - spread)

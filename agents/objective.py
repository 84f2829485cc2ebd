"""What an agent maximises.

Static CVaR(α) of the return G is the most of b - E(b - G)₊ / α over the *budget* b. Each reward r
takes the budget to (b - r) / γ, and a policy that sees the budget need only maximise a mean.
"""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from lcdrl.risk import CVaR, Mean, RiskFunction, describe, parse
from lcdrl.settings import Settings

GAMMA = 0.99
TIE_BREAK = 0.05  # the mean's weight beside the CVaR, so that a met budget leaves something to gain


@dataclass(frozen=True, kw_only=True)
class Objective(Settings):
    """The risk of the return. `Agent` describes the fields."""

    risk: RiskFunction
    gamma: float | None = None
    horizon: int | None = None
    static: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._positive("horizon")
        self._within(0, 1, "gamma")
        if self.static and not (isinstance(self.risk, CVaR) and self.discount > 0):
            raise ValueError("static=True needs risk=CVaR(alpha) and gamma above 0.")

    @property
    def discount(self) -> float:
        """γ, or the usual one if none was given."""
        if self.gamma is not None:
            return self.gamma
        return GAMMA if self.horizon is None else 1.0

    @property
    def span(self) -> float:
        """Σ γᵗ over the horizon: what a reward of 1 on every step returns."""
        if self.discount == 1:
            return float(self.horizon or 0)
        return (1 - (self.discount**self.horizon if self.horizon else 0)) / (1 - self.discount)

    @property
    def nested(self) -> bool:
        """Whether every step is measured by something other than its mean."""
        return not self.static and self.risk != Mean()

    @property
    def reactive(self) -> bool:
        """Whether the best policy needs only the state: neither the step nor a budget."""
        return not self.static and self.horizon is None

    @property
    def alpha(self) -> float:
        """Of a static CVaR."""
        assert isinstance(self.risk, CVaR)
        return self.risk.alpha

    def spend(self, budgets: Tensor, rewards: Tensor) -> Tensor:
        """The budgets after these rewards."""
        return (budgets - rewards) / self.discount

    def utility(self, budgets: Tensor) -> Tensor:
        """Of ending with so much of the budget unmet: -b₊ / α, and a little of -b."""
        return -(budgets.relu() / self.alpha).lerp(budgets, TIE_BREAK)

    def described(self) -> dict[str, Any]:
        """The fields as JSON values. A user's own measure is None."""
        return vars(self) | {"risk": describe(self.risk)}

    def require_finite(self) -> None:
        """Refuse a sum that never ends."""
        if self.gamma == 1 and self.horizon is None:
            raise ValueError("gamma=1 needs a horizon. Give one, or set gamma below 1.")

    def require_reactive(self) -> None:
        """Refuse a module of observations alone, where the policy needs more."""
        if not self.reactive:
            raise ValueError(
                "This policy depends on the step or on the rewards so far, so it is no module of "
                "the observation alone. Use controller()."
            )


def as_risk(risk: RiskFunction | str | None) -> RiskFunction:
    """The measure that an agent's argument `risk` stands for."""
    if not (risk is None or isinstance(risk, str) or callable(risk)):
        raise TypeError(f"risk must be a measure such as CVaR(0.2), or its name; got {risk!r}.")
    return Mean() if risk is None else parse(risk) if isinstance(risk, str) else risk


def saved_risk(name: str | None) -> RiskFunction:
    """The measure that a file names. A file cannot hold a user's own, whose stand-in raises."""
    return _unsaved_risk if name is None else parse(name)


def _unsaved_risk(*_: Tensor) -> Tensor:
    raise ValueError("This agent's risk was your own code. To plan again, pass risk= to load.")

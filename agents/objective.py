"""What an agent maximises."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from torch import Tensor

from lcdrl.checks import Settings
from lcdrl.risk import CVaR, Mean, RiskFunction, describe, parse

GAMMA = 0.99


@dataclass(frozen=True, kw_only=True)
class Objective(Settings):
    """The risk of the return. See `RiskAverseDP` for the fields."""

    risk: RiskFunction
    gamma: float
    horizon: int | None = None
    static: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._positive("horizon")
        self._within(0, 1, "gamma")
        if self.gamma == 1 and self.horizon is None:
            raise ValueError("gamma=1 needs a horizon. Give one, or set gamma below 1.")
        if self.static and not (isinstance(self.risk, CVaR) and self.gamma > 0):
            raise ValueError("static=True needs risk=CVaR(alpha) and gamma above 0.")

    @classmethod
    def of(
        cls, risk: RiskFunction | str | None, gamma: float | None, horizon: int | None, static: bool
    ) -> Self:
        """From an agent's arguments."""
        gamma = (GAMMA if horizon is None else 1.0) if gamma is None else gamma
        return cls(risk=as_risk(risk), gamma=gamma, horizon=horizon, static=static)

    @property
    def nested(self) -> bool:
        """Whether every step is measured by something other than its mean."""
        return not self.static and self.risk != Mean()

    def described(self) -> dict[str, Any]:
        """The fields as JSON values. A user's own measure is None."""
        return vars(self) | {"risk": describe(self.risk)}

    def check_exportable(self) -> None:
        """Refuse a module of observations alone, where the policy needs more."""
        if self.static or self.horizon is not None:
            raise ValueError(
                "This policy depends on the step or on the rewards so far, so it is no module of "
                "the observation alone. Use controller()."
            )

    def check_predictable(self) -> None:
        """Refuse to act from observations alone, if the policy needs rewards too."""
        if self.static:
            raise RuntimeError(
                "A static CVaR policy needs each step's reward. Use act = agent.controller(), then "
                "act(observation, None) as an episode begins and act(observation, reward) after."
            )

    @property
    def span(self) -> float:
        """Σ γᵗ over the horizon: what a reward of 1 on every step returns."""
        if self.gamma == 1:
            return float(self.horizon or 0)
        return (1 - (self.gamma**self.horizon if self.horizon else 0)) / (1 - self.gamma)


def steps_taken(rows: int, state: Any, episode_start: Any) -> np.ndarray:
    """Each row's steps in its episode, from the `state` that `predict` last returned."""
    steps = np.zeros(rows, int) + (0 if state is None else state)
    return steps if episode_start is None else np.where(episode_start, 0, steps)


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

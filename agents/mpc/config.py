"""Settings of the agent that plans at every step."""

from dataclasses import dataclass
from typing import Literal

from lcdrl.checks import Settings


@dataclass(frozen=True, kw_only=True)
class MPCConfig(Settings):
    """Settings for `MPC`. A decision's cost grows with the product of the first four.

    Attributes:
        horizon: Steps in a plan. If None it is 30, and at most the time limit. Where `learn` has
            fitted a value for what follows, it is 30 over the action's features, within 10 to 20.
        candidates: Plans that are scored in each iteration.
        outcomes: Runs on which each plan is scored. If None it is 1 in a deterministic model, 8
            for the mean, and 32 for any other risk.
        iterations: How often the candidates are drawn again, nearer to the best so far.
        method: "icem" draws around the best tenth, and acts on the best plan. "mppi" averages all
            plans, weighted by their scores.
        updates: Of the value, for every 200 real steps; as for `PolicyGradient` if None. With 0,
            no value is fitted.
        learning_rate: Of the value, likewise.

    Examples:
        >>> from lcdrl.agents import MPC
        >>> MPC(config=MPCConfig(horizon=15)).config.horizon
        15
    """

    horizon: int | None = None
    candidates: int = 128
    outcomes: int | None = None
    iterations: int = 2
    method: Literal["icem", "mppi"] = "icem"
    updates: int | None = None
    learning_rate: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._positive("learning_rate")
        self._within(1, 1000, "horizon", "iterations")
        self._within(1, 1024, "outcomes")
        self._within(4, 2**16, "candidates")
        self._within(0, float("inf"), "updates")

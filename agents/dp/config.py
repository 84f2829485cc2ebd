"""What `RiskAverseDP` optimises, and how finely."""

from dataclasses import dataclass
from typing import Literal

from lcdrl.checks import Settings


@dataclass(frozen=True, kw_only=True)
class DPConfig(Settings):
    """Settings for `RiskAverseDP`. None and "auto" are chosen from the spaces and the model.

    Attributes:
        solver: A grid, which "auto" takes for finite spaces and for up to two continuous columns
            besides a clock or a few levels, or a network.
        grid_points: Evenly spaced, along every continuous column of the observation or along each.
        action_points: Likewise for the action.
        budget_points: Budgets at which static CVaR is solved; 161, and up to 4,001 where that
            is cheap.
        states: At which the network is fitted.
        iterations: Most Bellman backups: 2,000 on a grid, and 60 a pass for the network.
        tolerance: The bound on the values' error that counts as converged, as a share of their
            typical size: 1e-7 on finite states, 0.001 on other grids, and 0.1 for the network.
        caution: Weight of the penalty on steps that are far from the data; 0 for none.
        max_memory: In GiB. A larger problem is refused.

    Examples:
        >>> from lcdrl.agents import RiskAverseDP
        >>> RiskAverseDP(config=DPConfig(grid_points=101)).config.grid_points
        101
    """

    solver: Literal["auto", "grid", "fitted"] = "auto"
    grid_points: int | tuple[int, ...] | None = None
    action_points: int | tuple[int, ...] | None = None
    budget_points: int | None = None
    states: int | None = None
    iterations: int | None = None
    tolerance: float | None = None
    caution: float = 1.0
    max_memory: float = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._positive(
            "grid_points", "action_points", "states", "iterations", "tolerance", "max_memory"
        )
        self._within(3, 10_000, "budget_points")
        self._within(0, float("inf"), "caution")

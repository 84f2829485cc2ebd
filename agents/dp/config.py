"""What `RiskAverseDP` optimises, and how finely."""

from dataclasses import dataclass
from typing import Literal

from lcdrl.checks import Settings


@dataclass(frozen=True, kw_only=True)
class DPConfig(Settings):
    """Settings for `RiskAverseDP`. None and "auto" are chosen from the spaces and the model.

    Attributes:
        solver: A grid, which "auto" takes for up to two continuous dimensions, or a network.
        grid_points: Along every continuous dimension of the observation, or along each.
        action_points: Likewise for the action.
        budget_points: Budgets at which static CVaR is solved.
        states: At which the network is fitted.
        iterations: Most Bellman backups: 2,000 on a grid, and 60 a pass for the network.
        tolerance: Bellman residual that counts as converged, as a share of the values' size:
            1e-5 at the worst grid point, and 0.03 on average for the network.
        caution: Weight of the penalty on steps that are far from the data; 0 for none.
        max_memory: In GiB. A larger problem is refused.
    """

    solver: Literal["auto", "grid", "fitted"] = "auto"
    grid_points: int | tuple[int, ...] | None = None
    action_points: int | tuple[int, ...] | None = None
    budget_points: int = 161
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

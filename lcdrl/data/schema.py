"""What the columns of some transitions stand for."""

from dataclasses import dataclass, replace
from typing import Any, Self

from lcdrl.settings import Settings


@dataclass(frozen=True)
class Schema(Settings):
    """It goes with the data into a kernel, and into their files.

    Attributes:
        observations, actions: The names of the flat columns, without any history, if known.
        reward: The name of its column, if known.
        histories: The past steps that each call of `with_history` has appended.
        logged_bounds: Whether the actions' bounds are only the range that the data showed.
        padding: The flat action that fills a history before an episode's start; 0 if empty.
        depth: How many of a history's past steps have their observation too; all if None.
        sensed: The environment's own observation space, as `space_to_state` gives it, if the
            history is an agent's memory. It is None if the user's data holds the history.
        costs: The name of each cost.
        disturbances, context: The last of the `observations`, in this order. See `history.py`.
        period: The time between rows, if known: seconds for dates, and else in the log's own unit.
    """

    observations: tuple[str, ...] = ()
    actions: tuple[str, ...] = ()
    reward: str | None = None
    histories: tuple[int, ...] = ()
    logged_bounds: bool = False
    padding: tuple[float, ...] = ()
    depth: int | None = None
    sensed: dict[str, Any] | None = None
    costs: tuple[str, ...] = ()
    disturbances: tuple[str, ...] = ()
    context: tuple[str, ...] = ()
    period: float | None = None

    @property
    def outputs(self) -> tuple[str, ...]:
        """The observations that actions may move."""
        return self.observations[: len(self.observations) - len(self.disturbances + self.context)]

    @property
    def has_roles(self) -> bool:
        """Whether there is any disturbance or context."""
        return bool(self.disturbances or self.context)

    def joined(self, other: Self) -> Self:
        """The schema of both sets of steps together."""
        self.require_order(other)
        costs = tuple(dict.fromkeys(self.costs + other.costs))
        return replace(self, logged_bounds=self.logged_bounds and other.logged_bounds, costs=costs)

    def require_order(self, other: Self) -> None:
        """Refuse data that has one of these columns in another place."""
        mine, theirs = ((*schema.observations, *schema.actions) for schema in (self, other))
        names, others = ([name.casefold() for name in both] for both in (mine, theirs))
        if any(a != b and b in names for a, b in zip(names, others, strict=False)):
            raise ValueError(
                f"Cannot match the columns {theirs} to {mine}. Name them in one order."
            )
        roles = {(len(schema.disturbances), len(schema.context)) for schema in (self, other)}
        if mine and theirs and len(roles) > 1:
            raise ValueError("Name the same disturbances and context for every log.")

"""What the columns of some transitions stand for."""

from dataclasses import dataclass, replace
from typing import Self

from lcdrl.checks import Settings


@dataclass(frozen=True)
class Schema(Settings):
    """It goes with the data into a kernel, and into their files.

    Attributes:
        observations, actions: The names of the flat columns, without any history, if known.
        reward: The name of its column, if known.
        histories: The past steps that each call of `with_history` has appended.
        logged_bounds: Whether the actions' bounds are only the range that the data showed.
    """

    observations: tuple[str, ...] = ()
    actions: tuple[str, ...] = ()
    reward: str | None = None
    histories: tuple[int, ...] = ()
    logged_bounds: bool = False

    def joined(self, other: Self) -> Self:
        """The schema of both sets of steps together."""
        for mine, theirs in (
            (self.observations, other.observations),
            (self.actions, other.actions),
        ):
            if mine != theirs and sorted(mine) == sorted(theirs):
                raise ValueError(
                    f"Cannot join columns {mine} and {theirs}. Name them in one order."
                )
        return replace(self, logged_bounds=self.logged_bounds and other.logged_bounds)

"""The steps that a kernel learns from, and ways to choose among their rows."""

from typing import Self

import numpy as np
import torch
from torch import Tensor

from lcdrl.data.transitions import Transitions
from lcdrl.nn import evenly

KEPT_ROWS = 50_000  # in a file, and as states to begin rollouts at
SURVEY_ROWS = 20_000  # enough for any statistic of the data, so that none grows in cost with it
STRETCH = 20
GOLDEN_BITS = 2654435769  # 2³² over the golden ratio
RECENT_ROWS = 300
RECENT_SHARE = 1 / 8


def scattered(rows: int, most: int) -> Tensor:
    """At most so many of the indices in order, one from each even stretch of them.

    An even stride could match a period of the data, and see only one hour of the day.
    """
    if rows <= most:
        return torch.arange(rows)
    index = torch.arange(most)
    return (index * rows + (index.square() * GOLDEN_BITS % 2**32 * rows >> 32)) // most


def held_out_rows(rows: int, share: float, stretch: int = STRETCH) -> np.ndarray:
    """A mask of whole stretches, since adjacent rows of a log leak into each other.

    From ten stretches on, a row keeps its side as the data grows, so a warm refit is judged fairly.
    """
    index = np.arange(rows) // (stretch if rows >= 10 * stretch else max(1, rows // 20))
    return np.floor((index + 1) * share + 0.5) > np.floor(index * share + 0.5)


def draw_with_recent(rows: int, size: int, generator: torch.Generator) -> Tensor:
    """`size` indices below `rows`. Some are of the last ones, which show what is done now."""
    firsts = torch.zeros(size, dtype=torch.long)
    firsts[:: round(1 / RECENT_SHARE)] = max(0, rows - RECENT_ROWS)
    return firsts + torch.randint(2**62, (size,), generator=generator) % (rows - firsts)


class Dataset:
    """Flat steps on the CPU, to which more are added at a constant amortised cost."""

    def __init__(self, columns: dict[str, Tensor]) -> None:
        self._columns = columns
        self._length = len(columns["observations"])

    @classmethod
    def of(cls, data: Transitions) -> Self:
        """Copy the transitions. Missing rewards are 0."""
        observations, actions, successors = data.flat()
        rewards = torch.tensor(np.zeros(len(data)) if data.rewards is None else data.rewards)
        columns = {
            "observations": observations.clone(),
            "actions": actions.clone(),
            "successors": successors.clone(),
            "rewards": rewards,
            "ended": torch.tensor(data.terminated),
        }
        return cls(columns | ({} if data.costs is None else {"costs": torch.tensor(data.costs)}))

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, name: str) -> Tensor:
        """A view of one column, shape (steps, ...)."""
        return self._columns[name][: self._length]

    @property
    def costs(self) -> Tensor:
        """Shape (steps, n_costs), with NaN where one is unknown. There may be none."""
        return self["costs"] if "costs" in self else torch.empty(len(self), 0, dtype=torch.float64)

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def __add__(self, new: "Dataset") -> "Dataset":
        """A copy, with the new rows at its end."""
        return Dataset({name: torch.cat([self[name], new[name]]) for name in self._columns})

    def extend(self, new: "Dataset") -> None:
        """Add rows at the end, in place."""
        length = self._length + len(new)
        for name, column in self._columns.items():
            if length > len(column):
                room = column.new_empty(length, *column.shape[1:])
                column = self._columns[name] = torch.cat([self[name], room])
            column[self._length : length] = new[name]
        self._length = length

    def to_state(self) -> dict[str, Tensor]:
        """The columns of at most `KEPT_ROWS` rows, which the constructor takes."""
        return {name: evenly(self[name], KEPT_ROWS) for name in self._columns}

    def parts(self) -> tuple[Tensor, ...]:
        """All the rows, for work whose intermediate results would otherwise fill the memory."""
        return torch.arange(len(self)).split(SURVEY_ROWS)

    def survey(self, where: Tensor | None = None, most: int = SURVEY_ROWS) -> Tensor:
        """Rows from all over the data, or from a mask, that are enough for any statistic."""
        rows = torch.arange(len(self)) if where is None else where.nonzero()[:, 0]
        return rows[scattered(len(rows), most)]

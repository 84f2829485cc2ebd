"""What a controller is asked for: a reward, limits on measurements, and any set points."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from lcdrl.agents.offline.log import Log
from lcdrl.agents.offline.rows import NamedRow, required_column
from lcdrl.dynamics.functions import apply_to_atoms
from lcdrl.dynamics.model import StepFunction
from lcdrl.nn import evenly

Level = float | str | None  # a number, or the name of a column
RowLimits = Mapping[str, tuple[Level, Level]]
RowReward = Callable[[Mapping[str, Any]], Any]
# See `Goal.set_points`
PROBED_ROWS = 256
PEAK_WIDTH = 0.01
MOST_ROWS = 0.95
GRID = 33
ZOOMS = 4


class Gaps(nn.Module):
    """How far some readings lie above their levels, or below, in their standard deviations.

    Attributes:
        columns: Those readings, shape (gaps,).
    """

    columns: Tensor
    weights: Tensor
    offsets: Tensor

    def __init__(self, readings: int, gaps: int) -> None:
        super().__init__()
        self.register_buffer("columns", torch.zeros(gaps, dtype=torch.long))
        self.register_buffer("weights", torch.zeros(readings, gaps, dtype=torch.float64))
        self.register_buffer("offsets", torch.zeros(gaps, dtype=torch.float64))

    @classmethod
    def of(cls, log: Log, gaps: Sequence[tuple[int, float | str, int]]) -> Self:
        """From a column, a level and a sign for each: sign · (reading - level) / deviation."""
        self = cls(log.readings.shape[1], len(gaps))
        names = log.schema.observations
        for index, (column, level, sign) in enumerate(gaps):
            self.columns[index] = column
            gain = sign / log.scale[column]
            self.weights[column, index] = gain
            if isinstance(level, str):
                self.weights[required_column(level, names, "limits"), index] -= gain
            else:
                self.offsets[index] = -gain * level
        return self

    def __len__(self) -> int:
        return len(self.offsets)

    def forward(self, readings: Tensor) -> Tensor:
        """From (..., readings) to (..., gaps)."""
        return readings @ self.weights.to(readings.dtype) + self.offsets.to(readings.dtype)


@dataclass(frozen=True)
class Goal:
    """A reward and limits, for the columns of one log.

    Attributes:
        function: Of the readings, the actions and the readings after them.
        excess: Above 0 where a limit is passed.
        limit_names: Each limit in words, such as "level < 16".
    """

    log: Log
    function: StepFunction
    excess: Gaps
    limit_names: tuple[str, ...]

    @classmethod
    def of(cls, log: Log, function: StepFunction, limits: RowLimits | None) -> Self:
        """Check the user's limits."""
        gaps = [*_limits(limits or {}, log.schema.observations)]
        names = log.names
        words = (
            f"{names[column]} {'<' if sign > 0 else '>'} "
            f"{level if isinstance(level, str) else format(level, 'g')}"
            for column, level, sign in gaps
        )
        return cls(log, function, Gaps.of(log, gaps), tuple(words))

    def rewards(self, before: Tensor, actions: Tensor, after: Tensor) -> Tensor:
        """From steps (..., columns) to shape (...)."""
        seen, acted, reached = (part.flatten(0, -2) for part in (before, actions, after))
        paid = apply_to_atoms("reward_fn", self.function, seen, acted, reached[:, None])
        return paid.view(after.shape[:-1])

    def logged_rewards(self) -> Tensor:
        """Shape (steps,)."""
        rewards = self.rewards(self.log.readings, self.log.actions, self.log.reached)
        if not rewards.isfinite().all():
            step = int(rewards.isfinite().int().argmin())
            raise ValueError(f"The reward is not finite at step {step} of the log. Correct it.")
        return rewards

    def levels(self) -> dict[int, dict[str, np.ndarray]]:
        """By column, each set point and limit along the log, under its name."""
        found: dict[int, dict[str, np.ndarray]] = {}
        rows = self.log.reached
        errors = self.set_points()
        for gaps, names in (errors, ["set point"] * len(errors)), (self.excess, self.limit_names):
            for index, (column, name) in enumerate(zip(gaps.columns.tolist(), names, strict=True)):
                if gain := gaps.weights[column, index]:
                    level = rows[:, column] - gaps(rows)[:, index] / gain
                    found.setdefault(column, {})[name] = level.numpy()
        return found

    def set_points(self) -> Gaps:
        """Each output's error, if the reward peaks where it equals a context column or a number."""
        log = self.log
        found = []
        steps = [evenly(part, PROBED_ROWS) for part in (log.readings, log.actions, log.reached)]

        def paid(output: int, values: Tensor) -> Tensor:
            """With the output at these values, which broadcast to (tries, rows)."""
            before, actions, after = (part.repeat(len(values), 1, 1) for part in steps)
            after[..., output] = values
            return self.rewards(before, actions, after)

        for output in range(log.n_outputs):
            low, high = log.reached[:, output].aminmax()
            low, high = 2 * low - high, 2 * high - low
            for _ in range(ZOOMS):
                grid = torch.linspace(low, high, GRID, dtype=torch.float64)
                best = grid[paid(output, grid[:, None]).nan_to_num(-math.inf).mean(1).argmax()]
                low, high = best - (grid[1] - grid[0]), best + (grid[1] - grid[0])
            levels: dict[Any, Tensor] = {
                name: steps[2][:, log.names.index(name)] for name in log.schema.context
            }
            nudges = PEAK_WIDTH * log.scale[output] * torch.tensor([[-1], [0], [1]])
            for level, values in (levels | {float(best): best}).items():
                below, at, above = paid(output, values + nudges)
                if (at > below.maximum(above)).float().mean() >= MOST_ROWS:
                    found.append((output, level, 1))
                    break
        return Gaps.of(log, found)


def by_rows(reward: RowReward, names: Sequence[str]) -> StepFunction:
    """A reward of one row: the actions, and every other column as measured after them."""
    if not callable(reward):
        raise TypeError("Give reward as a function of a row, such as lambda row: -row['heat'].")
    return lambda _, actions, after: reward(
        NamedRow(zip(names, [*after.T, *actions.T], strict=True))
    )


def _limits(limits: RowLimits, names: Sequence[str]) -> Iterator[tuple[int, float | str, int]]:
    for name, pair in limits.items():
        column = required_column(name, names, "limits")
        if not (
            isinstance(pair, tuple | list)
            and len(pair) == 2
            and all(isinstance(end, Real | str | None) and end == end for end in pair)
            and not (all(isinstance(end, Real) for end in pair) and pair[0] >= pair[1])  # type: ignore[operator]
        ):
            raise ValueError(
                f"Give the limits of {name!r} as (lowest, highest), each a number, a column or "
                f"None; got {pair!r}."
            )
        for level, sign in zip(pair, (-1, 1), strict=True):
            if level not in (None, sign * math.inf):
                yield column, level, sign

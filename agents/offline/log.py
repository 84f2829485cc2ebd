"""A log as one sequence of named rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from lcdrl.data.check import check
from lcdrl.data.history import History, ages
from lcdrl.data.history_length import choose_history
from lcdrl.data.schema import Schema
from lcdrl.data.transitions import Transitions
from lcdrl.dynamics.dataset import KEPT_ROWS

FEWEST_STEPS = 200
PAUSE = 2.0  # in an output's largest steps: runs that are no further apart are one, with a pause


@dataclass(frozen=True)
class Log:
    """The latest steps of a table, without their history, in float64 and the user's units.

    Attributes:
        readings: The outputs, disturbances and context before each step, shape (steps, readings).
        actions: Shape (steps, actions).
        reached: The readings after each step.
        age: The steps since each one's run began, shape (steps,).
        data: The same steps as they were given.
    """

    readings: Tensor
    actions: Tensor
    reached: Tensor
    age: np.ndarray
    data: Transitions

    @classmethod
    def of(cls, data: Transitions) -> Self:
        """Refuse anything but a long enough table."""
        if not (isinstance(data, Transitions) and data.schema.observations):
            raise TypeError("Give a log with named columns, as Transitions.from_table reads it.")
        data = check(data)[0]
        if len(data) < FEWEST_STEPS:
            raise ValueError(f"The log has {len(data)} steps. Give at least {FEWEST_STEPS}.")
        if data.terminated.any():
            raise ValueError("The log has endings, which a replay cannot foresee. Leave them out.")
        data = data[-KEPT_ROWS:]
        own = len(data.schema.observations)
        before, actions, after = (part.double() for part in data.flat())
        age = ages(data.episode_starts())
        return cls(before[:, :own], actions, after[:, :own], age, data)

    def __len__(self) -> int:
        return len(self.actions)

    @cached_property
    def plant_order(self) -> int:
        """The past steps that the plant's state needs, with any dead time."""
        return max(self.data.history, choose_history(self.data.changes())[0])

    @cached_property
    def history(self) -> History:
        """Of the table as it was given."""
        return History.within(self.data)

    @property
    def schema(self) -> Schema:
        """The columns' names and roles."""
        return self.data.schema

    @property
    def unbounded(self) -> Tensor:
        """Bounds that stop no action, shape (2, actions)."""
        return torch.inf * self.actions.new_tensor([[-1], [1]]).expand(-1, self.actions.shape[1])

    @property
    def names(self) -> tuple[str, ...]:
        """Of a row's columns: the readings, and then the actions."""
        return self.schema.observations + self.schema.actions

    @property
    def n_outputs(self) -> int:
        """They are the first readings."""
        return len(self.schema.outputs)

    @cached_property
    def results(self) -> Tensor:
        """Rows as a reward reads them: the actions, and the readings after them."""
        return torch.cat([self.reached, self.actions], 1)

    @cached_property
    def centre(self) -> Tensor:
        """Of each column of a row."""
        return self.results.mean(0)

    @cached_property
    def scale(self) -> Tensor:
        """Each column's standard deviation, or 1 if it is constant."""
        return self.results.std(0).where(self.results.amax(0) > self.results.amin(0), 1)

    @cached_property
    def standard(self) -> Tensor:
        """The readings and the actions that they led to, standardised. Shape (steps, columns)."""
        return ((torch.cat([self.readings, self.actions], 1) - self.centre) / self.scale).float()

    @cached_property
    def drivers(self) -> list[int]:
        """The columns that drive the plant: its outputs, the actions, and the disturbances."""
        outputs = self.n_outputs
        read = len(self.schema.observations)
        disturbances = range(outputs, read - len(self.schema.context))
        return [*range(outputs), *range(read, len(self.names)), *disturbances]

    @cached_property
    def begins(self) -> Tensor:
        """Where the plant starts anew, shape (steps,). A missing reading is only a pause."""
        before, after = (rows[:, : self.n_outputs] for rows in (self.readings, self.reached))
        apart = (before[1:] - after[:-1]).abs() > PAUSE * (after - before).abs().amax(0)
        return nn.functional.pad(apart.any(1), (1, 0), value=True)


class Filter(nn.Module):
    """Sums up a sequence of rows as its *past*: the latest rows, and then moving averages.

    Args:
        times: The time constant of each average, in steps.
    """

    matrix: Tensor

    def __init__(self, lags: int, times: Sequence[float]) -> None:
        super().__init__()
        self.size = lags + len(times)
        rates = 1 / torch.tensor(times, dtype=torch.float32)
        matrix = torch.eye(self.size, self.size + 1, dtype=torch.float32)
        matrix[lags:] = torch.cat(
            [
                rates[:, None],
                torch.zeros(len(times), lags, dtype=torch.float32),
                (1 - rates).diag(),
            ],
            1,
        )
        self.register_buffer("matrix", matrix)

    def forward(self, past: Tensor, rows: Tensor) -> Tensor:
        """The past (batch, columns, size) with these rows (batch, columns) added."""
        return torch.cat([rows[..., None], past], -1) @ self.matrix.T

    def over(self, rows: Tensor, begins: Tensor) -> Tensor:
        """The past up to and with each row. Before a beginning, that row repeats."""
        pasts: list[Tensor] = []
        for row, anew in zip(rows, begins.tolist(), strict=True):
            pasts.append(row[:, None].expand(-1, self.size) if anew else self(pasts[-1], row))
        return torch.stack(pasts)

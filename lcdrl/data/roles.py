"""Columns of a log that no action moves, and that a model therefore does not forecast.

An observation holds the plant's *outputs*, then its *disturbances*, which drive it, and then any
*context*, such as set points, which the plant does not feel.
"""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lcdrl.data.history import ages
from lcdrl.data.memory import Memory
from lcdrl.data.transitions import Transitions

FEWEST_ROWS, JUDGED_ROWS, LAGS = 500, 20_000, 8
RARELY, LEAP = 0.1, 0.5  # a set point changes in few of the steps, and by many of its deviations
NO_GAIN = 0.99  # the share of a column's own squared error that the others leave, if it is free


@dataclass(frozen=True)
class Roles:
    """The places of those columns in a state, which may hold a history."""

    memory: Memory

    @cached_property
    def given(self) -> slice:
        """The present disturbances and context."""
        schema, own = self.memory.schema, self.memory.observations.dim
        return slice(own - len(schema.disturbances) - len(schema.context), own)

    @cached_property
    def _context(self) -> Tensor:
        first, own = self.given.stop - len(self.memory.schema.context), self.given.stop
        return torch.tensor([first <= place < own for place, _ in self.memory.columns])

    def felt(self, states: Tensor) -> Tensor:
        """States (..., state_dim) as the plant feels them: with 0 for any context."""
        return states.masked_fill(self._context.to(states.device), 0)

    def replayed(self, states: Tensor, logged: Tensor) -> Tensor:
        """States (..., state_dim) with the given columns of these logged ones."""
        states = states.clone()
        states[..., self.given] = logged[..., self.given].to(states)
        return states

    def held(self, states: Tensor, actions: Tensor, reached: Tensor) -> Tensor:
        """Next states (B, ..., state_dim) with the outputs of `reached`, and the rest unchanged."""
        rest = torch.cat([states[:, self.given], self.memory.remember(states, actions)], 1)
        rest = rest.view(len(rest), *[1] * (reached.ndim - 2), -1).to(reached)
        return torch.cat(
            [reached[..., : self.given.start], rest.expand(*reached.shape[:-1], -1)], -1
        )


def warn_of_roles(data: Transitions) -> None:
    """Name each output of a table that looks like context or a disturbance."""
    names, data = data._schema.outputs, data[-JUDGED_ROWS:]
    rows = np.flatnonzero(ages(data.episode_starts()) >= LAGS)
    if len(names) < 2 or len(rows) < FEWEST_ROWS:
        return
    before, actions, after = (part.double().numpy() for part in data.flat())
    steps = np.hstack([before[:, : len(names) + len(data._schema.disturbances)], actions])
    past = np.stack([steps[rows - lag] - steps.mean(0) for lag in range(LAGS)], 1)
    for column, name in enumerate(names):
        changes = (after - before)[rows, column]
        if not (moves := np.abs(changes[changes != 0])).size:
            continue
        leaps = moves.mean() > max(LEAP * before[:, column].std(), 2 * moves.min())
        if len(moves) < RARELY * len(rows) and (leaps or moves.min() > before[:, column].std()):
            sign = "changes only in rare leaps, as a set point does"
        elif _error(past, changes) > NO_GAIN * _error(past[..., column], changes):
            sign = "does not follow the actions or any other column"
        else:
            continue
        warnings.warn(
            f"The observation {name!r} {sign}. If no action moves it, name it under `context`, or "
            "under `disturbances` if it drives the plant. Otherwise a policy may try to steer it.",
            stacklevel=4,
        )


def _error(inputs: np.ndarray, targets: np.ndarray) -> float:
    """The unbiased variance about the least-squares line."""
    design = np.column_stack([inputs.reshape(len(inputs), -1), np.ones(len(inputs))])
    line, _, rank, _ = np.linalg.lstsq(design, targets)
    return float(np.square(design @ line - targets).sum() / max(1, len(targets) - rank))

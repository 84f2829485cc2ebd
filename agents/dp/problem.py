"""What value iteration solves, and how well it has."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from lcdrl.agents.dp import backups
from lcdrl.agents.dp.table import Table
from lcdrl.agents.objective import Objective

# Shares of the values' typical size. No error within that of a grid is worth a warning.
EXACT_TOLERANCE = 1e-7
GRID_TOLERANCE = 1e-3
NETWORK_TOLERANCE = 0.1
# What stays in the cache
BLOCK_VALUES = 2**20
BLOCK_OUTCOMES = 2**15


class Accuracy(NamedTuple):
    """As the fields of `Plan`."""

    residual: float
    error: float
    converged: bool

    @classmethod
    def of_fit(cls, residual: float, error: float, values: Tensor, tolerance: float | None) -> Self:
        """With the error set beside the mean size of the values."""
        tolerance = max(tolerance or NETWORK_TOLERANCE, GRID_TOLERANCE)
        return cls(residual, error, error <= tolerance * float(values.abs().mean()))


@dataclass(frozen=True)
class Problem:
    """A table, and what is asked of it. Values have shape (S, C), with a channel for each budget.

    Attributes:
        actions: The flat actions of the table, shape (A, action_dim).
        budgets: For static CVaR, shape (C,).
        baselines: Neutral values for each step, if the budgets are to count from them.
        unit: The size of the budgets that matter.
    """

    table: Table
    actions: Tensor
    objective: Objective
    budgets: Tensor | None = None
    baselines: Sequence[Any] = ()
    unit: float = 0.0

    def final_values(self) -> Tensor:
        """When no rewards remain. With no termination, W = 0 would be a false fixed point."""
        rewards = self.table.rewards
        final = (
            rewards.new_zeros(1) if self.budgets is None else backups.final_utility(self.budgets)
        )
        return final.repeat(len(rewards), 1)

    def sizes(self, values: Tensor) -> Tensor:
        """What each channel's error is compared with, shape (C,).

        A few huge values, or channels, must not excuse an error in all the others.
        """
        sizes = values.abs().where(values != 0, torch.nan).nanmedian(0).values.nan_to_num()
        return sizes if self.budgets is None else sizes + self.budgets.abs() + self.unit

    def sweep(self, next_values: Callable[[Any], Tensor], states: Tensor | None = None) -> Tensor:
        """Action values (S, A, C) at these indices of states, or at all of them."""
        table = self.table
        gamma = self.objective.discount
        backup: Any = partial(backups.nested, gamma=gamma, risk=self.objective.risk)
        channels = 1
        if self.budgets is not None:
            backup = partial(backups.static, gamma=gamma, budgets=self.budgets)
            channels = len(self.budgets)
        size = max(1, min(BLOCK_VALUES // channels, BLOCK_OUTCOMES) // table.rewards[0].numel())
        every = (slice(start, start + size) for start in range(0, len(table.rewards), size))
        blocks = every if states is None else states.split(size)
        return torch.cat([backup(table[block], next_values(block)) for block in blocks])

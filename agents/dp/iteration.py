"""Value iteration, for either backup and either solver."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lcdrl.agents.dp import backups
from lcdrl.agents.dp.config import DPConfig
from lcdrl.agents.dp.fitted import FittedSolver
from lcdrl.agents.dp.grid import GridSolver
from lcdrl.agents.dp.plan import Function, Plan
from lcdrl.agents.dp.table import Table
from lcdrl.agents.objective import Objective

GRID_TOLERANCE, FITTED_TOLERANCE = 1e-5, 0.03
GRID_ITERATIONS, FITTED_ITERATIONS = 2000, 60
BLOCK_VALUES, BLOCK_OUTCOMES = 2**20, 2**15  # what stays in the cache
Backup = Callable[[Table, Tensor], Tensor]


@torch.no_grad()
def iterate(
    solver: GridSolver | FittedSolver,
    table: Table,
    actions: Tensor,
    objective: Objective,
    config: DPConfig,
    budgets: Tensor | None = None,
    guess: Tensor | None = None,
) -> Plan:
    """Solve the table. `guess` (S, C) is where an infinite horizon's iteration begins."""
    n_states = len(table.rewards)
    if budgets is None:
        backup: Backup = partial(backups.nested, gamma=objective.gamma, risk=objective.risk)
        values = torch.zeros(n_states, 1)
    else:
        backup = partial(backups.static, gamma=objective.gamma, budgets=budgets)
        # Not zero: with no termination, W = 0 is a false fixed point.
        values = backups.final_utility(budgets).repeat(n_states, 1)

    if objective.horizon is not None:
        policies: list[Function] = []
        for step in range(objective.horizon):
            action_values = _sweep(
                table, solver.extend(values, thorough=True), backup, values.shape[1]
            )
            values = action_values.amax(1)
            policies.append(solver.policy(action_values, thorough=step == 0))
        return Plan(actions, policies[::-1], solver.value(values), 0.0, True, budgets)

    values = values if guess is None else guess
    tolerance = config.tolerance or (GRID_TOLERANCE if solver.exact else FITTED_TOLERANCE)
    trembles = not solver.exact and budgets is None and bool(table.terminated.any())
    iterations = config.iterations or (GRID_ITERATIONS if solver.exact else FITTED_ITERATIONS)
    for left in reversed(range(iterations)):
        action_values = _sweep(
            table, solver.extend(values, thorough=left < 2), backup, values.shape[1]
        )
        updated, best = action_values.max(1)
        if trembles:
            # It is scaled down until it biases a typical state's value by at most the tolerance.
            cost = backups.slip_cost(action_values)
            most = tolerance * float(values.abs().max()) / objective.span
            updated -= cost * min(1, most / max(float(cost.median()), 1e-30))
        change, values = (updated - values).abs(), updated
        residual = float(change.max() if solver.exact else change.mean())
        converged = residual <= tolerance * float(values.abs().max())
        if solver.exact and converged:
            break
        if isinstance(solver, GridSolver) and budgets is None and left:
            values = solver.follow(table, best[:, 0], values, objective)
    return Plan(
        actions, [solver.policy(action_values)], solver.value(values), residual, converged, budgets
    )


def _sweep(
    table: Table, next_values: Callable[[Any], Tensor], backup: Backup, channels: int
) -> Tensor:
    """Back up every state, in blocks small enough for the cache. Shape (S, A, C)."""
    size = max(1, min(BLOCK_VALUES // channels, BLOCK_OUTCOMES) // table.rewards[0].numel())
    blocks = (slice(start, start + size) for start in range(0, len(table.rewards), size))
    return torch.cat([backup(table[block], next_values(block)) for block in blocks])

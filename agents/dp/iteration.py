"""Value iteration, for either backup and either solver.

A backup T contracts by γ, so values V are within max |TV - V| / (1 - γ) of the solution. That bound
decides whether a plan has converged. A network is never exact at all its states, so that bound
would condemn every one. Along an episode the mean of its residuals adds up, and their scatter only
as a random walk's steps do. Their sum is its estimated error.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lcdrl.agents.dp import backups
from lcdrl.agents.dp.config import DPConfig
from lcdrl.agents.dp.fitted import FittedSolver
from lcdrl.agents.dp.grid import GridFunction, GridSolver
from lcdrl.agents.dp.plan import Function, Plan, at_step
from lcdrl.agents.dp.table import Table
from lcdrl.agents.objective import Objective
from lcdrl.progress import track

# Shares of the values' typical size. No error within that of a grid is worth a warning.
EXACT_TOLERANCE, GRID_TOLERANCE, FITTED_TOLERANCE = 1e-7, 1e-3, 0.1
ROUNDINGS = 2  # in the last place of the largest value, which no backup removes
SLIP_BIAS = 0.03  # of the largest value
GRID_ITERATIONS, FITTED_ITERATIONS = 2000, 60
BLOCK_VALUES, BLOCK_OUTCOMES = 2**20, 2**15  # what stays in the cache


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
    baselines: Sequence[Function] = ()
    unit: float = 0.0

    def relative(self, solver: GridSolver | FittedSolver, step: int = 0) -> "Problem":
        """With the rewards r + γ V(s′) - V(s) of this step, for the baselines V.

        Their sum is the return less V(s₀). W has a kink where the budget is just met, and a
        budget that counts from V keeps that in one place from state to state. So interpolating
        between states does not blur it.
        """
        if not self.baselines:
            return self
        table, horizon = self.table, self.objective.horizon
        now, later = at_step(self.baselines, step), at_step(self.baselines, step + 1)
        assert isinstance(now, GridFunction)
        assert isinstance(later, GridFunction)
        rewards = table.rewards - now.values[..., None]
        if step + 1 != horizon:
            following = solver.extend(later.values)(slice(None))[..., 0]
            rewards += self.objective.gamma * (1 - table.terminated) * following
        return replace(self, table=replace(table, rewards=rewards))

    def plan(self, policies: Sequence[Function], value: Function, **found: Any) -> Plan:
        """The plan with these functions. Unless `found` says otherwise, it is exact."""
        own = [value] if self.budgets is None and isinstance(value, GridFunction) else []
        found = {"residual": 0.0, "converged": True, "baselines": self.baselines or own, **found}
        return Plan(self.actions, policies, value, budgets=self.budgets, **found)

    def final_values(self) -> Tensor:
        """When no rewards remain. With no termination, W = 0 would be a false fixed point."""
        final = torch.zeros(1) if self.budgets is None else backups.final_utility(self.budgets)
        return final.repeat(len(self.table.rewards), 1)

    def sizes(self, values: Tensor) -> Tensor:
        """What each channel's error is compared with, shape (C,).

        A few huge values, or channels, must not excuse an error in all the others.
        """
        sizes = values.abs().where(values != 0, torch.nan).nanmedian(0).values.nan_to_num()
        return sizes if self.budgets is None else sizes + self.budgets.abs() + self.unit

    def sweep(self, next_values: Callable[[Any], Tensor], states: Tensor | None = None) -> Tensor:
        """Action values (S, A, C) at these indices of states, or at all of them."""
        objective, table, channels = self.objective, self.table, 1
        backup: Any = partial(backups.nested, gamma=objective.gamma, risk=objective.risk)
        if self.budgets is not None:
            backup = partial(backups.static, gamma=objective.gamma, budgets=self.budgets)
            channels = len(self.budgets)
        size = max(1, min(BLOCK_VALUES // channels, BLOCK_OUTCOMES) // table.rewards[0].numel())
        every = (slice(start, start + size) for start in range(0, len(table.rewards), size))
        blocks = every if states is None else states.split(size)
        return torch.cat([backup(table[block], next_values(block)) for block in blocks])


@torch.no_grad()
def iterate(
    solver: GridSolver | FittedSolver, problem: Problem, config: DPConfig, guess: Tensor | None
) -> Plan:
    """Solve the problem. `guess` (S, C) is where an infinite horizon's iteration begins."""
    values, horizon = problem.final_values(), problem.objective.horizon
    if isinstance(solver, GridSolver) and solver.stages:
        return _by_stages(solver, problem.relative(solver), values)
    if horizon is not None:
        return _by_steps(solver, problem, config, values, horizon)
    values = values if guess is None else guess
    if isinstance(solver, GridSolver):
        return _on_grid(solver, problem.relative(solver), config, values)
    return _with_network(solver, problem, config, values)


def _by_stages(solver: GridSolver, problem: Problem, values: Tensor) -> Plan:
    """A clock only runs one way, so each state is backed up once, from the deadline backwards."""
    action_values = values[:, None].repeat(1, len(problem.actions), 1)
    for states in track(solver.stages, "Planning"):
        action_values[states] = problem.sweep(solver.extend(values), states).to(values)
        values[states] = action_values[states].amax(1)
    return problem.plan([solver.policy(action_values)], solver.value(values))


def _by_steps(
    solver: GridSolver | FittedSolver,
    problem: Problem,
    config: DPConfig,
    values: Tensor,
    horizon: int,
) -> Plan:
    """Backwards from the horizon. The only errors are those of fitting, and they add up."""
    policies: list[Function] = []
    baselines: list[Function] = []
    error = 0.0
    for step in _countdown(horizon):
        action_values = problem.relative(solver, step).sweep(solver.extend(values, thorough=True))
        error = problem.objective.gamma * (error + solver.misfit(values))
        values = action_values.amax(1)
        policies.insert(0, solver.policy(action_values, thorough=not policies))
        if isinstance(solver, GridSolver) and problem.budgets is None:
            baselines.insert(0, solver.value(values))
    value = solver.value(values)
    error += solver.misfit(values)
    converged = _within(error, values, config)
    kept = baselines or problem.baselines
    return problem.plan(policies, value, converged=converged, error=error, baselines=kept)


def _on_grid(solver: GridSolver, problem: Problem, config: DPConfig, values: Tensor) -> Plan:
    objective = problem.objective
    tolerance = config.tolerance or (EXACT_TOLERANCE if solver.exact else GRID_TOLERANCE)
    for left in _countdown(config.iterations or GRID_ITERATIONS):
        action_values = problem.sweep(solver.extend(values))
        updated, best = action_values.max(1)
        residuals, values = (updated - values).abs().amax(0), updated
        rounding = ROUNDINGS * torch.finfo(values.dtype).eps * values.abs().amax(0)
        errors = (residuals - rounding).relu() * objective.gamma * objective.span
        excess = errors / problem.sizes(values).clamp(min=torch.finfo().tiny)
        if excess.max() <= tolerance:
            break
        if problem.budgets is None and left:
            values = solver.follow(problem.table, best[:, 0], values, objective)
    worst, converged = excess.argmax(), bool(excess.max() <= max(tolerance, GRID_TOLERANCE))
    found = {"residual": float(residuals[worst]), "error": float(errors[worst])}
    found["converged"] = converged
    return problem.plan([solver.policy(action_values)], solver.value(values), **found)


def _with_network(solver: FittedSolver, problem: Problem, config: DPConfig, values: Tensor) -> Plan:
    span, nested = problem.objective.span, problem.budgets is None
    ends = bool(problem.table.terminated.any())
    for left in _countdown(config.iterations or FITTED_ITERATIONS):
        action_values = problem.sweep(solver.extend(values, thorough=left < 2))
        most, values = SLIP_BIAS * float(values.abs().max()) / span, action_values.amax(1)
        if nested and ends:
            cost = backups.slip_cost(action_values)
            values -= cost * min(1, most / max(float(cost.median()), 1e-30))
    policy = solver.policy(action_values)

    next_values = solver.extend(values, thorough=True)
    value, fitted = solver.current()
    residuals = problem.sweep(next_values).amax(1) - fitted
    if nested and not ends:  # T(V + c) = TV + γc, so the slowest part of the error is solved for
        shift = span * residuals.mean()
        value.centre += shift
        fitted, residuals = fitted + shift, residuals - residuals.mean()
    residual = float(residuals.abs().mean())
    error = float((span * residuals.mean(0).abs() + span**0.5 * residuals.std(0)).mean())
    converged = _within(error, fitted, config)
    return problem.plan([policy], value, residual=residual, error=error, converged=converged)


def _countdown(backups: int) -> Iterable[int]:
    return track(range(backups)[::-1], "Planning")


def _within(error: float, values: Tensor, config: DPConfig) -> bool:
    tolerance = max(config.tolerance or FITTED_TOLERANCE, GRID_TOLERANCE)
    return error <= tolerance * float(values.abs().mean())

"""Value iteration, for either backup and solver: backwards from an end, or to a fixed point."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from lcdrl.agents.dp.grid import GridFunction, GridSolver
from lcdrl.agents.dp.network import NetworkSolver
from lcdrl.agents.dp.plan import Function, Plan, at_step
from lcdrl.agents.dp.problem import Accuracy, Problem
from lcdrl.config import DPConfig
from lcdrl.progress import track

Solver = GridSolver | NetworkSolver


@torch.no_grad()
def iterate(solver: Solver, problem: Problem, config: DPConfig, guess: Tensor | None) -> Plan:
    """Solve the problem. `guess` (S, C) is where an infinite horizon's iteration begins."""
    if solver.stages or problem.objective.horizon:
        return _backward(solver, problem, config)
    return _fixed_point(solver, problem, config, problem.final_values() if guess is None else guess)


def _backward(solver: Solver, problem: Problem, config: DPConfig) -> Plan:
    """From the horizon, with a policy for each step. The errors of fitting add up.

    A clock in the state only runs one way. So one pass over its stages serves every step.
    """
    values = solver.held(problem.final_values())
    policies: list[Function] = []
    own_values: list[Function] = []
    stages: Sequence[Tensor | None] = solver.stages or (None,)
    error = 0.0
    for step in _countdown(1 if solver.stages else problem.objective.horizon or 1):
        now = relative(problem, solver, step)
        action_values = values[:, None].repeat(1, len(problem.actions), 1)
        values = values.clone()
        for states in stages:
            backed_up = now.sweep(solver.extend(values, thorough=True), states).to(values)
            error = problem.objective.discount * (error + solver.misfit(values))
            rows = slice(None) if states is None else states
            action_values[rows] = backed_up
            values[rows] = backed_up.amax(1)
        policies.insert(0, solver.policy(action_values, thorough=not policies))
        if isinstance(solver, GridSolver):
            own_values.insert(0, solver.value(values))
    value = solver.value(values)
    accuracy = Accuracy.of_fit(0.0, error + solver.misfit(values), values, config.tolerance)
    return _plan(problem, policies, value, accuracy, own_values)


def _fixed_point(solver: Solver, problem: Problem, config: DPConfig, values: Tensor) -> Plan:
    """Back up until the solver has settled, or the iterations have run out."""
    problem = relative(problem, solver)
    for left in _countdown(config.iterations or solver.iterations):
        before = values
        action_values = problem.sweep(solver.extend(before, thorough=left < 2))
        values, settled = solver.advance(problem, before, action_values, config.tolerance, left)
        if settled:
            break
    policy = solver.policy(action_values)
    value, accuracy = solver.conclude(problem, before, values, config.tolerance)
    return _plan(problem, [policy], value, accuracy, [value] * isinstance(solver, GridSolver))


def relative(problem: Problem, solver: Solver, step: int = 0) -> Problem:
    """The problem with the rewards r + γ V(s′) - V(s) of this step, for its baselines V.

    Their sum is the return less V(s₀). W has a kink where the budget is just met, and a budget that
    counts from V keeps that in one place from state to state. So interpolating between states does
    not blur it.
    """
    if not problem.baselines:
        return problem
    table = problem.table
    now = at_step(problem.baselines, step)
    later = at_step(problem.baselines, step + 1)
    assert isinstance(now, GridFunction)
    assert isinstance(later, GridFunction)
    rewards = table.rewards - now.values[..., None]
    if step + 1 != problem.objective.horizon:
        following = solver.extend(later.values)(slice(None))[..., 0]
        rewards += problem.objective.discount * (1 - table.terminated) * following
    return replace(problem, table=replace(table, rewards=rewards))


def _plan(
    problem: Problem,
    policies: list[Function],
    value: Function,
    accuracy: Accuracy,
    own_values: list[Function],
) -> Plan:
    """A plan with no budgets keeps its own values, as baselines for one that has them."""
    return Plan(
        problem.actions,
        policies,
        value,
        accuracy.residual,
        accuracy.converged,
        budgets=problem.budgets,
        error=accuracy.error,
        baselines=own_values if problem.budgets is None else problem.baselines,
    )


def _countdown(backups: int) -> Iterable[int]:
    return track(range(backups)[::-1], "Planning")

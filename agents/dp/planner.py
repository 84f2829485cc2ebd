"""From a model to a plan: choose the states, actions and solver, and iterate."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lcdrl.agents.dp.backups import budget_grid
from lcdrl.agents.dp.config import DPConfig, Objective
from lcdrl.agents.dp.fitted import FittedSolver, NetworkFunction
from lcdrl.agents.dp.grid import Grid, GridSolver
from lcdrl.agents.dp.iteration import iterate
from lcdrl.agents.dp.plan import Plan
from lcdrl.agents.dp.table import Table, outcomes, tabulate
from lcdrl.dynamics.model import ModelView
from lcdrl.dynamics.spaces import Codec
from lcdrl.envs.simulator import Simulator
from lcdrl.risk import CVaR, Mean
from lcdrl.seeding import draw_seed

MAX_ACTIONS = 4096
FITTED_ATOMS = 16


def uses_grid(states: Codec, config: DPConfig) -> bool:
    """Whether to solve on a grid, and not with a network."""
    if config.solver != "auto" or config.grid_points is not None:
        return config.solver != "fitted"
    return states.n_continuous <= 2 and math.prod(states.sizes) * 16**states.n_continuous <= 4096


def candidate_actions(
    states: Codec, actions: Codec, objective: Objective, config: DPConfig
) -> Tensor:
    """An even grid of flat actions, shape (A, action_dim)."""
    if not uses_grid(states, config):
        wanted = 9
    elif actions.n_continuous > 1:
        wanted = 49
    else:
        wanted = 81 if states.n_continuous <= 1 else 11 if objective.static else 21
    default = max(3, round(wanted ** (1 / max(1, actions.n_continuous))))
    grid = Grid.over(actions, actions.low, actions.high, config.action_points or default)
    if grid.size > MAX_ACTIONS:
        raise ValueError(
            f"That is {grid.size:,} actions to compare, and the limit is {MAX_ACTIONS:,}. "
            "Lower action_points, or use PolicyGradient."
        )
    return actions.clip(grid.points()).to(actions.dtype)


def check_memory(
    states: int,
    actions: int,
    atoms: int,
    dim: int,
    corners: int,
    objective: Objective,
    config: DPConfig,
) -> None:
    """Refuse a problem whose table, interpolation weights and policies would not fit."""
    channels = config.budget_points if objective.static else 1
    per_pair = atoms * (8 * dim + 16 * corners + 24) + 4 * channels * (3 + (objective.horizon or 1))
    if (needed := states * actions * per_pair / 2**30) > config.max_memory:
        raise ValueError(
            f"{states:,} states with {actions} actions need about {needed:,.1f} GiB. Use fewer "
            f"points or solver='fitted', or raise max_memory from {config.max_memory:g}."
        )


def state_grid(view: ModelView, actions: Tensor, objective: Objective, config: DPConfig) -> Grid:
    """A grid over the data and a margin, within the space. It is refused if too large."""
    codec, visited = view.observations, view.visited().double()
    low, high = codec.low, codec.high
    if hasattr(view.model, "visited_observations"):
        margin = 0.25 * (visited.amax(0) - visited.amin(0))
        low, high = low.maximum(visited.amin(0) - margin), high.minimum(visited.amax(0) + margin)
    elif not codec.bounded:
        raise ValueError(
            "A grid needs a bounded observation space, or the model's visited_observations."
        )
    with torch.no_grad():
        atoms = outcomes(view, view.visited()[:1], actions[:1]).rewards.shape[1]
    dims = max(1, int(((high > low) & ~codec.discrete).sum()))
    # Interpolation blurs the dynamics, so the grid is as fine as a budget of outcomes allows.
    outcome_budget = 300_000 if objective.static else 2_100_000
    wanted = min(16_384, outcome_budget / (atoms * len(actions))) / math.prod(codec.sizes)
    default = int(np.clip(round(wanted ** (1 / dims)), 9, 41 if objective.static else 201))
    grid = Grid.over(codec, low, high, config.grid_points or default)
    check_memory(grid.size, len(actions), atoms, codec.dim, 2**dims, objective, config)
    return grid


def sample_states(
    view: ModelView, n: int, previous: Plan | None, rng: np.random.Generator
) -> Tensor:
    """States of the data, some of them shaken, and those that the last policy reaches."""
    codec, simulator = view.observations, Simulator(view.model, seed=draw_seed(rng), denoise=True)
    states = simulator.reset(n, anywhere=True)
    noise = torch.randn(states.shape, generator=simulator.generator) * states.std(0, correction=0)
    shaken = codec.clip(states + 0.15 * noise * ~codec.discrete)

    def policy(observations: Tensor) -> Tensor:
        random = view.actions.draw(len(observations), rng)
        coins = torch.from_numpy(rng.random((len(observations), 1)))
        return random if previous is None else random.where(coins < 0.2, previous.act(observations))

    with torch.no_grad():
        starts = torch.cat([simulator.reset(32), simulator.reset(224, anywhere=True)])
        steps = simulator.rollout(policy, starts, min(view.time_limit, 60))
    reached = steps.observations[steps.terminated.cumsum(0) == steps.terminated]
    reached = reached[rng.integers(len(reached), size=n // 2)]
    trusted = view.novelty(reached, view.actions.draw(len(reached), rng)) < 6
    reached = reached.where(trusted[:, None], states[: n // 2])
    return torch.cat([reached, shaken[n // 2 : 3 * n // 4], states[3 * n // 4 :]])


def solve(
    view: ModelView,
    objective: Objective,
    config: DPConfig,
    reshape: Callable[[Table], Table],
    previous: Plan | None,
    rng: np.random.Generator,
) -> Plan:
    """Plan on the model's outcomes, as `reshape` changes them. A network begins from `previous`."""
    codec = view.observations
    actions = candidate_actions(codec, view.actions, objective, config)
    if on_grid := uses_grid(codec, config):
        grid = state_grid(view, actions, objective, config)
        states = grid.points().to(codec.dtype)
        table = reshape(tabulate(view, states, actions))
        grid_solver = GridSolver(grid, table)
    else:
        atoms = 1 if view.deterministic else FITTED_ATOMS * (1 if objective.risk == Mean() else 2)
        n = config.states or int(np.clip(150_000 // (atoms * len(actions)), 1024, 6000))
        check_memory(n, len(actions), atoms, codec.dim, 0, objective, config)
        states = sample_states(view, n, previous, rng)
        table = reshape(tabulate(view, states, actions, atoms))

    def run(goal: Objective, budgets: Tensor | None, start: Plan | None) -> Plan:
        networks = guess = None
        if start is not None and goal.horizon is None and start.actions.equal(actions):
            with torch.no_grad():
                guess = start.value(states)
            if isinstance(start.value, NetworkFunction):
                networks = (start.value, start.policies[0])
        channels = 1 if budgets is None else len(budgets)
        solver = (
            grid_solver
            if on_grid
            else FittedSolver(codec, states, table, channels, networks, draw_seed(rng))
        )
        return iterate(solver, table, actions, goal, config, budgets, guess)

    if not objective.static:
        return run(objective, None, previous)
    assert isinstance(objective.risk, CVaR)
    neutral = run(replace(objective, risk=Mean(), static=False), None, None)
    with torch.no_grad():
        starts = view.starts()[:4096]
        typical = float(neutral.value(starts).mean())
        budgets = budget_grid(table.rewards, objective.span, typical, config.budget_points)
        plan = run(objective, budgets, None)
        # The start is random too, so W is averaged over it before the budget is chosen.
        cvars = budgets + plan.value(starts).mean(0) / objective.risk.alpha
    return replace(plan, first_budget=float(budgets[cvars.argmax()]))

"""From a model to a plan: choose the states, actions and solver, and iterate."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lcdrl.agents.dp.backups import budget_grid
from lcdrl.agents.dp.config import DPConfig
from lcdrl.agents.dp.fitted import FittedSolver, NetworkFunction
from lcdrl.agents.dp.grid import Grid, GridSolver
from lcdrl.agents.dp.iteration import iterate
from lcdrl.agents.dp.plan import Plan
from lcdrl.agents.dp.table import Table, outcomes, tabulate
from lcdrl.agents.objective import Objective
from lcdrl.agents.trust import BOLD_EDGE
from lcdrl.dynamics.spaces import Codec
from lcdrl.dynamics.view import ModelView
from lcdrl.envs.sampler import Sampler
from lcdrl.risk import CVaR, Mean
from lcdrl.seeding import draw_seed

MAX_ACTIONS = 4096
JUDGED_STARTS = 4096

# The grid: when it is chosen, and how many actions, outcomes and points it affords.
GRID_DIMENSIONS, COARSE_POINTS, COARSE_STATES = 2, 16, 4096
LINE_ACTIONS, PLANE_ACTIONS, STATIC_PLANE_ACTIONS, VECTOR_ACTIONS = 81, 21, 11, 49
GRID_OUTCOMES, STATIC_GRID_OUTCOMES, GRID_STATES = 2_100_000, 300_000, 16_384
FEWEST_POINTS, MOST_POINTS, MOST_STATIC_POINTS = 9, 201, 41
GRID_MARGIN = 0.25  # of the data's range, on each side

# The network: its sizes, and the rollouts that find the states at which it is fitted.
FITTED_ATOMS, FITTED_ACTIONS = 16, 9
FITTED_OUTCOMES, FITTED_STATES = 150_000, (1024, 6000)
ROLLOUTS_FROM_STARTS, ROLLOUTS_FROM_ANYWHERE, ROLLOUT_STEPS = 32, 224, 60
RANDOM_SHARE = 0.2  # of those rollouts' actions
SHAKE = 0.15  # in standard deviations of the data


def uses_grid(states: Codec, config: DPConfig) -> bool:
    """Whether to solve on a grid, and not with a network."""
    if config.solver != "auto" or config.grid_points is not None:
        return config.solver != "fitted"
    coarse = math.prod(states.sizes) * COARSE_POINTS**states.n_continuous
    return states.n_continuous <= GRID_DIMENSIONS and coarse <= COARSE_STATES


def candidate_actions(
    states: Codec, actions: Codec, objective: Objective, config: DPConfig
) -> Tensor:
    """An even grid of flat actions, shape (A, action_dim)."""
    if not uses_grid(states, config):
        wanted = FITTED_ACTIONS
    elif actions.n_continuous > 1:
        wanted = VECTOR_ACTIONS
    elif states.n_continuous <= 1:
        wanted = LINE_ACTIONS
    else:
        wanted = STATIC_PLANE_ACTIONS if objective.static else PLANE_ACTIONS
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
        margin = GRID_MARGIN * (visited.amax(0) - visited.amin(0))
        low, high = low.maximum(visited.amin(0) - margin), high.minimum(visited.amax(0) + margin)
    elif not codec.bounded:
        raise ValueError(
            "A grid needs a bounded observation space, or the model's visited_observations."
        )
    with torch.no_grad():
        atoms = outcomes(view, view.visited()[:1], actions[:1]).rewards.shape[1]
    dims = max(1, int(((high > low) & ~codec.discrete).sum()))
    # Interpolation blurs the dynamics, so the grid is as fine as a budget of outcomes allows.
    outcome_budget = STATIC_GRID_OUTCOMES if objective.static else GRID_OUTCOMES
    wanted = min(GRID_STATES, outcome_budget / (atoms * len(actions))) / math.prod(codec.sizes)
    most = MOST_STATIC_POINTS if objective.static else MOST_POINTS
    default = int(np.clip(round(wanted ** (1 / dims)), FEWEST_POINTS, most))
    grid = Grid.over(codec, low, high, config.grid_points or default)
    check_memory(grid.size, len(actions), atoms, codec.dim, 2**dims, objective, config)
    return grid


def sample_states(
    view: ModelView, n: int, previous: Plan | None, rng: np.random.Generator
) -> Tensor:
    """States of the data, some of them shaken, and those that the last policy reaches."""
    codec, sampler = view.observations, Sampler(view, draw_seed(rng), denoise=True)
    states = sampler.reset(n, anywhere=True)
    noise = torch.randn(states.shape, generator=sampler.generator) * states.std(0, correction=0)
    shaken = codec.clip(states + SHAKE * noise * ~codec.discrete)

    def policy(observations: Tensor) -> Tensor:
        random = view.actions.draw(len(observations), rng)
        coins = torch.from_numpy(rng.random((len(observations), 1)))
        return (
            random
            if previous is None
            else random.where(coins < RANDOM_SHARE, previous.act(observations))
        )

    with torch.no_grad():
        starts = torch.cat(
            [
                sampler.reset(ROLLOUTS_FROM_STARTS),
                sampler.reset(ROLLOUTS_FROM_ANYWHERE, anywhere=True),
            ]
        )
        steps = sampler.rollout(policy, starts, min(view.time_limit, ROLLOUT_STEPS))
    reached = steps.observations[steps.terminated.cumsum(0) == steps.terminated]
    reached = reached[rng.integers(len(reached), size=n // 2)]
    trusted = view.novelty(reached, view.actions.draw(len(reached), rng), BOLD_EDGE) <= BOLD_EDGE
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
        n = config.states or int(np.clip(FITTED_OUTCOMES // (atoms * len(actions)), *FITTED_STATES))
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
        starts = view.starts()[:JUDGED_STARTS]
        typical = float(neutral.value(starts).mean())
        budgets = budget_grid(table.rewards, objective.span, typical, config.budget_points)
        plan = run(objective, budgets, None)
        # The start is random too, so W is averaged over it before the budget is chosen.
        cvars = budgets + plan.value(starts).mean(0) / objective.risk.alpha
    return replace(plan, first_budget=float(budgets[cvars.argmax()]))

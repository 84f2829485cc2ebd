"""Which solver a problem gets, and how many states, actions and budgets it can afford."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lcdrl.agents.dp.axes import Extent
from lcdrl.agents.dp.grid import Grid
from lcdrl.agents.dp.table import Table, outcomes
from lcdrl.agents.objective import Objective
from lcdrl.config import DPConfig
from lcdrl.data.spaces import Codec
from lcdrl.dynamics.counts import MAX_PAIRS
from lcdrl.dynamics.view import ModelView

MAX_ACTIONS = 4096

# The grid: when it is chosen, and how many actions, outcomes and points it affords.
GRID_DIMENSIONS = 2
COARSE_POINTS = 16
COARSE_STATES = 4096
LINE_ACTIONS = 81
PLANE_ACTIONS = 21
STATIC_PLANE_ACTIONS = 11
VECTOR_ACTIONS = 49
GRID_OUTCOMES = 2_100_000
STATIC_GRID_OUTCOMES = 300_000
GRID_STATES = 16_384
FEWEST_POINTS = 9
MOST_POINTS = 201
MOST_STATIC_POINTS = 41
FINITE_STATES = MAX_PAIRS // 2
# Each state is backed up only once
CLOCK_SAVING = 8
CLOCK_OUTCOMES = 3_000_000
CLOCK_ATOMS = 16
FINE_POINTS = 100  # so many need no placing

# Static CVaR takes more budgets than the fewest while its work and its policies stay this small.
FEWEST_BUDGETS = 161
MOST_BUDGETS = 4001
BUDGET_WORK = 1e9
BUDGET_VALUES = 4e6
SETTLING_SPANS = 7  # so many times 1 / (1 - γ) backups leave a thousandth of the error

# The network.
FITTED_ATOMS = 16
FITTED_ACTIONS = 9
FITTED_OUTCOMES = 150_000
FITTED_STATES = (1024, 6000)


def uses_grid(states: Codec, config: DPConfig, extent: Extent | None = None) -> bool:
    """Whether to solve on a grid, and not with a network. Levels in `extent` make that likelier."""
    if config.solver != "auto" or config.grid_points is not None:
        return config.solver != "fitted"
    extent = extent or Extent(states.low, states.high, {}, None)
    free = len(extent.free_columns(states))
    coarse = extent.combinations(states) * COARSE_POINTS**free
    most = COARSE_STATES if states.n_continuous else FINITE_STATES
    return free <= GRID_DIMENSIONS and coarse <= most * (CLOCK_SAVING if extent.clock else 1)


def candidate_actions(
    states: Codec, actions: Codec, objective: Objective, config: DPConfig, on_grid: bool
) -> Tensor:
    """An even grid of flat actions that includes their bounds, shape (A, action_dim)."""
    if not on_grid:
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
    channels = (config.budget_points or FEWEST_BUDGETS) if objective.static else 1
    per_pair = atoms * (8 * dim + 16 * corners + 24) + 4 * channels * (3 + (objective.horizon or 1))
    if (needed := states * actions * per_pair / 2**30) > config.max_memory:
        raise ValueError(
            f"{states:,} states with {actions} actions need about {needed:,.1f} GiB. Use fewer "
            f"points or solver='fitted', or raise max_memory from {config.max_memory:g}."
        )


def state_grid(
    view: ModelView,
    extent: Extent,
    actions: Tensor,
    objective: Objective,
    config: DPConfig,
    crowds: list[Tensor],
    share: float,
) -> Grid:
    """A grid of this `share` of the usual size, placed around `crowds`, or refused as too large."""
    codec = view.observations
    free = extent.free_columns(view.observations)
    if not (extent.high - extent.low)[free].lt(1e30).all():
        raise ValueError(
            "A grid needs a bounded observation space, or the model's visited_observations."
        )
    with torch.no_grad():
        atoms = outcomes(view, view.visited()[:1], actions[:1]).rewards.shape[1]
    # Interpolation blurs the dynamics, so the grid is as fine as a budget of outcomes allows.
    budget = STATIC_GRID_OUTCOMES if objective.static else GRID_OUTCOMES
    if extent.clock:
        atoms = min(atoms, CLOCK_ATOMS)
        budget = CLOCK_OUTCOMES // (1 + objective.static)
        objective = replace(objective, horizon=1)  # one policy serves every step
    dims = max(1, int((extent.high > extent.low)[free].sum()))
    wanted = share * min(GRID_STATES, budget / (atoms * len(actions))) / extent.combinations(codec)
    most = MOST_STATIC_POINTS if objective.static else MOST_POINTS
    points = int(np.clip(round(wanted ** (1 / dims)), FEWEST_POINTS, most))
    if config.grid_points:
        grid = Grid.over(codec, extent.low, extent.high, config.grid_points)
    else:
        grid = extent.grid(codec, points, crowds if points < FINE_POINTS else [])
    corners = 2 ** grid.exact.count(False)
    check_memory(grid.size, len(actions), atoms, codec.dim, corners, objective, config)
    return grid


def budget_points(table: Table, objective: Objective) -> int:
    """As many as can be afforded, since interpolating between budgets blurs the returns."""
    sweeps = objective.horizon or SETTLING_SPANS * objective.span
    quick = BUDGET_WORK / (table.rewards.numel() * sweeps)
    small = BUDGET_VALUES / (table.novelty.numel() * (objective.horizon or 1))
    return int(np.clip(min(quick, small), FEWEST_BUDGETS, MOST_BUDGETS))

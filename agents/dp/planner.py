"""From a model to a plan: choose the states, actions and solver, and iterate."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lcdrl.agents.dp.axes import Extent
from lcdrl.agents.dp.budgets import BudgetGrid, interpolation_error
from lcdrl.agents.dp.grid import Grid, GridSolver
from lcdrl.agents.dp.iteration import Solver, iterate, relative
from lcdrl.agents.dp.network import NetworkFunction, NetworkSolver
from lcdrl.agents.dp.plan import Plan
from lcdrl.agents.dp.policy import BUDGET, Mixture
from lcdrl.agents.dp.problem import Problem
from lcdrl.agents.dp.sizes import (
    CLOCK_ATOMS,
    FEWEST_BUDGETS,
    FINE_POINTS,
    FITTED_ATOMS,
    FITTED_OUTCOMES,
    FITTED_STATES,
    budget_points,
    candidate_actions,
    check_memory,
    state_grid,
    uses_grid,
)
from lcdrl.agents.dp.table import Table, tabulate
from lcdrl.agents.objective import Objective
from lcdrl.agents.uncertainty import ONLINE_THRESHOLD, Shaping
from lcdrl.config import DPConfig
from lcdrl.dynamics.view import ModelView
from lcdrl.envs.policy import Reactive
from lcdrl.envs.sampler import Rollout, Sampler
from lcdrl.risk import Mean
from lcdrl.seeding import draw_seed

JUDGED_STARTS = 4096
# Of a plan that shows where plans go
DRAFT_SHARE = 1 / 8
DRAFT_EPISODES = 128
DRAFT_STEPS = 200
# The rollouts that find the states at which a network is fitted.
ROLLOUTS_FROM_STARTS = 32
ROLLOUTS_FROM_ANYWHERE = 224
ROLLOUT_STEPS = 60
RANDOM_SHARE = 0.2  # of their actions
MOST_NARROWINGS = 3
BUDGET_TOLERANCE = 0.1  # a share of the returns' size
SHAKE = 0.15  # in standard deviations of the data

# From the number of channels, and any plan to begin from.
MakeSolver = Callable[[int, Plan | None], Solver]


def sample_states(
    view: ModelView, n: int, previous: Plan | None, rng: np.random.Generator
) -> Tensor:
    """States of the data, some of them shaken, and those that the last policy reaches."""
    codec = view.observations
    sampler = Sampler(view, draw_seed(rng), denoise=True)
    states = sampler.reset(n, anywhere=True)
    noise = torch.randn(
        states.shape, generator=sampler.generator, dtype=torch.float32
    ) * states.std(0, correction=0)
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
        steps = sampler.rollout(Reactive(policy), starts, min(view.time_limit, ROLLOUT_STEPS))
    reached = steps.observations[steps.alive > 0]
    reached = reached[rng.integers(len(reached), size=n // 2)]
    trusted = (
        view.novelty(reached, view.actions.draw(len(reached), rng), ONLINE_THRESHOLD)
        <= ONLINE_THRESHOLD
    )
    reached = reached.where(trusted[:, None], states[: n // 2])
    return torch.cat([reached, shaken[n // 2 : 3 * n // 4], states[3 * n // 4 :]])


@dataclass(frozen=True)
class Planner:
    """Plans on a model's outcomes, as `reshape` changes them and `pricing` charges for costs."""

    view: ModelView
    objective: Objective
    config: DPConfig
    reshape: Callable[[Table], Table]
    rng: np.random.Generator
    pricing: Shaping

    @cached_property
    def _extent(self) -> Extent:
        extent = Extent.of(self.view, self.objective.horizon)
        chosen = self.config.grid_points is None and self.config.solver != "fitted"
        return extent if chosen else replace(extent, levels={}, clock=None)

    @cached_property
    def on_grid(self) -> bool:
        """Whether the solver is a grid, and not a network."""
        return uses_grid(self.view.observations, self.config, self._extent)

    @cached_property
    def _actions(self) -> Tensor:
        codecs = self.view.observations, self.view.actions
        return candidate_actions(*codecs, self.objective, self.config, self.on_grid)

    def solve(self, previous: Plan | None = None, draft: bool = False) -> Plan:
        """The plan. The iteration begins from `previous`.

        With `draft`, a coarse plan first shows where a grid needs its points.
        """
        if not self.on_grid:
            return self._with_network(previous)
        crowds = [self.view.visited()] if self.view.has_data else []
        grid = self._grid(crowds)
        free = self._extent.free_columns(self.view.observations)
        coarse = any(2 < len(grid.axes[column]) < FINE_POINTS for column in free)
        if draft and coarse and self.config.grid_points is None:
            rough = self._on_grid(self._grid(crowds, DRAFT_SHARE), None)
            steps = self._play(rough)
            grid = self._grid([*crowds, steps.observations[steps.alive > 0]])
        return self._on_grid(grid, previous)

    def _grid(self, crowds: list[Tensor], share: float = 1.0) -> Grid:
        settings = self._actions, self.objective, self.config
        return state_grid(self.view, self._extent, *settings, crowds, share)

    @torch.no_grad()
    def _play(self, plan: Plan) -> Rollout:
        """Some of the plan's episodes in the model."""
        sampler = Sampler(self.view, seed=0, denoise=True)
        policy = Mixture.of(plan, self.view.actions, self.objective)
        steps = min(self.objective.horizon or self.view.time_limit, DRAFT_STEPS)
        return sampler.rollout(policy, sampler.reset(DRAFT_EPISODES), steps)

    def _on_grid(self, grid: Grid, previous: Plan | None) -> Plan:
        states = grid.points().to(self.view.observations.dtype)
        clock = self._extent.clock
        atoms = clock and CLOCK_ATOMS
        table = self.reshape(tabulate(self.view, states, self._actions, atoms, self.pricing))
        stages = []
        if clock is not None:  # it is exact, however far a step is from the data
            left = clock.steps_left(states)
            table.successors[..., clock.column] = states[:, None, None, clock.column] + clock.tick
            table.terminated[left <= 1] = 1
            stages = [torch.nonzero(left == steps)[:, 0] for steps in left.unique()]
        solver = GridSolver(grid, table, stages)
        return self._iterate(states, table, lambda *_: solver, previous)

    def _with_network(self, previous: Plan | None) -> Plan:
        view = self.view
        objective = self.objective
        config = self.config
        actions = self._actions
        atoms = 1 if view.deterministic else FITTED_ATOMS * (1 if objective.risk == Mean() else 2)
        n = config.states or int(np.clip(FITTED_OUTCOMES // (atoms * len(actions)), *FITTED_STATES))
        check_memory(n, len(actions), atoms, view.observations.dim, 0, objective, config)
        states = sample_states(view, n, previous, self.rng)
        table = self.reshape(tabulate(view, states, actions, atoms, self.pricing))

        def solver(channels: int, start: Plan | None) -> NetworkSolver:
            fitted = start is not None and isinstance(start.value, NetworkFunction)
            networks = (start.value, start.policies[0]) if start and fitted else None
            seed = draw_seed(self.rng)
            return NetworkSolver(view.observations, states, table, channels, networks, seed)

        return self._iterate(states, table, solver, previous)

    @torch.no_grad()
    def _iterate(
        self, states: Tensor, table: Table, solver: MakeSolver, previous: Plan | None
    ) -> Plan:
        objective = self.objective
        config = self.config
        actions = self._actions
        if not objective.static:
            if previous and (objective.horizon or not previous.actions.equal(actions)):
                previous = None
            guess = None if previous is None else previous.value(states)
            problem = Problem(table, actions, objective)
            return replace(iterate(solver(1, previous), problem, config, guess), baselines=())
        mean = Problem(table, actions, replace(objective, risk=Mean(), static=False))
        neutral = iterate(first := solver(1, None), mean, config, None)
        if isinstance(first, GridSolver) and not first.exact:
            problem = Problem(table, actions, objective, None, neutral.baselines)
            grid = BudgetGrid.around_zero(relative(problem, first).table.rewards, objective)
        else:
            problem = Problem(table, actions, objective)
            typical = neutral.value(self._starts)
            grid = BudgetGrid.of_returns(table.rewards, objective, float(typical.mean()))
        return self._static(problem, grid, solver)

    @property
    def _starts(self) -> Tensor:
        return self.view.starts()[:JUDGED_STARTS]

    def _static(self, problem: Problem, grid: BudgetGrid, solver: MakeSolver) -> Plan:
        """Solve on these budgets, and again on finer ones if the plan's episodes call for that."""
        objective = self.objective
        config = self.config
        points = budget_points(problem.table, objective) if self.on_grid else FEWEST_BUDGETS
        for _ in range(1 + MOST_NARROWINGS):
            budgets = grid.budgets(config.budget_points or points)
            problem = replace(problem, budgets=budgets, unit=grid.unit)
            plan = iterate(solver(len(budgets), None), problem, config, None)
            plan = replace(plan, first_budget=plan.best_budget(self._starts, objective.alpha))
            steps = self._play(plan)
            carried = _carried_budgets(plan, steps)
            narrower = grid.narrowed(carried)
            if narrower is None or narrower.budgets(len(budgets)).equal(budgets):
                break
            grid = narrower
        returns = steps.returns(objective.discount)
        spread = float(returns.std())
        size = float(returns.abs().mean())
        error = interpolation_error(budgets, carried, spread, objective.discount, objective.alpha)
        if 0 < BUDGET_TOLERANCE * size < error:
            warnings.warn(
                f"The {len(budgets)} budgets are too coarse for these rewards, so the CVaR may be "
                f"off by about {error:.3g}. Raise DPConfig.budget_points.",
                stacklevel=2,
            )
        return plan


def _carried_budgets(plan: Plan, steps: Rollout) -> Tensor:
    """Less any baseline, or NaN once an episode is over. Shape (steps, episodes)."""
    budgets = [
        steps.carries[step][:, BUDGET] - plan.baseline(states, step)[:, 0]
        for step, states in enumerate(steps.observations)
    ]
    return torch.stack(budgets).where(steps.alive > 0, torch.nan)

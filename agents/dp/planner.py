"""From a model to a plan: choose the states, actions and solver, and iterate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lcdrl.agents.dp.axes import Extent
from lcdrl.agents.dp.backups import budget_grid, budgets_around_zero
from lcdrl.agents.dp.config import DPConfig
from lcdrl.agents.dp.fitted import FittedSolver, NetworkFunction
from lcdrl.agents.dp.grid import Grid, GridSolver
from lcdrl.agents.dp.iteration import Problem, iterate
from lcdrl.agents.dp.plan import Plan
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
from lcdrl.agents.rollout import running
from lcdrl.agents.uncertainty import ONLINE_THRESHOLD
from lcdrl.dynamics.view import ModelView
from lcdrl.envs.sampler import Sampler
from lcdrl.risk import CVaR, Mean
from lcdrl.seeding import draw_seed

JUDGED_STARTS = 4096
DRAFT_SHARE, DRAFT_EPISODES, DRAFT_STEPS = 1 / 8, 128, 200  # of a plan that shows where plans go
# The rollouts that find the states at which a network is fitted.
ROLLOUTS_FROM_STARTS, ROLLOUTS_FROM_ANYWHERE, ROLLOUT_STEPS = 32, 224, 60
RANDOM_SHARE = 0.2  # of their actions
SHAKE = 0.15  # in standard deviations of the data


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
    reached = steps.observations[running(steps.terminated)]
    reached = reached[rng.integers(len(reached), size=n // 2)]
    trusted = (
        view.novelty(reached, view.actions.draw(len(reached), rng), ONLINE_THRESHOLD)
        <= ONLINE_THRESHOLD
    )
    reached = reached.where(trusted[:, None], states[: n // 2])
    return torch.cat([reached, shaken[n // 2 : 3 * n // 4], states[3 * n // 4 :]])


@dataclass(frozen=True)
class Planner:
    """Plans on a model's outcomes, as `reshape` changes them."""

    view: ModelView
    objective: Objective
    config: DPConfig
    reshape: Callable[[Table], Table]
    rng: np.random.Generator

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
        grid, free = self._grid(crowds), self._extent.free_columns(self.view.observations)
        coarse = any(2 < len(grid.axes[column]) < FINE_POINTS for column in free)
        if draft and coarse and self.config.grid_points is None:
            rough = self._on_grid(self._grid(crowds, DRAFT_SHARE), None)
            grid = self._grid([*crowds, self._reached(rough)])
        return self._on_grid(grid, previous)

    def _grid(self, crowds: list[Tensor], share: float = 1.0) -> Grid:
        settings = self._actions, self.objective, self.config
        return state_grid(self.view, self._extent, *settings, crowds, share)

    @torch.no_grad()
    def _reached(self, plan: Plan) -> Tensor:
        """The states (n, obs_dim) of the plan's episodes in the model."""
        sampler, reached = Sampler(self.view, seed=0, denoise=True), []
        states = sampler.reset(DRAFT_EPISODES)
        budgets = torch.full((len(states),), plan.first_budget)
        for step in range(min(self.objective.horizon or self.view.time_limit, DRAFT_STEPS)):
            reached.append(states)
            out = sampler.step(states, plan.act(states, step, budgets))
            if not (going := out.terminated == 0).any():
                break
            budgets = (budgets - out.rewards)[going] / self.objective.gamma
            states = out.next_observations[going]
        return torch.cat(reached)

    def _on_grid(self, grid: Grid, previous: Plan | None) -> Plan:
        states, clock = grid.points().to(self.view.observations.dtype), self._extent.clock
        table = self.reshape(tabulate(self.view, states, self._actions, clock and CLOCK_ATOMS))
        stages = []
        if clock is not None:  # it is exact, however far a step is from the data
            left = clock.steps_left(states)
            table.successors[..., clock.column] = states[:, None, None, clock.column] + clock.tick
            table.terminated[left <= 1] = 1
            stages = [torch.nonzero(left == steps)[:, 0] for steps in left.unique()]
        solver = GridSolver(grid, table, stages)
        return self._iterate(states, table, lambda *_: solver, previous)

    def _with_network(self, previous: Plan | None) -> Plan:
        view, objective, config, actions = self.view, self.objective, self.config, self._actions
        atoms = 1 if view.deterministic else FITTED_ATOMS * (1 if objective.risk == Mean() else 2)
        n = config.states or int(np.clip(FITTED_OUTCOMES // (atoms * len(actions)), *FITTED_STATES))
        check_memory(n, len(actions), atoms, view.observations.dim, 0, objective, config)
        states = sample_states(view, n, previous, self.rng)
        table = self.reshape(tabulate(view, states, actions, atoms))

        def solver(channels: int, start: Plan | None) -> FittedSolver:
            fitted = start is not None and isinstance(start.value, NetworkFunction)
            networks = (start.value, start.policies[0]) if start and fitted else None
            seed = draw_seed(self.rng)
            return FittedSolver(view.observations, states, table, channels, networks, seed)

        return self._iterate(states, table, solver, previous)

    @torch.no_grad()
    def _iterate(
        self,
        states: Tensor,
        table: Table,
        solver: Callable[[int, Plan | None], GridSolver | FittedSolver],
        previous: Plan | None,
    ) -> Plan:
        objective, config, actions = self.objective, self.config, self._actions
        if not objective.static:
            if previous and (objective.horizon or not previous.actions.equal(actions)):
                previous = None
            guess = None if previous is None else previous.value(states)
            problem = Problem(table, actions, objective)
            return replace(iterate(solver(1, previous), problem, config, guess), baselines=())
        assert isinstance(objective.risk, CVaR)
        mean = Problem(table, actions, replace(objective, risk=Mean(), static=False))
        starts, first = self.view.starts()[:JUDGED_STARTS], solver(1, None)
        neutral = iterate(first, mean, config, None)
        points = budget_points(table, objective) if self.on_grid else FEWEST_BUDGETS
        points = config.budget_points or points
        if isinstance(first, GridSolver) and not first.exact:
            problem = Problem(table, actions, objective, None, neutral.baselines)
            budgets = budgets_around_zero(problem.relative(first).table.rewards, objective, points)
        else:
            problem, typical = Problem(table, actions, objective), neutral.value(starts).mean()
            budgets = budget_grid(table.rewards, objective, float(typical), points)
        plan = iterate(solver(len(budgets), None), replace(problem, budgets=budgets), config, None)
        return replace(plan, first_budget=plan.best_budget(starts, objective.risk.alpha))

"""Which plans dynamic programming makes in each round, and how it explores."""

import copy
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lcdrl.agents.algorithm import EXPLORING_SHARE, Algorithm, Metrics, Setup, Stage
from lcdrl.agents.dp import counted
from lcdrl.agents.dp.grid import Grid
from lcdrl.agents.dp.mixture import search
from lcdrl.agents.dp.plan import Plan
from lcdrl.agents.dp.planner import JUDGED_STARTS, Planner
from lcdrl.agents.dp.policy import Dithered, Mixture
from lcdrl.agents.dp.sizes import FEWEST_POINTS, candidate_actions, check_memory, uses_grid
from lcdrl.agents.dp.table import Table
from lcdrl.agents.limits import Limits
from lcdrl.agents.objective import Objective
from lcdrl.agents.rollout import Imagined, imagined_episodes
from lcdrl.agents.selection import Selection
from lcdrl.agents.uncertainty import (
    ONLINE_THRESHOLD,
    THRESHOLD,
    RewardScale,
    Shaping,
    offline_threshold,
)
from lcdrl.config import DPConfig
from lcdrl.data.history import History
from lcdrl.dynamics.view import ModelView
from lcdrl.envs.policy import Policy
from lcdrl.risk import Mean
from lcdrl.seeding import draw_seed
from lcdrl.storage import State

EXPLORING_GAMMA = 0.98
RANDOM_ACTIONS = 0.05  # the share of the real steps
SEARCHING_SHARE = 0.8  # of each call to `learn` may seek a goal that no episode has reached
DETOUR_SHARE = 0.25  # of the horizon: what leaving the data must cost, with no steps to correct it
# Passes of the network solver
PLAN_PASSES = 6
EXPLORING_PASSES = 1
ROUND_PASSES = 2
SETTLED_GAIN = 0.2  # of the return, up to which a pass counts as no improvement
# The most prices that are tried under limits
ROUND_PRICES = 3
FINAL_PRICES = 12
COSTING_EFFORT = 16  # a mixture aims at the limit itself, so its costs must be known well


class DynamicProgramming(Algorithm):
    """Solves the model anew in each round."""

    config: DPConfig

    def __init__(self, config: DPConfig, setup: Setup) -> None:
        super().__init__(config, setup)
        setup.objective.require_finite()
        if setup.objective.static and setup.limits:
            raise ValueError("For static=True under a cost_limit, use PolicyGradient or MPC.")
        self._mixture: Mixture | None = None

    def start(self, history: History) -> None:
        """What is surely too large is refused before any step."""
        states = history.states
        config = self.config
        objective = self.setup.objective
        on_grid = uses_grid(states, config)
        actions = len(candidate_actions(states, history.actions, objective, config, on_grid))
        if on_grid:
            unit = torch.ones(states.dim, dtype=torch.float64)
            size = Grid.over(states, 0 * unit, unit, config.grid_points or FEWEST_POINTS).size
            check_memory(size, actions, 1, states.dim, 2**states.n_continuous, objective, config)
        super().start(history)
        self._mixture = None
        self._latest: Plan | None = None
        self._optimistic: Plan | None = None
        self._masks: dict[int, np.ndarray] = {}

    def policy(self, deterministic: bool = True) -> Mixture:
        if self._mixture is None:
            raise RuntimeError("This agent has no policy yet. Call learn(steps) or plan(model).")
        return self._mixture

    @property
    def plan(self) -> Plan:
        """The only plan, or under limits the safest."""
        return self.policy().plans[0]

    def exportable(self) -> Policy:
        self.setup.objective.require_reactive()
        return self._following(copy.deepcopy(self.plan))

    @torch.no_grad()
    def value(self, states: Tensor) -> Tensor:
        """As `RiskAverseDP.value`, for flat states."""
        plan = self.plan
        values = plan.value(states)
        if plan.budgets is None:
            return values[:, 0]
        return (plan.baseline(states) + plan.budgets + values / self.setup.objective.alpha).amax(1)

    def improve(self, view: ModelView, stage: Stage) -> Metrics:
        setup = self.setup
        objective = setup.objective
        threshold = THRESHOLD if stage.online else offline_threshold(view)
        pricing = Shaping(threshold, limits=setup.limits)
        caution = self._caution(view, stage.online, threshold)
        planner = Planner(view, objective, self.config, caution, setup.rng, pricing)
        settled = False

        def solve() -> Plan:
            nonlocal settled
            if objective.static or planner.on_grid:
                return planner.solve(draft=not stage.online)  # real steps already go where plans do
            plan, settled = self._network_passes(planner, stage)
            return plan

        if setup.limits is None:
            self._mixture = self._following(solve())
        else:
            passes = ROUND_PRICES if stage.progress < 1 else FINAL_PRICES
            judge = partial(self._imagined, view, limits=setup.limits)
            plans, chances = search(setup.limits, solve, judge, passes)
            self._mixture = Mixture(plans, chances, self.history.actions, objective, setup.rng)
        if not (self.plan.converged or settled) and stage.progress == 1:
            remedy = "DPConfig.iterations" + ("" if planner.on_grid else " and states")
            warnings.warn(
                f"Value iteration has not converged: its residual leaves room for an error of "
                f"{self.plan.error:.3g} in the values. Judge the policy by its real returns, "
                f"raise {remedy}, or lower gamma.",
                stacklevel=5,
            )
        metrics = {
            "train/bellman_residual": self.plan.residual,
            "model/start_value": float(self.value(view.starts()[:JUDGED_STARTS]).mean()),
        }
        if objective.reactive and stage.online:
            returns = self._imagined(view, *self._mixture.plans).returns.mean(1)
            metrics["model/imagined_return"] = float(returns @ self._mixture.chances)
        return metrics

    def _caution(self, view: ModelView, online: bool, threshold: float) -> Callable[[Table], Table]:
        states = view.observations
        weight = self.config.caution
        if view.counts is None or not uses_grid(states, self.config):
            detour = 1 if online else max(1, DETOUR_SHARE * self.setup.objective.span)
            return partial(Table.cautious, threshold=threshold, weight=weight * detour)
        threshold = ONLINE_THRESHOLD if online else THRESHOLD
        return lambda table: counted.cautious(table, states, self._steady_gamma, threshold, weight)

    def _network_passes(self, planner: Planner, stage: Stage) -> tuple[Plan, bool]:
        """Solve repeatedly, each time at states that the last policy reaches.

        A network's policy can get worse from one pass to the next. Where the mean return can
        judge that, the best policy is kept, the last round's included. The flag says that the
        policy has stopped improving, which is enough unless the config asks more of the values.
        """
        objective = self.setup.objective
        view = planner.view
        limited = self.setup.limits is not None  # the return alone then says too little
        plans = [self.plan] if stage.online and self._mixture else []
        latest = self._latest if stage.online or limited else None
        passes = EXPLORING_PASSES if stage.progress < EXPLORING_SHARE else ROUND_PASSES
        for _ in range(passes if stage.online or latest else PLAN_PASSES):
            plans.append(latest := planner.solve(latest))
        self._latest = latest
        if objective.horizon or limited or not (view.deterministic or objective.risk == Mean()):
            return plans[-1], limited
        judged = self._imagined(view, *plans)
        *earlier, last = judged.returns.mean(1)
        settled = any(last - mean <= SETTLED_GAIN * abs(last) for mean in earlier)
        strict = self.config.iterations or self.config.tolerance
        return Selection[Plan]().offer(plans, judged), settled and not strict

    def _imagined(self, view: ModelView, *plans: Plan, limits: Limits | None = None) -> Imagined:
        setup = self.setup
        scale = RewardScale.sample(view, setup.rng)
        policies = [self._following(plan) for plan in plans]
        horizon = setup.objective.horizon
        return imagined_episodes(view, policies, scale, setup.seed, limits, COSTING_EFFORT, horizon)

    def _following(self, plan: Plan) -> Mixture:
        return Mixture.of(plan, self.history.actions, self.setup.objective)

    @property
    def _steady_gamma(self) -> float:
        """The discount that looks as far ahead as the objective, with no horizon."""
        return 1 - 1 / self.setup.objective.span

    def curious(self, stage: Stage) -> bool:
        # While every episode has run out of time, the task's goal may not have been seen at all.
        data = stage.experience.data
        goal_seen = data is not None and data.terminated.any()
        share = EXPLORING_SHARE if goal_seen else SEARCHING_SHARE
        return stage.progress < share and not self.setup.limits

    def explorer(self, view: ModelView, stage: Stage) -> Policy:
        setup = self.setup
        if view.counts is not None and view.model is stage.experience.kernel:
            return self._optimist(view, stage)
        policy = self.policy()
        if self.curious(stage):
            curious = Objective(risk=Mean(), gamma=min(EXPLORING_GAMMA, self._steady_gamma))
            free = Shaping(math.inf)
            planner = Planner(view, curious, self.config, Table.optimistic, setup.rng, free)
            self._optimistic = planner.solve(self._optimistic)
            policy = Mixture.of(self._optimistic, self.history.actions, curious)
        return Dithered(policy, self.history.actions, RANDOM_ACTIONS, setup.rng)

    def _optimist(self, view: ModelView, stage: Stage) -> Policy:
        """Counts learn at once, so it plans again within a round."""
        setup = self.setup
        if setup.limits:
            setup.limits.follow(
                view, RewardScale.sample(view, setup.rng).size, draw_seed(setup.rng)
            )

        def recount() -> ModelView:
            stage.experience.teach(self.history)
            return ModelView(stage.experience.kernel)

        eager = self.curious(stage)
        return counted.Optimist(view, recount, self._steady_gamma, eager, self._masks, setup)

    def state_dict(self) -> State:
        if self._mixture is None:
            return {"plans": [], "chances": []}
        plans = [plan.to_state() for plan in self._mixture.plans]
        return {"plans": plans, "chances": self._mixture.chances}

    def load_state_dict(self, state: State, model: Any) -> None:
        if plans := [Plan.from_state(plan, self.history.states) for plan in state["plans"]]:
            setup = self.setup
            actions = self.history.actions
            self._mixture = Mixture(plans, state["chances"], actions, setup.objective, setup.rng)

"""The agent that plans by dynamic programming."""

import copy
import math
import warnings
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from lcdrl import storage
from lcdrl.agents.base import Metrics
from lcdrl.agents.control import Chooser
from lcdrl.agents.dp import counted
from lcdrl.agents.dp.config import DPConfig
from lcdrl.agents.dp.fitted import NetworkFunction
from lcdrl.agents.dp.grid import Grid
from lcdrl.agents.dp.mixture import Mixture, search
from lcdrl.agents.dp.plan import Plan
from lcdrl.agents.dp.planner import JUDGED_STARTS, Planner
from lcdrl.agents.dp.sizes import FEWEST_POINTS, candidate_actions, check_memory, uses_grid
from lcdrl.agents.dp.table import Table
from lcdrl.agents.history import History
from lcdrl.agents.limits import CostLimit, Limits
from lcdrl.agents.loop import Agent
from lcdrl.agents.objective import Objective, saved_risk, steps_taken
from lcdrl.agents.policy import Policy
from lcdrl.agents.rollout import Imagined, imagined_episodes
from lcdrl.agents.selection import Selection
from lcdrl.agents.uncertainty import (
    EXPLORING_SHARE,
    ONLINE_THRESHOLD,
    THRESHOLD,
    RewardScale,
    Shaping,
    offline_threshold,
)
from lcdrl.checks import given_or_default
from lcdrl.data.memory import Memory
from lcdrl.data.spaces import Codec
from lcdrl.dynamics import TransitionKernel
from lcdrl.dynamics.model import CostFunction
from lcdrl.dynamics.view import ModelView
from lcdrl.precision import in_float32
from lcdrl.risk import CVaR, Mean, RiskFunction

EXPLORING_GAMMA = 0.98
RANDOM_ACTIONS = 0.05
SEARCHING_SHARE = 0.8  # of each call to `learn` may seek a goal that no episode has reached
DETOUR_SHARE = 0.25  # of the horizon: what leaving the data must cost, with no steps to correct it
PLAN_PASSES, EXPLORING_PASSES, ROUND_PASSES = 6, 1, 2  # of the network solver
SETTLED_GAIN = 0.2  # of the return, up to which a pass counts as no improvement
ROUND_PRICES, FINAL_PRICES = 3, 12  # the most that are tried under limits
COSTING_EFFORT = 16  # a mixture aims at the limit itself, so its costs must be known well


@in_float32
class RiskAverseDP(Agent):
    """Value iteration under a risk measure. The other arguments are those of `Agent`.

    Args:
        risk: A measure from `lcdrl.risk`, its name ("cvar:0.2") or your own function; the mean
            if None. It is applied at every step (nested), unless `static`.
        gamma: The discount: 0.99 if None, or 1 with a horizon.
        horizon: Steps that count, from the start of an episode; all if None.
        static: Maximise the CVaR of the whole return. The policy then depends on the rewards so
            far, so it acts through `controller`, not `predict`.

    Examples:
        >>> from lcdrl import TransitionKernel, collect
        >>> model = TransitionKernel(seed=0).fit(collect("FrozenLake-v1", 2000, seed=0))
        >>> neutral = RiskAverseDP(gamma=0.9).plan(model)
        >>> averse = RiskAverseDP(risk="cvar:0.8", gamma=0.9).plan(model)
        >>> bool(averse.value([0]) < neutral.value([0]))
        True
    """

    _mixture: Mixture | None
    _latest: Plan | None
    _optimist: Plan | None

    def __init__(
        self,
        env: str | gym.Env | None = None,
        config: DPConfig | None = None,
        *,
        risk: RiskFunction | str | None = None,
        gamma: float | None = None,
        horizon: int | None = None,
        static: bool = False,
        model: TransitionKernel | None = None,
        seed: int | None = None,
        tensorboard_log: storage.PathLike | None = None,
        verbose: int = 0,
        history: History = 0,
        cost_limit: CostLimit = None,
        cost_fn: CostFunction = None,
        cost_risk: RiskFunction | str | None = None,
    ) -> None:
        self.config = given_or_default(config, DPConfig)
        self.objective = Objective.of(risk, gamma, horizon, static)
        if static and cost_limit is not None:
            raise ValueError("For static=True under a cost_limit, use PolicyGradient or MPC.")
        limits = cost_limit, cost_fn, cost_risk
        super().__init__(env, model, seed, tensorboard_log, verbose, history, *limits)

    @property
    def bellman_residual(self) -> float:
        """How far a backup moves the values. It is 0 for a finite horizon."""
        return self._solved.residual

    @property
    def _policy(self) -> Mixture:
        if self._bound is None or self._mixture is None:
            raise RuntimeError("This agent has no policy yet. Call learn(steps) or plan(model).")
        return self._mixture

    @property
    def _solved(self) -> Plan:
        """The only plan, or under limits the safest."""
        return self._policy.plans[0]

    @property
    def risk(self) -> RiskFunction:
        """The measure that the agent maximises."""
        return self.objective.risk

    @torch.no_grad()
    def value(self, observations: Any) -> Tensor:
        """The planned risk of the return from each observation, at step 0. Shape (batch,).

        A network's values can be rough although its policy is good. This then warns.
        """
        flat = self._states(observations)
        if not self._solved.converged and isinstance(self._solved.value, NetworkFunction):
            message = f"These values may be off by about {self._solved.error:.3g}."
            warnings.warn(f"{message} Judge the policy by its returns.", stacklevel=4)
        return self._value(flat)

    @torch.no_grad()
    def _value(self, flat: Tensor) -> Tensor:
        plan, risk = self._solved, self.objective.risk
        values = plan.value(flat)
        if plan.budgets is not None and isinstance(risk, CVaR):
            return (plan.baseline(flat) + plan.budgets + values / risk.alpha).amax(1)
        return values[:, 0]

    def _predict(
        self, states: Tensor, state: Any, episode_start: Any, deterministic: bool
    ) -> tuple[Tensor, Any]:
        self.objective.check_predictable()
        mixture, actions = self._policy, self._spaces[1]
        if self.objective.horizon is None and len(mixture.plans) == 1:
            return super()._predict(states, None, None, deterministic=True)
        taken, followed = state if isinstance(state, tuple) else (state, None)
        steps, drawn = (
            steps_taken(len(states), taken, episode_start),
            mixture.draw(len(states), self.rng),
        )
        followed = drawn if followed is None else np.where(steps == 0, drawn, followed)
        chosen = torch.empty(len(states), actions.dim, dtype=actions.dtype)
        for step, index in set(zip(steps, followed, strict=True)):
            rows = (steps == step) & (followed == index)
            chosen[rows] = mixture.plans[index].act(states[rows], step)
        return chosen, steps + 1 if len(mixture.plans) == 1 else (steps + 1, followed)

    def _chooser(self, deterministic: bool) -> Chooser:
        mixture, share = self._policy, 0.0 if deterministic else RANDOM_ACTIONS
        each, followed = [self._following(plan, share) for plan in mixture.plans], None

        def choose(flat: Tensor, reward: Any, logit_mask: Tensor | None) -> Tensor:
            nonlocal followed
            if reward is None or followed is None:
                followed = mixture.draw(len(flat), self.rng)
            chosen = torch.stack([own(flat, reward, logit_mask) for own in each])
            return chosen[followed, np.arange(len(flat))]

        return each[0] if len(each) == 1 else choose

    def _following(self, plan: Plan, random_share: float) -> Chooser:
        actions, gamma = self._spaces[1], self.objective.gamma
        step = 0
        budget: Any = plan.first_budget

        def choose(flat: Tensor, reward: Any, logit_mask: Tensor | None) -> Tensor:
            nonlocal step, budget
            step = 0 if reward is None else step + 1
            if plan.budgets is not None:
                budget = plan.first_budget if reward is None else (budget - reward) / gamma
            if random_share and self.rng.random() < random_share:
                return actions.allowed(actions.draw(len(flat), self.rng), logit_mask, self.rng)
            return plan.act(flat, step, budget, _bars(actions, plan.actions, logit_mask))

        return choose

    def _module(self) -> Policy:
        self.objective.check_exportable()
        plan = copy.deepcopy(self._solved)
        networks = [scores for scores in plan.policies if isinstance(scores, torch.nn.Module)]
        return Policy(self._spaces[0], plan.act, *networks)

    @property
    def _curious(self) -> bool:
        # While every episode has run out of time, the task's goal may not have been seen at all.
        goal_seen = self.data is not None and self.data.terminated.any()
        return (
            self._spent < (EXPLORING_SHARE if goal_seen else SEARCHING_SHARE) and not self._limits
        )

    def _exploring(self) -> Chooser:
        view = ModelView(self.model)
        if view.counts is not None and self.model is self._kernel:
            return self._counting(self._view(self.model))
        if not self._curious:
            return self._chooser(deterministic=False)
        curious = Objective(risk=Mean(), gamma=min(EXPLORING_GAMMA, self._steady_gamma))
        planner = Planner(view, curious, self.config, Table.optimistic, self.rng, Shaping(math.inf))
        self._optimist = planner.solve(self._optimist)
        return self._following(self._optimist, RANDOM_ACTIONS)

    def _counting(self, view: ModelView) -> Chooser:
        """Counts learn at once, so the optimist plans again within a round."""
        actions = self._spaces[1]
        every = actions.from_index(np.arange(math.prod(actions.sizes)))
        optimist = counted.Optimist(
            view, self._steady_gamma, self._curious, self._masks, self._limits
        )

        def choose(flat: Tensor, _: Any, logit_mask: Tensor | None) -> Tensor:
            if optimist.outdated:
                self._experience.teach(self._kernel, self._memory)
                optimist.replan(ModelView(self._kernel))
            return optimist.act(flat, _bars(actions, every, logit_mask), self.rng)

        return choose

    @property
    def _steady_gamma(self) -> float:
        """The discount that looks as far ahead as the objective, with no horizon."""
        return 1 - 1 / self.objective.span

    def _build(self, memory: Memory) -> None:
        states, actions = memory.states, memory.actions
        self._mixture = self._latest = self._optimist = None
        self._masks: dict[int, np.ndarray] = {}
        on_grid = uses_grid(states, self.config)
        candidates = candidate_actions(states, actions, self.objective, self.config, on_grid)
        if on_grid:  # what is surely too large is refused before any step
            unit = torch.ones(states.dim, dtype=torch.float64)
            size = Grid.over(states, 0 * unit, unit, self.config.grid_points or FEWEST_POINTS).size
            corners = 2**states.n_continuous
            check_memory(size, len(candidates), 1, states.dim, corners, self.objective, self.config)

    def _improve(self, view: ModelView, online: bool) -> Metrics:
        objective, limits, settled = self.objective, self._limits, False
        threshold = THRESHOLD if online else offline_threshold(view)
        pricing = Shaping(threshold, limits=limits)
        caution = self._caution(view, online)
        planner = Planner(view, objective, self.config, caution, self.rng, pricing)

        def solve() -> Plan:
            nonlocal settled
            if objective.static or planner.on_grid:
                return planner.solve(draft=not online)  # real steps already go where plans do
            plan, settled = self._fitted_passes(planner, online)
            return plan

        if limits is None:
            self._mixture = Mixture([solve()])
        else:
            passes = ROUND_PRICES if online and self._spent < 1 else FINAL_PRICES
            judge = partial(self._imagined, view, limits=limits)
            self._mixture = search(limits, solve, judge, passes)
        if not (self._solved.converged or settled) and (self._spent == 1 or not online):
            remedy = "DPConfig.iterations" + ("" if planner.on_grid else " and states")
            warnings.warn(
                f"Value iteration has not converged: its residual leaves room for an error of "
                f"{self._solved.error:.3g} in the values. Judge the policy by its real returns, "
                f"raise {remedy}, or lower gamma.",
                stacklevel=3,
            )
        start_value = float(self._value(view.starts()[:JUDGED_STARTS]).mean())
        metrics = {
            "train/bellman_residual": self.bellman_residual,
            "model/start_value": start_value,
        }
        if objective.horizon is None and not objective.static and online:
            returns = self._imagined(view, *self._policy.plans).returns.mean(1)
            metrics["model/imagined_return"] = float(returns @ self._policy.chances)
        return metrics

    def _caution(self, view: ModelView, online: bool) -> Callable[[Table], Table]:
        states, weight = view.observations, self.config.caution
        if view.counts is None or not uses_grid(states, self.config):
            detour = 1 if online else max(1, DETOUR_SHARE * self.objective.span)
            threshold = THRESHOLD if online else offline_threshold(view)
            return partial(Table.cautious, threshold=threshold, weight=weight * detour)
        threshold = ONLINE_THRESHOLD if online else THRESHOLD
        return lambda table: counted.cautious(table, states, self._steady_gamma, threshold, weight)

    def _fitted_passes(self, planner: Planner, online: bool) -> tuple[Plan, bool]:
        """Solve repeatedly, each time at states that the last policy reaches.

        A network's policy can get worse from one pass to the next. Where the mean return can
        judge that, the best policy is kept, the last round's included. The flag says that the
        policy has stopped improving, which is enough unless the config asks more of the values.
        """
        objective, view = self.objective, planner.view
        limited = self._limits is not None  # the return alone then says too little
        plans = [self._solved] if online and self._mixture else []
        latest = self._latest if online or limited else None
        passes = EXPLORING_PASSES if self._spent < EXPLORING_SHARE else ROUND_PASSES
        for _ in range(passes if online or (limited and latest) else PLAN_PASSES):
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
        scale, horizon = RewardScale.sample(view, self.rng), self.objective.horizon
        policies = [plan.from_the_start() for plan in plans]
        return imagined_episodes(view, policies, scale, self.seed, limits, COSTING_EFFORT, horizon)

    def settings(self) -> storage.State:
        return self.objective.described() | {"config": asdict(self.config)}

    @classmethod
    def _arguments(cls, saved: storage.State, replaced: storage.State) -> storage.State:
        return saved | {
            "risk": saved_risk(saved["risk"]),
            "config": DPConfig(**saved["config"]),
        }

    def _policy_state(self) -> storage.State:
        mixture = self._mixture or Mixture([], [])
        return {"plans": [plan.to_state() for plan in mixture.plans], "chances": mixture.chances}

    def _restore_policy(self, state: storage.State) -> None:
        plans = [Plan.from_state(plan, self._spaces[0]) for plan in state["plans"]]
        self._mixture = Mixture(plans, state["chances"]) if plans else None


def _bars(actions: Codec, candidates: Tensor, logit_mask: Tensor | None) -> Tensor | None:
    """From what is added to each category's score, the same for flat candidates (A, action_dim)."""
    if logit_mask is None:
        return None
    return logit_mask @ actions.features(candidates)[:, actions.n_continuous :].float().T

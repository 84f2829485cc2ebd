"""The agent that plans anew at every step."""

import warnings
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from lcdrl import storage
from lcdrl.agents.base import Metrics
from lcdrl.agents.control import Chooser
from lcdrl.agents.gradient.actor_critic import INTERVAL, ActorCritic
from lcdrl.agents.gradient.config import PolicyGradientConfig
from lcdrl.agents.gradient.horizon import usual_gamma
from lcdrl.agents.history import History
from lcdrl.agents.limits import CostLimit
from lcdrl.agents.loop import Agent
from lcdrl.agents.mpc.config import MPCConfig
from lcdrl.agents.mpc.planner import HORIZON, Planner
from lcdrl.agents.mpc.search import shifted
from lcdrl.agents.objective import Objective, as_risk, saved_risk, steps_taken
from lcdrl.agents.policy import Policy
from lcdrl.agents.uncertainty import (
    ONLINE_THRESHOLD,
    THRESHOLD,
    RewardScale,
    Shaping,
    offline_threshold,
)
from lcdrl.checks import as_tensor, given_or_default
from lcdrl.data.memory import Memory
from lcdrl.dynamics import TransitionKernel
from lcdrl.dynamics.model import CostFunction
from lcdrl.dynamics.view import ModelView, functions_of
from lcdrl.precision import in_float32
from lcdrl.risk import CVaR, Mean, RiskFunction, VaR, describe
from lcdrl.seeding import draw_seed


@in_float32
class MPC(Agent):
    """Model predictive control: at every step it tries plans in the model, and begins the best.

    `plan` trains nothing, so the agent acts at once, and follows a change of the model's
    `reward_fn`. `learn` also trains an actor and critics as `PolicyGradient` does. They guide the
    plans and value what follows them, until the rewards change or `plan` is called. The other
    arguments are those of `Agent`.

    Args:
        risk: A measure from `lcdrl.risk`, its name ("cvar:0.2") or your own function; the mean if
            None. It is applied to a plan's whole return.
        gamma: The discount. If None it is chosen as by `PolicyGradient`. A plan ends, so it may
            be 1. The critics that value what follows then take the usual one.
        horizon: Steps that count, from the start of an episode. Plans then reach to the last of
            them, and need no critics. The discount is 1 unless it is given.
        static: With a horizon, maximise the CVaR of the episode's whole return. The agent then
            needs the rewards so far, so it acts through `controller`, not `predict`.

    Examples:
        >>> from lcdrl import TransitionKernel, collect
        >>> model = TransitionKernel(seed=0).fit(collect("Pendulum-v1", 200, seed=0))
        >>> act = MPC(seed=0).plan(model).controller()
        >>> act([1.0, 0.0, 0.5], None).shape
        (1,)
    """

    _interval = INTERVAL

    def __init__(
        self,
        env: str | gym.Env | None = None,
        config: MPCConfig | None = None,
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
        self.config, self.risk = given_or_default(config, MPCConfig), as_risk(risk)
        self._objective = Objective.of(self.risk, gamma if horizon else None, horizon, static)
        self._gamma = self._objective.gamma if horizon else gamma
        if (static and not horizon) or (horizon and self.config.horizon not in (None, horizon)):
            raise ValueError(
                "To aim at a whole episode, MPC must plan to its end. Give a horizon and leave out "
                "the config's, or use PolicyGradient or RiskAverseDP."
            )
        self._training = PolicyGradientConfig(
            gamma=None if gamma == 1 else gamma, updates=self.config.updates or None
        )
        self._planner: Planner | None = None
        self._functions: list[Any] = []  # the model's, as the planner knows them
        self._threshold, self._guided, self._has_model = THRESHOLD, False, False
        limits = cost_limit, cost_fn, cost_risk
        super().__init__(env, model, seed, tensorboard_log, verbose, history, *limits)

    def _build(self, memory: Memory) -> None:
        self._actor_critic: ActorCritic | None = None  # until `learn` needs one
        self._planner, self._guided, self._has_model = None, False, False

    def _ready_actor_critic(self) -> ActorCritic:
        if self._actor_critic is None:
            neutral = Objective.of(None, None, None, static=False)
            self._actor_critic = ActorCritic(
                self._memory, self._training, neutral, self._limits, self.rng, self.seed
            )
        return self._actor_critic

    def _predict(
        self, states: Tensor, state: Any, episode_start: Any, deterministic: bool
    ) -> tuple[Tensor, Any]:
        """The state holds each row's last plan, from which the search goes on."""
        self._objective.check_predictable()
        if (planner := self._ready_planner()).horizon:
            return self._towards_horizon(states, state, episode_start, deterministic)
        plans = _warm_start(state, episode_start, (len(states), *planner.shape))
        chosen, plans = planner.decide(states, plans, self._seed(deterministic))
        return chosen, plans.numpy()

    def _towards_horizon(
        self, flat: Tensor, state: Any, episode_start: Any, deterministic: bool
    ) -> tuple[Tensor, tuple[np.ndarray, np.ndarray]]:
        """As `_predict`, whose state then holds the steps taken beside the plans."""
        planner, (last, taken) = self._ready_planner(), state or (None, None)
        plans = _warm_start(last, episode_start, (len(flat), *planner.shape))
        steps, actions = steps_taken(len(flat), taken, episode_start), self._spaces[1]
        chosen = torch.empty(len(flat), actions.dim, dtype=actions.dtype)
        for step in np.unique(steps):
            rows, left = torch.from_numpy(steps == step), planner.steps_left(step)
            decided = planner.decide(flat[rows], plans[rows, :left], self._seed(deterministic))
            chosen[rows], plans[rows, :left] = decided
        return chosen, (plans.numpy(), steps + 1)

    def _seed(self, deterministic: bool) -> int:
        return self.seed if deterministic else draw_seed(self.rng)

    def _chooser(self, deterministic: bool) -> Chooser:
        return self._carrying(self._ready_planner, deterministic)

    def _exploring(self) -> Chooser:
        """Bolder than `predict`, since these steps correct the model."""

        def bold() -> Planner:
            planner = self._ready_planner()
            return replace(
                planner,
                shaping=Shaping.of(self._scale, ONLINE_THRESHOLD, self._curious, self._limits),
            )

        return self._carrying(bold, deterministic=False)

    def _carrying(self, ready: Callable[[], Planner], deterministic: bool) -> Chooser:
        plans, step, budgets = None, 0, None

        def choose(flat: Tensor, reward: Any, logit_mask: Tensor | None) -> Tensor:
            nonlocal plans, step, budgets
            planner, seed = ready(), self._seed(deterministic)
            plans, step, budgets = (None, 0, None) if reward is None else (plans, step + 1, budgets)
            if budgets is not None:
                budgets = (budgets - as_tensor("reward", reward)) / planner.gamma
            shape = len(flat), planner.steps_left(step), planner.shape[1]
            start = _warm_start(plans, None, shape)
            chosen, plans = planner.decide(flat, start, seed, logit_mask, budgets)
            if self._objective.static and budgets is None and isinstance(self.risk, CVaR):
                budgets = VaR(self.risk.alpha)(planner.play(flat, plans[:, None], seed)[0])[:, 0]
            return chosen

        return choose

    def _module(self) -> Policy:
        raise ValueError(
            "MPC searches anew at every step, so it has no policy to export. Plan with "
            "PolicyGradient on agent.model, and export that."
        )

    def _ready_planner(self) -> Planner:
        if not self._has_model:
            raise RuntimeError(
                "This agent has no model to plan in. Call learn(steps) or plan(model). A file "
                "holds a TransitionKernel, but no other kind of model."
            )
        if self._planner is None:
            return self._prepare(self._threshold, self._guided)
        if self._functions != functions_of(self.model):
            return self._prepare(self._threshold, guided=False)  # the critics valued another task
        return self._planner

    def _prepare(self, threshold: float, guided: bool) -> Planner:
        """Set the planner up for the model as it stands."""
        view = ModelView(self.model)
        self._functions = functions_of(self.model)
        if guided:
            view = ModelView(view.noise_only() if self.risk == Mean() else self.model)
        self._scale = RewardScale.sample(view, np.random.default_rng(self.seed))
        if self._limits:
            self._limits.follow(view, self._scale.size, self.seed)
        gamma = usual_gamma(view) if self._gamma is None else self._gamma
        guide = self._ready_actor_critic().trainer if guided else None
        shaping = Shaping.of(self._scale, threshold, False, self._limits)
        horizon = self._objective.horizon
        if self.risk != Mean() and not horizon and view.time_limit <= HORIZON:
            warnings.warn(
                "MPC measures the risk of each plan, which can do badly by so short an episode's "
                f"total. For the CVaR of that, pass static=True and horizon={view.time_limit}.",
                stacklevel=2,
            )
        self._planner = Planner(view, self.config, self.risk, gamma, shaping, guide, horizon)
        self._threshold, self._guided, self._has_model = threshold, guided, True
        return self._planner

    def _keep_up(self, view: ModelView, steps: int) -> None:
        guided = self.config.updates != 0 and not self._objective.horizon
        if guided:
            self._ready_actor_critic().keep_up(view, steps, len(self._experience), self._curious)
        self._prepare(offline_threshold(view), guided)

    def _improve(self, view: ModelView, online: bool) -> Metrics:
        if not online:
            self.model = view.model
            self._prepare(offline_threshold(view), guided=False)
        metrics: Metrics = {}
        if self._guided:
            (actor_critic := self._ready_actor_critic()).select(view, online)
            metrics |= actor_critic.metrics
        if self._limits:
            self._limits.expected = self._ready_planner().expected_costs(self.seed)
        return metrics

    def settings(self) -> storage.State:
        named = {"risk": describe(self.risk), "gamma": self._gamma}
        named |= self._objective.described() if self._objective.horizon else {}
        return named | {"config": asdict(self.config)}

    @classmethod
    def _arguments(cls, saved: storage.State, replaced: storage.State) -> storage.State:
        return saved | {"risk": saved_risk(saved["risk"]), "config": MPCConfig(**saved["config"])}

    def _policy_state(self) -> storage.State:
        stored = self._has_model and isinstance(self.model, TransitionKernel)
        guided = self._guided and (self._planner is None or bool(self._ready_planner().guide))
        actor_critic = self._actor_critic and self._actor_critic.to_state()
        return {
            "actor_critic": actor_critic,
            "threshold": self._threshold,
            "guided": guided,
            "model": stored,
        }

    def _restore_policy(self, state: storage.State) -> None:
        if state["actor_critic"] is not None:
            self._ready_actor_critic().restore(state["actor_critic"])
        self._threshold, self._guided, self._has_model = (
            state["threshold"],
            state["guided"],
            state["model"],
        )


def _warm_start(state: Any, episode_start: Any, shape: tuple[int, int, int]) -> Tensor:
    """The plans to search from: the last ones a step later, and zeros where an episode begins."""
    if state is None:
        return torch.zeros(shape)
    last = as_tensor("state", state).float()
    if last.ndim != 3 or (len(last), last.shape[2]) != (shape[0], shape[2]):
        raise ValueError(
            f"state must have shape {shape}, got {tuple(last.shape)}. Pass what predict returned "
            "for the same batch, or None."
        )
    plans = shifted(last, shape[1])
    if episode_start is None:
        return plans
    return plans.masked_fill(torch.as_tensor(episode_start).bool().view(-1, 1, 1), 0)

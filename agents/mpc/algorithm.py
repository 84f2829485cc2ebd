"""Planning at every step, with or without networks to guide it."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lcdrl.agents.algorithm import Algorithm, Metrics, Setup, Stage
from lcdrl.agents.gradient.algorithm import ActorCritic
from lcdrl.agents.gradient.horizon import usual_gamma
from lcdrl.agents.mpc.search import resized
from lcdrl.agents.mpc.shooting import HORIZON, Shooting
from lcdrl.agents.objective import Objective
from lcdrl.agents.uncertainty import (
    ONLINE_THRESHOLD,
    THRESHOLD,
    ClampedView,
    RewardScale,
    Shaping,
    offline_threshold,
)
from lcdrl.config import MPCConfig, PolicyGradientConfig
from lcdrl.data.history import History
from lcdrl.dynamics import TransitionKernel
from lcdrl.dynamics.view import ModelView, functions_of
from lcdrl.envs.policy import Policy
from lcdrl.risk import Mean, VaR
from lcdrl.seeding import draw_seed
from lcdrl.storage import State


class RecedingHorizon(Algorithm):
    """Keeps a search ready for the model as it stands. Online it trains a guide for that too."""

    interval = ActorCritic.interval
    config: MPCConfig

    def __init__(self, config: MPCConfig, setup: Setup) -> None:
        super().__init__(config, setup)
        horizon = setup.objective.horizon
        if config.horizon not in (None, horizon) if horizon else setup.objective.static:
            raise ValueError(
                "To aim at a whole episode, MPC must plan to its end. Give a horizon and leave out "
                "the config's, or use PolicyGradient or RiskAverseDP."
            )

    def start(self, history: History) -> None:
        super().start(history)
        self._actor_critic: ActorCritic | None = None  # until `learn` needs one
        self._model: Any = None
        self._shooting: Shooting | None = None
        self._functions: list[Any] = []  # the model's, as the search knows them
        self._threshold = THRESHOLD
        self._guided = False

    def improve(self, view: ModelView, stage: Stage) -> Metrics:
        guided = stage.online and self.config.updates != 0 and not self.setup.objective.horizon
        metrics = self._guide().improve(view, stage) if guided else {}
        self._model = view.model
        self._threshold = offline_threshold(view)
        shooting = self._prepare(guided)
        if self.setup.limits and stage.ends_round:
            self.setup.limits.expected = shooting.expected_costs(self.setup.seed)
        return metrics

    def _guide(self) -> ActorCritic:
        if self._actor_critic is None:
            gamma = self.setup.objective.gamma
            config = PolicyGradientConfig(
                gamma=None if gamma == 1 else gamma,
                updates=self.config.updates or None,
                learning_rate=self.config.learning_rate,
            )
            neutral = replace(self.setup, objective=Objective(risk=Mean()))
            self._actor_critic = ActorCritic(config, neutral)
            self._actor_critic.start(self.history)
        return self._actor_critic

    def shooting(self, curious: bool | None = None) -> Shooting:
        """The search. Unless `curious` is None it is bolder, for steps that correct the model."""
        if self._model is None:
            raise RuntimeError(
                "This agent has no model to plan in. Call learn(steps) or plan(model). A file "
                "holds a TransitionKernel, but no other kind of model."
            )
        shooting = self._shooting or self._prepare(self._guided)
        if self._functions != functions_of(self._model):
            shooting = self._prepare(guided=False)  # the critics valued another task
        if curious is None:
            return shooting
        shaping = Shaping.of(self._scale, ONLINE_THRESHOLD, curious, self.setup.limits)
        return replace(shooting, shaping=shaping)

    def _prepare(self, guided: bool) -> Shooting:
        setup = self.setup
        objective = setup.objective
        view = (ClampedView if guided else ModelView)(self._model)
        self._functions = functions_of(self._model)
        self._guided = guided
        self._scale = RewardScale.sample(view, np.random.default_rng(setup.seed))
        if setup.limits:
            setup.limits.follow(view, self._scale.size, setup.seed)
        if objective.gamma is None and not objective.horizon:
            objective = replace(objective, gamma=usual_gamma(view))
        if objective.nested and not objective.horizon and view.time_limit <= HORIZON:
            warnings.warn(
                "MPC measures the risk of each plan, which can do badly by so short an episode's "
                f"total. For the CVaR of that, pass static=True and horizon={view.time_limit}.",
                stacklevel=2,
            )
        shaping = Shaping.of(self._scale, self._threshold, False, setup.limits)
        guide = self._guide().networks if guided else None
        self._shooting = Shooting(view, self.config, objective, shaping, guide)
        return self._shooting

    def policy(self, deterministic: bool = True) -> Policy:
        return Replanning(self, deterministic)

    def explorer(self, view: ModelView, stage: Stage) -> Policy:
        return Replanning(self, deterministic=False, curious=self.curious(stage))

    def exportable(self) -> Policy:
        raise ValueError(
            "MPC searches anew at every step, so it has no policy to export. Plan with "
            "PolicyGradient on agent.model, and export that."
        )

    def state_dict(self) -> State:
        return {
            "actor_critic": self._actor_critic and self._actor_critic.state_dict(),
            "threshold": self._threshold,
            "guided": self._guided and (self._shooting is None or bool(self.shooting().guide)),
            "model": isinstance(self._model, TransitionKernel),
        }

    def load_state_dict(self, state: State, model: Any) -> None:
        if state["actor_critic"] is not None:
            self._guide().load_state_dict(state["actor_critic"], model)
        self._threshold = state["threshold"]
        self._guided = state["guided"]
        self._model = model if state["model"] else None


class Replanning(Policy):
    """Searches at every step. It carries the steps taken, any budget, and then its last plan."""

    def __init__(
        self, algorithm: RecedingHorizon, deterministic: bool, curious: bool | None = None
    ) -> None:
        super().__init__()
        self._algorithm = algorithm
        self._deterministic = deterministic
        self._curious = curious
        self._objective = algorithm.setup.objective
        self._longest = self._objective.horizon or algorithm.config.horizon or HORIZON

    def begin(self, states: Tensor) -> Tensor:
        size = 2 + self._longest * self._algorithm.history.actions.n_features
        return states.new_zeros(len(states), size, dtype=torch.float32)

    def act(self, states: Tensor, carry: Tensor, mask: Tensor | None = None) -> tuple[Tensor, Any]:
        objective = self._objective
        setup = self._algorithm.setup
        shooting = self._algorithm.shooting(self._curious)
        seed = setup.seed if self._deterministic else draw_seed(setup.rng)
        codec = shooting.view.actions
        actions = states.new_empty(len(states), codec.dim, dtype=codec.dtype)
        carry = carry.clone()
        taken = carry[:, 0].long()
        for step in taken.unique().tolist():
            rows = taken == step
            last = carry[rows, 2:].unflatten(1, (self._longest, -1))
            plans = resized(last[:, min(1, self._longest - 1) :], shooting.steps_left(step))
            budgets = carry[rows, 1] if objective.static and step else None
            own_mask = None if mask is None else mask.expand(len(states), -1)[rows]
            actions[rows], plans = shooting.decide(states[rows], plans, seed, own_mask, budgets)
            if objective.static and not step:
                returns = shooting.play(states[rows], plans[:, None], seed)[0]
                carry[rows, 1] = VaR(objective.alpha)(returns)[:, 0].float()
            carry[rows, 2:] = resized(plans, self._longest).flatten(1)
        carry[:, 0] += objective.horizon is not None
        return actions, carry

    def paid(self, carry: Tensor, rewards: Tensor) -> Tensor:
        if not self._objective.static:
            return carry
        return carry.select_scatter(self._objective.spend(carry[:, 1], rewards), 1, 1)

"""The agent that plans anew at every step."""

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
from lcdrl.agents.loop import Agent
from lcdrl.agents.mpc.config import MPCConfig
from lcdrl.agents.mpc.planner import Planner
from lcdrl.agents.mpc.search import shifted
from lcdrl.agents.objective import Objective, as_risk, saved_risk
from lcdrl.agents.policy import Policy
from lcdrl.agents.uncertainty import THRESHOLD, ClampedView, RewardScale, Shaping, offline_threshold
from lcdrl.checks import as_tensor, given_or_default
from lcdrl.data.spaces import Codec
from lcdrl.dynamics import TransitionKernel
from lcdrl.dynamics.view import ModelView, functions_of
from lcdrl.precision import in_float32
from lcdrl.risk import Mean, RiskFunction, describe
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
        model: TransitionKernel | None = None,
        seed: int | None = None,
        tensorboard_log: storage.PathLike | None = None,
        verbose: int = 0,
    ) -> None:
        self.config, self.risk = given_or_default(config, MPCConfig), as_risk(risk)
        self._gamma = gamma
        self._training = PolicyGradientConfig(
            gamma=None if gamma == 1 else gamma, updates=self.config.updates or None
        )
        self._planner: Planner | None = None
        self._functions: list[Any] = []  # the model's, as the planner knows them
        self._threshold, self._guided, self._has_model = THRESHOLD, False, False
        super().__init__(env, model, seed, tensorboard_log, verbose)

    def _build(self, states: Codec, actions: Codec) -> None:
        self._actor_critic: ActorCritic | None = None  # until `learn` needs one

    def _ready_actor_critic(self) -> ActorCritic:
        if self._actor_critic is None:
            neutral = Objective.of(None, None, None, static=False)
            self._actor_critic = ActorCritic(
                *self._spaces, self._training, neutral, self.rng, self.seed
            )
        return self._actor_critic

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Any, Any]:
        """As in SB3. `state` holds each row's last plan: pass it back, to search on from there."""
        planner, (states, actions) = self._ready_planner(), self._spaces
        flat = states.flatten(observation)
        plans = _warm_start(state, episode_start, (len(flat), *planner.shape))
        chosen, plans = planner.decide(flat, plans, self._seed(deterministic))
        return actions.unflatten(chosen, states.is_single(observation)), plans.numpy()

    def _seed(self, deterministic: bool) -> int:
        return self.seed if deterministic else draw_seed(self.rng)

    def _chooser(self, deterministic: bool) -> Chooser:
        return self._carrying(self._ready_planner, deterministic)

    def _exploring(self) -> Chooser:
        """Bolder than `predict`, since these steps correct the model."""

        def bold() -> Planner:
            planner = self._ready_planner()
            threshold = self._online_threshold(planner.view)
            return replace(planner, shaping=Shaping.of(self._scale, threshold, self._curious))

        return self._carrying(bold, deterministic=False)

    def _carrying(self, ready: Callable[[], Planner], deterministic: bool) -> Chooser:
        plans = None

        def choose(flat: Tensor, reward: Any, logit_mask: Tensor | None) -> Tensor:
            nonlocal plans
            planner = ready()
            start = _warm_start(
                None if reward is None else plans, None, (len(flat), *planner.shape)
            )
            chosen, plans = planner.decide(flat, start, self._seed(deterministic), logit_mask)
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
            view = ClampedView(view.noise_only() if self.risk == Mean() else self.model)
        self._scale = RewardScale.sample(view, np.random.default_rng(self.seed))
        gamma = usual_gamma(view) if self._gamma is None else self._gamma
        guide = self._ready_actor_critic().trainer if guided else None
        shaping = Shaping.of(self._scale, threshold, curious=False)
        self._planner = Planner(view, self.config, self.risk, gamma, shaping, guide)
        self._threshold, self._guided, self._has_model = threshold, guided, True
        return self._planner

    def _keep_up(self, view: ModelView, steps: int) -> None:
        threshold, guided = self._online_threshold(view), self.config.updates != 0
        if guided:
            clamped = ClampedView(self.model)
            self._ready_actor_critic().keep_up(
                clamped, steps, len(self._experience), threshold, self._curious
            )
        self._prepare(min(threshold, offline_threshold(view)), guided)

    def _improve(self, view: ModelView, online: bool) -> Metrics:
        if not online:
            self.model = view.model
            self._prepare(offline_threshold(view), guided=False)
        if not self._guided:
            return {}
        (actor_critic := self._ready_actor_critic()).select(ClampedView(self.model))
        return dict(actor_critic.metrics)

    def settings(self) -> storage.State:
        named = {"risk": describe(self.risk), "gamma": self._gamma}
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

"""An actor-critic that improves its policy by gradients through the model."""

import copy
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import gymnasium as gym
import torch
from torch import Tensor

from lcdrl import storage
from lcdrl.agents.base import Metrics
from lcdrl.agents.control import Chooser
from lcdrl.agents.gradient.actor_critic import INTERVAL, ActorCritic
from lcdrl.agents.gradient.config import PolicyGradientConfig
from lcdrl.agents.history import History
from lcdrl.agents.limits import CostLimit
from lcdrl.agents.loop import Agent
from lcdrl.agents.objective import Objective, saved_risk, steps_taken
from lcdrl.agents.policy import Policy
from lcdrl.checks import as_tensor, given_or_default
from lcdrl.data.memory import Memory
from lcdrl.dynamics import TransitionKernel
from lcdrl.dynamics.model import CostFunction
from lcdrl.dynamics.view import ModelView
from lcdrl.precision import in_float32
from lcdrl.risk import CVaR, RiskFunction, describe
from lcdrl.seeding import torch_generator


@in_float32
class PolicyGradient(Agent):
    """Ascends the returns of short rollouts through the model, with critics for what follows.

    It learns as it acts: the model and the policy are updated every ten real steps. Actions may be
    continuous, discrete or both. The other arguments are those of `Agent`.

    Args:
        risk: A measure from `lcdrl.risk`, its name ("cvar:0.2") or your own function; the mean
            if None. It is applied at every step (nested), unless `static`.
        gamma: The discount, in place of the config's. If both are None it is 1 with a horizon,
            0.99 with `static`, and otherwise as the config says.
        horizon: Steps that count, from the start of an episode; all if None. The config's
            `horizon` is another thing: the length of a rollout.
        static: Maximise the CVaR of the whole return. The policy then depends on the rewards so
            far, so it acts through `controller`, not `predict`.

    Examples:
        >>> agent = PolicyGradient("Pendulum-v1", seed=0).learn(200)
        >>> action, _ = agent.predict([1.0, 0.0, 0.5], deterministic=True)
        >>> action.shape
        (1,)
    """

    _interval = INTERVAL

    def __init__(
        self,
        env: str | gym.Env | None = None,
        config: PolicyGradientConfig | None = None,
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
        self.config = given_or_default(config, PolicyGradientConfig)
        discount = self.config.gamma if gamma is None else gamma
        self._objective = Objective.of(risk, discount, horizon, static)
        if horizon is None and not static:
            self.config = replace(self.config, gamma=discount)
        limits = cost_limit, cost_fn, cost_risk
        super().__init__(env, model, seed, tensorboard_log, verbose, history, *limits)

    def _build(self, memory: Memory) -> None:
        self._actor_critic = ActorCritic(
            memory, self.config, self._objective, self._limits, self.rng, self.seed
        )
        self._noise = torch_generator(self.rng)

    @property
    def risk(self) -> RiskFunction:
        """The measure that the agent maximises."""
        return self._objective.risk

    @torch.no_grad()
    def value(self, observations: Any) -> Tensor:
        """The critics' estimate of the return's risk from each observation, at step 0: (batch,).

        It is rougher than `RiskAverseDP.value`, and includes a bonus for the policy's entropy.
        """
        flat = self._states(observations)
        trainer, risk = self._actor_critic.trainer, self.risk
        budgets = trainer.augmentation.budgets if self._objective.static else torch.zeros(1)
        every = self._augmented(flat[:, None].expand(-1, len(budgets), -1), 0, budgets)
        values = trainer.reward_size * trainer.value(every)
        if self._objective.static and isinstance(risk, CVaR):
            values = budgets - (budgets.relu() / risk.alpha - values).relu()
        return values.amax(1)

    def _predict(
        self, states: Tensor, state: Any, episode_start: Any, deterministic: bool
    ) -> tuple[Tensor, Any]:
        self._objective.check_predictable()
        if self._objective.horizon is None:
            return self._act(states, None, deterministic), None
        steps = steps_taken(len(states), state, episode_start)
        return self._act(self._augmented(states, steps, 0.0), None, deterministic), steps + 1

    def _chooser(self, deterministic: bool) -> Chooser:
        return self._following(partial(self._act, deterministic=deterministic))

    def _exploring(self) -> Chooser:
        """The actor as it trains, so that real steps correct the model where training goes."""
        actor, noise = self._actor_critic.trainer.actor, self._noise
        return self._following(lambda flat, logit_mask: actor(flat, noise, logit_mask).actions)

    def _following(self, policy: Callable[[Tensor, Tensor | None], Tensor]) -> Chooser:
        augmentation = self._actor_critic.augmentation
        step, budget = 0, augmentation.best.clone()

        def choose(flat: Tensor, reward: Any, logit_mask: Tensor | None) -> Tensor:
            nonlocal step, budget
            if reward is None:
                step, budget = 0, augmentation.best.clone()
            elif augmentation.columns:
                step, budget = step + 1, augmentation.spend(budget, as_tensor("reward", reward))
            return policy(self._augmented(flat, step, budget), logit_mask)

        return choose

    def _module(self) -> Policy:
        self._objective.check_exportable()
        states, actor = self._spaces[0], copy.deepcopy(self._actor_critic.kept)
        return Policy(states, actor.mode, actor)

    def _augmented(self, flat: Tensor, steps: Any, budgets: Any) -> Tensor:
        """Flat observations (..., obs_dim) as the networks take them."""
        if not (augmentation := self._actor_critic.augmentation).columns:
            return flat
        columns = augmentation.of(torch.as_tensor(steps), torch.as_tensor(budgets))
        return torch.cat([flat, columns.expand(*flat.shape[:-1], -1)], -1)

    def _act(self, observations: Tensor, logit_mask: Tensor | None, deterministic: bool) -> Tensor:
        if deterministic:
            return self._actor_critic.kept.mode(observations, logit_mask)
        return self._actor_critic.kept(observations, self._noise, logit_mask=logit_mask).actions

    def _keep_up(self, view: ModelView, steps: int) -> None:
        self._actor_critic.keep_up(view, steps, len(self._experience), self._curious)

    def _improve(self, view: ModelView, online: bool) -> Metrics:
        if not online:
            self._actor_critic.plan(view)
        self._actor_critic.select(view, online)
        return dict(self._actor_critic.metrics)

    def settings(self) -> storage.State:
        objective = self._objective
        if objective.horizon is None and not objective.static:
            risk = {"objective": {"risk": describe(objective.risk)}} if objective.nested else {}
            return asdict(self.config) | risk
        return asdict(self.config) | {"objective": objective.described()}

    @classmethod
    def _arguments(cls, saved: storage.State, replaced: storage.State) -> dict[str, Any]:
        config = {name: value for name, value in saved.items() if name != "objective"}
        objective = saved.get("objective", {"risk": "mean"})
        named = {"risk": saved_risk(objective["risk"]), "config": PolicyGradientConfig(**config)}
        return objective | named

    def _policy_state(self) -> storage.State:
        return self._actor_critic.to_state() | {"noise": self._noise.get_state()}

    def _restore_policy(self, state: storage.State) -> None:
        self._actor_critic.restore(state)
        self._noise.set_state(state["noise"])

"""Any Stable-Baselines3 algorithm, trained inside the learned model."""

import copy
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import asdict, dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any, Self

import gymnasium as gym
import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from torch import Tensor

from lcdrl import storage
from lcdrl.agents.base import Metrics
from lcdrl.agents.control import Chooser
from lcdrl.agents.history import History
from lcdrl.agents.limits import CostLimit
from lcdrl.agents.loop import PLAN_ROUNDS, Agent
from lcdrl.agents.policy import Policy
from lcdrl.agents.rollout import Imagined, imagined_episodes
from lcdrl.agents.sb3 import algorithms
from lcdrl.agents.sb3.callbacks import Progress, Scalars, Watched, as_list, evaluating_in_sb3_spaces
from lcdrl.agents.sb3.mode import Mode
from lcdrl.agents.sb3.replay import MixedDictReplayBuffer, MixedReplayBuffer, explore
from lcdrl.agents.sb3.schedule import one_round, scheduled
from lcdrl.agents.selection import Selection
from lcdrl.agents.uncertainty import (
    BONUS,
    ONLINE_THRESHOLD,
    THRESHOLD,
    RewardScale,
    ShapedModel,
    Shaping,
)
from lcdrl.checks import Settings, given_or_default
from lcdrl.data.memory import Memory
from lcdrl.dynamics import Model, TransitionKernel
from lcdrl.dynamics.model import CostFunction
from lcdrl.dynamics.view import ModelView
from lcdrl.envs.sb3 import LearnedVecEnv, SB3Codec
from lcdrl.precision import in_float32
from lcdrl.progress import track
from lcdrl.risk import RiskFunction
from lcdrl.seeding import borrowed_global_state, draw_seed

CHECKS_PER_ROUND = 4
MULTIPLIER_STEPS = 3.0  # that each check is worth, since there are few
OFF_POLICY_STEPS, ON_POLICY_STEPS = 16_000, 32_000
CONTINUOUS_HORIZON, DISCRETE_HORIZON, ON_POLICY_HORIZON = 50, 100, 200
REPLAYED_REAL_STEPS = 100_000
Weights = dict[str, Tensor]


@dataclass(frozen=True, kw_only=True)
class DynaConfig(Settings):
    """Settings for `Dyna`. Where None, they depend on the kind of algorithm.

    Attributes:
        model_steps: Model steps after each round of real ones; `plan` takes five times as many.
            16,000 off-policy and 32,000 on-policy.
        horizon: Length of the rollouts, which begin at real states. Off-policy, 50 for
            continuous actions and 100 for discrete ones; on-policy, 200.
        n_envs: Rollouts that step together.
        real_share: Share of each off-policy batch that is real.

    Examples:
        >>> Dyna("sac", config=DynaConfig(model_steps=5000)).config.model_steps
        5000
    """

    model_steps: int | None = None
    horizon: int | None = None
    n_envs: int = 32
    real_share: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        self._positive("model_steps", "horizon", "n_envs")
        self._within(0, 1, "real_share")


@in_float32
class Dyna(Agent):
    """Trains an SB3 agent on rollouts of the model, between rounds of real steps.

    Off-policy agents replay the real steps too. The SB3 agent's own clock, which its callbacks
    read, counts model steps. Its schedules span one call of `learn` or `plan`. Unless it is paid
    for novelty, a round ends on the weights that did best in the model.

    Args:
        algorithm: An SB3 class such as `SAC`, or its name.
        policy: As in SB3; "MlpPolicy" or "MultiInputPolicy", by the spaces, if None.
        callback: SB3 callbacks. One that returns False ends `learn`.
        hyperparameters: Passed to the algorithm, over the defaults in `algorithms.defaults`.

    Examples:
        >>> from stable_baselines3 import SAC
        >>> agent = Dyna(SAC, "Pendulum-v1", seed=0).learn(200)
        >>> agent.real_steps, type(agent.sb3).__name__
        (200, 'SAC')
    """

    def __init__(
        self,
        algorithm: str | type[BaseAlgorithm],
        env: str | gym.Env | None = None,
        config: DynaConfig | None = None,
        *,
        policy: Any = None,
        callback: Any = None,
        model: TransitionKernel | None = None,
        seed: int | None = None,
        tensorboard_log: storage.PathLike | None = None,
        verbose: int = 0,
        history: History = 0,
        cost_limit: CostLimit = None,
        cost_fn: CostFunction = None,
        cost_risk: RiskFunction | str | None = None,
        **hyperparameters: Any,
    ) -> None:
        self.config = given_or_default(config, DynaConfig)
        self.algorithm = algorithms.resolve(algorithm)
        self.hyperparameters, self.callback = hyperparameters, callback
        self._policy, self._halted = policy, False
        self._trained: Weights | None = None  # the weights that a round left off at
        self._scheduled = 0.0  # the share of this call's schedules that has passed
        self._off_policy = issubclass(self.algorithm, OffPolicyAlgorithm)
        if self._off_policy:
            algorithms.refuse_unmixable(hyperparameters)
        limits = cost_limit, cost_fn, cost_risk
        super().__init__(env, model, seed, tensorboard_log, verbose, history, *limits)

    @property
    def sb3(self) -> BaseAlgorithm:
        """The SB3 agent. Its own `save` writes a file that loads without lcdrl, by unpickling."""
        _ = self._spaces
        return self._sb3

    def learn(self, steps: int | None = None, callback: Any = None, **options: Any) -> Self:
        """As `Agent.learn`, but a `callback` sees model steps. It replaces the constructor's."""
        self.callback = self.callback if callback is None else callback
        self._halted, self._trained, self._scheduled = False, None, 0.0
        if options.get("reset_num_timesteps") and self._bound:
            self._sb3.num_timesteps = 0
        return super().learn(steps, **options)

    def plan(self, model: Model, callback: Any = None) -> Self:
        """As `Agent.plan`. A `callback` replaces the constructor's."""
        self.callback = self.callback if callback is None else callback
        self._trained = None
        return super().plan(model)

    def _build(self, memory: Memory) -> None:
        states, actions = memory.states, memory.actions
        self._to_sb3 = SB3Codec(states), SB3Codec(actions)
        shell: Any = SimpleNamespace(
            observation_space=states.space, action_space=actions.space, atoms=None
        )
        env = LearnedVecEnv(shell, self.config.n_envs)  # gives SB3 the spaces, and is never stepped
        nested = isinstance(env.observation_space, gym.spaces.Dict)
        settings = algorithms.defaults(self.algorithm, env.action_space, env.num_envs)
        settings |= {"device": "cpu"} | copy.deepcopy(self.hyperparameters)
        policy = self._policy or ("MultiInputPolicy" if nested else "MlpPolicy")
        try:
            with borrowed_global_state(draw_seed(self.rng)):
                self._sb3 = scheduled(self.algorithm)(policy, env, **settings)
        except AssertionError as error:  # how SB3 refuses spaces and settings
            raise ValueError(
                f"{self.algorithm.__name__} cannot be used here: {error}. Use SAC for Box actions, "
                "DQN for Discrete ones, or PPO for any."
            ) from None
        algorithms.centre_actions(self._sb3)
        if isinstance(self._sb3, OffPolicyAlgorithm):
            # Setting the buffer, and not its class, keeps lcdrl out of the file that SB3 saves.
            self._sb3.replay_buffer = (MixedDictReplayBuffer if nested else MixedReplayBuffer)(
                self._sb3.buffer_size,
                env.observation_space,
                env.action_space,
                self._sb3.device,
                env.num_envs,
                extra_share=self.config.real_share,
                extra_size=REPLAYED_REAL_STEPS,
            )
        self._scalars: Metrics = {}
        self._trained = None
        self._sb3.set_logger(Logger(None, [Scalars(self._scalars.update)]))

    def _chooser(self, deterministic: bool) -> Chooser:
        def choose(flat: Tensor, _: Any, logit_mask: Tensor | None) -> Tensor:
            chosen = self._act(flat, deterministic)
            if deterministic and logit_mask is not None:
                chosen = Mode(self._sb3.policy, *self._spaces)(flat, logit_mask)
            return self._spaces[1].allowed(chosen, logit_mask, self.rng)

        return choose

    def _module(self) -> Policy:
        agent = self.sb3
        spaces = agent.observation_space, agent.action_space
        noise = {"use_sde": True} if agent.use_sde else {}
        with borrowed_global_state(0):  # built anew, since its distributions may hold graphs
            policy = agent.policy_class(*spaces, agent.lr_schedule, **agent.policy_kwargs | noise)
        policy.load_state_dict(agent.policy.state_dict())
        mode = Mode(policy, *self._spaces)
        return Policy(self._spaces[0], mode.forward, mode)

    def _act(self, observations: Tensor, deterministic: bool) -> Tensor:
        states, actions = self._to_sb3
        if deterministic:
            return actions.from_sb3(
                self._sb3.policy.predict(states.to_sb3(observations), deterministic=True)[0]
            )
        with borrowed_global_state(draw_seed(self.rng)):
            chosen = actions.from_sb3(self._sb3.policy.predict(states.to_sb3(observations))[0])
        return explore(self._sb3, chosen, self._spaces[1], self.rng)

    def _improve(self, view: ModelView, online: bool) -> Metrics:
        config, agent = self.config, self._sb3
        steps = config.model_steps or (OFF_POLICY_STEPS if self._off_policy else ON_POLICY_STEPS)
        scale = RewardScale.sample(view, self.rng)
        env, curious = self._rollouts(view, scale, online)
        agent.set_env(env)
        if isinstance(buffer := getattr(agent, "replay_buffer", None), MixedReplayBuffer):
            buffer.extra.reset()
            data = self.data and view.relabelled(self.data)
            if data is not None and data.rewards is not None:
                data = data._in_order_of(view.observations.space, view.actions.space)
                buffer.extend(self._limits.charged(data, view) if self._limits else data)
        total = steps * (1 if online else PLAN_ROUNDS)
        last_round = online and self._spent == 1

        def judge() -> Imagined:
            policy, limits = partial(self._act, deterministic=True), self._limits
            judged = imagined_episodes(view, [policy], scale, self.seed, limits)
            if limits is not None:
                limits.multipliers.adapt(judged.costs[0], online, MULTIPLIER_STEPS if online else 1)
            return judged

        # In the last round only the policy that it began with has been tried for real.
        selection: Selection[Weights] = Selection(ties_to_first=last_round)
        keeper = _BestInModel(self, judge, selection, max(1, steps // CHECKS_PER_ROUND))
        bar = Progress(track(range(total // config.n_envs), "Planning"))
        shares = (self._scheduled, self._spent) if online else (0.0, 1.0)
        users, self._scheduled = as_list(self.callback), self._spent
        with (
            borrowed_global_state(seed := draw_seed(self.rng)),
            one_round(agent, total, *shares),
            evaluating_in_sb3_spaces(users, self._memory),
            self._collector.paused() if users and self._collector else nullcontext(),
        ):
            agent.action_space.seed(seed)
            # The model trusts only what keeps to the data, so it would undo a curious round.
            callbacks = Watched([bar, *([] if curious else [keeper]), *users])
            agent.learn(total, callbacks, log_interval=None, reset_num_timesteps=False)  # type: ignore[arg-type]
        self._halted = callbacks.stopped
        agent.logger.dump()
        if self._limits is not None:
            self._limits.expected = selection.costs
            self._limits.promise(selection.costs)
        return self._scalars | {
            "model/imagined_return": float(judge().returns.mean()) if curious else selection.score,
            "model/steps": agent.num_timesteps,
        }

    def _rollouts(
        self, view: ModelView, scale: RewardScale, online: bool
    ) -> tuple[LearnedVecEnv, bool]:
        """The environment in which SB3 trains for one round, and whether it pays for novelty."""
        horizon = CONTINUOUS_HORIZON if view.actions.n_continuous else DISCRETE_HORIZON
        horizon = horizon if self._off_policy else ON_POLICY_HORIZON
        # Where steps cost nothing, ending the episode where the data ends is just what `Shaping`
        # asks. Where they cost it would be a way out, so the episode is cut off there instead.
        ends = scale.cost == 0 and not self._limits
        # A cut teaches nothing of what lies beyond, so while real steps can, rollouts go further.
        bold, model = online and not ends, view.model
        threshold = ONLINE_THRESHOLD if bold else THRESHOLD
        if curious := bold and self._curious:
            model = ShapedModel(view, Shaping(np.inf, bonus=BONUS * scale.size))
        if self._limits:
            model = ShapedModel(view, Shaping.of(scale, threshold, False, self._limits))
        env = _WholeStates(
            model,
            self.config.n_envs,
            max_episode_steps=min(self.config.horizon or horizon, view.time_limit),
            max_novelty=threshold,
            start_anywhere=True,
            novelty_terminates=ends,
            seed=draw_seed(self.rng),
        )
        return env, curious

    def _stopped(self) -> bool:
        return self._halted

    def settings(self) -> storage.State:
        stored, unsaved = {}, []
        for name, value in {
            "algorithm": self.algorithm,
            "policy": self._policy,
            **self.hyperparameters,
        }.items():
            try:
                stored[name] = algorithms.encode(value)
            except TypeError:
                unsaved.append(name)
        return {"config": asdict(self.config), "stored": stored, "unsaved": unsaved}

    @classmethod
    def _arguments(cls, saved: storage.State, replaced: storage.State) -> storage.State:
        if missing := set(saved["unsaved"]) - replaced.keys():
            message = f"{sorted(missing)} held your own code, which is not saved. Pass it to load."
            if missing & {"algorithm", "policy", "policy_kwargs"}:
                raise ValueError(message)
            warnings.warn(message, stacklevel=2)
        return algorithms.decode(saved["stored"]) | {"config": DynaConfig(**saved["config"])}

    def _policy_state(self) -> storage.State:
        temperature = getattr(self._sb3, "log_ent_coef", None)
        return {
            "policy": self._sb3.policy.state_dict(),
            "log_ent_coef": temperature,
            "model_steps": self._sb3.num_timesteps,
        }

    def _restore_policy(self, state: storage.State) -> None:
        self._sb3.policy.load_state_dict(state["policy"])
        self._sb3.num_timesteps = state["model_steps"]
        temperature = getattr(self._sb3, "log_ent_coef", None)
        if temperature is not None and state["log_ent_coef"] is not None:
            temperature.data.copy_(state["log_ent_coef"])


class _WholeStates(LearnedVecEnv):
    """The SB3 agent has no memory of its own, so it is shown the history."""

    _shows_history = True


class _BestInModel(BaseCallback):
    """Measures the policy in the model now and then, and ends training on the best one."""

    def __init__(
        self,
        agent: Dyna,
        judge: Callable[[], Imagined],
        selection: Selection[Weights],
        interval: int,
    ) -> None:
        super().__init__()
        self._agent, self._judge, self._selection = agent, judge, selection
        self._due = self._interval = interval

    def _on_training_start(self) -> None:
        if self._agent.planned:
            self._check()
        # Q-learning's policy swings while its values settle. Going on from a lucky early one would
        # start that settling again every round, so it goes on from where it left off.
        if self._agent._trained is not None:
            self.model.policy.load_state_dict(self._agent._trained)
            self._agent._trained = None

    def _on_step(self) -> bool:
        if self.n_calls * self.model.n_envs > self._due:
            self._due += self._interval
            self._check()
        return True

    def _check(self) -> None:
        self._selection.offer([self.model.policy.state_dict()], self._judge())

    def _on_training_end(self) -> None:
        self._check()
        if self._agent._off_policy and not self._agent._spaces[1].n_continuous:
            self._agent._trained = copy.deepcopy(self.model.policy.state_dict())
        self.model.policy.load_state_dict(self._selection.best)

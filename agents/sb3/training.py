"""An SB3 algorithm, trained on rollouts of a model."""

import copy
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from torch import Tensor

from lcdrl.agents import algorithms
from lcdrl.agents.algorithm import PLAN_ROUNDS, Algorithm, Metrics, Setup, Stage
from lcdrl.agents.replay import MixedDictReplayBuffer, MixedReplayBuffer, explore
from lcdrl.agents.rollout import Imagined, imagined_episodes
from lcdrl.agents.sb3.callbacks import Progress, Scalars, Watched, as_list, evaluations
from lcdrl.agents.sb3.mode import Mode
from lcdrl.agents.sb3.schedule import one_round, scheduled
from lcdrl.agents.selection import Selection
from lcdrl.agents.uncertainty import (
    BONUS,
    THRESHOLD,
    RewardScale,
    ShapedModel,
    Shaping,
)
from lcdrl.config import DynaConfig
from lcdrl.data.history import History
from lcdrl.dynamics.view import ModelView
from lcdrl.envs.policy import Policy
from lcdrl.envs.sb3 import LearnedVecEnv, SB3Codec
from lcdrl.progress import track
from lcdrl.seeding import borrowed_global_state, draw_seed
from lcdrl.storage import State

CHECKS_PER_ROUND = 4
MULTIPLIER_STEPS = 3.0  # that each check is worth, since there are few
OFF_POLICY_STEPS = 16_000
ON_POLICY_STEPS = 32_000
CONTINUOUS_HORIZON = 50
DISCRETE_HORIZON = 100
ON_POLICY_HORIZON = 200
REPLAYED_REAL_STEPS = 100_000
Weights = dict[str, Tensor]


class SB3Training(Algorithm):
    """Calls an SB3 agent's own `learn` in the model, once in each round. See `Dyna`."""

    config: DynaConfig

    def __init__(
        self,
        sb3_class: type[BaseAlgorithm],
        policy_class: Any,
        hyperparameters: dict[str, Any],
        config: DynaConfig,
        setup: Setup,
    ) -> None:
        super().__init__(config, setup)
        self.sb3_class = sb3_class
        self.policy_class = policy_class
        self.hyperparameters = hyperparameters
        self.callback: Any = None
        self._off_policy = issubclass(sb3_class, OffPolicyAlgorithm)
        if self._off_policy:
            algorithms.refuse_unmixable(hyperparameters)
        self.begin_call(None)

    def begin_call(self, callback: Any) -> None:
        """Before `learn` or `plan`. A callback replaces the last one."""
        self.callback = self.callback if callback is None else callback
        self.halted = False
        self._left_off: Weights | None = None
        self._scheduled = 0.0  # the share of this call's schedules that has passed

    def start(self, history: History) -> None:
        shell: Any = SimpleNamespace(
            observation_space=history.states.space, action_space=history.actions.space, atoms=None
        )
        env = LearnedVecEnv(shell, self.config.n_envs)  # gives SB3 the spaces, and is never stepped
        nested = isinstance(env.observation_space, gym.spaces.Dict)
        settings = algorithms.defaults(self.sb3_class, env.action_space, env.num_envs)
        settings |= {"device": self.setup.device} | copy.deepcopy(self.hyperparameters)
        policy = self.policy_class or ("MultiInputPolicy" if nested else "MlpPolicy")
        try:
            with borrowed_global_state(draw_seed(self.setup.rng)):
                self.sb3 = scheduled(self.sb3_class)(policy, env, **settings)
        except AssertionError as error:  # how SB3 refuses spaces and settings
            raise ValueError(
                f"{self.sb3_class.__name__} cannot be used here: {error}. Use SAC for Box actions, "
                "DQN for Discrete ones, or PPO for any."
            ) from None
        super().start(history)
        self.codecs = SB3Codec(history.states), SB3Codec(history.actions)
        self.sb3.policy.float()  # SB3 builds it in the default dtype, but feeds it float32
        algorithms.centre_actions(self.sb3)
        if self._off_policy:
            # Setting the buffer, and not its class, keeps lcdrl out of the file that SB3 saves.
            self.sb3.replay_buffer = (MixedDictReplayBuffer if nested else MixedReplayBuffer)(
                self.sb3.buffer_size,
                env.observation_space,
                env.action_space,
                self.sb3.device,
                env.num_envs,
                extra_share=self.config.real_share,
                extra_size=REPLAYED_REAL_STEPS,
            )
        self._scalars: Metrics = {}
        self._left_off = None
        self.sb3.set_logger(Logger(None, [Scalars(self._scalars.update)]))

    def improve(self, view: ModelView, stage: Stage) -> Metrics:
        agent = self.sb3
        limits = self.setup.limits
        steps = OFF_POLICY_STEPS if self._off_policy else ON_POLICY_STEPS
        steps = self.config.model_steps or steps
        total = steps * (1 if stage.online else PLAN_ROUNDS)
        scale = RewardScale.sample(view, self.setup.rng)
        env, curious = self._rollouts(view, scale, stage)
        agent.set_env(env)
        if self._off_policy:
            self._replay_real_steps(view, stage)

        def judge() -> Imagined:
            judged = imagined_episodes(view, [self.policy()], scale, self.setup.seed, limits)
            if limits is not None:
                worth = MULTIPLIER_STEPS if stage.online else 1
                limits.multipliers.adapt(judged.costs[0], stage.online, worth)
            return judged

        # In the last round only the policy that it began with has been tried for real.
        selection: Selection[Weights] = Selection(
            ties_to_first=stage.online and stage.progress == 1
        )
        interval = max(1, steps // CHECKS_PER_ROUND)
        keeper = _BestInModel(judge, selection, interval, stage.planned, self._left_off)
        bar = Progress(track(range(total // self.config.n_envs), "Planning"))
        users = as_list(self.callback)
        # The model trusts only what keeps to the data, so it would undo a curious round.
        callbacks = Watched([bar, *([] if curious else [keeper]), *users])
        with (
            borrowed_global_state(seed := draw_seed(self.setup.rng)),
            one_round(agent, total, self._scheduled, stage.progress),
            evaluations(users, stage.experience.env, self.history),
        ):
            agent.action_space.seed(seed)
            agent.learn(total, callbacks, log_interval=None, reset_num_timesteps=False)
        # Q-learning's policy swings while its values settle. Going on from a lucky early one would
        # start that settling again every round, so it goes on from where it left off.
        if self._off_policy and not view.actions.n_continuous:
            self._left_off = keeper.left_off
        self._scheduled = stage.progress
        self.halted = callbacks.stopped
        agent.logger.dump()
        if limits is not None:
            limits.expected = selection.costs
            limits.promise(selection.costs)
        return self._scalars | {
            "model/imagined_return": float(judge().returns.mean()) if curious else selection.score,
            "model/steps": agent.num_timesteps,
        }

    def _replay_real_steps(self, view: ModelView, stage: Stage) -> None:
        buffer = self.sb3.replay_buffer
        buffer.extra.reset()
        data = stage.experience.data and view.relabelled(stage.experience.data)
        if data is not None and data.rewards is not None:
            buffer.extend(self.setup.limits.charged(data, view) if self.setup.limits else data)

    def _rollouts(
        self, view: ModelView, scale: RewardScale, stage: Stage
    ) -> tuple[LearnedVecEnv, bool]:
        """The environment in which SB3 trains for one round, and whether it pays for novelty."""
        limits = self.setup.limits
        horizon = CONTINUOUS_HORIZON if view.actions.n_continuous else DISCRETE_HORIZON
        horizon = horizon if self._off_policy else ON_POLICY_HORIZON
        # Where steps cost nothing, ending the episode where the data ends is just what `Shaping`
        # asks. Where they cost it would be a way out, so the episode is cut off there instead.
        ends = scale.cost == 0 and not limits
        # A cut teaches nothing of what lies beyond, so while real steps can, rollouts go further.
        bold = stage.online and not ends
        threshold = stage.threshold if bold else THRESHOLD
        model = view.model
        if curious := bold and self.curious(stage):
            model = ShapedModel(view, Shaping(np.inf, bonus=BONUS * scale.size))
        if limits:
            model = ShapedModel(view, Shaping.of(scale, threshold, False, limits))
        env = _WholeStates(
            model,
            self.config.n_envs,
            max_episode_steps=min(self.config.horizon or horizon, view.time_limit),
            max_novelty=threshold,
            start_anywhere=True,
            novelty_terminates=ends,
            seed=draw_seed(self.setup.rng),
        )
        return env, curious

    def policy(self, deterministic: bool = True) -> Policy:
        return _SB3Policy(self, deterministic)

    def exportable(self) -> Policy:
        agent = self.sb3
        spaces = agent.observation_space, agent.action_space
        noise = {"use_sde": True} if agent.use_sde else {}
        with borrowed_global_state(0):  # built anew, since its distributions may hold graphs
            policy = agent.policy_class(*spaces, agent.lr_schedule, **agent.policy_kwargs | noise)
        policy.load_state_dict(agent.policy.state_dict())
        return Mode(policy.float(), self.history.states, self.history.actions)

    def state_dict(self) -> State:
        return {
            "policy": self.sb3.policy.state_dict(),
            "log_ent_coef": getattr(self.sb3, "log_ent_coef", None),
            "model_steps": self.sb3.num_timesteps,
        }

    def load_state_dict(self, state: State, model: Any) -> None:
        self.sb3.policy.load_state_dict(state["policy"])
        self.sb3.num_timesteps = state["model_steps"]
        temperature = getattr(self.sb3, "log_ent_coef", None)
        if temperature is not None and state["log_ent_coef"] is not None:
            temperature.data.copy_(state["log_ent_coef"])


class _SB3Policy(Policy):
    """By SB3's own `predict`, which serves any policy class but knows no mask."""

    def __init__(self, training: SB3Training, deterministic: bool) -> None:
        super().__init__()
        self._agent = training.sb3
        self._history = training.history
        self._rng = training.setup.rng
        self._deterministic = deterministic
        self._states, self._actions = training.codecs

    def act(self, states: Tensor, carry: Any, mask: Tensor | None = None) -> tuple[Tensor, Any]:
        policy = self._agent.policy
        codec = self._history.actions
        seen = self._states.to_sb3(states)
        if self._deterministic and mask is not None:
            return Mode(policy, self._history.states, codec).act(states, carry, mask)
        if self._deterministic:
            return self._actions.from_sb3(policy.predict(seen, deterministic=True)[0]), carry
        with borrowed_global_state(draw_seed(self._rng)):
            actions = self._actions.from_sb3(policy.predict(seen)[0])
        actions = explore(self._agent, actions, codec, self._rng)
        return codec.allowed(actions, mask, self._rng), carry


class _WholeStates(LearnedVecEnv):
    """The SB3 agent has no memory of its own, so it is shown the history."""

    _shows_history = True


class _BestInModel(BaseCallback):
    """Measures the policy in the model now and then, and ends training on the best one.

    Attributes:
        left_off: The weights from which training goes on, if not from the best.
    """

    def __init__(
        self,
        judge: Callable[[], Imagined],
        selection: Selection[Weights],
        interval: int,
        planned: bool,
        left_off: Weights | None,
    ) -> None:
        super().__init__()
        self._judge = judge
        self._selection = selection
        self._due = self._interval = interval
        self._planned = planned
        self.left_off = left_off

    def _on_training_start(self) -> None:
        if self._planned:
            self._check()
        if self.left_off is not None:
            self.model.policy.load_state_dict(self.left_off)

    def _on_step(self) -> bool:
        if self.n_calls * self.model.n_envs > self._due:
            self._due += self._interval
            self._check()
        return True

    def _check(self) -> None:
        self._selection.offer([self.model.policy.state_dict()], self._judge())

    def _on_training_end(self) -> None:
        self._check()
        self.left_off = copy.deepcopy(self.model.policy.state_dict())
        self.model.policy.load_state_dict(self._selection.best)

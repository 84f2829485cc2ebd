"""What every agent holds and offers: a model, its real steps, and a policy."""

import warnings
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from lcdrl import storage
from lcdrl.agents.control import Chooser, control
from lcdrl.agents.experience import Experience
from lcdrl.agents.history import History, checked_history
from lcdrl.agents.limits import CostLimit, Limits
from lcdrl.agents.logger import Logger
from lcdrl.agents.policy import RecurrentPolicy
from lcdrl.checks import as_tensor
from lcdrl.data.collection import Behaviour, Collector
from lcdrl.data.costs import CostReader
from lcdrl.data.environment import make_env
from lcdrl.data.memory import Memory
from lcdrl.data.spaces import Codec, in_order_of, keys_of
from lcdrl.dynamics import Model, TransitionKernel, Transitions
from lcdrl.dynamics.model import CostFunction
from lcdrl.dynamics.view import ModelView
from lcdrl.precision import in_float32
from lcdrl.risk import RiskFunction
from lcdrl.seeding import resolve_seed

Metrics = dict[str, float]


@in_float32
class BaseAgent(ABC):
    """Has a policy for the first spaces that it meets. `Agent` describes it, and adds the loop."""

    _bound: Memory | None = None  # the policy's spaces, and the history in its states

    def __init__(
        self,
        env: str | gym.Env | None,
        model: TransitionKernel | None,
        seed: int | None,
        tensorboard_log: storage.PathLike | None,
        verbose: int,
        history: History = 0,
        cost_limit: CostLimit = None,
        cost_fn: CostFunction = None,
        cost_risk: RiskFunction | str | None = None,
    ) -> None:
        self._limits = Limits.of(cost_limit, cost_fn, cost_risk)
        self._wanted_history = checked_history(history)
        self._stateless = False  # whether the last call of `predict` came with no state
        self.seed, self.verbose = resolve_seed(seed), verbose
        self.rng = np.random.default_rng(self.seed)
        if model is not None and not hasattr(model, "fit"):
            raise TypeError("model must be a TransitionKernel. Pass any other model to plan().")
        self._kernel = model or TransitionKernel(seed=self.seed)
        self.model: Any = self._kernel
        self._experience = Experience()
        self.real_steps = self._count_from = 0
        self.history: list[Metrics] = []
        self.tensorboard_log = None if tensorboard_log is None else Path(tensorboard_log)
        self._logger = Logger(type(self).__name__)
        self.planned = False
        self._spent = 0.0  # the share of the current call to `learn`
        self._collector: Collector | None = None
        self.env: gym.Env | None = None
        if env is not None:
            self.set_env(env)

    @property
    def data(self) -> Transitions | None:
        """Every real step so far. Set it before `learn` to begin from a log."""
        return self._experience.data

    @data.setter
    def data(self, data: Transitions | None) -> None:
        self._experience = Experience(data)

    def set_env(self, env: str | gym.Env) -> None:
        """Take later real steps in this environment, which must have the agent's spaces."""
        env = make_env(env)
        self._bind(env.observation_space, env.action_space)
        self.env, self._collector = env, Collector(env, self.rng, self._shown, self._cost_reader)

    @property
    def _cost_reader(self) -> CostReader | None:
        """Gives the limited costs of a real step."""
        return partial(self._limits.read, self._kernel, self._shown) if self._limits else None

    def _follow(self, model: Model) -> None:
        """Take the model's history and its order of Dict keys. A policy for others begins anew."""
        given = ModelView(model).memory
        if self._bound is None:
            return self._adopt(given)
        own = self._memory
        same_states = own.states.stands_for(given.states.space)
        self._bind((given.states if same_states else given.observations).space, given.actions.space)
        actions = Codec(in_order_of(own.actions.space, given.actions.space), "actions")
        states = in_order_of(own.states.space, given.states.space) if same_states else None
        schema = given.schema if given.length or not same_states else own.schema
        memory = Memory(Codec(states or given.states.space), actions, schema)
        if same_states and _keys(memory) == _keys(own):
            self._bound = replace(own, schema=schema)
        else:
            self._adopt(memory)
            if self.env is not None:
                self.set_env(self.env)

    def _adopt(self, memory: Memory) -> None:
        """Begin a policy for these spaces. The kernel learns the real steps anew."""
        if not memory.actions.bounded:
            raise ValueError(f"Agents need finite bounds on actions, got {memory.actions.space}.")
        self._build(memory)
        self._bound, self.planned, self._experience.learned = memory, False, 0

    def _write(self, metrics: Metrics) -> None:
        if self.tensorboard_log is not None and metrics:
            self._logger.write(self.tensorboard_log, self.real_steps, metrics)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Any, Any]:
        """The action for one observation or a batch, and a state to pass back, as in SB3.

        Both are in the shapes and units of the environment's spaces. A batch adds a first axis.

        Args:
            state: What the last call returned, or None at first. It holds any history, the steps
                towards a finite horizon, and `MPC`'s last plans.
            episode_start: Which rows begin an episode, and so ignore the state.
        """
        memory = self._memory
        flat, single = memory.read(observation)
        if remembers := flat.shape[1] < memory.states.dim:
            flat, state = self._recall(flat, state, episode_start)
        with torch.no_grad():
            chosen, state = self._predict(flat, state, episode_start, deterministic)
        chosen = memory.actions.clip(chosen.to(memory.actions.dtype))
        state = (memory.remember(flat, chosen).numpy(), state) if remembers else state
        return memory.actions.unflatten(chosen, single), state

    def _predict(
        self, states: Tensor, state: Any, episode_start: Any, deterministic: bool
    ) -> tuple[Tensor, Any]:
        """As `predict`, on flat tensors that hold any history. `state` is the agent's own part."""
        return self._chooser(deterministic)(states, None, None), None

    def _recall(self, flat: Tensor, state: Any, episode_start: Any) -> tuple[Tensor, Any]:
        """The states of flat observations, and the rest of `predict`'s state."""
        memory, begins = self._memory, None
        if episode_start is not None:
            begins = as_tensor("episode_start", episode_start).bool().flatten().expand(len(flat))
        # With no flags, one call without a state may be an episode's first.
        dropped = state is None and (self._stateless if begins is None else not begins.all())
        self._stateless = state is None
        if dropped:
            warnings.warn(
                f"This agent acts on a history of {memory.length}, which is lost without `state`. "
                "Write action, state = agent.predict(observation, state, episode_start).",
                stacklevel=4,
            )
        if state is None:
            return memory.recall(flat, None), None
        shape = len(flat), memory.states.dim - flat.shape[1]
        if not (isinstance(state, tuple) and len(state) == 2 and np.shape(state[0]) == shape):
            raise ValueError("Pass the state that predict returned for the same batch, or None.")
        return memory.recall(flat, as_tensor("state", state[0]), begins), state[1]

    def controller(self, deterministic: bool = True) -> Behaviour:
        """A function `act(observation, reward, mask=None)` that carries what the policy remembers.

        Pass None as the reward when an episode begins, and after that each step's reward. A batch
        serves episodes that begin together. A mask has a flag for each category of each discrete
        action, which is true if it is allowed. It keeps any history too.
        """
        memory = self._memory
        return in_float32(control(self._chooser(deterministic), memory))

    @property
    def history_length(self) -> int:
        """The past steps on which the policy acts. Under "auto" it may grow during `learn`."""
        return self._memory.length

    @property
    def policy(self) -> torch.nn.Module:
        """A copy of the deterministic policy, which `torch.export` and ONNX take.

        It maps flat observations (batch, obs_dim) to flat actions (batch, action_dim), both in the
        environment's own units. If `history` was asked for and `history_length` is above 0, it
        maps (observations, memory, episode_start) to (actions, memory) instead. The memory has
        shape (batch, policy.memory_size), and is ignored where the flags (batch,) are true.
        """
        module, memory = in_float32(self._module)(), self._memory
        recurrent = memory.length and (self._wanted_history or memory.schema.sensed)
        return RecurrentPolicy(module, memory) if recurrent else module

    @property
    def _memory(self) -> Memory:
        if self._bound is None:
            raise RuntimeError("This agent has no policy yet. Call learn(steps) or plan(model).")
        return self._bound

    @property
    def _spaces(self) -> tuple[Codec, Codec]:
        """The policy's states and actions."""
        return self._memory.states, self._memory.actions

    @property
    def _shown(self) -> tuple[Codec, Codec]:
        """The environment's observations and actions."""
        return self._memory.observations, self._memory.actions

    def _states(self, observations: Any) -> Tensor:
        """Flat states, from states or from observations with which episodes begin."""
        return self._memory.recall(self._memory.read(observations)[0], None)

    def _bind(self, observation_space: gym.Space, action_space: gym.Space) -> None:
        """Begin a policy for these spaces, or check them against the policy's."""
        if self._bound is None:
            length = 0 if self._wanted_history == "auto" else self._wanted_history
            codecs = Codec(observation_space), Codec(action_space, "actions")
            self._adopt(Memory.of(*codecs, length))
        memory = self._memory
        for mine, fits, space in (
            (memory.shown, memory.observes, observation_space),
            (memory.actions, memory.actions.stands_for, action_space),
        ):
            if not fits(space):
                raise ValueError(
                    f"This agent's {mine.name} are {mine.space}, got {space}. Give the data the "
                    "environment's spaces, or make a new agent."
                )

    @abstractmethod
    def _build(self, memory: Memory) -> None:
        """Prepare for these spaces, or refuse them."""

    @abstractmethod
    def _chooser(self, deterministic: bool) -> Chooser:
        """The policy on flat tensors, with a memory of its own."""

    @abstractmethod
    def _module(self) -> torch.nn.Module:
        """What `policy` gives, or a ValueError that says why there is none."""

    @abstractmethod
    def settings(self) -> storage.State:
        """The settings of this kind of agent, as JSON values."""

    @classmethod
    @abstractmethod
    def _arguments(cls, saved: storage.State, replaced: storage.State) -> storage.State:
        """The inverse of `settings`. The user has passed `replaced` to `load`."""

    @abstractmethod
    def _policy_state(self) -> storage.State:
        """What has been learned, for the file."""

    @abstractmethod
    def _restore_policy(self, state: storage.State) -> None:
        """The inverse of `_policy_state`."""


def _keys(memory: Memory) -> list[Any]:
    return [keys_of(codec.space) for codec in (memory.observations, memory.actions)]

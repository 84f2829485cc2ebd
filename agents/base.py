"""What every agent holds and offers: a model, its real steps, and a policy."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch

from lcdrl import storage
from lcdrl.agents.control import Chooser, control
from lcdrl.agents.experience import Experience
from lcdrl.agents.logger import Logger
from lcdrl.data.collection import Behaviour, Collector
from lcdrl.data.environment import make_env
from lcdrl.data.spaces import Codec, in_order_of, keys_of
from lcdrl.dynamics import Model, TransitionKernel, Transitions
from lcdrl.dynamics.view import schema_of
from lcdrl.precision import in_float32
from lcdrl.seeding import resolve_seed

Metrics = dict[str, float]


@in_float32
class BaseAgent(ABC):
    """Has a policy for the first spaces that it meets. `Agent` describes it, and adds the loop."""

    _codecs: tuple[Codec, Codec] | None = None

    def __init__(
        self,
        env: str | gym.Env | None,
        model: TransitionKernel | None,
        seed: int | None,
        tensorboard_log: storage.PathLike | None,
        verbose: int,
    ) -> None:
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
        self.env, self._collector = env, Collector(env, self.rng, self._spaces)

    def _follow(self, model: Model) -> None:
        """Take the model's order of Dict keys. A policy for another order begins anew."""
        given = model.observation_space, model.action_space
        self._bind(*given)
        own = [codec.space for codec in self._spaces]
        ordered = list(map(in_order_of, own, given))
        if list(map(keys_of, ordered)) != list(map(keys_of, own)):
            self._codecs, self.planned, self.data = None, False, self.data
            self._bind(*ordered)
            if self.env is not None:
                self.set_env(self.env)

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
        """
        spaces = self._spaces
        return control(self._chooser(deterministic), *spaces)(observation, None), None

    def controller(self, deterministic: bool = True) -> Behaviour:
        """A function `act(observation, reward, mask=None)` that carries what the policy remembers.

        Pass None as the reward when an episode begins, and after that each step's reward. A batch
        serves episodes that begin together. A mask has a flag for each category of each discrete
        action, which is true if it is allowed. If the model has a history, this stacks it.
        """
        spaces = self._spaces
        return in_float32(control(self._chooser(deterministic), *spaces, schema_of(self.model)))

    @property
    def _histories(self) -> tuple[int, ...]:
        return schema_of(self.model).histories

    @property
    def policy(self) -> torch.nn.Module:
        """A copy of the deterministic policy, which `torch.export` and ONNX take.

        It maps flat observations (batch, obs_dim) to flat actions (batch, action_dim), both in the
        environment's own units.
        """
        return in_float32(self._module)()

    @property
    def _spaces(self) -> tuple[Codec, Codec]:
        if self._codecs is None:
            raise RuntimeError("This agent has no policy yet. Call learn(steps) or plan(model).")
        return self._codecs

    def _bind(self, observation_space: gym.Space, action_space: gym.Space) -> None:
        codecs = Codec(observation_space), Codec(action_space, "actions")
        if self._codecs is None:
            if not codecs[1].bounded:
                raise ValueError(f"Agents need finite bounds on actions, got {action_space}.")
            self._build(*codecs)
            self._codecs = codecs
        for mine, other in zip(self._codecs, codecs, strict=True):
            if not mine.stands_for(other.space):
                raise ValueError(
                    f"This agent's {mine.name} are {mine.space}, got {other.space}. Give the data "
                    "the environment's spaces, or make a new agent."
                )

    @abstractmethod
    def _build(self, states: Codec, actions: Codec) -> None:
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

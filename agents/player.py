"""The part of an agent that acts."""

from abc import ABC, abstractmethod
from typing import Any

import gymnasium as gym
import torch

from lcdrl.agents.control import Chooser, control
from lcdrl.data.collection import Behaviour
from lcdrl.data.spaces import Codec
from lcdrl.dynamics import TransitionKernel
from lcdrl.precision import in_float32


@in_float32
class Player(ABC):
    """Has a policy for the first spaces that it meets, and offers it in three forms."""

    model: Any
    _codecs: tuple[Codec, Codec] | None = None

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
        return in_float32(control(self._chooser(deterministic), *spaces, self._histories))

    @property
    def _histories(self) -> tuple[int, ...]:
        fitted = self.model._state if isinstance(self.model, TransitionKernel) else None
        return fitted.schema.histories if fitted else ()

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

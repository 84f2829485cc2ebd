"""What an `Agent` needs of the algorithm that it holds."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch

from lcdrl.agents.experience import Experience
from lcdrl.agents.limits import Limits
from lcdrl.agents.objective import Objective
from lcdrl.agents.uncertainty import ONLINE_THRESHOLD, SPARSE_THRESHOLD
from lcdrl.data.history import History
from lcdrl.dynamics.view import ModelView
from lcdrl.envs.policy import Policy
from lcdrl.storage import State

ROUND_STEPS = 200
PLAN_ROUNDS = 5  # `plan` works as long as this many rounds
EXPLORING_SHARE = 0.5  # of each call to `learn` seeks novelty; the rest refines the policy

Metrics = dict[str, float]


@dataclass(frozen=True)
class Setup:
    """What an agent was given, apart from its algorithm's config.

    Attributes:
        rng: The agent's own, which its file restores.
        seed: Fixes the episodes on which policies are compared.
    """

    objective: Objective
    limits: Limits | None
    rng: np.random.Generator
    seed: int
    device: torch.device


@dataclass(frozen=True)
class Stage:
    """Where the learning stands.

    Attributes:
        planned: Whether there is a policy already.
        online: Whether real steps can still correct the model. In `plan` they cannot.
        progress: The share of this call to `learn` that has passed.
        new_steps: The real steps that the model has just learned.
        ends_round: Whether a policy is now to be kept.
        sparse: Whether even a typical real step is far from all the others. See `is_sparse`.
    """

    experience: Experience
    planned: bool
    online: bool = False
    progress: float = 1.0
    new_steps: int = 0
    ends_round: bool = True
    sparse: bool = False

    @property
    def threshold(self) -> float:
        """The novelty up to which a model is believed while real steps can correct it."""
        return SPARSE_THRESHOLD if self.sparse else ONLINE_THRESHOLD


class Algorithm(ABC):
    """Improves a policy inside a model. It takes flat tensors, and trusts them.

    Attributes:
        interval: Real steps between calls of `improve` within a round, or None for no such calls.
        history: The policy's spaces, once it has been started.
        halted: Whether something inside has asked `learn` to end.
    """

    interval: ClassVar[int | None] = None
    history: History
    halted = False

    def __init__(self, config: Any, setup: Setup) -> None:
        self.config = config
        self.setup = setup

    def start(self, history: History) -> None:
        """Begin a policy for these spaces, or refuse them."""
        self.history = history

    @abstractmethod
    def improve(self, view: ModelView, stage: Stage) -> Metrics:
        """Learn from the model as it stands, and give scalars to log."""

    @abstractmethod
    def policy(self, deterministic: bool = True) -> Policy:
        """The one that is kept."""

    def explorer(self, view: ModelView, stage: Stage) -> Policy:
        """The one that takes the next round's real steps."""
        return self.policy(deterministic=False)

    def exportable(self) -> Policy:
        """A copy of the deterministic policy, in tensor operations alone."""
        self.setup.objective.require_reactive()
        return copy.deepcopy(self.policy())

    def curious(self, stage: Stage) -> bool:
        """Whether real steps should now seek what the model does not know."""
        return stage.progress < EXPLORING_SHARE and not (stage.sparse or self.setup.limits)

    @abstractmethod
    def state_dict(self) -> State:
        """What has been learned, in terms that `storage.save` takes."""

    @abstractmethod
    def load_state_dict(self, state: State, model: Any) -> None:
        """The inverse of `state_dict`, with the model that was stored beside it."""

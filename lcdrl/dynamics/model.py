"""What simulators and agents need of a model, so that any model can stand in for the kernel."""

from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from gymnasium import Space
from torch import Tensor

from lcdrl.dynamics.spaces import Codec

DEFAULT_TIME_LIMIT = 1000


@dataclass(frozen=True)
class Outcomes:
    """N equally likely outcomes of each of B steps. The three fields are paired.

    Attributes:
        next_observations: Flat observations, shape (B, N, obs_dim).
        rewards: Shape (B, N).
        terminated: 1 where the outcome ends the episode and 0 where not, shape (B, N). A fraction
            is the probability of that.
        log_weights: Optional, shape (B, N). The log-probability of any discrete choice behind
            the outcome. Only its gradient is used, which the outcome's own gradient lacks.
    """

    next_observations: Tensor
    rewards: Tensor
    terminated: Tensor
    log_weights: Tensor | None = None

    def select(self, index: Tensor) -> "Outcomes":
        """The atoms at `index`, shape (B, n)."""
        return Outcomes(
            self.next_observations.take_along_dim(index[..., None], dim=1),
            self.rewards.gather(1, index),
            self.terminated.gather(1, index),
            None if self.log_weights is None else self.log_weights.gather(1, index),
        )


@runtime_checkable
class Model(Protocol):
    """Spaces, and the distribution of one step as atoms.

    These members are optional:

    - `start_observations`: flat observations at which episodes begin.
    - `visited_observations`: flat observations that cover where the model is valid.
    - `max_episode_steps`: the time limit.
    - `novelty(observations, actions)`: shape (B,); above 1 where the model is ignorant.
    - `deterministic`: True if the atoms' spread is only the model's own error.
    - `outcome(observations, actions, levels, smooth)`: a quicker way to one atom of each row.
    """

    @property
    def observation_space(self) -> Space: ...

    @property
    def action_space(self) -> Space: ...

    def atoms(self, observations: Any, actions: Any) -> Outcomes:
        """The outcomes at flat observations (B, obs_dim) and flat actions (B, action_dim)."""


class ModelView:
    """Any model, with defaults in place of the optional members that it lacks."""

    def __init__(self, model: Model) -> None:
        if not all(hasattr(model, name) for name in ("observation_space", "action_space", "atoms")):
            raise TypeError(
                "A model needs observation_space, action_space and atoms(observations, actions), "
                f"got a {type(model).__name__}. Pass a fitted TransitionKernel."
            )
        self.model: Any = model
        self.observations = Codec(model.observation_space)
        self.actions = Codec(model.action_space, "actions")
        self.time_limit: int = getattr(model, "max_episode_steps", None) or DEFAULT_TIME_LIMIT
        self.deterministic: bool = getattr(model, "deterministic", False)

    def starts(self) -> Tensor:
        """Where episodes begin, shape (n, obs_dim)."""
        return self._states("start_observations", "visited_observations")

    def visited(self) -> Tensor:
        """States that cover where the model is valid, shape (n, obs_dim)."""
        return self._states("visited_observations")

    def _states(self, *names: str) -> Tensor:
        for name in names:
            if (states := getattr(self.model, name, None)) is not None:
                return self.observations.flatten(states).cpu()
        if self.observations.bounded:
            return self.observations.draw(4096, np.random.default_rng(0))
        if (states := getattr(self.model, "start_observations", None)) is not None:
            return self.observations.flatten(states).cpu()
        raise ValueError("Give the model start_observations, or a bounded observation space.")

    def novelty(self, observations: Tensor, actions: Tensor) -> Tensor:
        """The model's novelty, or 0 for a model that is valid everywhere. Shape (B,)."""
        if not hasattr(self.model, "novelty"):
            return torch.zeros(len(observations))
        return self.model.novelty(observations, actions).cpu()

    def atoms(self, observations: Tensor, actions: Tensor) -> Outcomes:
        """The model's atoms, as floats on the CPU."""
        return self._checked(self.model.atoms(observations, actions), observations)

    def outcome(
        self, observations: Tensor, actions: Tensor, levels: Tensor | None, smooth: bool = False
    ) -> Outcomes:
        """Atom ⌊N · level⌋ of each row, for levels (B,) in [0, 1). N is then 1.

        With no levels it is the central outcome.
        """
        if hasattr(self.model, "outcome"):
            out = self.model.outcome(observations, actions, levels, smooth)
            return self._checked(out, observations)
        out = self.atoms(observations, actions)
        levels = torch.full((len(actions),), 0.5) if levels is None else levels
        return out.select((levels[:, None] * out.rewards.shape[1]).long())

    def _checked(self, out: Outcomes, like: Tensor) -> Outcomes:
        fields = [
            torch.as_tensor(t).to(like)
            for t in (out.next_observations, out.rewards, out.terminated)
        ]
        shapes = [tuple(field.shape) for field in fields]
        paired = (len(like), *shapes[0][1:2])
        if shapes != [(*paired, self.observations.dim), paired, paired]:
            raise ValueError(
                f"atoms must return shapes (B, N, {self.observations.dim}), (B, N) and (B, N) "
                f"with B = {len(like)}, got {shapes}."
            )
        log_weights = getattr(out, "log_weights", None)
        return Outcomes(
            fields[0], fields[1], fields[2], None if log_weights is None else log_weights.cpu()
        )

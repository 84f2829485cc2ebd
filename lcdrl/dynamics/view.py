"""One interface to any model, for code whose inputs are already flat and checked."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lcdrl.data.costs import COST
from lcdrl.data.history import History
from lcdrl.data.schema import Schema
from lcdrl.data.spaces import Codec
from lcdrl.data.transitions import Transitions
from lcdrl.dynamics.counts import Counts
from lcdrl.dynamics.kernel import FUNCTIONS, TransitionKernel
from lcdrl.dynamics.law import Paths
from lcdrl.dynamics.model import Model, Outcomes
from lcdrl.dynamics.neural import NeuralModel

DEFAULT_TIME_LIMIT = 1000
DRAWN_STATES = 4096  # stand in for the visited states of a model that names none


class ModelView:
    """Any model, with defaults in place of the optional members that it lacks.

    Inputs are trusted. What a user's model returns is checked, and a `TransitionKernel` is
    entered past its own checks.
    """

    def __init__(self, model: Model) -> None:
        if not all(hasattr(model, name) for name in ("observation_space", "action_space", "atoms")):
            raise TypeError(
                "A model needs observation_space, action_space and atoms(observations, actions), "
                f"got a {type(model).__name__}. Pass a fitted TransitionKernel."
            )
        self.model: Any = model
        self._fitted = fitted = model.fitted if isinstance(model, TransitionKernel) else None
        self._trusted = fitted is not None and not _replaces(model, "atoms", "outcome", "novelty")
        # A kernel's own codec knows which bounds the data has passed.
        self.observations = fitted.states if fitted else Codec(model.observation_space)
        self.actions = Codec(model.action_space, "actions")
        self.schema = fitted.schema if fitted else Schema()
        self.history = History(self.observations, self.actions, self.schema)
        self.time_limit: int = getattr(model, "max_episode_steps", None) or DEFAULT_TIME_LIMIT
        self.deterministic: bool = getattr(model, "deterministic", False)
        self.has_rewards: bool = getattr(model, "has_rewards", True)
        self.cost_names: tuple[str, ...] = tuple(getattr(model, "cost_names", [COST]))
        self.metrics: dict[str, float] = getattr(model, "metrics", {})
        self.logged_steps = fitted.logged_steps if fitted else None
        self.single = bool(fitted and fitted.single)
        learner = fitted and fitted.learner
        self.counts = learner if isinstance(learner, Counts) else None
        self._neural = learner if isinstance(learner, NeuralModel) else None
        layout = self._neural.network.layout if self._neural else None
        self.clock = layout.clock if layout else None
        self.lags = layout.lags if layout else ()
        self.angles = layout.angles if layout else ()

    @property
    def has_data(self) -> bool:
        """Whether `visited` gives states of the model's data, and not draws from its space."""
        return hasattr(self.model, "visited_observations")

    @property
    def has_starts(self) -> bool:
        """Whether the model says where episodes begin."""
        return hasattr(self.model, "start_observations")

    def relabelled(self, data: Transitions) -> Transitions:
        """Real steps, with the rewards and endings that a kernel would give them."""
        if self._fitted is None:
            return data.aligned(self.history)
        return self._fitted.relabelled(self.model.functions, data)

    def starts(self) -> Tensor:
        """Where episodes begin, shape (n, obs_dim)."""
        return self._states("start_observations", "visited_observations")

    def visited(self) -> Tensor:
        """States that cover where the model is valid, shape (n, obs_dim)."""
        return self._states("visited_observations")

    def fitted_steps(self) -> tuple[Tensor, Tensor, Tensor] | None:
        """Flat observations, actions and next observations that a kernel has learned, if known."""
        if self.logged_steps or not (self._neural and self._neural.steps):
            return self.logged_steps
        kept = self._neural.steps.to_state()
        return kept["observations"], kept["actions"], kept["successors"]

    def _states(self, *names: str) -> Tensor:
        for name in names:
            if (states := getattr(self.model, name, None)) is not None:
                return states if self._trusted else self.observations.flatten(states).cpu()
        if self.observations.bounded:
            return self.observations.draw(DRAWN_STATES, np.random.default_rng(0))
        if (states := getattr(self.model, "start_observations", None)) is not None:
            return self.observations.flatten(states).cpu()
        raise ValueError("Give the model start_observations, or a bounded observation space.")

    def steps_left(self, observations: Tensor) -> Tensor:
        """Until the deadline of a clock in the state, or ∞. From (..., obs_dim) to (...)."""
        if self.clock is None:
            return observations.new_full(observations.shape[:-1], torch.inf, dtype=torch.float32)
        return self.clock.steps_left(self.observations.features(observations.detach()))

    def novelty(self, observations: Tensor, actions: Tensor, floor: float = 0.0) -> Tensor:
        """The model's novelty, or 0 for a model that is valid everywhere. Shape (B,).

        Values below `floor` are raised to it, which makes the search far quicker.
        """
        if self._fitted and self._trusted:
            steps = self._on_device(observations, actions)
            return self._fitted.learner.novelty(steps[0], steps[1], floor).to(observations.device)
        if not hasattr(self.model, "novelty"):
            return torch.full(
                (len(observations),), floor, device=observations.device, dtype=torch.float32
            )
        return self.model.novelty(observations, actions).to(observations.device).clamp(min=floor)

    @property
    def typical_gap(self) -> float:
        """From a step of a kernel's data to the nearest, in standard deviations; otherwise 0."""
        return self._neural.support.near if self._neural and self._trusted else 0.0

    def novelty_at(self, distance: float) -> float:
        """A kernel's novelty at this many standard deviations from its data, and otherwise 0."""
        return self._neural.support.novelty_at(distance) if self._neural and self._trusted else 0.0

    def atoms(self, observations: Tensor, actions: Tensor) -> Outcomes:
        """The model's atoms, as floats on the observations' device. They may have weights."""
        if self._fitted and not _replaces(self.model, "atoms"):
            steps = self._on_device(observations, actions)
            return self._fitted.atoms(self.model.functions, *steps).to(observations.device)
        return self._checked(self.model.atoms(observations, actions), observations)

    def outcome(
        self,
        observations: Tensor,
        actions: Tensor,
        levels: Tensor | None,
        smooth: bool = False,
        paths: Paths = None,
        logged: Tensor | None = None,
    ) -> Outcomes:
        """The atom at each row's level, for levels (B,) in [0, 1), within the space. N is then 1.

        With no levels it is the central outcome.

        Args:
            paths: A kernel's members, in place of their mean. See `Law.centre`.
            logged: Next observations (B, obs_dim), whose disturbances and context are replayed.
        """
        if self._fitted and self._trusted:
            step: list[Any] = [*self._on_device(observations, actions, levels), smooth]
            step += self._on_device(paths, logged)
            out = self._fitted.outcome(self.model.functions, *step)
            return out.to(observations.device)
        if hasattr(self.model, "outcome"):
            out = self.model.outcome(observations, actions, levels, smooth)
            out = self._checked(out, observations)
            out = out.select(observations.new_zeros(len(actions), 1, dtype=torch.long))
        else:
            out = self.atoms(observations, actions)
            levels = observations.new_full((len(actions),), 0.5) if levels is None else levels
            out = out.at(levels[:, None])
        reached = self.observations.clip(out.next_observations)
        reached = reached if logged is None else self.history.replayed(reached, logged[:, None])
        return replace(out, next_observations=reached)

    def _on_device(self, *parts: Any) -> Any:
        device = self.model.device
        return [part.to(device) if isinstance(part, Tensor) else part for part in parts]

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
        weights = getattr(out, "weights", None)
        if weights is not None:
            weights = torch.as_tensor(weights).to(like.device, torch.float64)
            if weights.shape != paired or not ((weights >= 0).all() and weights.sum(1).all()):
                raise ValueError("Give one weight for each atom, none negative and not all zero.")
            weights = weights / weights.sum(1, keepdim=True)
        log_weights = None if log_weights is None else log_weights.to(like.device)
        if (costs := getattr(out, "costs", None)) is not None:
            costs = torch.atleast_3d(torch.as_tensor(costs).to(like))
            if costs.shape != (*paired, len(self.cost_names)) or (costs < 0).any():
                raise ValueError(f"Give each atom the costs {self.cost_names}, none negative.")
        return Outcomes(fields[0], fields[1], fields[2], log_weights, weights, costs)


def functions_of(model: Model) -> list[Any]:
    """Its `reward_fn`, `termination_fn` and `cost_fn`, each of which may be None."""
    return [getattr(model, name, None) for name in FUNCTIONS]


def _replaces(kernel: Model, *methods: str) -> bool:
    """Whether a user has put another in the place of one of these."""
    own = (getattr(getattr(kernel, name), "__func__", None) for name in methods)
    return any(
        f is not getattr(TransitionKernel, name) for f, name in zip(own, methods, strict=True)
    )

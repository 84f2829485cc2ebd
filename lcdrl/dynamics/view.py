"""One interface to any model, for code whose inputs are already flat and checked."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lcdrl.data.costs import COST
from lcdrl.data.memory import Memory
from lcdrl.data.schema import Schema
from lcdrl.data.spaces import Codec
from lcdrl.data.transitions import Transitions
from lcdrl.dynamics.counts import Counts
from lcdrl.dynamics.kernel import FUNCTIONS, TransitionKernel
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
        self._trusted = _is_plain_kernel(model)
        self._kernel = model if isinstance(model, TransitionKernel) else None
        self._inside = inside = getattr(model, "_learner", None)
        # A kernel's own codec knows which bounds the data has passed.
        fitted = getattr(model, "_fitted", None)
        self.observations = fitted.states if fitted else Codec(model.observation_space)
        self.actions = Codec(model.action_space, "actions")
        self.time_limit: int = getattr(model, "max_episode_steps", None) or DEFAULT_TIME_LIMIT
        self.deterministic: bool = getattr(model, "deterministic", False)
        self.has_rewards: bool = getattr(model, "has_rewards", True)
        self.cost_names: tuple[str, ...] = tuple(getattr(model, "cost_names", [COST]))
        self.metrics: dict[str, float] = getattr(model, "metrics", {})
        layout = inside.network.layout if isinstance(inside, NeuralModel) else None
        self.clock = layout.clock if layout else None
        self.lags, self.angles = (layout.lags, layout.angles) if layout else ((), ())
        self.counts = inside if isinstance(inside, Counts) else None
        self.given = self._kernel._fitted.given if self._kernel else None
        self.single = bool(self._kernel and self._kernel._fitted.single)
        self.schema = schema_of(model)
        self.memory = Memory(self.observations, self.actions, self.schema)

    @property
    def has_data(self) -> bool:
        """Whether `visited` gives states of the model's data, and not draws from its space."""
        return hasattr(self.model, "visited_observations")

    @property
    def has_starts(self) -> bool:
        """Whether the model says where episodes begin."""
        return hasattr(self.model, "start_observations")

    def noise_only(self) -> Model:
        """The model, with atoms that hold its noise and none of its own error."""
        return self.model._noise_only() if self._trusted and self.counts is None else self.model

    def relabelled(self, data: Transitions) -> Transitions:
        """Real steps, with the rewards and endings that a kernel would give them."""
        return data if self._kernel is None else self._kernel._as_modelled(data)

    def replayed(
        self, observations: Tensor, actions: Tensor, levels: Tensor | None, logged: Tensor
    ) -> Outcomes:
        """A kernel's `outcome`, with the disturbances and context of these next observations."""
        steps = (part.to(self.model.device) for part in (observations, actions))
        levels = None if levels is None else levels.to(self.model.device)
        out = self.model._outcome(*steps, levels, False, logged.to(self.model.device))
        return self._checked(out, observations)

    def path_step(
        self, observations: Tensor, actions: Tensor, logged: Tensor, levels: Tensor, paths: Tensor
    ) -> Tensor:
        """The next observations (B, obs_dim) of a free run. See `free_run.py`."""
        if self._kernel is None or _replaces(self._kernel, "atoms", "outcome"):
            reached = self.outcome(observations, actions, levels).next_observations[:, 0]
            return self.given.roles.replayed(reached, logged) if self.given else reached
        parts = observations, actions, logged, levels, paths
        return self._kernel._path_step(*(p.to(self._kernel.device) for p in parts)).to(observations)

    def starts(self) -> Tensor:
        """Where episodes begin, shape (n, obs_dim)."""
        return self._states("start_observations", "visited_observations")

    def visited(self) -> Tensor:
        """States that cover where the model is valid, shape (n, obs_dim)."""
        return self._states("visited_observations")

    def fitted_steps(self) -> tuple[Tensor, Tensor, Tensor] | None:
        """Flat observations, actions and next observations that a kernel has learned, if known."""
        if self.given:
            return self.given.steps
        if not (isinstance(self._inside, NeuralModel) and "successors" in self._inside.data):
            return None
        kept = self._inside.data.to_state()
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
            return torch.full(observations.shape[:-1], torch.inf)
        return self.clock.steps_left(self.observations.features(observations.detach()))

    def novelty(self, observations: Tensor, actions: Tensor, floor: float = 0.0) -> Tensor:
        """The model's novelty, or 0 for a model that is valid everywhere. Shape (B,).

        Values below `floor` are raised to it, which makes the search far quicker.
        """
        if self._enters(observations):
            return self.model._novelty(observations, actions, floor)
        if not hasattr(self.model, "novelty"):
            return torch.full((len(observations),), floor, device=observations.device)
        return self.model.novelty(observations, actions).to(observations.device).clamp(min=floor)

    def novelty_at(self, distance: float) -> float:
        """A kernel's novelty at this many standard deviations from its data, and otherwise 0."""
        measured = self._trusted and self.counts is None
        return self.model._learner.support.novelty_at(distance) if measured else 0.0

    def atoms(self, observations: Tensor, actions: Tensor) -> Outcomes:
        """The model's atoms, as floats on the observations' device. They may have weights."""
        if self._enters(observations):
            return self.model._atoms(observations, actions)
        weighted = {"weighted": True} if self._kernel and not _replaces(self.model, "atoms") else {}
        return self._checked(self.model.atoms(observations, actions, **weighted), observations)

    def outcome(
        self, observations: Tensor, actions: Tensor, levels: Tensor | None, smooth: bool = False
    ) -> Outcomes:
        """The atom at each row's level, for levels (B,) in [0, 1), within the space. N is then 1.

        With no levels it is the central outcome.
        """
        if self._enters(observations):
            return self.model._outcome(observations, actions, levels, smooth)
        if hasattr(self.model, "outcome"):
            out = self.model.outcome(observations, actions, levels, smooth)
            out = self._checked(out, observations)
            out = out.select(observations.new_zeros(len(actions), 1, dtype=torch.long))
        else:
            out = self.atoms(observations, actions)
            levels = observations.new_full((len(actions),), 0.5) if levels is None else levels
            out = out.at(levels[:, None])
        return replace(out, next_observations=self.observations.clip(out.next_observations))

    def _enters(self, observations: Tensor) -> bool:
        """Whether these can go past the kernel's own checks, which also move them to its device."""
        return self._trusted and observations.is_cpu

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
        log_weights, weights = getattr(out, "log_weights", None), getattr(out, "weights", None)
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


def schema_of(model: Model) -> Schema:
    """That of a fitted kernel's data. Any other model has an empty one."""
    fitted = model._state if isinstance(model, TransitionKernel) else None
    return fitted.schema if fitted else Schema()


def _replaces(kernel: TransitionKernel, *methods: str) -> bool:
    """Whether a user has put another in the place of one of these."""
    own = (getattr(getattr(kernel, name), "__func__", None) for name in methods)
    return any(
        f is not getattr(TransitionKernel, name) for f, name in zip(own, methods, strict=True)
    )


def _is_plain_kernel(model: Model) -> bool:
    """Whether this is a kernel on the CPU, none of whose methods a user has replaced."""
    return (
        type(model) is TransitionKernel
        and model.device.type == "cpu"
        and not _replaces(model, "atoms", "outcome", "novelty")
    )

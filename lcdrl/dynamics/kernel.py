"""The learned transition kernel."""

import copy
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, Self

import torch
from gymnasium import Space
from torch import Tensor

from lcdrl import storage
from lcdrl.checks import as_device, as_tensor, given_or_default
from lcdrl.dynamics.config import DynamicsConfig
from lcdrl.dynamics.data.transitions import Transitions
from lcdrl.dynamics.episodes import EpisodeRecord
from lcdrl.dynamics.fit.dataset import KEPT_ROWS, Dataset, evenly
from lcdrl.dynamics.fit.learner import Learner
from lcdrl.dynamics.model import Outcomes, StepFunction
from lcdrl.dynamics.network import Dynamics, Layout
from lcdrl.dynamics.novelty import Support
from lcdrl.dynamics.spaces import Codec, space_from_state, space_to_state
from lcdrl.estimator.distribution import not_fitted
from lcdrl.seeding import borrowed_global_state, resolve_seed

MIN_TRANSITIONS = 2
FUNCTIONS = ("reward_fn", "termination_fn")


@dataclass(frozen=True)
class _Fitted:
    """The networks, and what the kernel remembers of its data."""

    learner: Learner
    episodes: EpisodeRecord
    has_rewards: bool


class TransitionKernel:
    """Learns the distribution of a step's next observation, reward and termination, as atoms.

    Args:
        reward_fn: Replaces the learned reward. It takes flat observations, actions and next
            observations, each a tensor of shape (n, columns), and returns shape (n,).
        termination_fn: Likewise replaces the learned termination.

    Attributes:
        metrics: `loss` (transport), and `held_out_error` and `held_out_energy` (in standard
            deviations of a step). Those two are of steps that had not been learned yet: the
            held-out ones of a fit, or about the last 500 that `update` was given.
    """

    def __init__(
        self,
        config: DynamicsConfig | None = None,
        *,
        seed: int | None = None,
        reward_fn: StepFunction | None = None,
        termination_fn: StepFunction | None = None,
        device: str | torch.device = "cpu",
    ) -> None:
        self.config, self.seed = given_or_default(config, DynamicsConfig), resolve_seed(seed)
        self.reward_fn, self.termination_fn = reward_fn, termination_fn
        self.device = as_device(device)
        self.metrics: dict[str, float] = {}
        self._state: _Fitted | None = None
        self._saved_with: list[str] = []  # functions that a loaded file could not hold

    def fit(self, data: Transitions, *, warm: bool = True) -> Self:
        """Learn from `data`, which is all the data: old and new.

        A refit starts from the last one unless `warm` is False, or the data has changed much in
        scale or kind. If it is interrupted, the kernel stays as it was.
        """
        _require_transitions("fit", data)
        if len(data) < MIN_TRANSITIONS:
            raise ValueError(f"Give at least {MIN_TRANSITIONS} transitions, and better hundreds.")
        steps = Dataset.of(data)
        codecs = Codec(data.observation_space), Codec(data.action_space, "actions")
        previous = self._state.learner.warm_start if warm and self._state else None
        learner = Learner.fit(steps, codecs, self.config, self.seed, previous, self.device)
        episodes = EpisodeRecord(steps["observations"][:0]).after(data)
        self._keep(_Fitted(learner, episodes, data.rewards is not None))
        return self

    def update(self, new: Transitions) -> Self:
        """Learn from `new` too, going on from where the kernel stands. The first call is a `fit`.

        The kernel remembers the earlier steps. A new step's mean cost does not grow with them.
        """
        _require_transitions("update", new)
        if (fitted := self._state) is None:
            return self.fit(new)
        if "successors" not in fitted.learner.data:
            raise ValueError(
                "This kernel's file is of format 1 or 2, and holds no transitions to go on from. "
                "Call fit with all the data once."
            )
        expected = (self.observation_space, self.action_space, fitted.has_rewards)
        if (new.observation_space, new.action_space, new.rewards is not None) != expected:
            raise ValueError(
                f"Give steps with the kernel's observation_space={expected[0]} and "
                f"action_space={expected[1]}, {'with' if expected[2] else 'without'} rewards; "
                f"got {new}. For other data, call fit."
            )
        learner = fitted.learner.update(Dataset.of(new))
        self._keep(replace(fitted, learner=learner, episodes=fitted.episodes.after(new)))
        return self

    def _keep(self, fitted: _Fitted) -> None:
        self._state, self.metrics = fitted, dict(fitted.learner.metrics)

    @property
    def _fitted(self) -> _Fitted:
        if self._state is None:
            raise not_fitted(self)
        return self._state

    @property
    def _network(self) -> Dynamics:
        return self._fitted.learner.network

    @property
    def observation_space(self) -> Space:
        """The data's observation space."""
        return self._network.states.space

    @property
    def action_space(self) -> Space:
        """The data's action space."""
        return self._network.actions.space

    @property
    def start_observations(self) -> Tensor:
        """Where the data's episodes began, shape (n, obs_dim)."""
        return self._fitted.episodes.starts

    @property
    def visited_observations(self) -> Tensor:
        """The data's observations in order, or an even subset of them. Shape (n, obs_dim)."""
        return evenly(self._fitted.learner.data["observations"], KEPT_ROWS)

    @property
    def max_episode_steps(self) -> int | None:
        """The time limit, if the data shows one."""
        return self._fitted.episodes.time_limit

    @property
    def has_rewards(self) -> bool:
        """False if the data had no rewards and there is no `reward_fn`: rewards are then 0."""
        return self._fitted.has_rewards or self.reward_fn is not None

    @property
    def deterministic(self) -> bool:
        """Whether the data showed no noise, so that the atoms' spread is only the model's error."""
        return self._network.deterministic

    def atoms(self, observations: Any, actions: Any) -> Outcomes:
        """All outcomes of a batch of steps, differentiable in the observations and actions."""
        return self._atoms(*self._flatten(observations, actions))

    def outcome(
        self, observations: Any, actions: Any, levels: Tensor | None, smooth: bool = False
    ) -> Outcomes:
        """Only atom ⌊n_atoms · level⌋ of each step, for levels (B,) in [0, 1).

        With no levels it is the central outcome, which suits a `deterministic` kernel. With
        `smooth`, `terminated` is a differentiable probability, and a bonus that is paid on
        termination is weighted by it.
        """
        levels = None if levels is None else levels.to(self.device)
        return self._outcome(*self._flatten(observations, actions), levels, smooth)

    def novelty(self, observations: Any, actions: Any) -> Tensor:
        """How far each step is from the nearest one in the data, shape (B,).

        It is at most 1 for nine in ten steps of a held-out stretch. It is 0 on the data, or at
        most about 1 if that is so large that only a part is searched.
        """
        return self._novelty(*self._flatten(observations, actions))

    def _unwidened(self) -> Self:
        """A copy to predict with, whose atoms are only as wide as on the rows it has learned."""
        whole = self._network
        parts = {*whole.children(), *whole.step.children(), whole.states, whole.actions}
        shared = {id(part): part for part in parts - {whole.step}}  # copying them would be slow
        kernel, network = copy.copy(self), copy.deepcopy(whole, shared)
        network.step.widths.fill_(1)
        kernel._keep(replace(self._fitted, learner=replace(self._fitted.learner, network=network)))
        return kernel

    def _flatten(self, observations: Any, actions: Any) -> tuple[Tensor, Tensor]:
        network = self._network
        observations = network.states.flatten(observations)
        actions = network.actions.flatten(actions)
        if len(observations) != len(actions):
            raise ValueError(
                f"Give one action for each observation, got {len(observations)} observations and "
                f"{len(actions)} actions."
            )
        return observations.to(self.device), actions.to(self.device)

    # These three take what `_flatten` gives. `ModelView` enters here.

    def _atoms(self, observations: Tensor, actions: Tensor) -> Outcomes:
        return self._step(observations, actions, self._network.all_slots(len(actions)), False)

    def _outcome(
        self, observations: Tensor, actions: Tensor, levels: Tensor | None, smooth: bool
    ) -> Outcomes:
        slots = None if levels is None else (levels[:, None] * self._network.layout.n_atoms).long()
        return self._step(observations, actions, slots, smooth)

    def _novelty(self, observations: Tensor, actions: Tensor, floor: float = 0.0) -> Tensor:
        features = self._network.features(observations, actions)
        return self._fitted.learner.support.novelty(self._network.place(features), floor)

    def _step(
        self, observations: Tensor, actions: Tensor, slots: Tensor | None, smooth: bool
    ) -> Outcomes:
        reward_fn, termination_fn = map(self._on_atoms, FUNCTIONS)
        out = self._network(observations, actions, slots, smooth, termination_fn)
        if reward_fn is None:
            return out
        return replace(out, rewards=reward_fn(observations, actions, out.next_observations))

    def _on_atoms(self, name: str) -> StepFunction | None:
        """The user's function of this name, for next observations (B, N, obs_dim)."""
        if (function := getattr(self, name)) is not None:
            return partial(_apply_to_atoms, name, function)
        if name in self._saved_with:
            raise ValueError(f"This model was saved with a {name}. Pass it to load, or set it.")
        return None

    def to_state(self) -> storage.State:
        """Everything but the functions, in terms that `storage.save` takes."""
        given = [name for name in FUNCTIONS if getattr(self, name)]
        state = {
            "config": asdict(self.config),
            "seed": self.seed,
            "metrics": self.metrics,
            "functions": sorted({*given, *self._saved_with}),
        }
        if (fitted := self._state) is None:
            return state
        learner = fitted.learner
        networks = {"network": learner.network, "warm_start": learner.warm_start}
        return (
            state
            | {
                k: {"layout": vars(n.layout), "weights": n.state_dict()}
                for k, n in networks.items()
            }
            | {
                "observation_space": space_to_state(self.observation_space),
                "action_space": space_to_state(self.action_space),
                "data": learner.data.to_state(),
                "reviewed": min(learner.reviewed, KEPT_ROWS),
                "support": vars(learner.support),
                "episodes": vars(fitted.episodes),
                "has_rewards": fitted.has_rewards,
            }
        )

    @classmethod
    def from_state(cls, state: storage.State, **options: Any) -> Self:
        """The inverse of `to_state`. The options go to the constructor."""
        kernel = cls(DynamicsConfig(**state["config"]), seed=state["seed"], **options)
        kernel._saved_with = state["functions"]
        if "network" not in state:
            return kernel
        states = Codec(space_from_state(state["observation_space"]))
        actions = Codec(space_from_state(state["action_space"]), "actions")

        def network(saved: storage.State) -> Dynamics:
            with borrowed_global_state(0):
                built = Dynamics(states, actions, Layout(**saved["layout"]))
            built.load_state_dict(saved["weights"])
            return built.to(kernel.device).requires_grad_(False).eval()

        learner = Learner(
            kernel.config,
            kernel.seed,
            Dataset(state["data"]),
            network(state["network"]),
            network(state["warm_start"]),
            Support(**state["support"]),
            state["reviewed"],
            state["metrics"],
        )
        kernel._keep(_Fitted(learner, EpisodeRecord(**state["episodes"]), state["has_rewards"]))
        return kernel

    def save(self, path: storage.PathLike) -> None:
        """Write the fitted kernel, atomically. `reward_fn` and `termination_fn` are not written."""
        if self._state is None:
            raise not_fitted(self)
        storage.save(path, "TransitionKernel", self.to_state())

    @classmethod
    def load(
        cls,
        path: storage.PathLike,
        *,
        reward_fn: StepFunction | None = None,
        termination_fn: StepFunction | None = None,
        device: str | torch.device = "cpu",
    ) -> Self:
        """Read what `save` wrote. Nothing is unpickled."""
        options = {"reward_fn": reward_fn, "termination_fn": termination_fn, "device": device}
        return storage.load(path, {"TransitionKernel": lambda s: cls.from_state(s, **options)})


def _require_transitions(method: str, data: Any) -> None:
    if not isinstance(data, Transitions):
        raise TypeError(f"{method} takes Transitions, got a {type(data).__name__}. See collect().")


def _apply_to_atoms(
    name: str, function: StepFunction, observations: Tensor, actions: Tensor, successors: Tensor
) -> Tensor:
    """Call a function of single steps on successors (B, N, obs_dim). Shape (B, N)."""
    shape = successors.shape[:2]
    observations, actions = (t.repeat_interleave(shape[1], 0) for t in (observations, actions))
    values = as_tensor(name, function(observations, actions, successors.flatten(0, 1)))
    if values.numel() != shape.numel():
        raise ValueError(f"{name} must return shape ({shape.numel()},), got {tuple(values.shape)}.")
    return values.reshape(shape).to(successors)

"""The learned transition kernel."""

import copy
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
import torch
from gymnasium import Space
from torch import Tensor

from lcdrl import storage
from lcdrl.checks import as_device, as_tensor, given_or_default
from lcdrl.dynamics.config import DynamicsConfig
from lcdrl.dynamics.data.transitions import Transitions
from lcdrl.dynamics.diagnostics import one_step_scores
from lcdrl.dynamics.fit.recipe import Fit
from lcdrl.dynamics.jumps import share_atoms
from lcdrl.dynamics.model import Outcomes
from lcdrl.dynamics.network import Dynamics
from lcdrl.dynamics.novelty import MAX_POINTS, Support
from lcdrl.dynamics.spaces import Codec, space_from_state, space_to_state
from lcdrl.estimator.distribution import not_fitted
from lcdrl.seeding import borrowed_global_state, resolve_seed

# From flat observations, actions and next observations, each (n, columns), to shape (n,).
StepFunction = Callable[[Tensor, Tensor, Tensor], Tensor]
MIN_TRANSITIONS = 2


@dataclass
class _Fitted:
    """The networks, and what the kernel remembers of its data."""

    network: Dynamics
    states: Codec
    actions: Codec
    support: Support
    starts: Tensor
    visited: Tensor
    max_episode_steps: int | None
    has_rewards: bool
    deterministic: bool


class TransitionKernel:
    """Learns the distribution of a step's next observation, reward and termination, as atoms.

    Args:
        reward_fn: Replaces the learned reward. It takes flat observations, actions and next
            observations, each a tensor of shape (n, columns), and returns shape (n,).
        termination_fn: Likewise replaces the learned termination.

    Attributes:
        metrics: Of the last fit: `loss` (transport), and `held_out_error` and `held_out_energy`
            (in standard deviations of a step), measured before the held-out rows were learned.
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
        self._warm_start: Dynamics | None = None  # the networks before they saw held-out rows
        self._saved_with: list[str] = []  # functions that a loaded file could not hold

    def fit(self, data: Transitions, *, warm: bool = True) -> Self:
        """Learn from `data`, which is all the data: old and new.

        A refit starts from the last one unless `warm` is False, or the data has changed much in
        scale or kind. If it is interrupted, the kernel stays as it was.
        """
        if not isinstance(data, Transitions):
            raise TypeError(f"fit takes Transitions, got a {type(data).__name__}. See collect().")
        if len(data) < MIN_TRANSITIONS:
            raise ValueError(f"Give at least {MIN_TRANSITIONS} transitions, and better hundreds.")
        rng = np.random.default_rng([self.seed, len(data)])
        with torch.enable_grad():
            fit = Fit(data, self.config, self._warm_start if warm else None, rng, self.device)
            metrics = {"loss": fit.train()}
            states, starts = Codec(data.observation_space), data.episode_starts()
            stride = len(data) // MAX_POINTS + 1
            state = _Fitted(
                network=fit.network,
                states=states,
                actions=Codec(data.action_space, "actions"),
                support=Support.of(fit.inputs, fit.categorical, fit.held),
                starts=states.flatten(data.observations[starts][::stride]).clone(),
                visited=states.flatten(data.observations[::stride]).clone(),
                max_episode_steps=data.max_episode_steps or _time_limit(data, starts),
                has_rewards=data.rewards is not None,
                deterministic=fit.deterministic,
            )
            if fit.held.any():
                trial = TransitionKernel(self.config, seed=self.seed, device=self.device)
                trial._state = state
                error, energy = one_step_scores(trial, data, np.flatnonzero(fit.held)[:2000])
                metrics |= {"held_out_error": error, "held_out_energy": energy}
            warm_start = copy.deepcopy(fit.network)
            fit.finish()
        self._state, self._warm_start, self.metrics = state, warm_start, metrics
        return self

    @property
    def _fitted(self) -> _Fitted:
        if self._state is None:
            raise not_fitted(self)
        return self._state

    @property
    def observation_space(self) -> Space:
        """The data's observation space."""
        return self._fitted.states.space

    @property
    def action_space(self) -> Space:
        """The data's action space."""
        return self._fitted.actions.space

    @property
    def start_observations(self) -> Tensor:
        """Where the data's episodes began, shape (n, obs_dim)."""
        return self._fitted.starts

    @property
    def visited_observations(self) -> Tensor:
        """The data's observations, or an even subset of them, shape (n, obs_dim)."""
        return self._fitted.visited

    @property
    def max_episode_steps(self) -> int | None:
        """The time limit, if the data shows one."""
        return self._fitted.max_episode_steps

    @property
    def has_rewards(self) -> bool:
        """False if the data had no rewards and there is no `reward_fn`: rewards are then 0."""
        return self._fitted.has_rewards or self.reward_fn is not None

    @property
    def deterministic(self) -> bool:
        """Whether the data showed no noise, so that the atoms' spread is only the model's error."""
        return self._fitted.deterministic

    def atoms(self, observations: Any, actions: Any) -> Outcomes:
        """All outcomes of a batch of steps, differentiable in the observations and actions."""
        observations, actions = self._flatten(observations, actions)
        slots = torch.arange(self.config.n_atoms, device=self.device)
        return self._outcomes(observations, actions, slots.expand(len(actions), -1), False)

    def outcome(
        self, observations: Any, actions: Any, levels: Tensor | None, smooth: bool = False
    ) -> Outcomes:
        """Only atom ⌊n_atoms · level⌋ of each step, for levels (B,) in [0, 1).

        With no levels it is the central outcome, which suits a `deterministic` kernel. With
        `smooth`, `terminated` is a differentiable probability, and a bonus that is paid on
        termination is weighted by it.
        """
        slots = (
            None
            if levels is None
            else (levels.to(self.device)[:, None] * self.config.n_atoms).long()
        )
        return self._outcomes(*self._flatten(observations, actions), slots, smooth)

    def novelty(self, observations: Any, actions: Any) -> Tensor:
        """The distance to the nearest step in the data, shape (B,).

        It is 0 on the data, and at most 1 for nine in ten steps of a held-out stretch.
        """
        return self._fitted.support.novelty(self._features(*self._flatten(observations, actions)))

    def _flatten(self, observations: Any, actions: Any) -> tuple[Tensor, Tensor]:
        fitted = self._fitted
        observations, actions = fitted.states.flatten(observations), fitted.actions.flatten(actions)
        if len(observations) != len(actions):
            raise ValueError(
                f"Give one action for each observation, got {len(observations)} observations and "
                f"{len(actions)} actions."
            )
        return observations.to(self.device), actions.to(self.device)

    def _features(self, observations: Tensor, actions: Tensor) -> Tensor:
        fitted = self._fitted
        return torch.cat(
            [fitted.states.features(observations), fitted.actions.features(actions)], 1
        )

    def _outcomes(
        self, observations: Tensor, actions: Tensor, slots: Tensor | None, smooth: bool
    ) -> Outcomes:
        network, states = self._fitted.network, self._fitted.states
        inputs = self._features(observations, actions)
        x = network.inputs(inputs).clamp(-1e3, 1e3)  # so that no rollout can overflow
        standard, regimes, log_weights = self._draw(x, slots)
        targets = network.targets.inverse(standard, states.dtype)
        before = inputs[:, None, : states.n_features].to(states.dtype)
        after, rewards = targets[..., :-1] + before * network.carry, targets[..., -1]
        if regimes is not None:
            after = network.anchors[regimes - 1].to(after).where(regimes[..., None] > 0, after)
        successors = states.from_features(after)

        terminated = network.always_ends.to(rewards).expand_as(rewards).clone()
        ending, joined = network.ending, None
        if ending is not None:
            joined = ending.join(
                x[:, None].expand(-1, rewards.shape[1], -1), states.features(successors)
            )
            chance = ending.logit(joined)[..., 0].sigmoid()
            threshold = 0.5 if slots is None else ending.thresholds[slots]
            terminated = (chance if smooth else chance > threshold).to(rewards)
        step = (observations, actions, successors)
        terminated = self._override("termination_fn", terminated, *step)
        if ending is not None and joined is not None:
            rewards = rewards + terminated * ending.paid(joined)
        if regimes is not None:
            fixed = network.anchor_rewards[regimes - 1].to(rewards)
            rewards = rewards.where((regimes == 0) | fixed.isnan(), fixed)
        rewards = network.limit(rewards)
        return Outcomes(
            successors, self._override("reward_fn", rewards, *step), terminated, log_weights
        )

    def _draw(self, x: Tensor, slots: Tensor | None) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """Standardised targets (B, n, targets) for slots (B, n); their regimes and log-weights."""
        network = self._fitted.network
        if slots is None:
            if network.regime is None:
                return network.step.centre(x), None, None
            likeliest = network.regime(x).argmax(1)
            return network.step.centre(network.given(x, likeliest)), likeliest[:, None], None
        single = slots.shape[1] == 1
        if network.regime is None:
            return network.step(x, slots[:, 0] if single else None), None, None
        log_chances = network.regime(x).log_softmax(1)
        regimes, atoms = share_atoms(log_chances.detach().exp(), slots, self.config.n_atoms)
        if single:
            standard = network.step(network.given(x, regimes[:, 0]), atoms[:, 0])
        else:  # one pass for each regime that a row has
            n_regimes, rows = log_chances.shape[1], torch.arange(len(x), device=x.device)[:, None]
            pairs, pair = (
                (rows * n_regimes + regimes).flatten().unique_consecutive(return_inverse=True)
            )
            given = network.given(x[pairs // n_regimes], pairs % n_regimes)
            standard = network.step(given)[pair.view_as(atoms), atoms]
        return standard, regimes, log_chances.gather(1, regimes)

    def _override(
        self, name: str, learned: Tensor, observations: Tensor, actions: Tensor, successors: Tensor
    ) -> Tensor:
        if (function := getattr(self, name)) is None:
            if name in self._saved_with:
                raise ValueError(f"This model was saved with a {name}. Pass it to load, or set it.")
            return learned
        repeated = (t.repeat_interleave(learned.shape[1], 0) for t in (observations, actions))
        values = as_tensor(name, function(*repeated, successors.flatten(0, 1)))
        if values.numel() != learned.numel():
            raise ValueError(
                f"{name} must return shape ({learned.numel()},), got {tuple(values.shape)}."
            )
        return values.reshape(learned.shape).to(learned)

    def to_state(self) -> storage.State:
        """Everything but the functions, in terms that `storage.save` takes."""
        given = [name for name in ("reward_fn", "termination_fn") if getattr(self, name)]
        state = {
            "config": asdict(self.config),
            "seed": self.seed,
            "metrics": self.metrics,
            "functions": sorted({*given, *self._saved_with}),
        }
        if (fitted := self._state) is None or self._warm_start is None:
            return state
        support = fitted.support
        return state | {
            "layout": fitted.network.layout,
            "weights": fitted.network.state_dict(),
            "warm_start": self._warm_start.state_dict(),
            "observation_space": space_to_state(fitted.states.space),
            "action_space": space_to_state(fitted.actions.space),
            "support": {"points": support.points, "gain": support.gain, "reach": support.reach},
            "data": {name: getattr(fitted, name) for name in _REMEMBERED},
        }

    @classmethod
    def from_state(cls, state: storage.State, **options: Any) -> Self:
        """The inverse of `to_state`. The options go to the constructor."""
        kernel = cls(DynamicsConfig(**state["config"]), seed=state["seed"], **options)
        kernel.metrics, kernel._saved_with = state["metrics"], state["functions"]
        if "weights" not in state:
            return kernel

        def network(weights: storage.State) -> Dynamics:
            with borrowed_global_state(0):
                built = Dynamics(*state["layout"], config=kernel.config)  # type: ignore[misc]
            built.load_state_dict(weights)
            return built.to(kernel.device).requires_grad_(False)

        kernel._warm_start = network(state["warm_start"])
        kernel._state = _Fitted(
            network(state["weights"]),
            Codec(space_from_state(state["observation_space"])),
            Codec(space_from_state(state["action_space"]), "actions"),
            Support(**state["support"]),
            **state["data"],
        )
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


_REMEMBERED = ("starts", "visited", "max_episode_steps", "has_rewards", "deterministic")


def _time_limit(data: Transitions, starts: np.ndarray) -> int | None:
    """The length of the longest episode, if it was cut off."""
    edges = np.append(np.flatnonzero(starts), len(data))
    lengths = np.diff(edges)
    cut = lengths[data.truncated[edges[1:] - 1]]
    return int(cut.max()) if len(cut) and cut.max() == lengths.max() > 1 else None

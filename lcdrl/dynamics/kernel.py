"""The learned transition kernel."""

import copy
import warnings
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from pkgutil import resolve_name
from typing import Any, Self

import numpy as np
import torch
from gymnasium import Space
from torch import Tensor

from lcdrl import storage
from lcdrl.checks import as_device, count, given_or_default
from lcdrl.data.codes import warn_of_codes
from lcdrl.data.costs import by_name
from lcdrl.data.inference import covering
from lcdrl.data.memory import Memory
from lcdrl.data.schema import Schema
from lcdrl.data.spaces import Codec, space_from_state, space_to_state
from lcdrl.data.transitions import Transitions
from lcdrl.dynamics import resets
from lcdrl.dynamics.columns import Column, Columns, Declared, declared_kinds
from lcdrl.dynamics.config import DynamicsConfig
from lcdrl.dynamics.counts import Counts, countable
from lcdrl.dynamics.dataset import Dataset
from lcdrl.dynamics.episodes import EpisodeRecord
from lcdrl.dynamics.free_run import free_run, given_rows, paths_step
from lcdrl.dynamics.functions import apply_to_atoms, known_costs
from lcdrl.dynamics.given import Given
from lcdrl.dynamics.model import CostFunction, Outcomes, StepFunction
from lcdrl.dynamics.neural import NeuralModel, Recipe
from lcdrl.dynamics.target import Target
from lcdrl.dynamics.time_limit import hidden_limit
from lcdrl.estimator.distribution import not_fitted
from lcdrl.precision import in_float32
from lcdrl.seeding import resolve_seed

MIN_TRANSITIONS = 2
RESOLUTION = 1e-4  # of a typical step, which float32 must resolve
MOST_PADDING = 0.2  # of the longest episode; see `_measured`
# What can be inside a kernel, by the name that a file has for it.
MODELS: dict[str, Any] = {model.name: model for model in (NeuralModel, Counts)}
OLDER_MODELS = "lcdrl.compat:MODELS"  # imported only for a file that holds one
FUNCTIONS = ("reward_fn", "termination_fn", "cost_fn")


@dataclass(frozen=True)
class _Fitted:
    """The networks or the counts, and what the kernel remembers of its data."""

    learner: NeuralModel | Counts
    episodes: EpisodeRecord
    has_rewards: bool
    schema: Schema
    given: Given | None
    single: bool  # whether it computes in float32, although its space is of float64

    @cached_property
    def memory(self) -> Memory:
        return Memory(*self.learner.codecs, self.schema)

    @cached_property
    def states(self) -> Codec:
        """Of the observations, with the type in which the kernel gives them."""
        states = self.learner.codecs[0]
        if self.single:
            states = copy.copy(states)
            states.dtype = torch.float32
        return states


@in_float32
class TransitionKernel:
    """Learns the distribution of a step's next observation, reward and termination, as atoms.

    If both spaces are finite, with at most 131,072 pairs of a state and an action, it counts each
    pair's outcomes and needs no network.

    Args:
        reward_fn: Replaces the learned reward. It takes flat observations, actions and next
            observations, each a tensor of shape (n, columns), and returns shape (n,).
        termination_fn: Likewise replaces the learned termination.
        cost_fn: Likewise gives the cost named "cost". A dict gives several by their names.
        columns: Kinds in place of those that would be found, by a column's name or position, as in
            {"price": "exogenous", "stock": "levels, bounded", 2: "quantity"}. See `columns`.

    Attributes:
        metrics: `loss` (the sparse Sinkhorn cost from the atoms to their neighbours), and
            `held_out_error` and `held_out_energy` (in standard deviations of a step). Those two
            are of steps that the networks had not learned: those that a member leaves out, or
            about the last 500 that `update` was given. Counts score each step by all the others,
            and a wrong next state is at a distance of 1.

    Examples:
        >>> from lcdrl import collect
        >>> data = collect("Pendulum-v1", 200, seed=0)
        >>> model = TransitionKernel(seed=0).fit(data)
        >>> outcomes = model.atoms(data.observations[:5], data.actions[:5])
        >>> outcomes.next_observations.shape, outcomes.rewards.shape
        (torch.Size([5, 64, 3]), torch.Size([5, 64]))
        >>> model.simulate(data[:20], samples=8).shape
        torch.Size([8, 20, 3])
    """

    def __init__(
        self,
        config: DynamicsConfig | None = None,
        *,
        seed: int | None = None,
        reward_fn: StepFunction | None = None,
        termination_fn: StepFunction | None = None,
        cost_fn: CostFunction = None,
        columns: Declared | None = None,
        device: str | torch.device = "cpu",
    ) -> None:
        self.config, self.seed = given_or_default(config, DynamicsConfig), resolve_seed(seed)
        self.reward_fn, self.termination_fn, self.cost_fn = reward_fn, termination_fn, cost_fn
        self.device, self._declared = as_device(device), dict(columns or {})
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
        warn_of_codes(data)
        data, autoreset = _without_reset_rows(data, None)
        record = EpisodeRecord(data[:1].flat()[0][:0], autoreset=autoreset)
        record = replace(record, hidden_limit=hidden_limit(data))
        if record.hidden_limit:
            warnings.warn(
                f"Episodes terminate after {record.hidden_limit} steps, and nothing in the state "
                "shows why. That is taken as a time limit. Report it as truncated, or, if it is "
                "part of the task, put the time in the observation.",
                stacklevel=3,
            )
        data = record.corrected(data)
        measured, given = _measured(data, record.after(data)) or data, Given.of(data)
        steps, codecs = Dataset.of(measured), _codecs(data)
        recipe = self._recipe(codecs, data._schema)
        learner: NeuralModel | Counts
        if countable(*codecs):
            learner = Counts.fit(steps, codecs)
        else:
            last = self._state.learner if warm and self._state else None
            previous = last.warm_start if isinstance(last, NeuralModel) else None
            learner = NeuralModel.fit(steps, recipe, previous)
        episodes = replace(record.after(data), starts=record.after(measured).starts)
        rewarded, single = data.rewards is not None, _fits_float32(data)
        self._keep(_Fitted(learner, episodes, rewarded, data._schema, given, single))
        return self

    def _recipe(self, codecs: tuple[Codec, Codec], schema: Schema) -> Recipe:
        memory = Memory(*codecs, schema)
        names = [memory.column_names()[index] for index in range(memory.observations.dim)]
        roles = ["exogenous"] * len(schema.disturbances) + ["context"] * len(schema.context)
        by_place = dict(enumerate(roles, len(names) - len(roles)))
        declared = declared_kinds(self._declared, names)
        return Recipe(codecs, self.config, self.seed, self.device, by_place, declared)

    def update(self, new: Transitions) -> Self:
        """Learn from `new` too, going on from where the kernel stands. The first call is a `fit`.

        The kernel remembers the earlier steps. A new step's mean cost does not grow with them.
        """
        _require_transitions("update", new)
        if (fitted := self._state) is None:
            return self.fit(new)
        new = self._in_covering_spaces(self._in_order(new))._with_costs(fitted.schema.costs)
        warn_of_codes(new)
        new, autoreset = _without_reset_rows(new, fitted.episodes.autoreset)
        new, learner = fitted.episodes.corrected(new), fitted.learner
        episodes = replace(fitted.episodes.after(new), autoreset=autoreset)
        given = fitted.given and Given.of(fitted.given.log + new)
        if measured := _measured(new, episodes):
            if (new.observation_space, new.action_space) == self._spaces:
                learner = learner.update(Dataset.of(measured))
            else:
                assert isinstance(learner, NeuralModel)
                recipe = replace(learner.recipe, codecs=_codecs(new))
                learner = NeuralModel.fit(learner.data + Dataset.of(measured), recipe)
        self._keep(replace(fitted, learner=learner, episodes=episodes, given=given))
        return self

    def _in_covering_spaces(self, new: Transitions) -> Transitions:
        """The new steps, in spaces that hold the old ones too. Only a log's spaces may differ."""
        fitted, given = self._fitted, (new.observation_space, new.action_space)
        spaces: list[Any] = list(self._spaces)
        if given != self._spaces and (fitted.schema.logged_bounds or new._schema.logged_bounds):
            # Bounds that the user gave stay as they are, and so do the pairs that are counted.
            both = list(map(covering, spaces, given))
            fixed = not fitted.schema.logged_bounds or isinstance(fitted.learner, Counts)
            if None not in both and (both == spaces or not fixed):
                named = dict(zip(("observation_space", "action_space"), both, strict=True))
                new, spaces = new._with(new._arrays() | named), both
        rewarded = new.rewards is not None
        if [new.observation_space, new.action_space] != spaces or rewarded != fitted.has_rewards:
            raise ValueError(
                f"Give steps with the kernel's observation_space={self.observation_space} and "
                f"action_space={self.action_space}, {'with' if fitted.has_rewards else 'without'} "
                f"rewards; got {new}. For other data, call fit."
            )
        return new

    @property
    def _spaces(self) -> tuple[Space, Space]:
        return self.observation_space, self.action_space

    def _keep(self, fitted: _Fitted) -> None:
        self._state, self.metrics = fitted, dict(fitted.learner.metrics)

    @property
    def _fitted(self) -> _Fitted:
        if self._state is None:
            raise not_fitted(self)
        return self._state

    @property
    def _learner(self) -> NeuralModel | Counts:
        return self._fitted.learner

    @property
    def observation_space(self) -> Space:
        """The data's observation space."""
        return self._learner.codecs[0].space

    @property
    def action_space(self) -> Space:
        """The data's action space."""
        return self._learner.codecs[1].space

    @property
    def start_observations(self) -> Tensor:
        """Where the data's episodes began, shape (n, obs_dim)."""
        return self._fitted.episodes.starts.to(self._fitted.states.dtype)

    @property
    def visited_observations(self) -> Tensor:
        """The data's observations in order, or an even subset of them. Shape (n, obs_dim)."""
        given = self._fitted.given
        visited = self._learner.visited if given is None else given.steps[0]
        return visited.to(self._fitted.states.dtype)

    @property
    def columns(self) -> Columns:
        """Each column of the observation by its name, with its kinds. It prints as a table.

        | Kind | The model |
        |---|---|
        | quantity | Learns it freely |
        | bounded | Keeps to the space's bounds, and to an extreme at which the data piles up |
        | levels, switch | Gives only its evenly spaced values, or its two |
        | counter | Lets it follow from its own last value, as a clock or an hour does |
        | angle | Takes its changes the short way round |
        | exogenous | Forecasts it from such columns and the counters alone: no action moves it |
        | context | Likewise, and lets only the reward, the costs and the ending read it |
        | constant, copy, category | Keeps it, repeats another column, or draws one of its values |
        """
        learner, memory = self._learner, self._fitted.memory
        own, names = memory.observations.dim, memory.column_names()
        kinds = learner.columns if isinstance(learner, NeuralModel) else (Column("category"),) * own
        return Columns({names[index]: kinds[index] for index in range(own)})

    @property
    def max_episode_steps(self) -> int | None:
        """The time limit, if the data shows one."""
        return self._fitted.episodes.time_limit

    @property
    def has_rewards(self) -> bool:
        """False if the data had no rewards and there is no `reward_fn`: rewards are then 0."""
        return self._fitted.has_rewards or self.reward_fn is not None

    @property
    def cost_names(self) -> tuple[str, ...]:
        """Of the columns of its outcomes' `costs`: the data's, and then any others of `cost_fn`."""
        return tuple(dict.fromkeys([*self._fitted.schema.costs, *by_name(self.cost_fn)]))

    @property
    def deterministic(self) -> bool:
        """Whether the data showed no noise, so that the atoms' spread is only the model's error."""
        return self._learner.deterministic

    def atoms(self, observations: Any, actions: Any, *, weighted: bool = False) -> Outcomes:
        """All outcomes of a batch of steps, differentiable in continuous observations and actions.

        From observations (B, obs_dim) and actions (B, action_dim), in the environment's units,
        come next observations (B, n_atoms, obs_dim), and rewards and endings (B, n_atoms).

        They are `n_atoms` equally likely ones, so an outcome that is rarer than 1 / n_atoms is
        there for only some steps. With `weighted` it is there for every step, and each outcome has
        its probability in `weights`, unless all are equally likely.
        """
        out = self._atoms(*self._flatten(observations, actions), weighted)
        return out if weighted else out.equally_likely(self.config.n_atoms)

    def outcome(
        self, observations: Any, actions: Any, levels: Tensor | None, smooth: bool = False
    ) -> Outcomes:
        """One outcome of each step. Uniform levels (B,) in [0, 1) draw from its distribution.

        With no levels it is the central outcome, which suits a `deterministic` kernel. With
        `smooth`, `terminated` is a differentiable probability, and a bonus that is paid on
        termination is weighted by it. Learned costs are then their means, as they are in the
        central outcome.
        """
        levels = None if levels is None else levels.to(self.device)
        return self._outcome(*self._flatten(observations, actions), levels, smooth)

    def simulate(self, data: Transitions, samples: int = 64, *, seed: int | None = None) -> Tensor:
        """Run freely on the data's actions, from the first observation of each of its episodes.

        The result has shape (samples, steps, obs_dim), to set beside `data.next_observations`.
        With a history, the logged observations are used until they have filled it. Disturbances
        and context are the data's. No step terminates. Each sample keeps to one member, so their
        spread holds the model's ignorance beside the noise.
        `seed` fixes the draws, and is the kernel's own if None.
        """
        _require_transitions("simulate", data)
        rng = np.random.default_rng(self.seed if seed is None else resolve_seed(seed))
        samples = count("samples", samples)
        data = self._in_order(self._fitted.memory.stacked(data))
        observations, actions = self._flatten(data.observations, data.actions)
        logged = data.flat()[2].to(observations)
        step = paths_step(self._path_step, samples, rng)
        return free_run(step, observations, actions, logged, given_rows(data), samples)

    def novelty(self, observations: Any, actions: Any) -> Tensor:
        """How far each step is from the nearest one in the data, shape (B,).

        It is at most 1 for nine in ten steps of a held-out stretch. It is 0 on the data, or at
        most about 1 if that is so large that only a part is searched. For a kernel that
        counts it falls with the tries of the step, from 12 for none.
        """
        return self._novelty(*self._flatten(observations, actions))

    def _in_order(self, data: Transitions) -> Transitions:
        self._fitted.schema.require_order(data._schema)
        return data._in_order_of(*self._spaces)

    @torch.no_grad()
    def _as_modelled(self, data: Transitions) -> Transitions:
        """Real steps with the rewards and endings that this kernel would give them."""
        whole = EpisodeRecord(torch.empty(0), hidden_limit=self._fitted.episodes.hidden_limit)
        data = whole.corrected(self._in_order(self._fitted.memory.stacked(data)))
        observations, actions, successors = data.flat()
        given = {
            field: function(observations, actions, successors[:, None])[:, 0]
            for field, name in zip(("rewards", "terminated"), FUNCTIONS, strict=False)
            if (function := self._on_atoms(name))
        }
        given |= {"terminated": given["terminated"] > 0.5} if "terminated" in given else {}
        return data._with(data._arrays() | given) if given else data

    def _known_steps(self) -> Transitions | None:
        """Those that the networks have learned, in order, unless only some are kept."""
        fitted = self._fitted
        if fitted.given:
            return fitted.given.log
        if not (isinstance(fitted.learner, NeuralModel) and "successors" in fitted.learner.data):
            return None
        known = fitted.learner.data
        data = Transitions(
            observations=known["observations"],
            actions=known["actions"],
            next_observations=known["successors"],
            rewards=known["rewards"] if fitted.has_rewards else None,
            terminated=known["ended"],
            observation_space=self.observation_space,
            action_space=self.action_space,
            max_episode_steps=self.max_episode_steps,
        )
        data._schema, data.costs = fitted.schema, known.costs.numpy() if "costs" in known else None
        return None if data.episode_starts().all() else data

    def _noise_only(self) -> Self:
        assert isinstance(self._learner, NeuralModel)
        kernel = copy.copy(self)
        kernel._keep(replace(self._fitted, learner=self._learner.noise_only()))
        return kernel

    def _flatten(self, observations: Any, actions: Any) -> tuple[Tensor, Tensor]:
        observations = self._fitted.states.flatten(observations)
        actions = self._learner.codecs[1].flatten(actions)
        if len(observations) != len(actions):
            raise ValueError(
                f"Give one action for each observation, got {len(observations)} observations and "
                f"{len(actions)} actions."
            )
        return observations.to(self.device), actions.to(self.device)

    # These four take what `_flatten` gives. `ModelView` enters here.

    def _atoms(self, observations: Tensor, actions: Tensor, weighted: bool = True) -> Outcomes:
        out = self._learner.atoms(observations, actions, self._on_atoms("termination_fn"), weighted)
        return self._paid(observations, actions, out)

    def _outcome(
        self,
        observations: Tensor,
        actions: Tensor,
        levels: Tensor | None,
        smooth: bool,
        logged: Tensor | None = None,
    ) -> Outcomes:
        ends = self._on_atoms("termination_fn")
        out = self._learner.outcome(observations, actions, levels, smooth, ends, logged=logged)
        return self._paid(observations, actions, out)

    def _path_step(
        self, observations: Tensor, actions: Tensor, logged: Tensor, levels: Tensor, paths: Tensor
    ) -> Tensor:
        replayed = logged if self._fitted.given else None
        out = self._learner.outcome(observations, actions, levels, True, None, paths, replayed)
        return out.next_observations[:, 0]

    def _novelty(self, observations: Tensor, actions: Tensor, floor: float = 0.0) -> Tensor:
        return self._learner.novelty(observations, actions, floor)

    def _paid(self, observations: Tensor, actions: Tensor, out: Outcomes) -> Outcomes:
        steps = (
            observations,
            actions.to(observations) if self._fitted.single else actions,
            out.next_observations,
        )
        if (reward_fn := self._on_atoms("reward_fn")) is not None:
            out = replace(out, rewards=reward_fn(*steps))
        if (cost_fn := self._on_atoms("cost_fn")) is not None:
            learned = () if out.costs is None else out.costs.unbind(-1)
            costs = dict(zip(self._fitted.schema.costs, learned, strict=True)) | cost_fn(*steps)
            out = replace(out, costs=torch.stack([*costs.values()], -1))
        return out

    def _on_atoms(self, name: str) -> Any:
        """The user's function of this name, for next observations (B, N, obs_dim), or None."""
        if (given := getattr(self, name)) is None:
            if name in self._saved_with:
                raise ValueError(f"This model was saved with a {name}. Pass it to load, or set it.")
            return None
        function: Any = partial(apply_to_atoms, name, given)
        if name == "cost_fn":
            function = partial(known_costs, by_name(given))
        return partial(_of_the_present, function, self._fitted.memory.shown.dim)

    def to_state(self) -> storage.State:
        """Everything but the functions, in terms that `storage.save` takes."""
        target = self.reward_fn if isinstance(self.reward_fn, Target) else None
        given = [name for name in FUNCTIONS if getattr(self, name) not in (None, target)]
        state = {
            "config": asdict(self.config),
            "seed": self.seed,
            "metrics": self.metrics,
            "declared": list(self._declared.items()),
            "functions": sorted({*given, *self._saved_with}),
            "target": target and vars(target),
        }
        if (fitted := self._state) is None:
            return state
        return state | {
            "model": fitted.learner.name,
            **fitted.learner.to_state(),
            "observation_space": space_to_state(self.observation_space),
            "action_space": space_to_state(self.action_space),
            "episodes": vars(fitted.episodes),
            "has_rewards": fitted.has_rewards,
            "legend": vars(fitted.schema),
            "given": fitted.given and fitted.given.to_state(),
            "single": fitted.single,
        }

    @classmethod
    def from_state(cls, state: storage.State, **options: Any) -> Self:
        """The inverse of `to_state`. The options go to the constructor."""
        options = {"seed": state["seed"], "columns": dict(state["declared"])} | options
        kernel = cls(DynamicsConfig(**state["config"]), **options)
        kernel._saved_with = state["functions"]
        if kernel.reward_fn is None and state.get("target"):
            kernel.reward_fn = Target(**state["target"])
        if "episodes" not in state:
            return kernel
        codecs = (
            Codec(space_from_state(state["observation_space"])),
            Codec(space_from_state(state["action_space"]), "actions"),
        )
        kind = MODELS.get(state["model"]) or resolve_name(OLDER_MODELS)[state["model"]]
        episodes, schema = EpisodeRecord(**state["episodes"]), Schema(**state.get("legend", {}))
        learner = kind.from_state(state, kernel._recipe(codecs, schema))
        given = Given.from_state(state["given"]) if state.get("given") else None
        kernel._keep(
            _Fitted(learner, episodes, state["has_rewards"], schema, given, state["single"])
        )
        return kernel

    def save(self, path: storage.PathLike) -> None:
        """Write the fitted kernel, atomically. Your own functions are not written."""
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
        cost_fn: CostFunction = None,
        device: str | torch.device = "cpu",
    ) -> Self:
        """Read what `save` wrote. Nothing is unpickled."""
        functions = zip(FUNCTIONS, (reward_fn, termination_fn, cost_fn), strict=True)
        options = {**dict(functions), "device": device}
        return storage.load(path, {"TransitionKernel": lambda s: cls.from_state(s, **options)})


def _of_the_present(
    function: StepFunction, columns: int, states: Tensor, actions: Tensor, successors: Tensor
) -> Tensor:
    """The user wrote the function for the environment's observations, not for an agent's memory."""
    return function(states[:, :columns], actions, successors[..., :columns])


def _require_transitions(method: str, data: Any) -> None:
    if not isinstance(data, Transitions):
        raise TypeError(f"{method} takes Transitions, got a {type(data).__name__}. See collect().")


def _codecs(data: Transitions) -> tuple[Codec, Codec]:
    return Codec(data.observation_space), Codec(data.action_space, "actions")


def _fits_float32(data: Transitions) -> bool:
    """Whether these are a table's steps, and float32 resolves a small share of a typical one."""
    before, actions, after = data.flat()
    if not data._schema.observations or before.dtype == torch.float32:
        return False
    moves = (after - before).square().mean(0).sqrt()
    spreads = torch.cat([moves.where(moves > 0, before.std(0)), actions.std(0)])
    values = torch.cat([after, actions], 1)
    errors = (values - values.float()).abs().amax(0)
    return bool(((errors <= RESOLUTION * spreads) | (values.std(0) == 0)).all())


def _without_reset_rows(
    data: Transitions, known: resets.Autoreset | None
) -> tuple[Transitions, resets.Autoreset | None]:
    """The rows that are steps, and how the data holds resets. That may be `known` already."""
    if (autoreset := known or resets.find_autoreset(data)) and not known:
        warnings.warn(resets.ADVICE[autoreset], stacklevel=4)
    return data[~resets.rows_after_ends(data)] if autoreset == "next step" else data, autoreset


def _measured(data: Transitions, episodes: EpisodeRecord) -> Transitions | None:
    """The steps to learn from, if any.

    A made-up past would teach false steps. But in short episodes it is part of the task.
    """
    padded = data._padded()
    if padded.any() and data.history <= MOST_PADDING * episodes.longest:
        if padded.all():
            return None
        data = data[~padded]
    return resets.without_lost_ends(data) if episodes.autoreset == "same step" else data

"""The learned transition kernel."""

from dataclasses import asdict, replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from gymnasium import Space
from torch import Tensor

from lcdrl import storage
from lcdrl.checks import as_device, count, given_or_default
from lcdrl.config import DynamicsConfig
from lcdrl.data import resets
from lcdrl.data.check import check
from lcdrl.data.costs import by_name
from lcdrl.data.history import History
from lcdrl.data.inference import covering
from lcdrl.data.schema import Schema
from lcdrl.data.spaces import Codec, space_from_state, space_to_state
from lcdrl.data.transitions import Transitions
from lcdrl.dynamics.columns import Column, Columns, Declared, declared_kinds
from lcdrl.dynamics.counts import Counts, countable
from lcdrl.dynamics.dataset import KEPT_ROWS, Dataset
from lcdrl.dynamics.episodes import EpisodeRecord
from lcdrl.dynamics.fitted import KernelState
from lcdrl.dynamics.free_run import free_run, given_rows, paths_step
from lcdrl.dynamics.functions import Functions, apply_to_atoms, known_costs
from lcdrl.dynamics.model import CostFunction, Outcomes, StepFunction
from lcdrl.dynamics.neural import NeuralModel, Recipe
from lcdrl.dynamics.target import Target
from lcdrl.estimator.distribution import not_fitted
from lcdrl.modes import in_plain_mode
from lcdrl.seeding import resolve_seed

MIN_TRANSITIONS = 2
RESOLUTION = 1e-4  # of a typical step, which float32 must resolve
MOST_PADDING = 0.2  # of the longest episode; see `_measured`
# What can be inside a kernel, by the name that a file has for it.
MODELS: dict[str, Any] = {model.name: model for model in (NeuralModel, Counts)}
FUNCTIONS = ("reward_fn", "termination_fn", "cost_fn")


@in_plain_mode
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
        self.config = given_or_default(config, DynamicsConfig)
        self.seed = resolve_seed(seed)
        self.reward_fn = reward_fn
        self.termination_fn = termination_fn
        self.cost_fn = cost_fn
        self.device = as_device(device)
        self._declared = dict(columns or {})
        self.metrics: dict[str, float] = {}
        self._state: KernelState | None = None
        self._saved_with: list[str] = []  # functions that a loaded file could not hold

    def fit(self, data: Transitions, *, warm: bool = True) -> Self:
        """Learn from `data`, which is all the data: old and new.

        A refit starts from the last one unless `warm` is False, or the data has changed much in
        scale or kind. If it is interrupted, the kernel stays as it was.
        """
        data, found = check(data)
        if len(data) < MIN_TRANSITIONS:
            raise ValueError(f"Give at least {MIN_TRANSITIONS} transitions, and better hundreds.")
        blank = EpisodeRecord(
            data[:1].flat()[0][:0], hidden_limit=found.hidden_limit, autoreset=found.autoreset
        )
        episodes = blank.after(data)
        measured = _measured(data, episodes) or data
        steps = Dataset.of(measured)
        recipe = self._recipe(_codecs(data), data.schema)
        last = self._state.learner if warm and self._state else None
        learner: NeuralModel | Counts
        if countable(*recipe.codecs):
            learner = Counts.fit(steps, recipe.codecs)
        elif isinstance(last, NeuralModel):
            learner = last.refit(steps, recipe)
        else:
            learner = NeuralModel.fit(steps, recipe)
        episodes = replace(episodes, starts=blank.after(measured).starts)
        log = data[-KEPT_ROWS:] if data.schema.has_roles else None
        rewarded = data.rewards is not None
        self._keep(KernelState(learner, episodes, rewarded, data.schema, log, _fits_float32(data)))
        return self

    def _recipe(self, codecs: tuple[Codec, Codec], schema: Schema) -> Recipe:
        history = History(*codecs, schema)
        names = [history.column_names()[index] for index in range(history.observations.dim)]
        roles = ["exogenous"] * len(schema.disturbances) + ["context"] * len(schema.context)
        by_place = dict(enumerate(roles, len(names) - len(roles)))
        declared = declared_kinds(self._declared, names)
        return Recipe(codecs, self.config, self.seed, self.device, by_place, declared)

    def update(self, new: Transitions) -> Self:
        """Learn from `new` too, going on from where the kernel stands. The first call is a `fit`.

        The kernel remembers the earlier steps. A new step's mean cost does not grow with them.
        """
        if (fitted := self._state) is None:
            return self.fit(new)
        new, found = check(new, fitted.episodes.findings)
        fitted.schema.require_order(new.schema)
        new = self._in_covering_spaces(new.in_order_of(*self._spaces))
        new = fitted.episodes.corrected(new.with_costs(fitted.schema.costs))
        episodes = replace(fitted.episodes.after(new), autoreset=found.autoreset)
        learner = fitted.learner
        if measured := _measured(new, episodes):
            if (new.observation_space, new.action_space) == self._spaces:
                learner = learner.update(Dataset.of(measured))
            else:
                assert isinstance(learner, NeuralModel)
                recipe = replace(learner.recipe, codecs=_codecs(new))
                learner = NeuralModel.fit(learner.data + Dataset.of(measured), recipe)
        log = fitted.log and (fitted.log + new)[-KEPT_ROWS:]
        self._keep(replace(fitted, learner=learner, episodes=episodes, log=log))
        return self

    def _in_covering_spaces(self, new: Transitions) -> Transitions:
        """The new steps, in spaces that hold the old ones too. Only a log's spaces may differ."""
        fitted = self.fitted
        given = (new.observation_space, new.action_space)
        spaces: list[Any] = list(self._spaces)
        if given != self._spaces and (fitted.schema.logged_bounds or new.schema.logged_bounds):
            # Bounds that the user gave stay as they are, and so do the pairs that are counted.
            both = list(map(covering, spaces, given))
            fixed = not fitted.schema.logged_bounds or isinstance(fitted.learner, Counts)
            if None not in both and (both == spaces or not fixed):
                named = dict(zip(("observation_space", "action_space"), both, strict=True))
                new = new.replace(**named)
                spaces = both
        rewarded = new.rewards is not None
        if [new.observation_space, new.action_space] != spaces or rewarded != fitted.has_rewards:
            raise ValueError(
                f"Give steps with the kernel's observation_space={self.observation_space} and "
                f"action_space={self.action_space}, {'with' if fitted.has_rewards else 'without'} "
                f"rewards; got {new}. For other data, call fit."
            )
        return new

    def blank(self) -> "TransitionKernel":
        """An unfitted kernel with the same settings and functions."""
        functions = {name: getattr(self, name) for name in FUNCTIONS}
        return TransitionKernel(
            self.config, seed=self.seed, columns=self._declared, device=self.device, **functions
        )

    @property
    def _spaces(self) -> tuple[Space, Space]:
        return self.observation_space, self.action_space

    def _keep(self, fitted: KernelState) -> None:
        self._state = fitted
        self.metrics = dict(fitted.learner.metrics)

    @property
    def is_fitted(self) -> bool:
        """Whether it has learned from any data."""
        return self._state is not None

    @property
    def fitted(self) -> KernelState:
        """Its inside, where `ModelView` enters past the checks."""
        if self._state is None:
            raise not_fitted(self)
        return self._state

    @property
    def observation_space(self) -> Space:
        """The data's observation space."""
        return self.fitted.learner.codecs[0].space

    @property
    def action_space(self) -> Space:
        """The data's action space."""
        return self.fitted.learner.codecs[1].space

    @property
    def start_observations(self) -> Tensor:
        """Where the data's episodes began, shape (n, obs_dim)."""
        return self.fitted.episodes.starts.to(self.fitted.states.dtype)

    @property
    def visited_observations(self) -> Tensor:
        """The data's observations in order, or an even subset of them. Shape (n, obs_dim)."""
        logged = self.fitted.logged_steps
        visited = self.fitted.learner.visited if logged is None else logged[0]
        return visited.to(self.fitted.states.dtype)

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
        learner = self.fitted.learner
        history = self.fitted.history
        own = history.observations.dim
        names = history.column_names()
        kinds = learner.columns if isinstance(learner, NeuralModel) else (Column("category"),) * own
        return Columns({names[index]: kinds[index] for index in range(own)})

    @property
    def max_episode_steps(self) -> int | None:
        """The time limit, if the data shows one."""
        return self.fitted.episodes.time_limit

    @property
    def has_rewards(self) -> bool:
        """False if the data had no rewards and there is no `reward_fn`: rewards are then 0."""
        return self.fitted.has_rewards or self.reward_fn is not None

    @property
    def cost_names(self) -> tuple[str, ...]:
        """Of the columns of its outcomes' `costs`: the data's, and then any others of `cost_fn`."""
        return tuple(dict.fromkeys([*self.fitted.schema.costs, *by_name(self.cost_fn)]))

    @property
    def deterministic(self) -> bool:
        """Whether the data showed no noise, so that the atoms' spread is only the model's error."""
        return self.fitted.learner.deterministic

    def atoms(self, observations: Any, actions: Any, *, weighted: bool = False) -> Outcomes:
        """All outcomes of a batch of steps, differentiable in continuous observations and actions.

        From observations (B, obs_dim) and actions (B, action_dim), in the environment's units,
        come next observations (B, n_atoms, obs_dim), and rewards and endings (B, n_atoms).

        They are `n_atoms` equally likely ones, so an outcome that is rarer than 1 / n_atoms is
        there for only some steps. With `weighted` it is there for every step, and each outcome has
        its probability in `weights`, unless all are equally likely.
        """
        out = self.fitted.atoms(self.functions, *self._flatten(observations, actions), weighted)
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
        steps = self._flatten(observations, actions)
        return self.fitted.outcome(self.functions, *steps, levels, smooth)

    def simulate(self, data: Transitions, samples: int = 64, *, seed: int | None = None) -> Tensor:
        """Run freely on the data's actions, from the first observation of each of its episodes.

        The result has shape (samples, steps, obs_dim), to set beside `data.next_observations`.
        With a history, the logged observations are used until they have filled it. Disturbances
        and context are the data's. No step terminates. Each sample keeps to one member, so their
        spread holds the model's ignorance beside the noise.
        `seed` fixes the draws, and is the kernel's own if None.
        """
        if not isinstance(data, Transitions):
            raise TypeError(f"Give Transitions, got a {type(data).__name__}. See collect().")
        rng = np.random.default_rng(self.seed if seed is None else resolve_seed(seed))
        samples = count("samples", samples)
        data = data.aligned(self.fitted.history)
        observations, actions = self._flatten(data.observations, data.actions)
        logged = data.flat()[2].to(observations)
        step = paths_step(partial(self.fitted.outcome, Functions()), samples, rng)
        return free_run(step, observations, actions, logged, given_rows(data), samples)

    def novelty(self, observations: Any, actions: Any) -> Tensor:
        """How far each step is from the nearest one in the data, shape (B,).

        It is at most 1 for nine in ten steps of a held-out stretch. It is 0 on the data, or at
        most about 1 if that is so large that only a part is searched. For a kernel that
        counts it falls with the tries of the step, from 12 for none.
        """
        return self.fitted.learner.novelty(*self._flatten(observations, actions), 0.0)

    def _flatten(self, observations: Any, actions: Any) -> tuple[Tensor, Tensor]:
        observations = self.fitted.states.flatten(observations)
        actions = self.fitted.learner.codecs[1].flatten(actions)
        if len(observations) != len(actions):
            raise ValueError(
                f"Give one action for each observation, got {len(observations)} observations and "
                f"{len(actions)} actions."
            )
        return observations.to(self.device), actions.to(self.device)

    @property
    def functions(self) -> Functions:
        """The user's, as `KernelState` takes them."""
        return Functions(*map(self._on_atoms, FUNCTIONS))

    def _on_atoms(self, name: str) -> Any:
        if (given := getattr(self, name)) is None:
            if name in self._saved_with:
                raise ValueError(f"This model was saved with a {name}. Pass it to load, or set it.")
            return None
        function: Any = partial(apply_to_atoms, name, given)
        if name == "cost_fn":
            function = partial(known_costs, by_name(given))
        return partial(_of_the_present, function, self.fitted.history.shown.dim)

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
            "log": fitted.log and fitted.log.to_state(),
            "single": fitted.single,
        }

    @classmethod
    def from_state(cls, state: storage.State, **options: Any) -> Self:
        """The inverse of `to_state`. The options go to the constructor."""
        options = {"seed": state["seed"], "columns": dict(state["declared"])} | options
        kernel = cls(DynamicsConfig(**state["config"]), **options)
        kernel._saved_with = state["functions"]
        if kernel.reward_fn is None and state["target"]:
            kernel.reward_fn = Target(**state["target"])
        if "episodes" not in state:
            return kernel
        codecs = (
            Codec(space_from_state(state["observation_space"])),
            Codec(space_from_state(state["action_space"]), "actions"),
        )
        kind = MODELS[state["model"]]
        episodes = EpisodeRecord(**state["episodes"])
        schema = Schema(**state["legend"])
        learner = kind.from_state(state, kernel._recipe(codecs, schema))
        log = state["log"] and Transitions.from_state(state["log"])
        kernel._keep(
            KernelState(learner, episodes, state["has_rewards"], schema, log, state["single"])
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
    """The user wrote the function for the environment's observations, without any history."""
    return function(states[:, :columns], actions, successors[..., :columns])


def _codecs(data: Transitions) -> tuple[Codec, Codec]:
    return Codec(data.observation_space), Codec(data.action_space, "actions")


def _fits_float32(data: Transitions) -> bool:
    """Whether these are a table's steps, and float32 resolves a small share of a typical one."""
    before, actions, after = data.flat()
    if not data.schema.observations or before.dtype == torch.float32:
        return False
    moves = (after - before).square().mean(0).sqrt()
    spreads = torch.cat([moves.where(moves > 0, before.std(0)), actions.std(0)])
    values = torch.cat([after, actions], 1)
    errors = (values - values.float()).abs().amax(0)
    return bool(((errors <= RESOLUTION * spreads) | (values.std(0) == 0)).all())


def _measured(data: Transitions, episodes: EpisodeRecord) -> Transitions | None:
    """The steps to learn from, if any.

    A made-up past would teach false steps. But in short episodes it is part of the task.
    """
    padded = data.padded()
    if padded.any() and data.history <= MOST_PADDING * episodes.longest:
        if padded.all():
            return None
        data = data[~padded]
    return resets.without_lost_ends(data) if episodes.autoreset == "same step" else data

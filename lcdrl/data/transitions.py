"""A table of steps taken in an environment."""

import json
from collections.abc import Sequence
from dataclasses import replace
from operator import length_hint
from typing import Any, Literal, Self, TypeVar

import numpy as np
import torch
from gymnasium import Space, spaces
from torch import Tensor

from lcdrl import storage
from lcdrl.checks import as_matrix, as_tensor, count
from lcdrl.data import inference, readers
from lcdrl.data.costs import by_name, checked_costs
from lcdrl.data.history import History, ages
from lcdrl.data.history_length import Changes, choose_history
from lcdrl.data.logs import ROLES, read_logs
from lcdrl.data.pairing import pair_rows
from lcdrl.data.readers import FIELDS
from lcdrl.data.schema import Schema
from lcdrl.data.sheet import MAX_ROWS, Key
from lcdrl.data.sources import Source
from lcdrl.data.spaces import ARRAY_SPACES, Codec, in_order_of, space_from_state, space_to_state

T = TypeVar("T", bound="Transitions")
_ARGUMENTS = ("observations", "actions", "next_observations", "rewards", "terminated", "truncated")


class Transitions:
    """Steps (s, a, r, s′), one in each row, in the order in which they were taken.

    Values are held as NumPy arrays in their space's shape and type; those of Dict and Tuple
    spaces are held as flat rows. Without spaces, vectors of a few integers are Discrete, other
    observations are unbounded, and other actions are bounded by the values seen. Arrays of
    shape (episodes, steps, columns) are read episode by episode.

    Args:
        next_observations: If None, each row's successor is the next row. An episode's last row
            then gives only its final observation.
        rewards: None if the log has none.
        terminated: Whether the step ended the episode, by the task's own rules.
        truncated: Whether the episode was cut off after the step, from outside.
        max_episode_steps: The task's time limit.
        costs: What each step cost, at least 0, or a dict of several costs by their names.

    Attributes:
        costs: None, or shape (steps, n_costs) in the order of `cost_names`. A cost that is unknown,
            as in steps that were joined from data without it, is NaN.

    Examples:
        >>> data = Transitions(
        ...     observations=[[0.0], [0.5]],
        ...     actions=[[0.5], [0.25]],
        ...     rewards=[0.0, 1.0],
        ...     next_observations=[[0.5], [0.75]],
        ... )
        >>> len(data + data[:1])
        3
    """

    def __init__(
        self,
        *,
        observations: Any,
        actions: Any,
        next_observations: Any = None,
        rewards: Any = None,
        terminated: Any = None,
        truncated: Any = None,
        observation_space: Space | None = None,
        action_space: Space | None = None,
        max_episode_steps: int | None = None,
        costs: Any = None,
    ) -> None:
        if getattr(actions, "ndim", 1) and length_hint(actions) > MAX_ROWS:
            raise ValueError(f"The limit is {MAX_ROWS:,} transitions. Use a part of the data.")
        if observation_space is None and inference.are_episodes(
            observations, actions, next_observations
        ):
            fields = (observations, actions, next_observations, rewards, terminated, truncated)
            observations, actions, next_observations, rewards, terminated, truncated = (
                None if field is None else as_tensor(name, field).flatten(0, 1)
                for name, field in zip(_ARGUMENTS, fields, strict=True)
            )
        named = {name: checked_costs(name, values) for name, values in by_name(costs).items()}
        self.schema = Schema(logged_bounds=action_space is None, costs=tuple(named))
        if action_space is None:
            action_space = inference.infer_space("actions", actions, is_action=True)
        if observation_space is None:
            finite = not Codec(action_space, "actions").n_continuous
            observation_space = inference.observed(observations, next_observations, finite)
        self.observation_space = observation_space
        self.action_space = action_space
        self.observations = _column("observations", observations, observation_space)
        self.actions = _column("actions", actions, action_space)
        self.next_observations = (
            self.observations
            if next_observations is None
            else _column("next_observations", next_observations, observation_space)
        )
        self.rewards = None if rewards is None else _numbers("rewards", rewards)
        self.terminated = _flags("terminated", terminated, len(self))
        self.truncated = _flags("truncated", truncated, len(self))
        self.max_episode_steps = (
            None if max_episode_steps is None else count("max_episode_steps", max_episode_steps)
        )
        self.costs: np.ndarray | None = None
        lengths = {name: len(values) for name, values in (named | self.arrays()).items()}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"Give every field one row for each step, got lengths {lengths}.")
        if not len(self):
            raise ValueError("The data is empty. Give at least one transition.")
        self.costs = np.stack([*named.values()], 1) if named else None
        if next_observations is None:
            last = np.append((self.terminated | self.truncated)[:-1], True)
            vars(self).update(pair_rows(self.arrays(), last, "the arrays", np.arange(len(self))))

    def __len__(self) -> int:
        return len(self.observations)

    def __repr__(self) -> str:
        return f"Transitions({len(self)} steps, {self.observation_space}, {self.action_space})"

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        """The transitions in a slice, a mask or an array of indices."""
        return self.replace(**{name: values[rows] for name, values in self.arrays().items()})

    def __add__(self, other: Self) -> Self:
        """These transitions, followed by the others."""
        return concatenate([self, other])

    def arrays(self) -> dict[str, np.ndarray]:
        """Each field that the steps have, by its name."""
        return {name: values for name in FIELDS if (values := getattr(self, name)) is not None}

    def replace(self, schema: Schema | None = None, /, **changes: Any) -> Self:
        """A copy with other fields or spaces, which are named as in the constructor."""
        names = ("observation_space", "action_space", "max_episode_steps")
        arguments: dict[str, Any] = {name: getattr(self, name) for name in names}
        arguments |= self.arrays() | changes
        costs = arguments.pop("costs", None)
        data = type(self)(**arguments)
        data.costs = costs
        data.schema = schema or self.schema
        return data

    @property
    def cost_names(self) -> tuple[str, ...]:
        """Of the columns of `costs`. A cost that was given alone is named "cost"."""
        return self.schema.costs

    def with_costs(self, names: tuple[str, ...], costs: np.ndarray | None = None) -> Self:
        """With just these costs (steps, names): those given, or else its own where it has them."""
        if costs is None and names == self.cost_names:
            return self
        if costs is None and names:
            own = (
                {} if self.costs is None else dict(zip(self.cost_names, self.costs.T, strict=True))
            )
            costs = np.stack([own.get(name, np.full(len(self), np.nan)) for name in names], 1)
        return self.replace(replace(self.schema, costs=names), costs=costs)

    def in_order_of(self, observation_space: Space, action_space: Space) -> Self:
        """With the parts of Dict spaces in the order of these."""
        changed: dict[str, Any] = {}
        for name, other, fields in (
            ("observation_space", observation_space, ("observations", "next_observations")),
            ("action_space", action_space, ("actions",)),
        ):
            if (space := in_order_of(own := getattr(self, name), other)) is not own:
                rows = {field: torch.from_numpy(getattr(self, field)) for field in fields}
                changed |= {name: space} | {k: Codec(own).unflatten(v) for k, v in rows.items()}
        return self.replace(**changed) if changed else self

    def flat(self) -> tuple[Tensor, Tensor, Tensor]:
        """Observations, actions and next observations as tensors of shape (steps, columns)."""
        states = Codec(self.observation_space)
        actions = Codec(self.action_space, "actions")
        return (
            states.flatten(self.observations),
            actions.flatten(self.actions),
            states.flatten(self.next_observations),
        )

    def episode_starts(self) -> np.ndarray:
        """Which rows do not continue the row before them. Shape (steps,)."""
        moved = self.observations[1:] != self.next_observations[:-1]
        jumped = moved.any(axis=tuple(range(1, moved.ndim)))
        return np.concatenate([[True], jumped | (self.terminated | self.truncated)[:-1]])

    def with_history(self, n: int | Literal["auto"]) -> Self:
        """Append n past steps to each observation: (sₜ, sₜ₋₁, aₜ₋₁, …, sₜ₋ₙ, aₜ₋ₙ).

        Before an episode's start, its first observation repeats, under the action with which the
        data's episodes typically begin. "auto" takes the shortest history that predicts held-out
        steps nearly as well as any up to 24, or one that spans a dead time of up to 64 steps.
        """
        if isinstance(n, str) and n == "auto":
            n, _ = choose_history(self.changes())
        if (n := count("history", n, minimum=0)) == 0:
            return self
        own = History.within(self)
        longer = History.of(own.states, own.actions, n)
        firsts = self.flat()[1][torch.from_numpy(self.episode_starts())]
        padding = self.schema.padding or tuple(firsts.median(0).values.tolist())
        dtype = np.float64 if own.states.dtype == torch.float64 else np.float32
        return self._stacked(
            replace(longer, schema=replace(longer.schema, padding=padding)),
            spaces.Box(-np.inf, np.inf, (longer.states.dim,), dtype),
            replace(self.schema, histories=(*self.schema.histories, n), padding=padding),
        )

    def aligned(self, history: History) -> Self:
        """As a model with this history takes them: between its states, and in its order of keys."""
        history.schema.require_order(self.schema)
        if not history.length or Codec(self.observation_space).dim != history.observations.dim:
            return self.in_order_of(history.states.space, history.actions.space)
        names = ("histories", "padding", "depth", "sensed")
        schema = replace(self.schema, **{name: getattr(history.schema, name) for name in names})
        data = self.in_order_of(history.observations.space, history.actions.space)
        return data._stacked(history, history.states.space, schema)

    def _stacked(self, history: History, space: Space, schema: Schema) -> Self:
        observations, actions, successors = self.flat()
        states = history.stack(observations, actions, ages(self.episode_starts()))
        reached = torch.cat([successors, history.remember(states, actions)], 1)
        return self.replace(
            schema, observations=states, next_observations=reached, observation_space=space
        )

    def changes(self) -> Changes:
        """What the length of a history is chosen by."""
        return Changes.of(History.within(self), *self.flat(), ages(self.episode_starts()))

    @property
    def history(self) -> int:
        """The past steps that each observation carries."""
        return sum(self.schema.histories)

    def padded(self) -> np.ndarray:
        """Which rows' past observations reach back before their episode. Shape (steps,)."""
        if not self.history:
            return np.zeros(len(self), bool)
        return History.within(self).padded(self.flat()[0].numpy(), ages(self.episode_starts()))

    def to_state(self) -> storage.State:
        """Everything, in terms that `storage.save` takes."""
        return self.arrays() | self._description()

    def _description(self) -> storage.State:
        return {
            "observation_space": space_to_state(self.observation_space),
            "action_space": space_to_state(self.action_space),
            "max_episode_steps": self.max_episode_steps,
            "legend": vars(self.schema),
        }

    @classmethod
    def from_state(cls, state: storage.State) -> Self:
        """The inverse of `to_state`."""
        described: storage.State = {
            k: space_from_state(v) for k, v in state.items() if k.endswith("_space")
        }
        if "legend" not in state:
            return cls(**state | described)
        data = cls(**{k: v for k, v in state.items() if k not in ("legend", "costs")} | described)
        data.costs = state.get("costs")
        data.schema = Schema(**state["legend"])
        return data

    def to_npz(self, path: storage.PathLike) -> None:
        """Write one array for each field, and the spaces as JSON, atomically."""
        description = json.dumps({"version": storage.FORMAT_VERSION, **self._description()})
        with storage.atomic(path) as scratch, scratch.open("wb") as file:
            arrays: storage.State = {"lcdrl": np.array(description), **self.arrays()}
            np.savez(file, **arrays)

    @classmethod
    def from_npz(cls, path: storage.PathLike) -> Self:
        """Read arrays named as the fields, from `to_npz` or elsewhere. Nothing is unpickled.

        The flags may also be named terminals and timeouts, as they are in offline RL.
        """
        state = readers.read_npz(path)
        try:
            return cls.from_state(state)
        except (KeyError, TypeError) as error:
            raise ValueError(f"{path} is damaged. Copy or save it again. ({error!r})") from None
        except ValueError as error:
            raise ValueError(f"In {path}: {error}") from None

    @classmethod
    def from_table(
        cls,
        source: Source | Sequence[Source],
        *,
        observations: Sequence[Key],
        actions: Sequence[Key],
        rewards: Key | None = None,
        next_observations: Sequence[Key] | None = None,
        terminated: Key | None = None,
        truncated: Key | None = None,
        episode: Key | None = None,
        time: Key | None = None,
        costs: Key | Sequence[Key] | None = None,
        disturbances: Sequence[Key] = (),
        context: Sequence[Key] = (),
        history: int | Literal["auto"] = 0,
        missing: Literal["error", "skip"] = "error",
        decimal: Literal[".", ","] | None = None,
        encoding: str | None = None,
        observation_space: Space | None = None,
        action_space: Space | None = None,
    ) -> Self:
        """Read a log with one step in each row.

        The first eleven keywords are its columns, by name or by position from 0. Without
        `next_observations`, each row's successor is the next row of its episode, and an episode's
        last row gives only its final observation.

        Args:
            source: The path of a text file, which may be packed, or of an .xlsx, Parquet or .mat
                file; a DataFrame; a dict of columns; or a list of these, one for each run.
            episode: A column whose value tells the episodes apart.
            time: A column of numbers or dates, which orders the rows and splits runs at its gaps.
            costs: One or several columns, after which the costs are named.
            disturbances: Measured columns that drive the plant, and that no action moves.
            context: Columns that only a reward or a controller reads, such as set points. An
                observation holds the `observations`, the `disturbances` and then these.
            history: Past steps to append to each observation, as in `with_history`.
            missing: With "skip", a row that lacks a number is left out, and splits its run.
            decimal: The decimal mark, for a file that leaves it ambiguous.
            encoding: Likewise, the text encoding.
            action_space: If None, a column of a few whole numbers is a choice among them, and any
                other is bounded by the values seen.

        Examples:
            >>> table = {"level": [1.0, 1.5, 1.75], "valve": [0.5, 0.25, 0.1]}
            >>> log = Transitions.from_table(table, observations=["level"], actions=["valve"])
            >>> log.next_observations.tolist()
            [[1.5], [1.75]]
        """
        columns = {
            "observations": observations,
            "actions": actions,
            "rewards": rewards,
            "next_observations": next_observations,
            "terminated": terminated,
            "truncated": truncated,
            "episode": episode,
            "time": time,
            "costs": costs,
            "disturbances": disturbances,
            "context": context,
        }
        fields, names, period = read_logs(source, columns, decimal, encoding, missing)
        logged = action_space is None
        spent = fields.pop("costs", None)
        space = inference.logged_actions(fields["actions"]) if logged else action_space
        data = cls(**fields, observation_space=observation_space, action_space=space)  # type: ignore[arg-type]
        driving, read = (tuple(names.get(role, ())) for role in ROLES)
        data.schema = Schema(
            (*names["observations"], *driving, *read),
            tuple(names["actions"]),
            next(iter(names.get("rewards", ())), None),
            logged_bounds=logged,
            disturbances=driving,
            context=read,
            period=period,
        )
        return data.with_costs(tuple(names.get("costs", ())), spent).with_history(history)

    @classmethod
    def from_replay_buffer(cls, buffer: Any) -> Self:
        """Copy a Stable-Baselines3 replay buffer, oldest first, with actions in their own units."""
        return cls(**readers.read_replay_buffer(buffer))

    @classmethod
    def from_minari(cls, dataset: Any) -> Self:
        """Copy a Minari dataset, or the local one with this id. Nothing is downloaded."""
        return cls(**readers.read_minari(dataset))


def concatenate(parts: Sequence[T]) -> T:
    """The transitions of all the parts, in order, in spaces that hold the values of each."""
    first = parts[0]
    schema = parts[0].schema
    covering: Any = {name: getattr(first, name) for name in ("observation_space", "action_space")}
    parts = [part.in_order_of(**covering) for part in parts]
    for part in parts[1:]:
        covering = {k: inference.covering(v, getattr(part, k)) for k, v in covering.items()}
        if None in covering.values() or (part.rewards is None) != (first.rewards is None):
            raise ValueError(
                f"Cannot join {first} and {part}. Give both the same columns, and rewards in both "
                "or neither."
            )
        schema = schema.joined(part.schema)
    arrays = [part.with_costs(schema.costs).arrays() for part in parts]
    joined = {
        name: np.concatenate([own[name].reshape(len(own[name]), -1) for own in arrays])
        for name in arrays[0]
    }
    return first.replace(schema, **joined | covering)


def _column(name: str, values: Any, space: Space) -> np.ndarray:
    codec = Codec(space, name)
    flat = codec.flatten(values).detach().cpu()
    codec.require_held(flat)
    if not isinstance(space, ARRAY_SPACES):
        return flat.numpy().copy()
    given = as_tensor(name, values)  # in `flat`, the largest integers have rounded
    return codec.unflatten(flat if given.is_floating_point() else given.reshape(flat.shape))


def _numbers(name: str, values: Any) -> np.ndarray:
    return as_matrix(name, values, 1)[:, 0].detach().to("cpu", torch.float64).numpy().copy()


def _flags(name: str, values: Any, length: int) -> np.ndarray:
    numbers = np.zeros(length) if values is None else _numbers(name, values)
    if len(wrong := np.flatnonzero((numbers != 0) & (numbers != 1))):
        raise ValueError(
            f"{name} must be true or false, got {numbers[wrong[0]]} in row {wrong[0]}."
        )
    return numbers.astype(bool)

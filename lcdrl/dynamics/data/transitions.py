"""A table of steps taken in an environment."""

import json
import zipfile
from collections.abc import Sequence
from typing import Any, Literal, Self, TypeVar

import numpy as np
import torch
from gymnasium import Space, spaces
from torch import Tensor

from lcdrl import storage
from lcdrl.checks import as_matrix, count
from lcdrl.dynamics.data import readers
from lcdrl.dynamics.data.logs import MAX_ROWS, read_log
from lcdrl.dynamics.spaces import ARRAY_SPACES, Codec, infer_space, space_from_state, space_to_state

FIELDS = ("observations", "actions", "rewards", "next_observations", "terminated", "truncated")
T = TypeVar("T", bound="Transitions")


class Transitions:
    """Steps (s, a, r, s′), one in each row, in the order in which they were taken.

    Values are held as NumPy arrays in their space's shape and type; those of Dict and Tuple
    spaces are held as flat rows. Without spaces, integer vectors are Discrete, other observations
    are unbounded, and other actions are bounded by the values seen.

    Args:
        rewards: None if the log has none.
        terminated: Whether the step ended the episode, by the task's own rules.
        truncated: Whether the episode was cut off after the step, from outside.
        max_episode_steps: The task's time limit.
    """

    def __init__(
        self,
        *,
        observations: Any,
        actions: Any,
        next_observations: Any,
        rewards: Any = None,
        terminated: Any = None,
        truncated: Any = None,
        observation_space: Space | None = None,
        action_space: Space | None = None,
        max_episode_steps: int | None = None,
    ) -> None:
        if hasattr(actions, "__len__") and len(actions) > MAX_ROWS:
            raise ValueError(f"The limit is {MAX_ROWS:,} transitions. Use a part of the data.")
        if observation_space is None:
            observation_space = _covering(
                infer_space("observations", observations, is_action=False),
                infer_space("next_observations", next_observations, is_action=False),
            )
        if action_space is None:
            action_space = infer_space("actions", actions, is_action=True)
        self.observation_space, self.action_space = observation_space, action_space
        self.observations = _column("observations", observations, observation_space)
        self.actions = _column("actions", actions, action_space)
        self.next_observations = _column("next_observations", next_observations, observation_space)
        self.rewards = None if rewards is None else _numbers("rewards", rewards)
        self.terminated = _flags("terminated", terminated, len(self))
        self.truncated = _flags("truncated", truncated, len(self))
        self.max_episode_steps = (
            None if max_episode_steps is None else count("max_episode_steps", max_episode_steps)
        )
        lengths = {name: len(values) for name, values in self._arrays().items()}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"Give every field one row for each step, got lengths {lengths}.")
        if not len(self):
            raise ValueError("The data is empty. Give at least one transition.")

    def __len__(self) -> int:
        return len(self.observations)

    def __repr__(self) -> str:
        return f"Transitions({len(self)} steps, {self.observation_space}, {self.action_space})"

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        """The transitions in a slice, a mask or an array of indices."""
        return self._with({name: values[rows] for name, values in self._arrays().items()})

    def __add__(self, other: Self) -> Self:
        """These transitions, followed by the others."""
        return concatenate([self, other])

    def _arrays(self) -> dict[str, np.ndarray]:
        return {name: values for name in FIELDS if (values := getattr(self, name)) is not None}

    def _with(self, fields: dict[str, Any]) -> Self:
        names = ("observation_space", "action_space", "max_episode_steps")
        return type(self)(**{name: getattr(self, name) for name in names} | fields)

    def flat(self) -> tuple[Tensor, Tensor, Tensor]:
        """Observations, actions and next observations as tensors of shape (steps, columns)."""
        states, actions = Codec(self.observation_space), Codec(self.action_space, "actions")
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

    def with_history(self, n: int) -> Self:
        """Append n past steps to each observation: (sₜ, sₜ₋₁, aₜ₋₁, …, sₜ₋ₙ, aₜ₋ₙ).

        Before an episode's start, its first observation repeats, and actions are 0.
        """
        if count("history", n, minimum=0) == 0:
            return self
        observations, actions, successors = (t.numpy() for t in self.flat())
        width = (n + 1) * observations.shape[1] + n * actions.shape[1]
        space = spaces.Box(-np.inf, np.inf, (min(width, 10**6),), observations.dtype.type)
        Codec(space)  # refuses a history past the column limit before it is built
        rows = np.arange(len(self))
        first = np.maximum.accumulate(np.where(self.episode_starts(), rows, 0))
        past = []
        for lag in range(n + 1):
            earlier = np.maximum(rows - lag, first)
            past += [observations[earlier], actions[earlier] * (rows - lag >= first)[:, None]]
        stacked = {
            "observations": np.hstack([observations, *past[2:]]),
            "next_observations": np.hstack([successors, *past[:-2]]),
        }
        return self._with(self._arrays() | stacked | {"observation_space": space})

    def to_state(self) -> storage.State:
        """Everything, in terms that `storage.save` takes."""
        return self._arrays() | self._description()

    def _description(self) -> storage.State:
        return {
            "observation_space": space_to_state(self.observation_space),
            "action_space": space_to_state(self.action_space),
            "max_episode_steps": self.max_episode_steps,
        }

    @classmethod
    def from_state(cls, state: storage.State) -> Self:
        """The inverse of `to_state`."""
        described: storage.State = {
            k: space_from_state(v) for k, v in state.items() if k.endswith("_space")
        }
        return cls(**state | described)

    def to_npz(self, path: storage.PathLike) -> None:
        """Write one array for each field, and the spaces as JSON, atomically."""
        description = json.dumps({"version": storage.FORMAT_VERSION, **self._description()})
        with storage.atomic(path) as scratch, scratch.open("wb") as file:
            arrays: storage.State = {"lcdrl": np.array(description), **self._arrays()}
            np.savez(file, **arrays)

    @classmethod
    def from_npz(cls, path: storage.PathLike) -> Self:
        """Read arrays named as the fields, from `to_npz` or elsewhere. Nothing is unpickled."""
        path = storage.readable(path)
        try:
            with zipfile.ZipFile(path) as archive:
                if sum(entry.file_size for entry in archive.infolist()) > storage.MAX_FILE_BYTES:
                    raise ValueError("it unpacks to more than the limit of 4 GiB")
            with np.load(path, allow_pickle=False) as file:
                state = {name: file[name] for name in FIELDS if name in file}
                state |= json.loads(str(file["lcdrl"])) if "lcdrl" in file else {}
                names = list(file)
        except (zipfile.BadZipFile, ValueError, EOFError) as error:
            raise ValueError(f"Cannot read {path}: {error}. Save it with numpy.savez.") from None
        if state.pop("version", 0) > storage.FORMAT_VERSION:
            raise ValueError(f"{path} has a newer format than this lcdrl reads. Upgrade lcdrl.")
        if missing := {"observations", "actions", "next_observations"} - state.keys():
            raise ValueError(f"{path} needs arrays named {sorted(missing)}; it has {names}.")
        if unread := {"reward", "dones", "done", "terminals", "timeouts"}.intersection(names):
            raise ValueError(f"Rename or remove {sorted(unread)} in {path}; fields are {FIELDS}.")
        return cls.from_state(state)

    @classmethod
    def from_csv(
        cls,
        path: storage.PathLike,
        *,
        observations: Sequence[str],
        actions: Sequence[str],
        rewards: str | None = None,
        next_observations: Sequence[str] | None = None,
        terminated: str | None = None,
        truncated: str | None = None,
        episode: str | None = None,
        history: int = 0,
        decimal: Literal[".", ","] | None = None,
        encoding: str | None = None,
        observation_space: Space | None = None,
        action_space: Space | None = None,
    ) -> Self:
        """Read a log with one step in each row. The first seven keywords name its columns.

        Without `next_observations`, each row's successor is the next row of its episode, and an
        episode's last row gives only its final observation.

        Args:
            episode: A column whose value changes when a new episode begins.
            history: Past steps to append to each observation, as in `with_history`.
            decimal: The decimal mark, for a file that leaves it ambiguous.
            encoding: Likewise, the text encoding.
        """
        columns = {
            "observations": observations,
            "actions": actions,
            "rewards": rewards,
            "next_observations": next_observations,
            "terminated": terminated,
            "truncated": truncated,
            "episode": episode,
        }
        fields = read_log(path, columns, decimal, encoding)
        data = cls(**fields, observation_space=observation_space, action_space=action_space)
        return data.with_history(history)

    @classmethod
    def from_replay_buffer(cls, buffer: Any) -> Self:
        """Copy a Stable-Baselines3 replay buffer, oldest first, with actions in their own units."""
        return cls(**readers.read_replay_buffer(buffer))

    @classmethod
    def from_minari(cls, dataset: Any) -> Self:
        """Copy a Minari dataset, or the local one with this id. Nothing is downloaded."""
        return cls(**readers.read_minari(dataset))


def concatenate(parts: Sequence[T]) -> T:
    """The transitions of all the parts, in order."""
    first, arrays = parts[0], [part._arrays() for part in parts]
    for part, own in zip(parts[1:], arrays[1:], strict=True):
        if (part.observation_space, part.action_space, own.keys()) != (
            first.observation_space,
            first.action_space,
            arrays[0].keys(),
        ):
            raise ValueError(
                f"Cannot join {first} and {part}. Give both the same observation_space and "
                "action_space, and rewards in both or neither."
            )
    return first._with({name: np.concatenate([own[name] for own in arrays]) for name in arrays[0]})


def _covering(first: Space, second: Space) -> Space:
    if isinstance(first, spaces.Discrete) and isinstance(second, spaces.Discrete):
        start = min(first.start, second.start)
        stop = max(first.start + first.n, second.start + second.n)
        return spaces.Discrete(int(stop - start), start=int(start))
    return first


def _column(name: str, values: Any, space: Space) -> np.ndarray:
    codec = Codec(space, name)
    flat = codec.flatten(values).detach().cpu()
    return codec.unflatten(flat) if isinstance(space, ARRAY_SPACES) else flat.numpy().copy()


def _numbers(name: str, values: Any) -> np.ndarray:
    return as_matrix(name, values, 1)[:, 0].detach().to("cpu", torch.float64).numpy().copy()


def _flags(name: str, values: Any, length: int) -> np.ndarray:
    numbers = np.zeros(length) if values is None else _numbers(name, values)
    if len(wrong := np.flatnonzero((numbers != 0) & (numbers != 1))):
        raise ValueError(
            f"{name} must be true or false, got {numbers[wrong[0]]} in row {wrong[0]}."
        )
    return numbers.astype(bool)

"""The fields of `Transitions`, from other libraries' containers."""

import json
import warnings
import zipfile
import zlib
from tokenize import TokenError
from typing import Any

import numpy as np
import torch
from gymnasium import spaces

from lcdrl import storage
from lcdrl.data.costs import COST, checked_costs
from lcdrl.data.spaces import Codec

FIELDS = (
    "observations", "actions", "rewards", "next_observations", "terminated", "truncated", "costs",
)  # fmt: skip
OTHER_NAMES = {"reward": "rewards", "terminals": "terminated", "timeouts": "truncated"}
SLACK = 1e-5
TELLING_ROWS = 10
# How zipfile and NumPy report damage. A false length may ask for more memory than there is.
DAMAGE = (
    zipfile.BadZipFile, zlib.error, TokenError, EOFError, MemoryError, OSError, OverflowError,
    RuntimeError, SyntaxError, TypeError, ValueError,
)  # fmt: skip


def read_npz(path: storage.PathLike) -> storage.State:
    """The arrays, with any description that `Transitions.to_npz` wrote beside them."""
    path = storage.readable(path)
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > storage.MAX_FILE_BYTES:
                raise ValueError("it unpacks to more than the limit of 4 GiB")
            for entry in archive.infolist():  # each name is stored twice, and this compares them
                archive.open(entry).close()
        with np.load(path, allow_pickle=False) as file:
            state = {field: file[name] for name, field in OTHER_NAMES.items() if name in file}
            state |= {name: file[name] for name in FIELDS if name in file}
            state |= json.loads(str(file["lcdrl"])) if "lcdrl" in file else {}
            names = list(file)
            newer = state.pop("version", 0) > storage.FORMAT_VERSION
    except DAMAGE as error:
        raise ValueError(f"Cannot read {path}: {error}. Save it with numpy.savez.") from None
    if newer:
        raise ValueError(f"{path} has a newer format than this lcdrl reads. Upgrade lcdrl.")
    if missing := {"observations", "actions"} - state.keys():
        raise ValueError(f"{path} needs arrays named {sorted(missing)}; it has {names}.")
    if unread := {"dones", "done", "next_obs", "next_observation"}.intersection(names):
        raise ValueError(f"Rename or remove {sorted(unread)} in {path}; fields are {FIELDS}.")
    if "costs" in state and "legend" not in state:  # another program's, which may mean other things
        try:
            steps = state["actions"].shape[: max(1, state["costs"].squeeze().ndim)]
            checked_costs(COST, state["costs"]).reshape(steps)
        except ValueError as error:
            warnings.warn(f"The costs in {path} are left out. {error}", stacklevel=3)
            del state["costs"]
    return state


def check_replay_buffer(buffer: Any) -> None:
    """Refuse a buffer that has lost the difference between a time-out and a termination."""
    if not hasattr(buffer, "timeouts"):
        raise TypeError(f"Pass an SB3 agent's replay_buffer, got a {type(buffer).__name__}.")
    if buffer.optimize_memory_usage or not buffer.handle_timeout_termination:
        raise ValueError(
            "This buffer records time-outs as terminations, so it cannot be read truthfully. Use "
            "optimize_memory_usage=False and handle_timeout_termination=True."
        )


def oldest_first(buffer: Any) -> np.ndarray:
    """The rows that a replay buffer has filled."""
    return (np.arange(buffer.size()) + (buffer.pos if buffer.full else 0)) % buffer.buffer_size


def read_replay_buffer(buffer: Any) -> dict[str, Any]:
    """Read the stored single steps, one environment after another."""
    check_replay_buffer(buffer)
    if not buffer.size():
        raise ValueError("The replay buffer is empty. Let the agent take some steps first.")
    rows = oldest_first(buffer)

    def ordered(stored: Any) -> Any:
        if isinstance(stored, dict):
            return {key: ordered(part) for key, part in stored.items()}
        return stored[rows].swapaxes(0, 1).reshape(-1, *stored.shape[2:])

    actions = ordered(buffer.actions)
    space = buffer.action_space
    if isinstance(space, spaces.Box):
        actions = _unscaled(actions, space)
    timeouts = ordered(buffer.timeouts) > 0
    return {
        "observations": ordered(buffer.observations),
        "actions": actions,
        "rewards": ordered(buffer.rewards),
        "next_observations": ordered(buffer.next_observations),
        "terminated": (ordered(buffer.dones) > 0) & ~timeouts,
        "truncated": timeouts,
        "observation_space": buffer.observation_space,
        "action_space": space,
    }


def _unscaled(stored: np.ndarray, space: spaces.Box) -> np.ndarray:
    """SB3's agents store actions scaled to [-1, 1]. A buffer that was filled by hand may not."""
    low, high = space.low.ravel(), space.high.ravel()
    inside = ((low - SLACK <= stored) & (stored <= high + SLACK)).all()
    if np.abs(stored).max() > 1 + SLACK:
        if not inside:
            raise ValueError(f"The buffer's actions lie neither in [-1, 1] nor in {space}.")
        message = "The buffer's actions are not scaled to [-1, 1], as SB3's agents store them."
        warnings.warn(f"{message} They are taken as they are.", stacklevel=4)
        return stored
    if stored.dtype.kind != "f":
        raise ValueError(
            f"SB3 scaled these actions to [-1, 1] and then stored them as integers, so they are "
            f"lost. Give {space} a float dtype, or take the steps with lcdrl.collect."
        )
    if inside and len(stored) >= TELLING_ROWS and (np.minimum(-low, high) < 1 / 2).any():
        warnings.warn(
            f"The buffer's actions are taken as scaled to [-1, 1], but all lie within {space}. If "
            "you added them unscaled, give the buffer's arrays to Transitions instead.",
            stacklevel=4,
        )
    return np.clip(low + (stored + 1) / 2 * (high - low), low, high)


def read_minari(dataset: Any) -> dict[str, Any]:
    """Pair each episode's n + 1 observations with its n steps."""
    if isinstance(dataset, str):
        try:
            import minari
        except ImportError:
            raise ImportError("Reading a Minari id needs the extra lcdrl[minari].") from None
        dataset = minari.load_dataset(dataset)
    states = Codec(dataset.observation_space)
    actions = Codec(dataset.action_space, "actions")
    episodes = list(dataset.iterate_episodes())
    if not episodes:
        raise ValueError("The Minari dataset is empty. Record some episodes first.")
    paths = [states.flatten(episode.observations) for episode in episodes]
    return {
        "observations": torch.cat([path[:-1] for path in paths]),
        "actions": torch.cat([actions.flatten(episode.actions) for episode in episodes]),
        "rewards": np.concatenate([episode.rewards for episode in episodes]),
        "next_observations": torch.cat([path[1:] for path in paths]),
        "terminated": np.concatenate([episode.terminations for episode in episodes]),
        "truncated": np.concatenate([episode.truncations for episode in episodes]),
        "observation_space": states.space,
        "action_space": actions.space,
        "max_episode_steps": getattr(dataset.env_spec, "max_episode_steps", None),
    }

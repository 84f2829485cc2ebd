"""The fields of `Transitions`, from other libraries' containers."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces

from lcdrl.dynamics.spaces import Codec


def check_replay_buffer(buffer: Any) -> None:
    """Refuse a buffer that has lost the difference between a time-out and a termination."""
    if not hasattr(buffer, "timeouts"):
        raise TypeError(f"Pass an SB3 agent's replay_buffer, got a {type(buffer).__name__}.")
    if buffer.optimize_memory_usage or not buffer.handle_timeout_termination:
        raise ValueError(
            "This buffer records time-outs as terminations, so it cannot be read truthfully. Use "
            "optimize_memory_usage=False and handle_timeout_termination=True."
        )


def read_replay_buffer(buffer: Any) -> dict[str, Any]:
    """Read the stored single steps, one environment after another."""
    check_replay_buffer(buffer)
    if not buffer.size():
        raise ValueError("The replay buffer is empty. Let the agent take some steps first.")
    rows = (np.arange(buffer.size()) + (buffer.pos if buffer.full else 0)) % buffer.buffer_size

    def ordered(stored: Any) -> Any:
        if isinstance(stored, dict):
            return {key: ordered(part) for key, part in stored.items()}
        return stored[rows].swapaxes(0, 1).reshape(-1, *stored.shape[2:])

    actions, space = ordered(buffer.actions), buffer.action_space
    if isinstance(space, spaces.Box):  # SB3 stores them scaled to [-1, 1]
        low, high = space.low.ravel(), space.high.ravel()
        actions = np.clip(low + (actions + 1) / 2 * (high - low), low, high)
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


def read_minari(dataset: Any) -> dict[str, Any]:
    """Pair each episode's n + 1 observations with its n steps."""
    if isinstance(dataset, str):
        try:
            import minari
        except ImportError:
            raise ImportError("Reading a Minari id needs the extra lcdrl[minari].") from None
        dataset = minari.load_dataset(dataset)
    states, actions = Codec(dataset.observation_space), Codec(dataset.action_space, "actions")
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

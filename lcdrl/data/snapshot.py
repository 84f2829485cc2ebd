"""An environment's attributes at one moment, by which to tell whether something has moved it.

If it was stepped or reset, the last observation no longer leads to the next one. Gymnasium has no
way to ask that. Snapshots are only compared with each other: no agent learns from them.
"""

from collections.abc import Iterator
from numbers import Number
from typing import Any

import gymnasium as gym
import numpy as np

DEPTH = 2  # of the objects within an environment or a wrapper that are looked into
LARGEST_ARRAY = 4096  # a larger one is data, and too slow to copy at every step

Snapshot = dict[str, Any]


def snapshot(env: gym.Env) -> Snapshot:
    """Values that can be compared, by their paths within the environment and its wrappers."""
    return dict(_leaves(env, "", DEPTH, set()))


def changed(before: Snapshot, after: Snapshot) -> set[str]:
    """The paths whose values differ, or that only one has."""
    return {path for path in before.keys() | after.keys() if before.get(path) != after.get(path)}


def _leaves(value: Any, path: str, depth: int, seen: set[int]) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Number | np.bool_ | str):
        yield path, str(value)  # as text, NaN equals itself
    elif isinstance(value, np.ndarray):
        yield path, value.tobytes() if value.size <= LARGEST_ARRAY else None
    elif isinstance(value, np.random.Generator):
        yield path, str(value.bit_generator.state)
    elif isinstance(value, list | tuple | dict):
        yield path, (id(value), len(value))
    elif id(value) not in seen and not isinstance(value, gym.Space):
        seen.add(id(value))
        yield path, id(value)
        depth = DEPTH if hasattr(type(value), "step") else depth - 1
        for name, part in list(getattr(value, "__dict__", {}).items()) if depth else ():
            yield from _leaves(part, f"{path}.{name}", depth, seen)

"""Spaces for data that came with none."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from gymnasium import Space, spaces

from lcdrl.checks import as_tensor, require_finite
from lcdrl.data.spaces import EXACT_IN_FLOAT32, MAX_FEATURES, Codec

FEW_LEVELS = 16
MANY_LEVELS = 64
NEAR_ZERO = 0.25  # identifiers begin within this share of their range from 0


def infer_space(name: str, values: Any, is_action: bool, finite: bool = True) -> Space:
    """A space for a batch of native values.

    Vectors of integers are Discrete if they have few levels. Many are too if they count from near
    0, as identifiers do, and the task may be `finite`. Other observations are unbounded, and other
    actions are bounded by the values seen.
    """
    if isinstance(values, Mapping):
        parts = [(key, infer_space(name, part, is_action, finite)) for key, part in values.items()]
        return spaces.Dict(parts)
    batch = as_tensor(name, values).detach().cpu()
    if batch.ndim == 0 or batch.numel() == 0:
        raise ValueError(f"{name} is empty. Give at least one transition, one in each row.")
    if batch.ndim == 1 and not batch.is_floating_point():
        low, high = int(batch.numpy().min()), int(batch.numpy().max())
        levels = high - low + 1
        if levels <= FEW_LEVELS or (finite and 0 <= low <= NEAR_ZERO * levels <= MAX_FEATURES / 4):
            if levels > MANY_LEVELS and name != "next_observations":
                _tell_of_categories(name, levels)
            return spaces.Discrete(levels, start=low)
    large = not batch.is_floating_point() and batch.double().abs().max() > EXACT_IN_FLOAT32
    dtype = np.float64 if batch.dtype == torch.float64 or large else np.float32
    shape = tuple(batch.shape[1:]) or (1,)
    Codec(spaces.Box(0, 1, shape, batch.numpy().dtype.type), name)  # refuses images
    if not is_action:
        return spaces.Box(-np.inf, np.inf, shape, dtype)
    require_finite(name, batch.reshape(len(batch), -1))
    array = batch.numpy().reshape(-1, *shape).astype(dtype)
    return spaces.Box(array.min(0), array.max(0), dtype=dtype)


def are_episodes(observations: Any, actions: Any, successors: Any) -> bool:
    """Whether these arrays' second axis is time, and not a part of one observation."""
    if isinstance(observations, Mapping | tuple) or isinstance(actions, Mapping | tuple):
        return False
    states = as_tensor("observations", observations)
    if states.ndim != 3 or as_tensor("actions", actions).shape[:2] != states.shape[:2]:
        return False
    after = states[:0] if successors is None else as_tensor("next_observations", successors)
    if after.shape == states.shape:
        follows = (after[:, :-1] == states[:, 1:]).all(2).double().mean()
        stacked = (after[:-1] == states[1:]).all(2).double().mean()  # frames follow each other too
        if follows > 1 / 2 and not stacked > 1 / 2:
            return True
    warnings.warn(
        f"Each observation is taken as a matrix of shape {tuple(states.shape[1:])}. If the arrays "
        "have an axis of episodes or of environments, give one step in each row. Otherwise pass "
        "observation_space.",
        stacklevel=3,
    )
    return False


def observed(observations: Any, successors: Any, finite: bool) -> Space:
    """As `infer_space`, for observations and any next ones together."""
    first = infer_space("observations", observations, False, finite)
    if successors is None:
        return first
    both = covering(first, infer_space("next_observations", successors, False, finite))
    if both is None or isinstance(first, spaces.Box):
        return first
    return spaces.Box(-np.inf, np.inf, (1,)) if isinstance(both, spaces.Box) else both


def _tell_of_categories(name: str, levels: int) -> None:
    warnings.warn(
        f"The {name} are integers, so their {levels} levels are taken as categories. If they are "
        f"quantities, give them as floats. Pass {name[:-1]}_space to say which.",
        stacklevel=4,
    )


def logged_actions(values: np.ndarray) -> Space:
    """A space for columns of floats (rows, columns), whose flat form keeps their order.

    A column is a choice of gears if it holds a few whole numbers, which recur and fill most of
    their range.
    """
    gears = np.array([_holds_gears(column) for column in values.T])
    return _of_columns(values.min(0), values.max(0), gears)


def _holds_gears(column: np.ndarray) -> bool:
    levels = np.ptp(column) + 1
    few = 1 < levels <= FEW_LEVELS and (column == column.round()).all()
    return bool(few and levels < 2 * len(np.unique(column)) <= len(column))


def covering(first: Any, second: Any) -> Space | None:
    """The smallest space that holds the values of both, or None if their columns differ.

    Categories that meet quantities become quantities.
    """
    # Boxes count as equal if their bounds are merely close.
    if first is second or (first == second and not isinstance(first, spaces.Box)):
        return first
    if isinstance(first, spaces.Dict) and isinstance(second, spaces.Dict):
        named = [(key, covering(first[key], second.get(key))) for key in first]
        same = list(first) == list(second) and all(part is not None for _, part in named)
        return spaces.Dict(named) if same else None  # type: ignore[arg-type]
    if second is None or isinstance(first, spaces.Dict) or isinstance(second, spaces.Dict):
        return None
    one = Codec(first)
    other = Codec(second)
    if one.dim != other.dim:
        return None
    low, high = one.low.minimum(other.low).numpy(), one.high.maximum(other.high).numpy()
    discrete = (one.discrete & other.discrete).numpy()
    if isinstance(first, spaces.Box) and (first.shape, first.dtype) == (second.shape, second.dtype):
        low, high = (bound.reshape(first.shape).astype(first.dtype) for bound in (low, high))
        return spaces.Box(low, high, dtype=first.dtype.type)
    return _of_columns(low, high, discrete)


def _of_columns(low: np.ndarray, high: np.ndarray, discrete: np.ndarray) -> Space:
    """The simplest space whose flat columns have these bounds and kinds."""
    if not discrete.any():
        return spaces.Box(low, high, dtype=np.float64)
    if discrete.all() and len(low) > 1:
        return spaces.MultiDiscrete((high - low + 1).astype(int), start=low.astype(int))
    parts: list[Space] = [
        spaces.Discrete(int(b - a) + 1, start=int(a)) if own else spaces.Box(a, b, (1,), np.float64)
        for a, b, own in zip(low, high, discrete, strict=True)
    ]
    return parts[0] if len(parts) == 1 else spaces.Tuple(parts)

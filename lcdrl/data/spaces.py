"""Gymnasium spaces as rows of numbers.

A value has three forms. The *native* one is Gymnasium's. The *flat* one is a row with one column
for each number in it; a discrete part keeps its integer value. *Features* are the continuous
columns followed by each discrete column one-hot, as networks need them.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from gymnasium import Space, spaces
from torch import Tensor

from lcdrl.checks import as_tensor, require_finite
from lcdrl.storage import State

MAX_FEATURES = 1024
EXACT_IN_FLOAT32 = 2**24  # the integers up to this
BOUND_SLACK = 1e-5
MASKED = -1e30
ARRAY_SPACES = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)


class Codec:
    """Converts between the forms of one space's values.

    Attributes:
        dim: Columns in the flat form.
        n_features: Columns in the features.
        low, high: Bounds of the flat columns, shape (dim,).
        discrete: Which flat columns are categories, shape (dim,).
        dtype: float64 if any part of the space needs it, otherwise float32.
    """

    def __init__(self, space: Space, name: str = "observations") -> None:
        self.space = space
        self.name = name
        self._leaves = list(_leaves(space, name))
        self._widths = [int(np.prod(leaf.shape)) for leaf in self._leaves]
        self.dim = sum(self._widths)
        self._check_size(self.dim)
        low, high = np.concatenate([_bounds(leaf) for leaf in self._leaves], axis=1)
        kinds = [not isinstance(leaf, spaces.Box) for leaf in self._leaves]
        whole = [leaf.dtype.kind != "f" for leaf in self._leaves]
        self.low = torch.from_numpy(low)
        self.high = torch.from_numpy(high)
        self.discrete = torch.from_numpy(np.repeat(kinds, self._widths))
        self.whole = torch.from_numpy(np.repeat(whole, self._widths))
        self._continuous = (~self.discrete).nonzero()[:, 0]
        self._categories = self.discrete.nonzero()[:, 0].tolist()
        self.sizes = [int(high[column] - low[column]) + 1 for column in self._categories]
        self.n_continuous = len(self._continuous)
        self.n_features = self.n_continuous + sum(self.sizes)
        self._check_size(self.n_features)
        self._firsts = [int(low[column]) for column in self._categories]
        double = any(leaf.dtype == np.float64 for leaf in self._leaves)
        double |= bool((np.abs([low, high])[:, self.whole.numpy()] > EXACT_IN_FLOAT32).any())
        self.dtype = torch.float64 if double else torch.float32
        self._rounds = any(whole)
        self._clamps = bool(np.isfinite([low, high]).any())
        categories = torch.ones(sum(self.sizes), dtype=torch.float32)
        least = torch.cat([self.low[self._continuous].float(), -categories])
        most = torch.cat([self.high[self._continuous].float(), categories])
        self._middle = (most + least) / 2
        self._radius = (most - least) / 2

    def _check_size(self, size: int) -> None:
        if not 0 < size <= MAX_FEATURES:
            raise ValueError(
                f"The {self.name} have {size} numbers or categories, and the limit is 1 to "
                f"{MAX_FEATURES}. Keep the ones that matter, with a wrapper."
            )

    @property
    def bounded(self) -> bool:
        """Whether every column has finite bounds."""
        return bool((self.high - self.low < 1e30).all())

    @property
    def one_hot(self) -> Tensor:
        """Which features stand for categories, shape (n_features,)."""
        return torch.arange(self.n_features) >= self.n_continuous

    def stands_for(self, space: Space) -> bool:
        """Whether that space has the same columns, apart from bounds and the order of keys."""
        other = Codec(in_order_of(space, self.space), self.name)
        keys = keys_of(self.space), keys_of(other.space)
        named_alike = keys[0] == keys[1] or not all(keys)
        return named_alike and (self.dim, self.sizes) == (other.dim, other.sizes)

    def is_single(self, value: Any) -> bool:
        """Whether this is one native value, and not a batch."""
        first = next(self._parts(self.space, value)) if self._is_nested(value) else value
        if self._is_nested(value) or isinstance(self.space, ARRAY_SPACES):
            return tuple(np.shape(first)) == self._leaves[0].shape
        return np.ndim(first) == 1

    def flatten(self, values: Any, dtype: torch.dtype | None = None) -> Tensor:
        """One native value, a batch of them or flat rows, as finite flat rows (batch, dim)."""
        if self._is_nested(values):
            parts = zip(self._parts(self.space, values), self._leaves, self._widths, strict=True)
            blocks = [self._rows(part, leaf.shape, width).double() for part, leaf, width in parts]
            flat = torch.cat(blocks, 1)
        else:
            flat = self._rows(values, self.space.shape or (), self.dim)
        flat = flat.to(dtype or self.dtype)
        require_finite(self.name, flat)
        if self._categories:
            chosen, low, high = (t[..., self.discrete].cpu() for t in (flat, self.low, self.high))
            if (wrong := (chosen < low) | (chosen > high) | (chosen != chosen.round())).any():
                raise ValueError(
                    f"{self.name} has the value {chosen[wrong][0].item():g} in row "
                    f"{wrong.nonzero()[0, 0].item()}. Give values from {self.space}."
                )
        return flat

    def _is_nested(self, values: Any) -> bool:
        if isinstance(self.space, spaces.Tuple):
            return isinstance(values, tuple) or self._lists_parts(values)
        return isinstance(self.space, spaces.Dict) and isinstance(values, Mapping)

    def _lists_parts(self, values: Any) -> bool:
        """Whether this is a list of a Tuple's parts, and not one of flat rows."""
        if not (isinstance(values, list) and len(values) == len(_children(self.space)) > 1):
            return False
        with suppress(ValueError):  # a nested part is ragged
            return np.shape(values[0]) != (self.dim,)
        return True

    def require_held(self, flat: Tensor) -> None:
        """Refuse flat rows (batch, dim) that the space's integer types would change."""
        if not self._rounds:
            return
        for leaf, block in zip(self._leaves, flat.split(self._widths, 1), strict=True):
            if leaf.dtype.kind == "f":
                continue
            values = block.double()
            limits = np.iinfo(leaf.dtype if leaf.dtype != bool else "u1")
            wrong = values != values.round().clamp(float(limits.min), float(limits.max))
            if wrong.any():
                raise ValueError(
                    f"{self.name} has the value {values[wrong][0].item():g}, but the dtype of its "
                    f"space is {leaf.dtype}. Give the space a float dtype, or whole numbers to fit."
                )

    def _parts(self, space: Space, values: Any) -> Iterator[Any]:
        if isinstance(space, ARRAY_SPACES):
            yield values
            return
        for key, part in _children(space):
            try:
                yield from self._parts(part, values[key])
            except (KeyError, IndexError, TypeError):
                raise ValueError(f"{self.name} lack the part {key!r} of {space}.") from None

    def _rows(self, values: Any, shape: tuple[int, ...], width: int) -> Tensor:
        rows = as_tensor(self.name, values)
        one = rows.shape in (shape, (width,)) and rows.numel() == width
        if not (one or rows.shape[1:] in (shape, (width,)) or (width == 1 and rows.ndim <= 1)):
            raise ValueError(
                f"{self.name} must have shape {shape}, or {('batch', *shape)} for several; "
                f"got {tuple(rows.shape)}."
            )
        return rows.reshape(-1, width)

    def unflatten(self, flat: Tensor, single: bool = False) -> Any:
        """Flat rows (batch, dim) as a new native batch, or their first row as one native value."""
        array = flat.detach().cpu().numpy()
        blocks = (array[:, a:b] for a, b in pairwise(accumulate(self._widths, initial=0)))

        def build(space: Space) -> Any:
            if isinstance(space, spaces.Dict):
                return {key: build(part) for key, part in space.items()}
            if isinstance(space, spaces.Tuple):
                return tuple(map(build, space))
            batch = next(blocks).reshape(len(flat), *space.shape or ()).astype(space.dtype)
            return batch[0] if single else batch

        return build(self.space)

    def clip(self, flat: Tensor) -> Tensor:
        """The nearest flat values (..., dim) in the space. Gradients pass through rounding."""
        if self._clamps:
            flat = flat.clamp(self.low.to(flat), self.high.to(flat))
        if self._rounds:
            rounded = flat.detach().round() + (flat - flat.detach())
            flat = rounded.where(self.whole.to(flat.device), flat)
        return flat

    def admit(self, flat: Tensor) -> bool:
        """Drop the bounds that these flat rows pass by more than rounding. Return whether any."""
        low, high = flat.cpu().double().aminmax(dim=0)
        below = low < self.low - BOUND_SLACK * low.abs().clamp(min=1)
        above = high > self.high + BOUND_SLACK * high.abs().clamp(min=1)
        self.low = self.low.where(~below, -np.inf)
        self.high = self.high.where(~above, np.inf)
        return bool((below | above).any())

    def logit_mask(self, mask: Any) -> Tensor | None:
        """From a flag for each category, what to add to its score: 0 if it is allowed."""
        return None if mask is None else MASKED * ~self.flags(mask)

    def flags(self, mask: Any) -> Tensor:
        """A mask as flags (..., categories). It may have a row for each part, or go by key."""
        total = sum(self.sizes)
        if isinstance(mask, Mapping) and isinstance(self.space, spaces.Dict):
            try:
                return torch.cat([codec.flags(mask[key]) for key, codec in self._choices()], -1)
            except KeyError as key:
                raise ValueError(f"The mask lacks the part {key} of {self.space}.") from None
        if isinstance(mask, list | tuple) and isinstance(self.space, spaces.Tuple):
            with suppress(ValueError, IndexError):  # else it is flat, or a batch
                return torch.cat([codec.flags(mask[key]) for key, codec in self._choices()], -1)
        if isinstance(mask, list | tuple) and list(map(np.size, mask)) == self.sizes:
            mask = np.hstack(mask)
        allowed = as_tensor("mask", mask).bool()
        if allowed.ndim > 1 and allowed.shape[-1] != total:
            allowed = allowed.flatten(-2)
        if allowed.shape[-1:] != (total,):
            raise ValueError(f"Give the mask one flag for each of the {total} choices.")
        return allowed

    def by_key(self, flags: np.ndarray) -> Any:
        """Flags (categories,) as a mask that suits every order of the space's keys."""
        if not keys_of(self.space):
            return flags
        choices = self._choices()
        blocks = np.split(flags, np.cumsum([sum(codec.sizes) for _, codec in choices])[:-1])
        parts = {key: c.by_key(block) for (key, c), block in zip(choices, blocks, strict=True)}
        if isinstance(self.space, spaces.Dict):
            return parts
        return tuple(parts.get(key) for key, _ in _children(self.space))

    def _choices(self) -> list[tuple[Any, "Codec"]]:
        """The parts of a Dict or a Tuple that have categories."""
        codecs = ((key, Codec(part, self.name)) for key, part in _children(self.space))
        return [(key, codec) for key, codec in codecs if codec.sizes]

    def allowed(self, flat: Tensor, logit_mask: Tensor | None, rng: np.random.Generator) -> Tensor:
        """Flat values (batch, dim), with a random allowed category in place of any barred one."""
        if logit_mask is None:
            return flat
        features = self.features(flat)
        luck = torch.from_numpy(rng.random((len(flat), sum(self.sizes)))) / 2
        features[:, self.n_continuous :] += logit_mask + luck
        return self.from_features(features)

    def features(self, flat: Tensor) -> Tensor:
        """(..., dim) to (..., n_features)."""
        if not self._categories:
            return flat
        blocks = [flat[..., self._continuous]]
        for column, first, size in zip(self._categories, self._firsts, self.sizes, strict=True):
            values = torch.arange(first, first + size, device=flat.device)
            blocks.append((flat[..., column, None] == values).to(flat.dtype))
        return torch.cat(blocks, -1)

    def from_features(self, features: Tensor) -> Tensor:
        """(..., n_features) to the nearest flat values in the space, (..., dim)."""
        if not self._categories:
            return self.clip(features)
        continuous, *scores = features.split([self.n_continuous, *self.sizes], -1)
        flat = features.new_empty(*features.shape[:-1], self.dim)
        flat[..., self._continuous] = continuous
        for column, first, score in zip(self._categories, self._firsts, scores, strict=True):
            flat[..., column] = score.argmax(-1) + first
        return self.clip(flat)

    def from_unit(self, unit: Tensor, inside: bool = False) -> Tensor:
        """As `from_features`, but with -1 and 1 for the finite bounds of continuous features.

        Args:
            inside: Whether those are within ±1 already, so that only rounding could pass a bound.
        """
        middle = self._middle.to(unit.device)
        radius = self._radius.to(unit.device)
        features = torch.addcmul(middle, radius, unit).to(self.dtype)
        return features if inside and not self._rounds else self.from_features(features)

    def index(self, flat: Tensor) -> np.ndarray:
        """The places (...) of flat values (..., dim) among all those of a finite space."""
        digits = flat.detach().cpu().numpy().round().astype(np.int64) - self._firsts
        return np.ravel_multi_index(tuple(np.moveaxis(digits, -1, 0)), self.sizes)

    def from_index(self, index: np.ndarray) -> Tensor:
        """The inverse of `index`."""
        digits = np.stack(np.unravel_index(index, self.sizes), -1)
        return torch.from_numpy(digits + self._firsts).to(self.dtype)

    def draw(self, n: int, rng: np.random.Generator) -> Tensor:
        """Flat values (n, dim): uniform, or standard normal along unbounded columns."""
        low = self.low.numpy()
        high = self.high.numpy()
        whole = self.whole.numpy()
        finite = high - low < 1e30
        start = np.where(finite, low - whole / 2, 0)
        span = np.where(finite, high - low + whole, 0)
        uniform = start + span * rng.random((n, self.dim))
        values = np.where(finite, uniform, rng.normal(size=(n, self.dim)) + np.clip(0, low, high))
        return self.clip(torch.from_numpy(values)).to(self.dtype)


def _children(space: Any) -> list[tuple[Any, Space]]:
    return list(space.items() if isinstance(space, spaces.Dict) else enumerate(space))


def keys_of(space: Space) -> list[Any]:
    """The keys of every Dict in the space, in the order of its flat columns."""
    if not isinstance(space, spaces.Dict | spaces.Tuple):
        return []
    nested = [[key, *keys_of(part)] for key, part in _children(space)]
    return [key for keys in nested for key in keys if not isinstance(key, int)]


def in_order_of(space: Any, other: Any) -> Space:
    """The space with its keys listed as in `other`. Gymnasium holds all orders equal."""
    if keys_of(space) == keys_of(other):
        return space
    if all(isinstance(s, spaces.Dict) for s in (space, other)) and set(space) == set(other):
        return spaces.Dict([(key, in_order_of(space[key], other[key])) for key in other])
    if all(isinstance(s, spaces.Tuple) for s in (space, other)) and len(space) == len(other):
        return spaces.Tuple(map(in_order_of, space, other))
    return space


def _leaves(space: Space, name: str) -> Iterator[Any]:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        for _, part in _children(space):
            yield from _leaves(part, name)
        return
    if not isinstance(space, ARRAY_SPACES):
        raise ValueError(
            f"The {name} use the unsupported space {space}. Wrap the environment to use Box, "
            "Discrete, MultiDiscrete or MultiBinary, or a Dict or Tuple of those."
        )
    rank = len(space.shape or ())
    size = np.prod(space.shape or ())
    if (rank >= 2 and space.dtype == np.uint8 and size >= 64) or (rank >= 3 and size >= 192):
        raise ValueError(
            f"The {name} of shape {space.shape} look like images. Nearest neighbours say little "
            "among pixels: give a state vector, or encode the images to a few numbers first."
        )
    yield space


def _bounds(leaf: Any) -> np.ndarray:
    if isinstance(leaf, spaces.Box):
        low, high = leaf.low, leaf.high
    elif isinstance(leaf, spaces.MultiBinary):
        low, high = np.zeros(leaf.shape), np.ones(leaf.shape)
    else:
        low = leaf.start
        high = low + (leaf.n if isinstance(leaf, spaces.Discrete) else leaf.nvec) - 1
    return np.stack([np.ravel(low), np.ravel(high)]).astype(np.float64)


def space_to_state(space: Any) -> State:
    """Describe a space in terms that `storage.save` takes."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        kind = "Dict" if isinstance(space, spaces.Dict) else "Tuple"
        return {"kind": kind, "parts": [[k, space_to_state(s)] for k, s in _children(space)]}
    kind = next(cls.__name__ for cls in ARRAY_SPACES if isinstance(space, cls))
    bounds = [space.low.ravel(), space.high.ravel()] if kind == "Box" else _bounds(space)
    state = {"kind": kind, "shape": space.shape, "dtype": space.dtype.name}
    state["bounds"] = [bound.tolist() for bound in bounds]
    return state | ({"n": space.n} if kind == "MultiBinary" else {})


def space_from_state(state: State) -> Space:
    """The inverse of `space_to_state`."""
    kind = state["kind"]
    if kind in ("Dict", "Tuple"):
        parts = [(key, space_from_state(part)) for key, part in state["parts"]]
        return spaces.Dict(parts) if kind == "Dict" else spaces.Tuple(s for _, s in parts)
    shape = tuple(state["shape"])
    dtype: Any = np.dtype(state["dtype"]).type
    low, high = (_as_type(bound, dtype).reshape(shape) for bound in state["bounds"])
    if kind == "Box":
        return spaces.Box(low, high, dtype=dtype)
    if kind == "Discrete":
        other_type = {} if dtype is np.int64 else {"dtype": dtype}
        return spaces.Discrete(int(high) - int(low) + 1, start=int(low), **other_type)
    if kind == "MultiDiscrete":
        return spaces.MultiDiscrete(high - low + 1, dtype=dtype, start=low)
    return spaces.MultiBinary(state.get("n", shape[0] if len(shape) == 1 else shape))


def _as_type(bounds: list[Any], dtype: Any) -> np.ndarray:
    """Integers may come as floats that have rounded past their type's range."""
    if np.issubdtype(dtype, np.integer):
        bounds = [int(min(max(b, np.iinfo(dtype).min), np.iinfo(dtype).max)) for b in bounds]
    return np.array(bounds, dtype)

"""Checks on what users pass in, with errors that say what to do."""

import inspect
import math
from collections.abc import Callable, Collection
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from lcdrl.settings import Settings, matches, plain

C = TypeVar("C", bound=Settings)


def takes(function: Callable[..., Any], keyword: str) -> bool:
    """Whether a user's function can be given this keyword argument."""
    parameters = inspect.signature(function).parameters.values()
    return any(p.name == keyword or p.kind is p.VAR_KEYWORD for p in parameters)


def count(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int, if it is an integer of at least `minimum`."""
    value = plain(value)
    if not matches(value, int) or value < minimum:
        raise ValueError(f"Set {name} to an integer of at least {minimum}, got {value!r}.")
    return value


def chosen(kind: str, names: Collection[str], known: Collection[str]) -> Collection[str]:
    """The names, which must be `known` ones. With none, all of those."""
    for name in names:
        if name not in known:
            raise ValueError(f"Unknown {kind} {name!r}. Choose from {', '.join(known)}.")
    return names or known


def whole(value: Any) -> Any:
    """A float such as 1e4 as an int, and anything else as it is."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def given_or_default(config: C | None, kind: type[C]) -> C:
    """Return `config` if it is of this kind, or the default one for None."""
    if not isinstance(config, kind | None):
        raise TypeError(f"config must be a {kind.__name__}, got {type(config).__name__}.")
    return config or kind()


def unmasked(values: Any) -> np.ndarray:
    """As an array, in which whatever a masked array hides is missing."""
    if not np.ma.is_masked(values):
        return np.asarray(values)
    if values.dtype.kind in "mM":
        return values.filled(values.dtype.type("NaT"))
    return values.astype(float if values.dtype.kind in "biuf" else object).filled(np.nan)


def as_tensor(name: str, values: Any) -> Tensor:
    """Convert to a tensor. Tensors keep their graph; arrays are copied only if they must be."""
    if isinstance(values, Tensor):
        return values
    try:
        array = unmasked(values)
        if array.dtype.kind not in "biuf":
            array = array.astype(np.float64)
        elif array.dtype.kind == "u" and array.itemsize > 1:  # PyTorch can do little with these
            array = array.astype(np.int64 if array.max(initial=0) < 2**63 else np.float64)
        return torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None


def require_finite(name: str, values: Tensor) -> None:
    """Name the first NaN or infinity in `values`, shape (rows, columns)."""
    # The sum is several times quicker, but finite values can overflow it.
    if not math.isfinite(values.detach().sum()) and not torch.isfinite(values).all():
        row, column = (~torch.isfinite(values)).nonzero()[0].tolist()
        raise ValueError(
            f"{name} has the non-finite value {values[row, column].item()} in row {row}, "
            f"column {column} (counting from 0). Correct or remove that row."
        )


def as_matrix(name: str, values: Any, columns: int | None = None) -> Tensor:
    """Convert to finite floats of shape (rows, columns).

    A vector is one column, unless several are expected: then it is one row.
    """
    matrix = as_tensor(name, values)
    shape = tuple(matrix.shape)
    if matrix.ndim < 2:
        matrix = matrix.reshape(-1, 1) if columns in (None, 1) else matrix.reshape(1, -1)
    if matrix.ndim > 2 or matrix.shape[1] == 0 or columns not in (None, matrix.shape[1]):
        raise ValueError(f"{name} must have shape (rows, {columns or 'columns'}), got {shape}.")
    require_finite(name, matrix)
    return matrix if matrix.dtype in (torch.float32, torch.float64) else matrix.double()


def as_device(device: str | torch.device) -> torch.device:
    """Return the device, if this machine has it. "auto" is the CPU."""
    try:
        return torch.empty(0, device="cpu" if device == "auto" else device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"Cannot use device {device!r}; try 'cpu'. {error}") from None

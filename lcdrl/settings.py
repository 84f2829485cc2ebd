"""The base of every frozen config. It needs no PyTorch, so a command's help is quick."""

import math
from dataclasses import fields
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np


class Settings:
    """Base of the frozen config dataclasses: holds each field to its annotation."""

    def __post_init__(self) -> None:
        hints = get_type_hints(type(self))
        for field in fields(self):  # type: ignore[arg-type]
            value = plain(getattr(self, field.name))
            hint = hints[field.name]
            if not matches(value, hint):
                raise ValueError(f"Set {field.name} to {_describe(hint)}, got {value!r}.")
            object.__setattr__(self, field.name, value)

    def _positive(self, *names: str) -> None:
        for name in names:
            value = getattr(self, name)
            if value is not None and not np.all(np.asarray(value) > 0):
                raise ValueError(f"Set {name} above 0, got {value}.")

    def _within(self, low: float, high: float, *names: str) -> None:
        for name in names:
            value = getattr(self, name)
            if value is not None and not low <= value <= high:
                raise ValueError(f"Set {name} between {low} and {high}, got {value}.")


def plain(value: Any) -> Any:
    """Turn NumPy scalars into Python ones, and lists into tuples."""
    if isinstance(value, list | tuple):
        return tuple(plain(item) for item in value)
    return value.item() if isinstance(value, np.generic) else value


def matches(value: Any, hint: Any) -> bool:
    """Whether the value is of this annotated type. A number must be finite."""
    origin = get_origin(hint)
    options = get_args(hint)
    if origin in (Union, UnionType):
        return any(matches(value, option) for option in options)
    if origin is Literal:
        return value in options
    if origin is tuple:
        return isinstance(value, tuple) and all(matches(item, options[0]) for item in value)
    if hint in (int, float):
        number = isinstance(value, int | hint) and not isinstance(value, bool)
        return number and math.isfinite(value)
    return isinstance(value, origin or hint)


def _describe(hint: Any) -> str:
    origin = get_origin(hint)
    options = get_args(hint)
    if origin in (Union, UnionType):
        return " or ".join(map(_describe, options))
    if origin is Literal:
        return " or ".join(map(repr, options))
    names = {int: "an integer", float: "a finite number", type(None): "None"}
    return names.get(hint) or f"a {(origin or hint).__name__}"

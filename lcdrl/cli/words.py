"""Functions, targets, limits and numbers, as they are written after a flag."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from pkgutil import resolve_name
from typing import Any

from lcdrl.agents.offline.goal import Level
from lcdrl.agents.offline.rows import column


def imported(name: str | None, kind: str = "function") -> Any:
    """From module:name."""
    if name is None:
        return None
    try:
        found = resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"Cannot import {name!r}: {error}. Write it as module:{kind}.") from None
    if kind == "function" and not callable(found):
        raise ValueError(f"{name!r} is not a function. Write it as module:function.")
    return found


def targets(words: Sequence[str], names: Sequence[str]) -> dict[int, float | int]:
    """From level=1.5 or level=wanted. By a column's place: a float, or another column's place."""
    found: dict[int, float | int] = {}
    for word in words:
        name, _, value = word.rpartition("=")
        if (place := column(name, names)) is None:
            raise ValueError(f"Write {word!r} as name=value, with one of {[*names]}.")
        wanted = _level(value)
        if (target := column(wanted, names) if isinstance(wanted, str) else wanted) is None:
            raise ValueError(f"Give a number for the target in {word!r}, or one of {[*names]}.")
        found[place] = target
    return found


def limits(words: Sequence[str]) -> dict[str, tuple[Level, Level]]:
    """From level<16 or room>floor."""
    found: dict[str, tuple[Level, Level]] = {}
    for word in words:
        if not (parts := re.fullmatch(r"([^<>]+)([<>])=?([^<>]+)", word)):
            raise ValueError(
                f"Write the limit {word!r} as 'name<value' or 'name>value', in quotes."
            )
        low, high = found.get(name := parts[1].strip(), (None, None))
        found[name] = (low, _level(parts[3])) if parts[2] == "<" else (_level(parts[3]), high)
    return found


def numbers(words: Sequence[str], flag: str) -> Mapping[str, float] | float | None:
    """From one number for every action, or from name=number for each."""
    pairs = [word.rpartition("=") for word in words]
    try:
        found = {name: float(value) for name, _, value in pairs}
    except ValueError:
        raise ValueError(f"Give {flag} a number or name=number, got {' '.join(words)}.") from None
    return found[""] if found.keys() == {""} else found or None


def ranges(words: Sequence[str]) -> dict[str, tuple[float, float]]:
    """From valve=0:100."""
    found = {}
    for word in words:
        name, _, ends = word.rpartition("=")
        try:
            low, high = map(float, re.split("[:,]", ends))
        except ValueError:
            raise ValueError(f"Write the bounds {word!r} as name=lowest:highest.") from None
        found[name] = low, high
    return found


def _level(text: str) -> float | str:
    try:
        return value if math.isfinite(value := float(text)) else text
    except ValueError:
        return text.strip()


def kinds(pairs: tuple[str, ...]) -> dict[str | int, str]:
    """From words like price=exogenous. A column that is named twice has both kinds."""
    found: dict[str | int, str] = {}
    for pair in pairs:
        name, equals, kind = pair.rpartition("=")
        if not equals:
            raise ValueError(f"Give --columns words like price=exogenous, not {pair!r}.")
        found[name] = f"{found.get(name, '')} {kind}".strip()
    return found


def settings(pairs: Sequence[str]) -> dict[str, Any]:
    """Read words like g=8. A value is JSON if it can be, and otherwise text."""
    found = {}
    for pair in pairs:
        name, equals, text = pair.partition("=")
        if not (name.isidentifier() and equals):
            raise ValueError(f"Write each environment setting as name=value, got {pair!r}.")
        try:
            found[name] = json.loads(text.lower() if text in ("True", "False") else text)
        except json.JSONDecodeError:
            found[name] = text
    return found

"""Values by the names of a log's columns."""

from collections.abc import Sequence
from typing import Any

from lcdrl.data.header import matches


def column(name: str, names: Sequence[str]) -> int | None:
    """The place of a name among others, in any case and spacing, and with or without a unit."""
    found = matches(name, names) or [i for i, own in enumerate(names) if matches(own, [name])]
    return found[0] if found else None


def required_column(name: Any, names: Sequence[str], argument: str) -> int:
    """As `column`, for a name in this argument of the user's."""
    if (found := column(str(name), names)) is None:
        raise ValueError(f"{name!r} in `{argument}` is not one of the columns {list(names)}.")
    return found


class NamedRow(dict[str, Any]):
    """A dict whose keys may be spelled as `column` allows."""

    def __missing__(self, name: str) -> Any:
        if (found := column(str(name), list(map(str, self)))) is None:
            raise KeyError(f"There is no column {name!r} among {list(self)}.")
        return list(self.values())[found]

"""Where a table begins among rows of text, and where the wanted columns are in it."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import pandas as pd

from lcdrl.data.numbers import is_blank, is_number, is_value
from lcdrl.data.sheet import Cells, Key, Wanted

SEARCHED_ROWS = 100
UNIT_ROWS = 3  # of units, types or rules under a header
UNIT = r"\s*(?:\[[^\]]*\]|\([^)]*\))"
COMMENT = r"(?:#+|%+|//)"
TIME_NAMES = ("time", "timestamp", "datetime", "date", "t", "times", "seconds", "zeit")
TextRow = list[str]


@dataclass(frozen=True)
class Header:
    """A table's layout.

    Attributes:
        names: The header's cells, or none.
        positions: Of each wanted column, or None for an optional one that is missing.
        start: The index of the first row of data, and `sample` is that row.
        fit: Larger for the likelier of two ways to split the same text.
    """

    names: TextRow
    positions: list[int | None]
    start: int
    sample: TextRow
    fit: tuple[int, ...]

    @property
    def width(self) -> int:
        """The cells that a row may have."""
        return len(self.names or self.sample)

    def cells(
        self, source: str, body: pd.DataFrame, mark: str | None = None, delimiter: str = ""
    ) -> Cells:
        """The table of these rows, which begin at `start`."""
        given = dict(enumerate(map(str.strip, self.names)))
        names = [given.get(at) or f"column {at}" for at in range(body.shape[1])]
        rows = range(self.start + 1, self.start + 1 + len(body))
        frame = body.set_axis(range(len(names)), axis=1).set_axis(rows)
        parts = [[] if at is None else [at] for at in self.positions]
        return Cells(source, frame, names, parts, True, mark, delimiter)


def plain_name(name: str) -> str:
    """In no particular case or spacing."""
    return re.sub(r"[\s_\-\u200b\ufeff]+", "", unicodedata.normalize("NFKC", name).casefold())


@lru_cache(maxsize=SEARCHED_ROWS)
def _forms(names: tuple[str, ...]) -> tuple[list[str], list[str]]:
    """A row's cells in no particular case or spacing, with their units and without."""
    bare = (re.sub(rf"{UNIT}\s*$", "", name) for name in names)
    return list(map(plain_name, names)), list(map(plain_name, bare))


def matches(name: str, names: Sequence[str]) -> list[int]:
    """Exactly, or else in any case and spacing, or else without the unit."""
    tries = ([cell.strip() for cell in names], *_forms(tuple(names)))
    for wanted, forms in zip((name.strip(), *[plain_name(name)] * 2), tries, strict=True):
        if wanted in forms:
            return [index for index, form in enumerate(forms) if form == wanted]
    return []


def position(source: str, wanted: Wanted, names: Sequence[str], width: int) -> int | None:
    """Where the column is. Digits that name no column are a position."""
    if wanted.optional:
        return next((found[0] for name in TIME_NAMES if (found := matches(name, names))), None)
    key = wanted.key
    if len(found := matches(key, names) if isinstance(key, str) else []) > 1:
        raise ValueError(f"{source} has {len(found)} columns named {key!r}. Rename all but one.")
    return found[0] if found else int(key) if _is_position(key) and int(key) < width else None


def _is_position(key: Key) -> bool:
    return isinstance(key, int) or key.isdecimal()


def missing(wanted: Sequence[Wanted], positions: Sequence[int | None]) -> list[Key]:
    """The required columns that have no position."""
    return [w.key for w, at in zip(wanted, positions, strict=True) if at is None and not w.optional]


def _is_comment(row: TextRow, width: int) -> bool:
    """A full row that begins #3 or #N/A is data."""
    text = "".join(row).strip()
    return bool(re.match(COMMENT + (r"\s" if len(row) >= width else ""), text))


def _is_empty(row: TextRow) -> bool:
    """Whether the row holds nothing but delimiters."""
    return not "".join(row).strip(" \t\xa0\x1a")


def uncommented(row: TextRow) -> TextRow:
    """The row as a header. NumPy and MATLAB put a comment mark before one."""
    return [re.sub(rf"^[\ufeff\s]*{COMMENT}?", "", row[0]), *row[1:]] if row else row


def find_header(
    source: str,
    rows: Sequence[TextRow],
    wanted: Sequence[Wanted],
    heads: Sequence[TextRow] | None = None,
) -> Header | None:
    """Search the first rows. `heads` are the same rows split as headers, if that differs."""
    heads = heads or [uncommented(row) for row in rows]
    if all(_is_position(w.key) for w in wanted if not w.optional):
        header = _by_shape(source, rows, heads, wanted)
        if header is not None:
            return header
    found = []
    for index, names in enumerate(heads[:SEARCHED_ROWS]):
        if any(position(source, w, names, len(names)) is None for w in wanted if not w.optional):
            continue
        positions = [position(source, w, names, len(names)) for w in wanted]
        measured = [at for w, at in zip(wanted, positions, strict=True) if _measures(w)]
        start, holds_numbers = _first_data(rows, index + 1, len(names), measured)
        sample = rows[start] if start < len(rows) else []
        # A title may mention the names too, but it is further from the data, or of another width.
        fit = (holds_numbers, len(sample) == len(names), -start, index)
        found.append(Header(names, positions, start, sample, fit))
    return max(found, key=lambda header: header.fit, default=None)


def _measures(wanted: Wanted) -> bool:
    return wanted.kind == "number" and not wanted.optional


def _first_data(
    rows: Sequence[TextRow], first: int, width: int, measured: Sequence[int | None]
) -> tuple[int, bool]:
    """The index of the first row past any units, and whether it was found."""
    filled = (i for i in range(first, len(rows)) if not _is_empty(rows[i]))
    candidates = [i for i in filled if not _is_comment(rows[i], width)][: UNIT_ROWS + 1]
    for index in candidates:
        cells = [cell.strip() for at, cell in enumerate(rows[index]) if at in measured]
        has_text = not all(is_number(cell) or is_blank(cell) for cell in cells)
        if any(is_number(cell) and not (has_text and cell == "1") for cell in cells):  # 1 is a unit
            return index, True
    return (candidates or [first])[0], False


def _by_shape(
    source: str, rows: Sequence[TextRow], heads: Sequence[TextRow], wanted: Sequence[Wanted]
) -> Header | None:
    """With no names to go by, the table is the rows of the commonest shape."""
    shapes = [(len(row), sum(map(is_value, row))) for row in rows]
    common = Counter(shape for shape in shapes if shape[1]).most_common(1)
    if not common:
        return None
    width, values = common[0][0]
    start = next(
        index
        for index, shape in enumerate(shapes)
        if shape[0] == width and 2 * shape[1] > values and not _is_comment(rows[index], width)
    )
    above = [head for head in heads[max(0, start - UNIT_ROWS - 1) : start] if len(head) == width]
    names = next((head for head in above if all(cell.strip() for cell in head[1:])), [])
    if not names and start + 1 < len(rows) and _counts_columns(rows[start], rows[start + 1]):
        names = heads[start]
        start = start + 1
    positions = [position(source, w, names, width) for w in wanted]
    if missing(wanted, positions):
        return None
    return Header(names, positions, start, rows[start], (2, 2 * values - width))


def _counts_columns(row: TextRow, following: TextRow) -> bool:
    """Whether this is the header 0, 1, 2… or 1, 2, 3… of columns that have no names."""
    cells = [cell.strip() for cell in row if cell.strip()]
    counts = any(cells == [str(first + n) for n in range(len(cells))] for first in (0, 1))
    return counts and not all(cell.strip().isdecimal() for cell in following)


def not_found(source: str, heads: Sequence[TextRow], wanted: Sequence[Wanted]) -> ValueError:
    """The error for a table that lacks some of the columns, which shows the closest row."""

    def lacking(names: TextRow) -> list[Key]:
        return missing(wanted, [position(source, w, names, len(names)) for w in wanted])

    closest = max(heads or [[]], key=lambda names: (-len(lacking(names)), min(len(names), 2)))
    shown = [cell[:40] for cell in closest[:30]]
    return ValueError(
        f"{source} has no header with the columns {lacking(closest) or [w.key for w in wanted]} "
        f"in its first {SEARCHED_ROWS} rows; the closest row has {shown}. Check the names, give "
        "positions from 0, or pass `encoding`."
    )

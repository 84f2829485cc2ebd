"""One log on its way from a source: its cells, and then its wanted columns."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from lcdrl import storage

MAX_ROWS = 20_000_000
Key = str | int  # a column's name, or its position from 0


class Wanted(NamedTuple):
    """A column to read. One that is `optional` may be absent or unreadable.

    In one that is `lenient`, a word such as Bad is a missing number and no error.
    """

    key: Key
    kind: Literal["number", "label", "time"] = "number"
    optional: bool = False
    lenient: bool = False


@dataclass(frozen=True)
class Cells:
    """A table as its source gave it.

    Attributes:
        source: Its name, for messages.
        frame: Its columns count from 0, and its index is the number by which a user finds a row.
        names: Of those columns.
        parts: The columns of each that was wanted: one, several for vectors, or none.
        written: Whether it is a page that may hold comments and totals, and not only columns.
        mark: The decimal mark, if that is settled.
        delimiter: Of a text file. Its frame has one more column, for cells that have no name.
    """

    source: str
    frame: pd.DataFrame
    names: list[str]
    parts: list[list[int]]
    written: bool = False
    mark: str | None = None
    delimiter: str = ""

    def place(self, row: int, at: int | None = None) -> str:
        """How a message names a row, or its cell in a column."""
        return place(self.source, row, None if at is None else self.names[at])


@dataclass
class Readings:
    """One column's name, and its values: floats, or else labels or dates."""

    name: str
    values: pd.Series


@dataclass
class Sheet:
    """What was read from one source.

    Attributes:
        source: Its name, for messages.
        rows: The number by which a user finds each row, shape (rows,).
        columns: The parts of each that was wanted.
        breaks: The numbers of rows that hold no step and stand between runs, in order.
        period: The usual time between rows, once that is known.
    """

    source: str
    rows: np.ndarray
    columns: list[list[Readings]]
    breaks: list[int] = field(default_factory=list)
    period: float | None = None

    def place(self, index: int, column: str | None = None) -> str:
        """How a message names the row at this index."""
        return place(self.source, self.rows[index], column)

    def blocks(self) -> np.ndarray:
        """Which block between breaks each row is in. Double spacing breaks nothing."""
        gaps = np.diff(np.searchsorted(self.breaks, self.rows))
        return np.append(0, gaps > (gaps.min() if len(gaps) else 0)).cumsum()


def place(source: str, row: int, column: str | None = None) -> str:
    """The start of a message about a row or a cell."""
    return f"{source}, row {row}" + ("" if column is None else f", column {column!r}")


def check_size(source: str, rows: int = 0, size: int = 0) -> None:
    """Refuse too many rows, or too many bytes once unpacked."""
    if rows > MAX_ROWS:
        raise ValueError(f"{source} is over the limit of {MAX_ROWS:,} rows. Use a part of it.")
    if size > storage.MAX_FILE_BYTES:
        limit = f"{storage.MAX_FILE_BYTES / 2**30:g} GiB"
        raise ValueError(f"{source} unpacks to more than the limit of {limit}. Use a part of it.")

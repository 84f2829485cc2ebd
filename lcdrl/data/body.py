"""The rows under a header, gathered into a `Sheet`."""

import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np

from lcdrl.data import cells
from lcdrl.data.header import Header, Row, is_comment, is_empty, uncommented
from lcdrl.data.sheet import Column, Sheet, Wanted, check_size, place

SUMMARY = re.compile(
    r"(grand |sub-?)?(totals?|summe?|sum|gesamt|mean|mittelwert|average|avg|median|std\w*|count"
    r"|min(imum)?|max(imum)?)\b.{0,20}",
    re.IGNORECASE,
)
Numbered = tuple[int, Row]


class Body:
    """Takes rows a block at a time, and keeps only the wanted columns, as numbers where it can.

    Args:
        aligned: Whether spaces separate the cells, so that an empty one shifts those after it.

    Attributes:
        numeric: The positions of the wanted columns that are read as numbers.
    """

    def __init__(
        self, source: str, header: Header, wanted: Sequence[Wanted], aligned: bool = False
    ) -> None:
        self.source, self.header, self._aligned = source, header, aligned
        found = [(w, at) for w, at in zip(wanted, header.positions, strict=True) if at is not None]
        sample = header.sample + [""] * header.width
        self.numeric = {
            at
            for w, at in found
            if w.kind == "number" or (w.kind == "time" and cells.is_number(sample[at]))
        }
        self._required = {at for w, at in found if not w.optional}
        self._lenient = {at for w, at in found if w.lenient}
        self._valued = [at for at, cell in enumerate(header.sample) if cells.is_value(cell)]
        self._parts: dict[int, list[np.ndarray]] = {at: [] for _, at in found}
        self._rows: list[np.ndarray] = []
        self._breaks: list[int] = []
        self._notes: dict[str, str] = {}  # the first of each kind

    @property
    def positions(self) -> list[int]:
        """Of the columns that are kept."""
        return list(self._parts)

    def steps(self, rows: Iterable[Numbered]) -> Iterator[Numbered]:
        """The rows that hold steps, padded to the header's width. The others are noted."""
        width, names = self.header.width, self.header.names
        for number, row in rows:
            if is_empty(row) or (row[-1:] == names[-1:] and uncommented(row) == names):
                self._breaks.append(number)
            elif is_comment(row, width):
                continue
            elif label := self._summary(row):
                self._breaks.append(number)
                self._note("summary", number, f"{label!r} marks a summary, which is left out.")
            else:
                yield number, row if len(row) == width else self._fitted(number, row)

    def _summary(self, row: Row) -> str | None:
        """A word such as Total, in a column of numbers or times."""
        texts = (row[at].strip() for at in self._valued if at < len(row))
        return next((text for text in texts if SUMMARY.fullmatch(text)), None)

    def _fitted(self, number: int, row: Row) -> Row:
        width = self.header.width
        counts = f"{len(row)} cells stand under {width} names."
        if any(cell.strip() for cell in row[width:]):
            remedy = "If commas are decimal marks, separate the cells with semicolons."
            remedy = "Name every column, and quote cells with spaces." if self._aligned else remedy
            raise ValueError(f"{place(self.source, number)}: {counts} {remedy}")
        if self._aligned and max(self._required) < len(row) < width:
            remedy = "Unless the last ones are missing, the columns are shifted: use commas."
            self._note("short", number, f"{counts} {remedy}")
        return row + [""] * (width - len(row))

    def _note(self, kind: str, number: int, message: str) -> None:
        self._notes.setdefault(kind, f"{place(self.source, number)}: {message}")

    def add_rows(self, rows: Iterable[Numbered], mark: str) -> None:
        """Take a block of rows of any kind."""
        if kept := list(self.steps(rows)):
            texts = {at: np.array([row[at] for _, row in kept], object) for at in self._parts}
            self.add_columns(np.array([number for number, _ in kept]), texts, mark)

    def add_columns(self, rows: np.ndarray, columns: dict[int, np.ndarray], mark: str) -> None:
        """Take a block of steps: their numbers, and floats or text by position."""

        def cell(at: int, index: int) -> str:
            return place(self.source, rows[index], self.header.name(at))

        for at, values in columns.items():
            try:
                if at in self.numeric and values.dtype == object:
                    values = cells.numbers(values, mark, partial(cell, at), at in self._lenient)
                self._parts[at].append(values)
            except ValueError:
                if at in self._required:
                    raise
                del self._parts[at]
        self._rows.append(rows)
        taken = sum(map(len, self._rows))
        check_size(self.source, taken, taken * len(self._parts) * 8)

    def sheet(self) -> Sheet:
        """All that was taken."""
        if not self._rows:
            raise ValueError(f"{self.source} has no rows below its header. Give a log with steps.")
        for message in self._notes.values():
            warnings.warn(message, stacklevel=2)
        columns = [
            Column(self.header.name(at), np.concatenate(self._parts[at]))
            if at in self._parts
            else None
            for at in self.header.positions
        ]
        return Sheet(self.source, np.concatenate(self._rows), columns, self._breaks)

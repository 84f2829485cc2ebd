"""Which rows of a table are steps, and their values."""

import re
import warnings
from collections.abc import Sequence
from functools import partial

import pandas as pd

from lcdrl.data import numbers
from lcdrl.data.header import COMMENT, matches
from lcdrl.data.sheet import Cells, Readings, Sheet, Wanted, check_size

SUMMARY = re.compile(
    r"(?:grand |sub-?)?(?:totals?|summe?|sum|gesamt|mean|mittelwert|average|avg|median|std\w*|count"
    r"|min(?:imum)?|max(?:imum)?)\b.{0,20}",
    re.IGNORECASE,
)


def to_sheet(cells: Cells, wanted: Sequence[Wanted], decimal: str | None) -> Sheet:
    """Leave out comments, empty rows, repeated headers and totals, and read the wanted columns."""
    frame = cells.frame
    if frame.empty:
        raise ValueError(f"{cells.source} has no rows below its header. Give a log with steps.")
    check_size(cells.source, len(frame), 8 * len(frame) * len(wanted))
    owns = list(zip(wanted, cells.parts, strict=True))
    measured = sorted({at for w, own in owns for at in own if w.kind == "number"})
    mark = decimal or cells.mark or _decimal_mark(cells, measured)
    values = pd.DataFrame({at: _numbers(cells, at, mark) for at in measured})

    comments, breaks = _other_rows(cells, values)
    steps = frame.index[~frame.index.isin(comments.union(breaks))]
    if steps.empty:
        raise ValueError(f"{cells.source} has no rows with values. Give a log with steps.")
    _require_width(cells, steps, measured)
    columns = []
    for w, own in owns:
        found = []
        for at in own:
            column = frame.loc[steps, at]
            if w.kind == "number":
                _require_numbers(cells, column, values.loc[steps, at], mark, w.lenient)
                column = values.loc[steps, at]
            elif w.kind == "time":
                column = _times(column, mark)
            found.append(Readings(cells.names[at], column.reset_index(drop=True)))
        columns.append(found)
    return Sheet(cells.source, steps.to_numpy(), columns, breaks.tolist())


def _decimal_mark(cells: Cells, measured: list[int]) -> str:
    """Numbers that were pasted into a workbook as text keep the decimal mark of their source."""
    for at in measured:
        if mark := numbers.settled_mark(cells.frame[at], cells.delimiter):
            return mark
    for at in measured:
        numbers.require_no_doubt(cells.frame[at], cells.delimiter, partial(cells.place, at=at))
    return "."


def _numbers(cells: Cells, at: int, mark: str) -> pd.Series:
    try:
        return numbers.to_numbers(cells.frame[at], mark)
    except ValueError as error:
        raise ValueError(f"{cells.source}, column {cells.names[at]!r}: {error}") from None


def _other_rows(cells: Cells, values: pd.DataFrame) -> tuple[pd.Index, pd.Index]:
    """The comments, and the rows that stand between runs."""
    frame = cells.frame
    unmeasured = frame[values.isna().all(axis=1)]
    words = {at: numbers.texts(unmeasured[at]) for at in frame.columns}
    if not cells.written:
        worded = [row for at in values.columns for row in words[at].index]
        return frame.index[:0], unmeasured.index.difference(worded)
    empty = unmeasured.index[unmeasured.map(_is_empty).all(axis=1)]
    first = numbers.texts(frame[0])
    marked = first.index[first.str.match(COMMENT) & ~first.str.match(r"#[A-Z/0]+[!?]$")]
    # A remark in the first column leaves every measurement in its place.
    comments = marked[values.loc[marked].isna().any(axis=1).to_numpy()]
    comments = comments.difference(first.index[first.str.match(r"#\d")])
    last = values.columns[-1]
    headers = words[last].index[[bool(matches(cell, [cells.names[last]])) for cell in words[last]]]
    return comments.difference(headers), empty.union(headers).union(_summaries(cells))


def _is_empty(cell: object) -> bool:
    return not cell.strip() if isinstance(cell, str) else bool(pd.isna(cell))


def _summaries(cells: Cells) -> pd.Index:
    """The rows with a word such as Total, in a column of numbers or times."""
    found = cells.frame.index[:0]
    for at, column in cells.frame.items():
        if column.dtype.kind in "biuf" or not numbers.is_value(str(column.iloc[0])):
            continue
        text = numbers.texts(column)
        if len(labels := text[text.str.fullmatch(SUMMARY)]):
            place = cells.place(labels.index[0], at)
            warnings.warn(f"{place}: {labels.iloc[0]!r} marks a summary: left out.", stacklevel=2)
            found = found.union(labels.index)
    return found


def _require_width(cells: Cells, steps: pd.Index, measured: list[int]) -> None:
    """Refuse a row of text with more cells than names, or one whose cells may have shifted."""
    if not cells.delimiter:
        return
    filled = cells.frame.loc[steps].notna()
    width = filled.shape[1] - 1
    aligned = cells.delimiter == " "
    if (long := filled[width]).any():
        remedy = "If commas are decimal marks, separate the cells with semicolons."
        remedy = "Name every column, and quote cells with spaces." if aligned else remedy
        place = cells.place(long.idxmax())
        raise ValueError(f"{place}: it has more cells than the {width} names. {remedy}")
    short = ~filled[width - 1] & filled[max(measured)]
    if aligned and short.any() and not short.all():
        raise ValueError(
            f"{cells.place(short.idxmax())}: it has fewer cells than the {width} names, so its "
            "columns may be shifted. Write NaN for each missing value, or use commas."
        )


def _require_numbers(
    cells: Cells, column: pd.Series, values: pd.Series, mark: str, lenient: bool
) -> None:
    """If `lenient`, a word such as Bad is a missing reading. A faulty number never is."""
    unread = column[values.isna()].dropna().map(str)
    wrong = numbers.texts(unread.astype(object))
    wrong = wrong[wrong.str.match(r"\W*\d")] if lenient else wrong
    if len(wrong):
        raise ValueError(
            f"{cells.place(wrong.index[0], column.name)}: {wrong.iloc[0][:40]!r} is not a number "
            f"with the decimal mark {mark!r}. Correct it, or remove the row. If it is a word for a "
            "missing reading, set `missing` to 'skip'."
        )


def _times(column: pd.Series, mark: str) -> pd.Series:
    """As numbers, if the first is one."""
    counts = column.dtype.kind not in "mM" and numbers.is_number(str(column.iloc[0]))
    return numbers.to_numbers(column, mark) if counts else column

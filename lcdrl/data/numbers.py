"""Numbers from cells, as people and instruments write them."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

WORDS = {"true": 1.0, "yes": 1.0, "on": 1.0, "false": 0.0, "no": 0.0, "off": 0.0}
BLANKS = {"", "nan", "na", "n/a", "#n/a", "<na>", "nat", "null", "none", "-"}
NUMBER = re.compile(r"[-+−]?(?:[.,]?\d[\d.,'’\s]*(?:[ed][-+−]?\d+)?|inf(?:inity)?)", re.IGNORECASE)
DATE_OR_CLOCK = re.compile(r"\d+:\d\d|\d+([-/. ])\w+\1\d")
Place = Callable[[int], str]  # from a row's index to the start of a message about its cell


def is_blank(cell: str) -> bool:
    """Whether the cell stands for a missing value."""
    return cell.strip().casefold() in BLANKS


def is_number(cell: str) -> bool:
    """Whether the cell looks like one, under either decimal mark."""
    text = cell.strip()
    return text.casefold() in WORDS or bool(NUMBER.fullmatch(text) and not _is_date(text))


def is_value(cell: str) -> bool:
    """Whether the cell is a number, a date or a time of day, and so not a name."""
    return is_number(cell) or bool(DATE_OR_CLOCK.match(cell.strip()))


def _is_date(text: str) -> bool:
    return bool(DATE_OR_CLOCK.match(text) and not re.match(_grouped("., ") + r"\b", text))


def _grouped(marks: str) -> str:
    """A pattern for integers with one of `marks` between their thousands."""
    return rf"[+-]?[1-9]\d{{0,2}}(?:[{marks}]\d{{3}})+"


def texts(cells: pd.Series) -> pd.Series:
    """Those of the cells that are text and not blank, stripped."""
    if cells.dtype.kind in "biufmM":
        return cells[:0].astype(object)
    cells = cells.dropna().astype(object)
    text = cells[np.array([isinstance(cell, str) for cell in cells], bool)].str.strip()
    return text[~text.str.casefold().isin(BLANKS)]


def settled_mark(cells: pd.Series, delimiter: str) -> str | None:
    """The decimal mark of the first number that shows one. 1,234 alone does not."""
    for cell in texts(cells):
        marks = re.findall("[.,]", cell)
        if not (marks and is_number(cell)):
            continue
        if not re.fullmatch(_grouped(marks[-1]), cell) or (marks[-1], delimiter) == (".", ","):
            return marks[-1]
    return None


def require_no_doubt(cells: pd.Series, delimiter: str, place: Place) -> None:
    """Where no number settles the mark, refuse one that reads differently under each."""
    text = texts(cells)
    doubtful = text[text.str.fullmatch(_grouped(".," if delimiter == ";" else ","))]
    if len(doubtful):
        raise ValueError(
            f"{place(doubtful.index[0])}: {doubtful.iloc[0]!r} may have a decimal mark or a "
            "thousands separator. Say which mark is the decimal one, with `decimal`."
        )


def to_numbers(cells: pd.Series, mark: str) -> pd.Series:
    """Floats, with NaN for whatever is no number. On and off count only in a column of switches."""
    if cells.dtype.kind in "biuf":
        return cells.astype(np.float64)
    if cells.dtype.kind in "mM":
        raise ValueError("it holds dates or times. Give a real number in each row.")
    text = texts(cells)
    values = pd.to_numeric(cells.drop(text.index).astype(object), errors="coerce")
    values = values.astype(np.float64).reindex(cells.index)
    codes, spelled = pd.factorize(text)
    plain = spelled.str.normalize("NFKC").str.casefold().str.replace("−", "-")
    separators = "'’ " + ("," if mark == "." else ".")
    grouped = plain.str.fullmatch(rf"{_grouped(separators)}(?:[{mark}]\d*)?")
    plain = plain.where(~grouped, plain.str.replace(f"[{separators}]", "", regex=True))
    if mark == ",":  # swapping the marks makes a stray point an error
        plain = plain.str.translate({ord(","): ".", ord("."): ","})
    plain = plain.str.replace(r"(?<=\d)d(?=[+-]\d)", "e", regex=True)  # Fortran writes 1.5D+02
    numeric = pd.to_numeric(plain, errors="coerce").notna()
    values[text.index] = plain.where(numeric, "nan").to_numpy(object).astype(np.float64)[codes]
    if values.dropna().isin([0, 1]).all():
        values[text.index] = values[text.index].fillna(text.str.casefold().map(WORDS))
    return values

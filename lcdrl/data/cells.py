"""Numbers from text, as people and instruments write them."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np

WORDS = {"true": 1.0, "yes": 1.0, "on": 1.0, "false": 0.0, "no": 0.0, "off": 0.0}
BLANKS = {"", "na", "n/a", "#n/a", "<na>", "nat", "null", "none", "-"}
DATE_OR_CLOCK = re.compile(r"\d+:\d\d|\d+([-/. ])\w+\1\d")
Place = Callable[[int], str]  # from a row's index to the start of a message about its cell


def _grouped(marks: str) -> str:
    """A pattern for integers with one of `marks` between their thousands."""
    return rf"[+-]?[1-9]\d{{0,2}}(?:[{marks}]\d{{3}})+"


def number(cell: str, mark: str) -> float | None:
    """The cell's value under this decimal mark: NaN if it is blank, and None for other text."""
    text = unicodedata.normalize("NFKC", cell).strip().replace("−", "-").casefold()
    if text in BLANKS or text in WORDS:
        return WORDS.get(text, np.nan)
    separators = "'’ " + ("," if mark == "." else ".")
    if re.fullmatch(rf"{_grouped(separators)}(?:[{mark}]\d*)?", text):
        text = re.sub(f"[{separators}]", "", text)
    # Swapping the marks makes a stray point an error where commas are decimal.
    text = text.translate({44: 46, 46: 44}) if mark == "," else text
    try:
        return float(re.sub(r"(?<=\d)d(?=[+-]\d)", "e", text))  # Fortran writes 1.5D+02
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    """Whether the cell holds one, under either decimal mark."""
    return not is_blank(cell) and any(number(cell, mark) is not None for mark in ".,")


def is_blank(cell: str) -> bool:
    """Whether the cell stands for a missing value."""
    return cell.strip().casefold() in BLANKS


def is_value(cell: str) -> bool:
    """Whether the cell is a number, a date or a time of day, and so not a name."""
    return is_number(cell) or bool(DATE_OR_CLOCK.match(cell.strip()))


def numbers(cells: np.ndarray, mark: str, place: Place, lenient: bool = False) -> np.ndarray:
    """Parse a column of text. A blank cell is NaN, and if `lenient` so is one that has no value."""
    with suppress(ValueError):
        if mark == ".":
            return cells.astype(np.float64)
    values = {cell: number(cell, mark) for cell in dict.fromkeys(cells.tolist())}
    for cell, value in values.items():
        if value is None and lenient and not re.match(r"\W*\d", cell):
            values[cell] = np.nan
        elif value is None:
            raise ValueError(
                f"{place(cells.tolist().index(cell))}: {cell[:40]!r} is not a number with the "
                f"decimal mark {mark!r}. Correct it, or remove the row. If it is a word for a "
                "missing reading, set `missing` to 'skip'."
            )
    return np.array([values[cell] for cell in cells.tolist()])


def decimal_mark(cells: Iterable[tuple[str, str]], delimiter: str) -> str:
    """Read (place, cell) until a number settles the decimal mark. 1,234 alone does not."""
    doubtful = None
    for place, cell in cells:
        marks = re.findall("[.,]", cell := cell.strip())
        if not marks or not re.fullmatch(r"[-+−\d.,eE'’\s]+", cell) or not is_number(cell):
            continue
        if not re.fullmatch(_grouped(marks[-1]), cell):
            return marks[-1]
        if marks[-1] == "," or delimiter == ";":
            doubtful = doubtful or (place, cell)
        elif delimiter == ",":
            return "."
    if doubtful:
        raise ValueError(
            f"{doubtful[0]}: {doubtful[1]!r} may have a decimal mark or a thousands separator. "
            "Say which mark is the decimal one, with `decimal`."
        )
    return "."

"""Named columns of a CSV file, however a person or a spreadsheet saved it."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

HEADER_SEARCH_LINES = 100
DELIMITERS = ",;\t| "
CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "mac_roman"]
WORDS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
BLANKS = {"", "na", "n/a", "#n/a", "null", "none", "-"}


@dataclass(frozen=True)
class Layout:
    """How a file is written, and where the wanted columns are."""

    encoding: str
    delimiter: str
    header_line: int
    width: int
    positions: list[int]


def find_layout(path: Path, names: list[str], encoding: str | None) -> Layout:
    """Find the header. The wanted names settle the encoding and the delimiter."""
    with path.open("rb") as file:
        head = file.read(2**20)
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(f"{path} is a workbook or an archive. Save or unpack it as CSV.")
    closest: tuple[tuple[int, int], list[str], list[str]] = ((-1, 0), [], names)
    for candidate in [encoding] if encoding else _encodings(head):
        try:
            text = head.decode(candidate, errors="replace")
        except LookupError:
            raise ValueError(f"Unknown encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
        for number, line in enumerate(re.split("\r\n|\r|\n", text)[:HEADER_SEARCH_LINES], 1):
            for delimiter in DELIMITERS:
                cells = _split(line, delimiter)
                keys = [_key(cell) for cell in cells]
                missing = [name for name in names if _key(name) not in keys]
                if not missing:
                    positions = [_position(path, name, cells) for name in names]
                    return Layout(candidate, delimiter, number, len(cells), positions)
                if (fit := (len(names) - len(missing), min(len(cells), 2))) > closest[0]:
                    closest = (fit, cells, missing)
    raise ValueError(
        f"{path} has no header with the columns {closest[2]} in its first {HEADER_SEARCH_LINES} "
        f"lines; the closest line has {closest[1][:30]}. Check the names, or pass `encoding`."
    )


def _encodings(head: bytes) -> list[str]:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return ["utf-32"]
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return ["utf-16"]
    if b"\0" in head[:200]:
        return ["utf-16-le", "utf-16-be"]
    return ["utf-8-sig", *CODE_PAGES]


def _split(line: str, delimiter: str) -> list[str]:
    with suppress(csv.Error):
        bare = line.lstrip("\ufeff# ")
        return next(csv.reader([bare], delimiter=delimiter, skipinitialspace=True), [])
    return []


def _key(name: str) -> str:
    return re.sub(r"[\s_\-\u200b\ufeff]+", "", unicodedata.normalize("NFKC", name).casefold())


def _position(path: Path, name: str, cells: list[str]) -> int:
    exact = [i for i, cell in enumerate(cells) if cell.strip() == name]
    matches = exact or [i for i, cell in enumerate(cells) if _key(cell) == _key(name)]
    if len(matches) > 1:
        raise ValueError(f"{path} has {len(matches)} columns named {name!r}. Rename all but one.")
    return matches[0]


def chunks(path: Path, layout: Layout) -> Iterator[tuple[list[int], list[tuple[str, ...]]]]:
    """Yield line numbers and the wanted columns' cells, for many rows at a time."""
    rows = _rows(path, layout)
    while chunk := list(islice(rows, 20_000)):
        lines, cells = zip(*chunk, strict=True)
        yield list(lines), list(zip(*cells, strict=True))


def _rows(path: Path, layout: Layout) -> Iterator[tuple[int, list[str]]]:
    with path.open(encoding=layout.encoding, errors="replace", newline="") as file:
        body = islice(file, layout.header_line, None)
        reader = csv.reader(body, delimiter=layout.delimiter, skipinitialspace=True, strict=True)
        try:
            for row in reader:
                line, text = layout.header_line + reader.line_num, "".join(row).strip(" \t\xa0\x1a")
                # A full row that begins #3 or #N/A is data.
                comment = text.startswith("#") and (len(row) < layout.width or text[1:2] == " ")
                if not text or comment:
                    continue
                if any(cell.strip() for cell in row[layout.width :]):
                    raise ValueError(
                        f"{path}, row {line}: {len(row)} cells stand under {layout.width} names. "
                        "If commas are decimal marks, separate the cells with semicolons."
                    )
                row += [""] * (layout.width - len(row))
                yield line, [row[position] for position in layout.positions]
        except csv.Error as error:
            line = layout.header_line + reader.line_num
            raise ValueError(f"{path}, row {line}: {error}. Check its quotes.") from None


def _grouped(mark: str) -> str:
    """A pattern for integers with `mark` between their thousands."""
    return rf"[+-]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+"


def decimal_mark(path: Path, layout: Layout) -> str:
    """Read until a number settles the decimal mark. 1,234 alone does not."""
    doubtful = None
    for line, cells in _rows(path, layout):
        for cell in map(str.strip, cells):
            if not (marks := re.findall("[.,]", cell)) or not re.fullmatch(r"[-+\d.,eE]+", cell):
                continue
            if not re.fullmatch(_grouped(marks[-1]), cell):
                return marks[-1]
            if marks[-1] == "," or layout.delimiter == ";":
                doubtful = doubtful or (line, cell)
            elif layout.delimiter == ",":
                return "."
    if doubtful:
        raise ValueError(
            f"{path}, row {doubtful[0]}: {doubtful[1]!r} may have a decimal mark or a thousands "
            "separator. Say which mark is the decimal one, with `decimal`."
        )
    return "."


def numbers(
    path: Path, name: str, cells: tuple[str, ...], lines: list[int], mark: str
) -> np.ndarray:
    """Parse one column. A blank cell becomes NaN, and any other text is an error."""
    with suppress(ValueError):
        if mark == ".":
            return np.array(cells, dtype=np.float64)
    separators = "'’ " + ("," if mark == "." else ".")
    grouped = re.compile(rf"{_grouped(separators)}(?:[{mark}]\d*)?")
    values = np.empty(len(cells))
    for index, cell in enumerate(cells):
        text = unicodedata.normalize("NFKC", cell).strip().replace("−", "-").casefold()
        if grouped.fullmatch(text):
            text = re.sub(f"[{separators}]", "", text)
        try:
            # Swapping the marks makes a stray point an error where commas are decimal.
            swapped = text.translate({44: 46, 46: 44}) if mark == "," else text
            values[index] = np.nan if text in BLANKS else float(WORDS.get(text, swapped))
        except ValueError:
            raise ValueError(
                f"{path}, row {lines[index]}, column {name!r}: {cell[:40]!r} is not a number with "
                f"the decimal mark {mark!r}. Correct it, or remove the row."
            ) from None
    return values

"""A table in a text file, which may be packed."""

import bz2
import csv
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Sequence
from io import BytesIO
from pathlib import Path
from typing import IO, Any

import charset_normalizer
import pandas as pd

from lcdrl import storage
from lcdrl.data import numbers
from lcdrl.data.header import (
    COMMENT,
    SEARCHED_ROWS,
    UNIT,
    Header,
    TextRow,
    find_header,
    not_found,
    plain_name,
    uncommented,
)
from lcdrl.data.sheet import Cells, Wanted, check_size

DELIMITERS = ",;\t| "  # a space stands for any run of blanks
ENCODINGS = ["utf_8", "utf_32", "utf_16", "utf_16_le", "utf_16_be", "cp1252", "cp1250", "cp1251",
             "cp1253", "cp1254", "cp932", "gbk", "mac_roman"]  # fmt: skip
UNPACKERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
TOP = 2**18  # characters that are searched for the header
SAMPLED_ROWS = 50  # past the last that may be a header
QUOTED = r'"[^"]*"'
ALIGNED_NAME = re.compile(rf"{QUOTED}|\S+?(?:{UNIT})?(?!\S)(?:{UNIT}(?!\S))?")
SPACED_DATE = re.compile(r'(?<![\S"])\d+[-/.]\w+[-/.]\d+ +\d+:\S+(?: [AP]M\b)?')


def read_text(
    path: Path, wanted: Sequence[Wanted], decimal: str | None, encoding: str | None
) -> Cells:
    """The wanted columns settle where the header is, and so which delimiter the file has."""
    text = _decoded(path, wanted, encoding).lstrip("\ufeff").rstrip("\x1a")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    check_size(str(path), text.count("\n") - SEARCHED_ROWS)
    lines = text[:TOP].split("\n")[: SEARCHED_ROWS + SAMPLED_ROWS]
    delimiter, header = _layout(str(path), lines, wanted)
    body = text[sum(len(line) + 1 for line in lines[: header.start]) :]
    body = body.replace("\0", "\ufffd")  # pandas would end a cell there

    numeric = {at for w, at in zip(wanted, header.positions, strict=True) if w.kind != "label"}
    sampled = (_split(line, delimiter) for line in lines[header.start :])
    cells = [cell for row in sampled for at, cell in enumerate(row) if at in numeric]
    mark = decimal or numbers.settled_mark(pd.Series(cells, dtype=object), delimiter)
    # Until the mark is settled, numbers stay text. One more column shows a row that is too long.
    columns = range(header.width + 1)
    as_text = [at for at in columns if not (mark and at in numeric)]
    separator = r"\s+" if delimiter == " " else delimiter
    try:
        frame = pd.read_csv(
            BytesIO(f"{delimiter.join(map(str, columns))}\n{_quoted(body, delimiter)}".encode()),
            sep=separator,
            usecols=columns,
            index_col=False,
            dtype=dict.fromkeys(map(str, as_text), object),
            decimal=mark or ".",
            keep_default_na=False,
            na_values=[""],
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except pd.errors.ParserError as error:
        raise ValueError(f"Cannot read {path}: {error}. Check its quotes.") from None
    return header.cells(str(path), frame, mark, delimiter)


def _decoded(path: Path, wanted: Sequence[Wanted], encoding: str | None) -> str:
    try:
        with _unpacked(path) as file:
            data = file.read(storage.MAX_FILE_BYTES + 1)
    except RuntimeError as error:  # how zipfile says that it has a password, or an unknown method
        raise ValueError(f"Cannot unpack {path} ({error}). Unpack it first.") from None
    except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is damaged or cut short ({error}). Copy it again.") from None
    check_size(str(path), size=len(data))
    if not (encoding := encoding or _encoding(data, wanted)):
        raise ValueError(
            f"{path} is binary, or text in a rare `encoding`. Give it the suffix of its kind "
            "(.xlsx, .parquet, .mat, .zip, .gz, .bz2 or .xz), or save it as CSV."
        )
    try:
        return data.decode(encoding, errors="replace")
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None


def _encoding(data: bytes, wanted: Sequence[Wanted]) -> str | None:
    """A log has too few letters to rank the possible ones by, so the wanted names do that."""
    matches = charset_normalizer.from_bytes(data, threshold=1, cp_isolation=ENCODINGS)
    possible = {name for match in matches for name in match.could_be_from_charset}
    tops = {name: data[:TOP].decode(name, "replace") for name in ENCODINGS if name in possible}
    texts = {
        name: plain_name(top) for name, top in tops.items() if "\0" not in top.partition("\n")[0]
    }
    names = [plain_name(str(w.key)) for w in wanted]
    return max(texts, key=lambda own: sum(name in texts[own] for name in names), default=None)


def _unpacked(path: Path) -> IO[bytes]:
    if path.suffix.lower() != ".zip":
        return UNPACKERS.get(path.suffix.lower(), open)(path, "rb")
    with zipfile.ZipFile(path) as archive:
        # macOS adds hidden files.
        names = [name for name in archive.namelist() if not re.search(r"(^|/)(\.[^/]*)?$", name)]
        if len(names) != 1:
            raise ValueError(f"{path} holds {len(names)} files: {names[:5]}. Unpack it first.")
        return archive.open(names[0])


def _layout(source: str, lines: list[str], wanted: Sequence[Wanted]) -> tuple[str, Header]:
    found = []
    seen: list[TextRow] = []
    for delimiter in DELIMITERS:
        rows = [_split(line, delimiter) for line in lines]
        heads = _aligned_heads(lines, rows) if delimiter == " " else list(map(uncommented, rows))
        if header := find_header(source, rows, wanted, heads):
            found.append((delimiter, header))
        seen += heads[:SEARCHED_ROWS]
    if not found:
        raise not_found(source, seen, wanted)
    return max(found, key=lambda pair: pair[1].fit)


def _quoted(text: str, delimiter: str) -> str:
    """Between spaces, a date and its time of day are one cell."""
    return SPACED_DATE.sub(r'"\g<0>"', text) if delimiter == " " and ":" in text else text


def _split(line: str, delimiter: str) -> TextRow:
    if delimiter == " ":
        return [cell.strip('"') for cell in re.findall(rf"{QUOTED}|\S+", _quoted(line, " "))]
    line = line[: csv.field_size_limit()]
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def _aligned_heads(lines: list[str], rows: list[TextRow]) -> list[TextRow]:
    """Each line as names between spaces. A unit in brackets belongs to the name before it.

    Where wider gaps give as many names as the last rows have cells, names may hold single spaces.
    """
    widths = {len(row) for row in [row for row in rows if row][-3:]}
    heads = []
    for line in lines:
        bare = re.sub(rf"^\s*{COMMENT}", "", line).strip()
        wide = re.split(r"\s{2,}|\t", bare)
        names = [name.strip('"') for name in ALIGNED_NAME.findall(bare)]
        heads.append(wide if len(wide) in widths and len(names) not in widths else names)
    return heads

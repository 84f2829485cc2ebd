"""A table in a text file, however a person, a spreadsheet or an instrument saved it.

Most blocks of most files are plain rows, which pandas takes quickly. Any other block is read
row by row, which gives the same numbers, or an error that names the cell.
"""

import bz2
import csv
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from io import StringIO, TextIOWrapper
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
from charset_normalizer import from_bytes, is_binary

from lcdrl.data import cells
from lcdrl.data.body import Body, Numbered
from lcdrl.data.header import (
    COMMENT,
    SEARCHED_ROWS,
    UNIT,
    Header,
    Row,
    find_header,
    not_found,
    uncommented,
)
from lcdrl.data.sheet import Sheet, Wanted, check_size, place

DELIMITERS = ",;\t| "
ENCODINGS = ["utf_8", "utf_32", "utf_16", "utf_16_le", "utf_16_be", "cp1252", "cp1250", "cp1251",
             "cp1253", "cp1254", "cp932", "gbk", "mac_roman"]  # fmt: skip
PACKED: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh[1-9]1AY&SY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
ZIP = b"PK\x03\x04"
BLOCK = 2**20  # characters, and the limit of one line
SAMPLED_ROWS = 50  # past the last that may be a header
QUOTED = r'"[^"]*"'
ALIGNED_CELL = re.compile(rf"{QUOTED}|\d+[-/.]\w+[-/.]\d+ +\d+:\S+(?: [AP]M\b)?|\S+")
ALIGNED_NAME = re.compile(rf"{QUOTED}|\S+?(?:{UNIT})?(?!\S)(?:{UNIT}(?!\S))?")


@dataclass(frozen=True)
class Text:
    """A file, and how it is written. A space as the delimiter stands for any run of blanks."""

    path: Path
    encoding: str
    delimiter: str
    header: Header

    def blocks(self) -> Iterator[tuple[int, str]]:
        """Whole lines of the body: the first one's number, and their text."""
        with TextIOWrapper(_open(self.path), self.encoding, errors="replace") as file:
            number = 1 + sum(1 for _ in islice(file, self.header.start))
            while text := file.read(BLOCK).lstrip("\ufeff"):
                text += file.readline()
                if '"' in text and text.count('"') % 2:  # a quoted cell may go on
                    text += "".join(_until_quote(file))
                yield number, text
                number += text.count("\n")

    def rows(self, first: int, text: str) -> Iterator[Numbered]:
        """The cells of each row in a block."""
        lines = text.removesuffix("\n").split("\n")
        if self.delimiter == " ":
            yield from enumerate((_split(line, " ") for line in lines), first)
            return
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True, strict=True)
        try:
            for row in reader:
                yield first + reader.line_num - 1, row
        except csv.Error as error:
            where = place(str(self.path), first + reader.line_num - 1)
            raise ValueError(f"{where}: {error}. Check its quotes.") from None


def read_text(
    path: Path, wanted: Sequence[Wanted], decimal: str | None, encoding: str | None
) -> Sheet:
    """Read the wanted columns."""
    text = _recognise(path, _survey(path), wanted, encoding)
    mark = decimal or _decimal_mark(text, wanted)
    body = Body(str(path), text.header, wanted, aligned=text.delimiter == " ")
    for first, block in text.blocks():
        if not _add_plain(body, text.delimiter, first, block, mark):
            body.add_rows(text.rows(first, block), mark)
    return body.sheet()


def members(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    """Its files, without folders and the hidden ones that macOS adds."""
    return [e for e in archive.infolist() if not (e.is_dir() or Path(e.filename).name[0] == ".")]


def _open(path: Path) -> IO[bytes]:
    """The file's bytes, unpacked."""
    with path.open("rb") as file:
        magic = file.read(10)
    if magic.startswith(ZIP):
        with zipfile.ZipFile(path) as archive:
            return archive.open(members(archive)[0])
    return next((PACKED[known] for known in PACKED if re.match(known, magic)), open)(path, "rb")


def _until_quote(file: IO[str]) -> Iterator[str]:
    for line in islice(file, SEARCHED_ROWS):
        yield line
        if line.count('"') % 2:
            return


def _survey(path: Path) -> bytes:
    """The file's first bytes, once all of it is known to unpack within the limits."""
    feeds = returns = size = 0
    try:
        with _open(path) as file:
            head = file.read(BLOCK)
            for block in chain([head], iter(lambda: file.read(BLOCK), b"")):
                size, feeds = size + len(block), feeds + block.count(b"\n")
                returns += 0 if b"\n" in block else block.count(b"\r")
                check_size(str(path), feeds + returns - SEARCHED_ROWS, size)
                if len(block) == BLOCK and b"\n" not in block and b"\r" not in block:
                    raise ValueError(f"{path} has a line of over 1 MiB. Give one step to a row.")
    except RuntimeError as error:  # how zipfile says that it has a password, or an unknown method
        raise ValueError(f"Cannot unpack {path} ({error}). Unpack it first.") from None
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is damaged or cut short ({error}). Copy it again.") from None
    return head


def _recognise(path: Path, head: bytes, wanted: Sequence[Wanted], encoding: str | None) -> Text:
    """Find the header. The wanted columns settle the encoding and the delimiter."""
    seen: list[Row] = []
    for candidate in [encoding] if encoding else _encodings(head):
        try:
            decoded = head.decode(candidate, errors="replace").lstrip("\ufeff")
        except LookupError:
            raise ValueError(f"Unknown encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
        lines = re.split("\r\n|\r|\n", decoded)[: SEARCHED_ROWS + SAMPLED_ROWS]
        found = []
        for delimiter in DELIMITERS:
            rows = [_split(line, delimiter) for line in lines]
            heads = (
                _aligned_heads(lines, rows) if delimiter == " " else list(map(uncommented, rows))
            )
            if header := find_header(str(path), rows, wanted, heads):
                found.append(Text(path, candidate, delimiter, header))
            seen += heads[:SEARCHED_ROWS]
        if found:
            return max(found, key=lambda text: text.header.fit)
    if is_binary(head):
        raise ValueError(f"{path} is binary, and of no kind that lcdrl reads. Save it as CSV.")
    raise not_found(str(path), seen, wanted)


def _encodings(head: bytes) -> list[str]:
    """Those that can decode the text. A header has too few letters to rank them by."""
    matches = from_bytes(head, threshold=1, cp_isolation=ENCODINGS)
    possible = {"utf_8", *(name for match in matches for name in match.could_be_from_charset)}
    return [name for name in ENCODINGS if name in possible]


def _split(line: str, delimiter: str) -> Row:
    if delimiter == " ":
        return [cell.strip('"') for cell in ALIGNED_CELL.findall(line)]
    with suppress(csv.Error):
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return []


def _aligned_heads(lines: list[str], rows: list[Row]) -> list[Row]:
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


def _decimal_mark(text: Text, wanted: Sequence[Wanted]) -> str:
    body = Body(str(text.path), text.header, wanted, aligned=text.delimiter == " ")
    telling = '."' if text.delimiter == "," else ".,"
    candidates = (
        (place(body.source, number), row[at])
        for first, block in text.blocks()
        if any(character in block for character in telling)
        for number, row in body.steps(text.rows(first, block))
        for at in sorted(body.numeric)
    )
    return cells.decimal_mark(candidates, text.delimiter)


def _add_plain(body: Body, delimiter: str, first: int, block: str, mark: str) -> bool:
    """Add the block if each of its lines is a step like the table's first, and say whether."""
    sample, header = body.header.sample, body.header
    if not header.width <= len(sample) <= header.width + (sample[-1:] == [""]):
        return False
    if "\0" in block:  # pandas would end a cell there
        return False
    if mark == "," and delimiter != "," and "." not in block:
        block, mark = block.replace(",", "."), "."
    plain = [at for at in body.numeric if mark == "." and sample[at].strip()[-1:].isdigit()]
    # A comment or a summary shows at the start of its line, where a column of floats refuses it.
    begins = r"[^-+.\d]" if cells.is_value(sample[0]) else r"[#%/\n]"
    if 0 not in plain and re.search(rf"\n[ \"]*+(?!\t[-+.\d ]){begins}", "\n" + block):
        return False
    try:
        table = pd.read_csv(
            StringIO(block),
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            dtype={at: np.float64 if at in plain else object for at in range(len(sample))},
            na_filter=False,
            skipinitialspace=True,
        )
    except ValueError:
        return False
    lines = block.count("\n") + (not block.endswith("\n"))
    if table.shape != (lines, len(sample)):
        return False
    # pandas fills a short row with empty cells. Only a delimiter at the end may leave one.
    if ((table.iloc[:, -1] == "") != (len(sample) > header.width)).any():
        return False
    columns = {at: table[at].to_numpy() for at in body.positions}
    body.add_columns(first + np.arange(lines), columns, mark)
    return True

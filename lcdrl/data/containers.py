"""Tables that are not text: workbooks, Parquet and MATLAB files, DataFrames and dicts."""

import datetime
import math
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.io import matlab

from lcdrl import storage
from lcdrl.checks import unmasked
from lcdrl.data import cells, delimited
from lcdrl.data.body import Body
from lcdrl.data.header import SEARCHED_ROWS, find_header, missing, not_found, position
from lcdrl.data.sheet import Column, Sheet, Wanted, check_size, place

Source = storage.PathLike | Mapping[Any, Any] | Any  # or a DataFrame


def read_sheet(
    source: Source, wanted: Sequence[Wanted], decimal: str | None, encoding: str | None
) -> Sheet:
    """Read the wanted columns of one source. A file's first bytes tell its kind."""
    mark = decimal or "."
    if isinstance(source, Mapping):
        values = list(source.values())
        return _from_columns("The dict", list(source), values.__getitem__, wanted, mark)
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        return _from_frame(source, wanted, mark)
    if isinstance(source, np.ndarray) and source.ndim == 2:
        return read_sheet(dict(enumerate(source.T)), wanted, decimal, encoding)
    if not isinstance(source, str | Path) and not hasattr(source, "__fspath__"):
        raise TypeError(f"Give a path, a DataFrame or a dict, got a {type(source).__name__}.")
    path = storage.readable(source)
    with path.open("rb") as file:
        magic = file.read(8)
    if magic.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or a locked workbook. Save it as .xlsx or CSV.")
    if magic.startswith(delimited.ZIP) and not _is_one_packed_file(path):
        return _from_workbook(path, wanted, decimal)
    if magic.startswith(b"PAR1"):
        return _from_parquet(path, wanted, mark)
    if magic.startswith(b"MATLAB ") or path.suffix.lower() == ".mat":
        return _from_matlab(path, wanted, mark)
    return delimited.read_text(path, wanted, decimal, encoding)


def _is_one_packed_file(path: Path) -> bool:
    with _unless_damaged(path, "an archive", zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        names = [entry.filename for entry in delimited.members(archive)]
    if len(names) != 1 and "xl/workbook.xml" not in names:
        raise ValueError(
            f"{path} is no .xlsx workbook, and holds {len(names)} files: {names[:5]}. Unpack it "
            "and name the logs, or save it as CSV."
        )
    return len(names) == 1


def _from_columns(
    source: str, keys: Sequence[Any], get: Callable[[int], Any], wanted: Sequence[Wanted], mark: str
) -> Sheet:
    """From columns that have names and types. Rows count from 0."""
    names = list(map(str, keys))
    positions = [position(source, w, names, len(names)) for w in wanted]
    if lacking := missing(wanted, positions):
        raise ValueError(f"{source} has no columns {lacking}; it has {names[:30]}. Name those.")
    columns: list[Column | None] = []
    for w, at in zip(wanted, positions, strict=True):
        try:
            columns.append(None if at is None else _column(source, names[at], get(at), w, mark))
        except ValueError:
            if not w.optional:
                raise
            columns.append(None)
    required = [c for w, c in zip(wanted, columns, strict=True) if c and not w.optional]
    lengths = {column.name: len(column.values) for column in required}
    if len(set(lengths.values())) > 1 or not (rows := max(lengths.values())):
        raise ValueError(f"{source} needs one value for each row in every column, got {lengths}.")
    floats = [c.values.reshape(rows, -1) for c in required if c.values.dtype == np.float64]
    blank = np.all([np.isnan(values).all(1) for values in floats], axis=0)
    if blank.all():
        raise ValueError(f"{source} has no values in the columns {list(lengths)}. Name others.")
    kept = [
        Column(c.name, c.values[~blank]) if c and len(c.values) == rows else None for c in columns
    ]
    return Sheet(source, np.flatnonzero(~blank), kept, np.flatnonzero(blank).tolist())


def _column(source: str, name: str, given: Any, wanted: Wanted, mark: str) -> Column:
    def cell(index: int) -> str:
        return place(source, index, name)

    values = unmasked(given)
    values = values.ravel() if values.size in values.shape or not values.ndim else values
    check_size(source, len(values), 8 * values.size)
    if values.dtype.kind in "mM" and wanted.kind != "number":
        return Column(name, values)
    if values.ndim == 1 + (wanted.kind == "number" and values.ndim == 2):
        if values.dtype.kind in "biuf":
            return Column(name, values if wanted.kind == "label" else values.astype(np.float64))
        if values.dtype.kind in "OUS" and values.ndim == 1:
            text = np.array([_text(value, mark) for value in values.tolist()], object)
            counts = wanted.kind == "time" and len(text) and cells.is_number(text[0])
            numeric = wanted.kind == "number" or counts
            return Column(
                name, cells.numbers(text, mark, cell, wanted.lenient) if numeric else text
            )
    raise ValueError(
        f"{source}, column {name!r}: it holds {values.dtype} of shape {values.shape}. Give a real "
        "number in each row."
    )


def _text(value: Any, mark: str) -> str:
    """A typed cell as a text file would have it."""
    if isinstance(value, float):
        return str(float(value)).replace(".", mark)
    if isinstance(value, datetime.timedelta):
        return _text(value.total_seconds(), mark)
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    return value.decode() if isinstance(value, bytes) else str(value)


def _from_frame(frame: Any, wanted: Sequence[Wanted], mark: str) -> Sheet:
    """The levels of the index follow the columns. One of dates with no name is called time."""
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    levels = [level for level in levels if level.name is not None or level.dtype.kind in "mM"]
    levels = [level for level in levels if (level.name or "time") not in frame.columns]
    names, width = [*frame.columns, *(level.name or "time" for level in levels)], frame.shape[1]

    def get(at: int) -> Any:
        return frame.iloc[:, at] if at < width else levels[at - width]

    return _from_columns("The DataFrame", names, get, wanted, mark)


def _extra(module: str, kind: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise ImportError(f"Reading {kind} needs the extra lcdrl[tables].") from None


@contextmanager
def _unless_damaged(path: Path, kind: str, *errors: type[Exception]) -> Iterator[None]:
    try:
        yield
    except errors as error:
        raise ValueError(
            f"Cannot read {path} as {kind} ({type(error).__name__}). Copy it again, or unpack it, "
            "or save it as CSV."
        ) from None


def _from_parquet(path: Path, wanted: Sequence[Wanted], mark: str) -> Sheet:
    parquet, arrow = _extra("pyarrow.parquet", "Parquet"), _extra("pyarrow", "Parquet")
    with (
        _unless_damaged(path, "Parquet", arrow.ArrowException, OSError),
        parquet.ParquetFile(path) as file,
    ):
        meta, names = file.metadata, file.schema_arrow.names
        size = sum(meta.row_group(group).total_byte_size for group in range(meta.num_row_groups))
        check_size(str(path), meta.num_rows, max(size, 8 * meta.num_rows * len(wanted)))
        # pandas stores an even index as its start and step, and no column.
        indices = (file.schema_arrow.pandas_metadata or {}).get("index_columns", ())
        ranges = [index for index in indices if isinstance(index, dict) and index["name"]]

        def get(at: int) -> Any:
            if at < len(names):
                return file.read([names[at]]).column(0).to_pandas()
            index = ranges[at - len(names)]
            return index["start"] + index["step"] * np.arange(meta.num_rows)

        return _from_columns(str(path), names + [r["name"] for r in ranges], get, wanted, mark)


def _from_matlab(path: Path, wanted: Sequence[Wanted], mark: str) -> Sheet:
    """Variables are columns, and so are a struct's fields. Positions are those of a lone matrix."""
    errors = (matlab.MatReadError, ValueError, TypeError, IndexError, OSError, zlib.error)
    unless_damaged = partial(_unless_damaged, path, "a MATLAB file", *errors)
    try:
        with unless_damaged():
            shapes = [shape for _, shape, kind in matlab.whosmat(path) if kind != "sparse"]
    except NotImplementedError:
        raise ValueError(f"{path} is of MATLAB's version 7.3. Save it with the flag -v7.") from None
    check_size(str(path), max(map(max, shapes), default=0), 8 * sum(map(math.prod, shapes)))
    with unless_damaged():
        saved = matlab.loadmat(path, simplify_cells=True)
    found = {name: value for name, value in saved.items() if not name.startswith("__")}
    for name, fields in list(found.items()):
        if isinstance(fields, dict):
            del found[name]
            found = fields | found | {f"{name}.{field}": fields[field] for field in fields}
    matrices = [value for value in found.values() if _is_matrix(value)]
    if len(matrices) == 1 and not any(w.key in found for w in wanted if not w.optional):
        tall = matrices[0] if len(matrices[0]) >= matrices[0].shape[1] else matrices[0].T
        found = dict(enumerate(tall.T)) | found
    return _from_columns(str(path), list(found), list(found.values()).__getitem__, wanted, mark)


def _is_matrix(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 2 and value.dtype.kind in "biuf"


def _from_workbook(path: Path, wanted: Sequence[Wanted], decimal: str | None) -> Sheet:
    """The first sheet that has the columns. A formula gives the value that was saved with it."""
    errors = (zipfile.BadZipFile, zlib.error, KeyError, OSError, SyntaxError)
    with _unless_damaged(path, "a workbook", *errors), path.open("rb") as file:
        with zipfile.ZipFile(file) as archive:
            check_size(str(path), size=sum(entry.file_size for entry in archive.infolist()))
            archive.getinfo("xl/workbook.xml")
        _extra("openpyxl", "a workbook")
        with pd.ExcelFile(file, engine="openpyxl") as book:
            return _first_table(path, book, wanted, decimal)


def _first_table(
    path: Path, book: pd.ExcelFile, wanted: Sequence[Wanted], decimal: str | None
) -> Sheet:
    def cells_of(page: str, most: int | None = None) -> list[list[Any]]:
        table = pd.read_excel(book, page, header=None, nrows=most, dtype=object, na_filter=False)
        return list(table.to_numpy().tolist())

    def as_text(rows: list[list[Any]], mark: str) -> list[list[str]]:
        return [[_text(value, mark) for value in row] for row in rows]

    pages = book.sheet_names
    tops = [as_text(cells_of(page, 2 * SEARCHED_ROWS), decimal or ".") for page in pages]
    headers = [find_header(str(path), top, wanted) for top in tops]
    tables = [(page, header) for page, header in zip(pages, headers, strict=True) if header]
    if not tables:
        raise not_found(str(path), list(chain(*tops)), wanted)
    (page, header), others = tables[0], [page for page, _ in tables[1:]]
    if others:
        message = f"{path}: only the sheet {page!r} is read, although {others} match too."
        warnings.warn(f"{message} Save each run as a file of its own.", stacklevel=2)
    body = Body(f"{path}, sheet {page!r}", header, wanted)
    rows = cells_of(page)[header.start :]
    mark = decimal or _mark_of_text_cells(body, rows)
    body.add_rows(enumerate(as_text(rows, mark), header.start + 1), mark)
    return body.sheet()


def _mark_of_text_cells(body: Body, rows: list[list[Any]]) -> str:
    """Numbers that were pasted into a workbook as text keep the decimal mark of their source."""
    texts = (
        (place(body.source, number, body.header.name(at)), row[at])
        for number, row in enumerate(rows, body.header.start + 1)
        for at in sorted(body.numeric)
        if at < len(row) and isinstance(row[at], str)
    )
    try:
        return cells.decimal_mark(texts, "")
    except ValueError as doubt:
        warnings.warn(f"{doubt} Commas are taken to separate thousands.", stacklevel=2)
        return "."

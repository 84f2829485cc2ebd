"""Every source of a log as a DataFrame: text, workbooks, Parquet and MATLAB files, and columns."""

import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.io import matlab

from lcdrl import storage
from lcdrl.checks import unmasked
from lcdrl.data import delimited
from lcdrl.data.header import SEARCHED_ROWS, find_header, missing, not_found, position
from lcdrl.data.sheet import Cells, Wanted, check_size

Source: TypeAlias = storage.PathLike | Mapping[Any, Any] | pd.DataFrame | np.ndarray


def read_cells(
    source: Source, wanted: Sequence[Wanted], decimal: str | None, encoding: str | None
) -> Cells:
    """The table in one source. A file's suffix tells its kind, and any other is text."""
    if isinstance(source, pd.DataFrame):
        return _from_frame("The DataFrame", source, wanted)
    if isinstance(source, Mapping):
        return _from_columns("The dict", list(source.items()), wanted)
    if isinstance(source, np.ndarray) and source.ndim == 2:
        return _from_columns("The array", list(enumerate(source.T)), wanted)
    if not isinstance(source, str | PathLike):
        raise TypeError(f"Give a path, a DataFrame or a dict, got a {type(source).__name__}.")
    path = storage.readable(source)
    match path.suffix.lower():
        case ".xlsx" | ".xlsm":
            return _from_workbook(path, wanted)
        case ".parquet" | ".pq":
            return _from_parquet(path, wanted)
        case ".mat":
            return _from_matlab(path, wanted)
    return delimited.read_text(path, wanted, decimal, encoding)


def _from_columns(source: str, named: list[tuple[Any, Any]], wanted: Sequence[Wanted]) -> Cells:
    """From columns that have names. Rows count from 0, and a column may hold a vector in each."""
    names = [str(name) for name, _ in named]
    positions = [position(source, w, names, len(names)) for w in wanted]
    if lacking := missing(wanted, positions):
        raise ValueError(f"{source} has no columns {lacking}; it has {names[:30]}. Name those.")
    values = {at: _values(source, names[at], named[at][1]) for at in positions if at is not None}
    required = [at for w, at in zip(wanted, positions, strict=True) if not w.optional]
    lengths = {names[at]: len(values[at]) for at in values if at in required}
    if len(set(lengths.values())) > 1 or not (rows := max(lengths.values())):
        raise ValueError(f"{source} needs one value for each row in every column, got {lengths}.")
    columns: dict[int, Any] = {}
    labels: list[str] = []
    parts: dict[int | None, list[int]] = {}
    for at, own in values.items():
        for index, part in enumerate(own.T if own.ndim > 1 else [own]) if len(own) == rows else ():
            parts.setdefault(at, []).append(len(labels))
            columns[len(labels)] = part
            labels.append(f"{names[at]}[{index}]" if own.ndim > 1 else names[at])
    return Cells(source, pd.DataFrame(columns), labels, [parts.get(at, []) for at in positions])


def _values(source: str, name: str, given: Any) -> Any:
    if isinstance(given, pd.Series | pd.Index) and not isinstance(given.dtype, pd.CategoricalDtype):
        values = given.array
    else:
        values = unmasked(given)
        values = values.ravel() if values.size in values.shape or not values.ndim else values
        if values.ndim > 2 or values.dtype.kind in "cV":
            raise ValueError(
                f"{source}, column {name!r}: it holds {values.dtype} of shape {values.shape}. Give "
                "a real number in each row."
            )
        values = values.astype(str if values.dtype.kind == "S" else values.dtype.newbyteorder("="))
    check_size(source, len(values), 8 * values.size)
    return values


def _from_frame(source: str, frame: pd.DataFrame, wanted: Sequence[Wanted]) -> Cells:
    """The levels of the index follow the columns. One of dates with no name is called time."""
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    named = [(own.name or "time", own) for own in levels if own.name or own.dtype.kind in "mM"]
    index = [(name, level) for name, level in named if name not in frame.columns]
    return _from_columns(source, [*frame.items(), *index], wanted)


@contextmanager
def _reading(path: Path, kind: str, *errors: type[Exception]) -> Iterator[None]:
    try:
        yield
    except errors as error:
        raise ValueError(
            f"Cannot read {path} as {kind} ({type(error).__name__}). It is damaged, locked or of "
            "another kind: copy it again, or save it as CSV."
        ) from None


def _require_extra(module: str, kind: str) -> None:
    if find_spec(module) is None:
        raise ImportError(f"Reading {kind} needs the extra lcdrl[tables].")


def _from_parquet(path: Path, wanted: Sequence[Wanted]) -> Cells:
    _require_extra("pyarrow", "Parquet")
    from pyarrow import ArrowException, parquet

    with _reading(path, "Parquet", ArrowException, OSError):
        meta = parquet.read_metadata(path)
        size = sum(meta.row_group(group).total_byte_size for group in range(meta.num_row_groups))
        check_size(str(path), meta.num_rows, max(size, 8 * meta.num_rows * meta.num_columns))
        frame = pd.read_parquet(path)
    return _from_frame(str(path), frame, wanted)


def _from_matlab(path: Path, wanted: Sequence[Wanted]) -> Cells:
    """Variables are columns, and so are a struct's fields. Positions are those of a lone matrix."""
    errors = (matlab.MatReadError, ValueError, TypeError, IndexError, OSError, zlib.error)
    try:
        with _reading(path, "a MATLAB file", *errors):
            shapes = [shape for _, shape, kind in matlab.whosmat(path) if kind != "sparse"]
    except NotImplementedError:
        raise ValueError(f"{path} is of MATLAB's version 7.3. Save it with the flag -v7.") from None
    check_size(str(path), max(map(max, shapes), default=0), 8 * sum(map(math.prod, shapes)))
    with _reading(path, "a MATLAB file", *errors):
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
    return _from_columns(str(path), list(found.items()), wanted)


def _is_matrix(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 2 and value.dtype.kind in "biuf"


def _from_workbook(path: Path, wanted: Sequence[Wanted]) -> Cells:
    """The sheet that has the columns. A formula gives the value that was saved with it."""
    _require_extra("openpyxl", "a workbook")
    errors = (zipfile.BadZipFile, zlib.error, KeyError, OSError, SyntaxError)
    with _reading(path, "a workbook", *errors):
        with zipfile.ZipFile(path) as archive:
            check_size(str(path), size=sum(entry.file_size for entry in archive.infolist()))
        with pd.ExcelFile(path, engine="openpyxl") as book:
            options: dict[str, Any] = {"header": None, "dtype": object, "na_filter": False}
            tops = pd.read_excel(book, None, nrows=2 * SEARCHED_ROWS, **options)
            texts = {page: top.map(str).to_numpy().tolist() for page, top in tops.items()}
            headers = {page: find_header(str(path), top, wanted) for page, top in texts.items()}
            if not (tables := [(page, header) for page, header in headers.items() if header]):
                raise not_found(str(path), list(chain(*texts.values())), wanted)
            if len(tables) > 1:
                raise ValueError(
                    f"{path} has these columns on the sheets {[page for page, _ in tables]}. Save "
                    "each as a file, or give the list of the sheets that pandas.read_excel reads."
                )
            ((page, header),) = tables
            frame = pd.read_excel(book, page, **options).iloc[header.start :, : header.width]
    check_size(str(path), len(frame))
    return header.cells(f"{path}, sheet {page!r}", frame)

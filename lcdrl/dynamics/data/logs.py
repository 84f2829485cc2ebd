"""The fields of `Transitions`, from the rows of a log."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lcdrl import storage
from lcdrl.dynamics.data import delimited
from lcdrl.dynamics.spaces import MAX_FEATURES

MAX_ROWS = 20_000_000
Columns = dict[str, list[str]]
Fields = dict[str, np.ndarray]


def read_log(
    path: storage.PathLike,
    columns: Mapping[str, str | Sequence[str] | None],
    decimal: str | None,
    encoding: str | None,
) -> dict[str, Any]:
    """Read the columns named for each field, as `Transitions.from_csv` describes."""
    named = {k: [v] if isinstance(v, str) else list(v) for k, v in columns.items() if v is not None}
    for field, names in named.items():
        if not 0 < len(names) <= MAX_FEATURES:
            raise ValueError(f"Name 1 to {MAX_FEATURES} columns for {field}, got {len(names)}.")
    if decimal not in (None, ".", ","):
        raise ValueError(f"Set decimal to '.' or ',', got {decimal!r}.")
    path = storage.readable(path)
    lines, fields = _read(path, named, decimal, encoding)
    paired = "next_observations" in fields

    last = np.arange(len(lines)) == len(lines) - 1
    if "episode" in fields:
        last[:-1] |= np.diff(fields.pop("episode")[:, 0]) != 0
    # A row with no action after a flagged one is that episode's final observation.
    flagged = np.zeros_like(last)
    for flag in fields.keys() & {"terminated", "truncated"}:
        flagged |= fields[flag][:, 0] == 1
    final_follows = np.append(np.isnan(fields["actions"][1:]).all(1), False)
    last |= flagged if paired else (flagged & ~final_follows) | np.roll(flagged & final_follows, 1)

    for field, values in fields.items():
        excused = np.isnan(values) & last[:, None] & (not paired and field != "observations")
        if len(wrong := np.argwhere(~np.isfinite(values) & ~excused)):
            row, column = wrong[0]
            raise ValueError(
                f"{path}, row {lines[row]}, column {named[field][column]!r}: the value is missing "
                "or not finite. Fill it in, or remove the row and begin a new episode there."
            )
    for flag in ("terminated", "truncated"):
        fields[flag] = np.nan_to_num(fields.get(flag, np.zeros((len(lines), 1))))
    if not paired:
        fields, last = _pair_rows(path, lines, fields, last), last[1:][~last[:-1]]
    fields["truncated"][last & (fields["terminated"][:, 0] == 0)] = 1
    return fields


def _read(
    path: Path, named: Columns, decimal: str | None, encoding: str | None
) -> tuple[np.ndarray, Fields]:
    """Line numbers (rows,), and each field's numbers (rows, columns)."""
    names = [(field, name) for field, group in named.items() for name in group]
    layout = delimited.find_layout(path, [name for _, name in names], encoding)
    mark = decimal or delimited.decimal_mark(path, layout)
    episodes: dict[str, int] = {}
    lines, blocks = [], []
    for chunk_lines, chunk in delimited.chunks(path, layout):
        lines += chunk_lines
        if len(lines) > MAX_ROWS:
            raise ValueError(f"{path} is over the limit of {MAX_ROWS:,} rows. Use a part of it.")
        block = np.empty((len(chunk_lines), len(names)))
        for index, ((field, name), cells) in enumerate(zip(names, chunk, strict=True)):
            if field != "episode":
                block[:, index] = delimited.numbers(path, name, cells, chunk_lines, mark)
                continue
            labels = [cell.strip() for cell in cells]
            if not all(labels):
                line = chunk_lines[labels.index("")]
                raise ValueError(f"{path}, row {line}, column {name!r}: fill in the episode.")
            block[:, index] = [episodes.setdefault(label, len(episodes)) for label in labels]
        blocks.append(block)
    if not lines:
        raise ValueError(f"{path} has no rows below its header. Give a log with some steps.")
    edges = np.cumsum([len(group) for group in named.values()])[:-1]
    return np.array(lines), dict(zip(named, np.hsplit(np.vstack(blocks), edges), strict=True))


def _pair_rows(path: Path, lines: np.ndarray, fields: Fields, last: np.ndarray) -> Fields:
    """Make a transition from each row to the next one of its episode."""
    rows = np.flatnonzero(~last)
    if not len(rows):
        raise ValueError(
            f"No episode in {path} has two rows. Name the next_observations columns, or check "
            "the episode column."
        )
    if len(alone := lines[last & np.roll(last, 1)]):
        message = f"{path}: rows {alone[:20].tolist()} are whole episodes, so give no transition."
        warnings.warn(message, stacklevel=4)
    steps = {field: values[rows] for field, values in fields.items()}
    steps["next_observations"] = fields["observations"][rows + 1]
    ends = last[rows + 1] & (fields["terminated"][rows + 1, 0] == 1)
    steps["terminated"][ends] = 1
    if "rewards" in steps and (paid := np.nan_to_num(fields["rewards"][rows + 1][ends])).any():
        steps["rewards"][ends] += paid
        warnings.warn(
            f"{path}: terminated rows have no successor, so each is taken as its episode's final "
            "state, and its reward is added to the step before. "
            "Name next_observations to avoid this.",
            stacklevel=4,
        )
    return steps

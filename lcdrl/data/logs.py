"""The fields of `Transitions`, from the rows of logs."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from lcdrl.data import dates
from lcdrl.data.body import to_sheet
from lcdrl.data.pairing import Fields, pair_rows
from lcdrl.data.sheet import Key, Readings, Sheet, Wanted, check_size
from lcdrl.data.sources import Source, read_cells
from lcdrl.data.spaces import MAX_FEATURES
from lcdrl.data.timing import STEADY, arrange, one_step_apart
from lcdrl.settings import plain

KINDS: dict[str, Any] = {"episode": "label", "time": "time"}
SINGLE = ("rewards", "terminated", "truncated", "episode", "time")
ROLES = ("disturbances", "context")
FEWEST_SUMMED = 4  # rows
SUMMARY_TOLERANCE = 2e-3  # a share of a column's deviation
Names = dict[str, list[str]]


def read_logs(
    sources: Source | Sequence[Source],
    columns: Mapping[str, Key | Sequence[Key] | None],
    decimal: str | None,
    encoding: str | None,
    missing: str,
) -> tuple[Fields, Names, float | None]:
    """Each field's steps, its columns' names and the period. See `Transitions.from_table`."""
    keys = {
        field: _keys(field, given)
        for field, given in columns.items()
        if given is not None and (field not in ROLES or plain(given) != ())
    }
    if missing not in ("error", "skip"):
        raise ValueError(f"Set missing to 'error' or 'skip', got {missing!r}.")
    if "next_observations" in keys and keys.keys() & ROLES:
        raise ValueError("Disturbances and context go from row to row. Drop next_observations.")
    if decimal not in (None, ".", ","):
        raise ValueError(f"Set decimal to '.' or ',', got {decimal!r}.")
    skip = missing == "skip"
    wanted = [
        Wanted(key, KINDS.get(field, "number"), lenient=skip and field not in KINDS)
        for field in keys
        for key in keys[field]
    ]
    if "time" not in keys and "next_observations" not in keys:
        wanted.append(Wanted("time", "time", optional=True))
    parts: list[Fields] = []
    names: Names = {}
    for source in sources if isinstance(sources, list | tuple) else [sources]:
        sheet = to_sheet(read_cells(source, wanted, decimal, encoding), wanted, decimal)
        found = iter(sheet.columns)
        named = {field: [*chain(*islice(found, len(keys[field])))] for field in keys}
        names = names or {field: _names(own) for field, own in named.items()}
        named["observations"] += [column for role in ROLES for column in named.pop(role, [])]
        parts.append(_steps(sheet, named, next(chain(*found), None), skip))
        check_size("The log", sum(len(part["actions"]) for part in parts))
    if not parts:
        raise ValueError("The list of logs is empty. Give at least one.")
    every = [name for field in ("observations", "actions", *ROLES) for name in names.get(field, [])]
    if twice := [name for role in ROLES for name in names.get(role, []) if every.count(name) > 1]:
        raise ValueError(f"The column {twice[0]!r} has two roles. Name it once.")
    if len(parts) > 1:
        parts = [{field: np.concatenate([part[field] for part in parts]) for field in parts[0]}]
    return parts[0], names, sheet.period


def _keys(field: str, given: Any) -> list[Key]:
    keys = [plain(key) for key in ([given] if isinstance(plain(given), str | int) else given)]
    most = 1 if field in SINGLE else MAX_FEATURES
    if not 0 < len(keys) <= most:
        raise ValueError(f"Name 1 to {most} columns for {field}, got {len(keys)}.")
    if not all(isinstance(key, str) or (type(key) is int and key >= 0) for key in keys):
        raise ValueError(f"Give {field} as names, or as positions from 0; got {keys}.")
    return keys


def _names(columns: list[Readings]) -> list[str]:
    return [column.name for column in columns]


def _steps(
    sheet: Sheet, named: dict[str, list[Readings]], clock: Readings | None, skip: bool
) -> Fields:
    """The steps of one source. `clock` is a column of times that the user has not named."""
    fields = {
        field: np.column_stack([column.values for column in columns])
        for field, columns in named.items()
        if field not in KINDS
    }
    if _ends_in_summary(np.hstack([fields["observations"], fields["actions"]])):
        warnings.warn(f"{sheet.place(-1)} is a summary of those above: left out.", stacklevel=2)
        sheet.rows = sheet.rows[:-1]
        for column in chain(*sheet.columns):
            column.values = column.values.iloc[:-1]
    order, last = _runs(sheet, named, clock)
    if "time" in named or len(order) < len(fields["actions"]):
        sheet.rows = sheet.rows[order]
        fields = {field: values.take(order, 0) for field, values in fields.items()}
    paired = "next_observations" in fields

    # A row with no action after a flagged one is that episode's final observation.
    flagged = np.zeros_like(last)
    for flag in fields.keys() & {"terminated", "truncated"}:
        flagged |= fields[flag][:, 0] == 1
    final_follows = np.append(np.isnan(fields["actions"][1:]).all(1), False)
    last |= flagged if paired else (flagged & ~final_follows) | np.roll(flagged & final_follows, 1)

    whole = np.ones_like(last)
    for field, values in fields.items():
        if np.isfinite(values).all():
            continue
        excused = np.isnan(values) & last[:, None] & (not paired and field != "observations")
        whole &= ~(wrong := ~np.isfinite(values) & ~excused).any(1)
        if wrong.any() and not skip:
            row, at = np.argwhere(wrong)[0]
            raise ValueError(
                f"{sheet.place(row, _names(named[field])[at])}: the value is missing or not "
                "finite. Fill it in, or set `missing` to 'skip', which splits the run there."
            )
        if (empty := np.isnan(values).all(0)).any() and wrong.any():
            name = _names(named[field])[empty.argmax()]
            raise ValueError(f"{sheet.source} has no number in the column {name!r}. Leave it out.")
    if "costs" in fields and (fields["costs"] < 0).any():
        row, at = np.argwhere(fields["costs"] < 0)[0]
        place = sheet.place(row, _names(named["costs"])[at])
        raise ValueError(f"{place}: a cost must be at least 0. A gain belongs in the reward.")
    if clock is not None:
        _check_clock(sheet, clock, last)
    if not whole.all():
        last |= ~np.roll(whole, -1)
        whole &= paired | ~(last & np.roll(last | ~whole, 1))  # a row alone gives no step
        if not whole.any():
            raise ValueError(
                f"{sheet.source} has no step without a missing value. Name fewer columns."
            )
        sheet.rows = sheet.rows[whole]
        last = last[whole]
        fields = {field: values[whole] for field, values in fields.items()}
    for field in fields.keys() & SINGLE:
        fields[field] = np.nan_to_num(fields[field][:, 0])
    fields = {"terminated": 0.0 * last, "truncated": 0.0 * last} | fields
    if not paired:
        return pair_rows(fields, last, sheet.source, sheet.rows)
    fields["truncated"][last & (fields["terminated"] == 0)] = 1
    return fields


def _ends_in_summary(values: np.ndarray) -> bool:
    """Whether the last row holds the sum or the mean of each column above it."""
    above = values[:-1]
    final = values[-1]
    if len(above) < FEWEST_SUMMED:
        return False
    for column, last in zip(above.T, final, strict=True):  # most logs are settled by the first
        gap = min(abs(last - column.sum()), abs(last - column.mean()))
        if not (np.isfinite(gap) and gap <= SUMMARY_TOLERANCE * column.std()):
            return False
    return (above != final).all(0).sum() > 1  # a plant at rest may well be at its mean


def _runs(
    sheet: Sheet, named: dict[str, list[Readings]], clock: Readings | None
) -> tuple[np.ndarray, np.ndarray]:
    """The order of the rows, and which of those end a run. Both have shape (rows,).

    An empty row ends a run, unless the times show that no step is missing there.
    """
    groups = _episodes(sheet, named["episode"][0]) if "episode" in named else sheet.blocks()
    if "time" not in named:
        ends = np.diff(groups) != 0
        if clock is not None and "episode" not in named and ends.any():
            with suppress(ValueError):
                ends &= ~one_step_apart(dates.seconds(clock.values, str))
        return np.arange(len(groups)), np.append(ends, True)
    column = named["time"][0]
    times = dates.seconds(column.values, partial(sheet.place, column=column.name))
    line = arrange(times, groups)
    if "episode" not in named and groups.any():
        line = max(line, arrange(times, 0 * groups), key=lambda line: line.regular.sum())
    if line.within.any() and np.isnan(line.period):
        raise ValueError(
            f"{sheet.place(line.order[np.argmax(line.lapses == 0) + 1], column.name)}: most rows "
            "repeat a time. Name the episode column, or leave out `time` if it is too coarse."
        )
    if len(odd := line.oddities()):
        warnings.warn(
            f"{sheet.place(line.order[odd[0] + 1], column.name)}: the sampling is irregular. This "
            f"row comes {line.lapses[odd[0]]:g} after the last, where {line.period:g} is usual, "
            f"and {len(odd) - 1} more are off too. Runs are split where a step is off by half or "
            "more. The model takes all others as equal, so resample the log if that matters.",
            stacklevel=2,
        )
    sheet.period = None if np.isnan(line.period) else line.period
    return line.order, np.append(~line.regular, True)


def _episodes(sheet: Sheet, column: Readings) -> np.ndarray:
    """A number for each label, in the order in which they appear."""
    labels = column.values.map(str).str.strip()
    if (blank := column.values.isna() | labels.isin(["", "nan"])).any():
        raise ValueError(f"{sheet.place(int(blank.argmax()), column.name)}: fill in the episode.")
    return pd.factorize(labels)[0]


def _check_clock(sheet: Sheet, clock: Readings, last: np.ndarray) -> None:
    """Warn if a column that looks like the time says that the rows are not successive steps."""
    with suppress(ValueError):
        line = arrange(dates.seconds(clock.values, str), np.append(0, last[:-1]).cumsum())
        odd = (np.diff(line.order) != 1) | ~line.regular
        if line.regular.sum() >= STEADY * line.within.sum() and (odd := odd & line.within).any():
            warnings.warn(
                f"{sheet.place(line.order[odd.argmax() + 1], clock.name)}: this row is not one "
                f"step after the one above. Pass time={clock.name!r} to order the rows by that "
                "column, and to split the runs at its gaps.",
                stacklevel=2,
            )

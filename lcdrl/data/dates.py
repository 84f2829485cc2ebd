"""Seconds from a column of dates, times of day or both."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from lcdrl.data.numbers import Place

DAY = 86_400.0
DATE_FORMS = ("%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y", "%d-%b-%Y", "%d-%b-%y",
              "%b-%d-%Y", "%d-%B-%Y", "%B-%d-%Y")  # fmt: skip
CLOCK = re.compile(
    r"^(?P<hours>\d+):(?P<minutes>\d\d)(?::(?P<seconds>\d\d))?(?:[.,](?P<fraction>\d+))?"
    r"\s*(?P<half>[AP]M)?\s*(?:Z|UTC|GMT)?$",
    re.IGNORECASE,
)


def seconds(cells: pd.Series, place: Place) -> np.ndarray:
    """Numbers stay as they are. Anything else counts from its first row, shape (rows,)."""
    cells = cells.infer_objects()
    if cells.dtype.kind not in "iufmM":
        cells = _parsed(cells.where(cells.notna(), "").map(str).str.strip(), place)
    if cells.dtype.kind in "mM":
        cells = (cells - cells.iloc[0]).dt.total_seconds()
    values = cells.to_numpy(np.float64, na_value=np.nan)
    if (missing := ~np.isfinite(values)).any():
        raise ValueError(f"{place(int(missing.argmax()))}: the time is missing. Fill it in.")
    return values


def _parsed(cells: pd.Series, place: Place) -> pd.Series:
    if re.match(r"\d{4}", cells.iloc[0]):  # it begins with the year
        with suppress(ValueError):
            return pd.to_datetime(cells, format="ISO8601", utc=True)
    # A log has few days, and few times of day, so each is read once.
    parts = cells.str.extract(r"^(?P<date>.*?)[T\s,]*(?P<clock>\d+:.*)?$").fillna("")
    day, dates = pd.factorize(parts["date"])
    time, clocks = pd.factorize(parts["clock"])
    times = _since_midnight(pd.Series(clocks, dtype=object))[time]
    readings = [times]
    if (dates != "").any():
        dates = dates.str.replace(r"[-/.,\s]+", "-", regex=True)
        readings = [_midnights(dates, form)[day] + times for form in DATE_FORMS]
    elif times.max() < DAY:
        readings = [np.unwrap(times, period=DAY)]
    unread = min((np.isnan(own) | (cells == "").to_numpy() for own in readings), key=np.sum)
    if unread.any():
        index = int(unread.argmax())
        raise ValueError(
            f"{place(index)}: {cells.iloc[index][:40]!r} is not a time. Write a number, or a date "
            "such as 2024-01-31 13:45:00."
        )
    # 01/02 may be either day. A log runs on without leaps, so the shortest reading is the true one.
    whole = [own for own in readings if not np.isnan(own).any()]
    shortest = min(whole, key=np.ptp)
    steps = np.sign(np.diff(shortest))
    for other in [] if (steps > 0).all() or (steps < 0).all() else whole:
        if len(differ := np.flatnonzero(np.sign(np.diff(other)) != steps)):
            raise ValueError(
                f"{place(differ[0])}: {cells.iloc[differ[0]]!r} may begin with the day or the "
                "month, and the order of the rows depends on which. Write dates as 2024-01-31."
            )
    return pd.Series(shortest)


def _since_midnight(clocks: pd.Series) -> np.ndarray:
    """In seconds, or NaN. Two parts are hours and minutes, unless a fraction follows."""
    parts = clocks.where(clocks != "", "0:00").str.extract(CLOCK)
    hours, minutes, whole = (pd.to_numeric(parts[name]) for name in ("hours", "minutes", "seconds"))
    fraction = pd.to_numeric("0." + parts["fraction"].fillna("0"))
    half = parts["half"].fillna("").str.upper()
    hours = hours.where(half == "", hours % 12 + 12 * (half == "PM"))
    unit = np.where(whole.isna() & parts["fraction"].notna(), 1, 60)
    return (unit * (60 * hours + minutes) + whole.fillna(0) + fraction).to_numpy(np.float64)


def _midnights(dates: pd.Index, form: str) -> np.ndarray:
    """Each date's start in seconds, or NaN if it is not of this form."""
    days = pd.to_datetime(dates, format=form, errors="coerce").to_numpy()
    return (days - np.datetime64(0, "s")) / np.timedelta64(1, "s")

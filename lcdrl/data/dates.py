"""Seconds from a column of dates, times of day or both."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from lcdrl.data.cells import Place

DAY = 86_400.0
DATE_FORMS = ("%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y", "%d-%b-%Y", "%d-%b-%y",
              "%b-%d-%Y", "%d-%B-%Y", "%B-%d-%Y")  # fmt: skip
ISO_DATE = re.compile(r"\d{4}")  # it begins with the year
STAMP = re.compile(
    r"(?P<date>[^:]*?)[T\s,]*(?:(?P<hours>\d+):(?P<minutes>\d\d)(?::(?P<seconds>\d\d))?"
    r"(?P<fraction>[.,]\d+)?\s*(?P<half>[AP]M)?)?(?:\s*(?:Z|UTC|GMT))?",
    re.IGNORECASE,
)


def seconds(values: np.ndarray, place: Place) -> np.ndarray:
    """Numbers stay as they are. Anything else counts from its first row, shape (rows,)."""
    if values.dtype == object:
        values = _parsed([cell.strip() for cell in values.tolist()], place)
    if values.dtype.kind in "mM":
        missing, values = np.isnat(values), (values - values[0]) / np.timedelta64(1, "s")
    else:
        missing = ~np.isfinite(values)
    if missing.any():
        raise ValueError(f"{place(int(missing.argmax()))}: the time is missing. Fill it in.")
    return values


def _parsed(cells: list[str], place: Place) -> np.ndarray:
    if ISO_DATE.match(cells[0]):
        with suppress(ValueError):
            return pd.to_datetime(cells, format="ISO8601", utc=True).tz_localize(None).to_numpy()
    stamps = [STAMP.fullmatch(cell) if cell else None for cell in cells]
    if None in stamps:
        raise _unreadable(cells, stamps.index(None), place)
    dates = [re.sub(r"[-/.,\s]+", "-", stamp["date"]) for stamp in stamps if stamp]
    clocks = np.array([_clock(stamp) for stamp in stamps if stamp])
    if not any(dates):
        return np.unwrap(clocks, period=DAY) if clocks.max() < DAY else clocks

    readings = [_midnights(dates, form) + clocks for form in DATE_FORMS]
    whole = [reading for reading in readings if not np.isnan(reading).any()]
    if not whole:
        unread = min((np.isnan(reading) for reading in readings), key=np.count_nonzero)
        raise _unreadable(cells, int(unread.argmax()), place)
    # 01/02 may be either day. A log runs on without leaps, so the shortest reading is the true one.
    shortest = min(whole, key=np.ptp)
    steps = np.sign(np.diff(shortest))
    if not ((steps > 0).all() or (steps < 0).all()):
        for other in whole:
            if len(differ := np.flatnonzero(np.sign(np.diff(other)) != steps)):
                raise ValueError(
                    f"{place(differ[0])}: {cells[differ[0]]!r} may begin with the day or the "
                    "month, and the order of the rows depends on which. Write dates as 2024-01-31."
                )
    return shortest


def _clock(stamp: re.Match[str]) -> float:
    """Seconds since midnight. Two parts are hours and minutes, unless a fraction follows."""
    if stamp["hours"] is None:
        return 0.0
    first, second = int(stamp["hours"]), int(stamp["minutes"])
    fraction = float((stamp["fraction"] or "0").replace(",", "."))
    if stamp["half"]:
        first = first % 12 + 12 * (stamp["half"].upper() == "PM")
    if stamp["seconds"] is None and stamp["fraction"]:
        return 60 * first + second + fraction
    return 3600 * first + 60 * second + int(stamp["seconds"] or 0) + fraction


def _midnights(dates: list[str], form: str) -> np.ndarray:
    """Each date's start in seconds, or NaN if it is not of this form."""
    days = pd.to_datetime(dates, format=form, errors="coerce").to_numpy()
    return (days - np.datetime64(0, "s")) / np.timedelta64(1, "s")


def _unreadable(cells: list[str], index: int, place: Place) -> ValueError:
    return ValueError(
        f"{place(index)}: {cells[index][:40]!r} is not a time. Write a number, or a date such as "
        "2024-01-31 13:45:00."
    )

"""The order of a log's rows in time, and which of them follow each other by one step."""

from dataclasses import dataclass

import numpy as np

SLACK = 0.5  # a step may be off the period by less than this share; more is a gap or a repeat
# Sampling is irregular if this far off in this share of the steps
JITTER = 0.1
UNEVEN = 0.05
STEADY = 0.6  # the share of regular steps at which the file's own order shows the period


@dataclass(frozen=True)
class Timeline:
    """Rows in their order in time.

    Attributes:
        order: Their indices, group by group. Shape (rows,).
        lapses: The time from each of those to the next, or NaN between groups. Shape (rows - 1,).
        period: The usual lapse, or NaN if time does not usually pass.
    """

    order: np.ndarray
    lapses: np.ndarray
    period: float

    @property
    def regular(self) -> np.ndarray:
        """Which lapses are one step."""
        return np.abs(self.lapses / self.period - 1) < SLACK

    @property
    def within(self) -> np.ndarray:
        """Which lapses lie within a group."""
        return ~np.isnan(self.lapses)

    def oddities(self) -> np.ndarray:
        """The lapses to tell of. A few pauses are normal, and so is a new run's earlier start."""
        odd = self.within & (np.abs(self.lapses / self.period - 1) > JITTER) & (self.lapses >= 0)
        common = odd.sum() > max(1, UNEVEN * len(odd)) + 1
        return np.flatnonzero(odd if common else odd & (self.lapses <= SLACK * self.period))


def arrange(times: np.ndarray, groups: np.ndarray) -> Timeline:
    """Order each group's rows: as they stand, backwards or sorted, whichever gives the most steps.

    Sorting alone would shuffle runs together whose clocks each begin anew.
    """

    def along(key: np.ndarray, period: float | None = None) -> Timeline:
        order = np.lexsort((key, groups))
        lapses = np.where(np.diff(groups[order]) == 0, np.diff(times[order]), np.nan)
        passed = lapses[~np.isnan(lapses)]
        usual = np.quantile(passed, 0.5, method="lower") if len(passed) else np.nan
        return Timeline(order, lapses, period or (float(usual) if usual > 0 else np.nan))

    rows = np.arange(len(times))
    standing = along(rows)
    if (standing.lapses[standing.within] > 0).all():
        return standing
    own = [standing, along(-rows)]
    steady = [line for line in own if line.regular.sum() >= STEADY * line.within.sum()]
    sorted_line = along(times, steady[0].period if steady else None)
    return max([*steady, sorted_line], key=lambda line: line.regular.sum())


def one_step_apart(times: np.ndarray) -> np.ndarray:
    """Which rows the next follows by the usual lapse, as they stand. Shape (rows - 1,)."""
    lapses = np.diff(times)
    usual = float(np.median(lapses))
    return Timeline(np.arange(len(times)), lapses, usual if usual > 0 else np.nan).regular

"""Choosing how many past steps a state needs.

The judge is a quick regression of a step's change, on held-out stretches. It may bend in the
present state and action, so that a past step earns little for standing in for a curve.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Self

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lcdrl.data.columns import find_angles, short_way
from lcdrl.data.spaces import MAX_FEATURES
from lcdrl.nn import Standardiser

CANDIDATES = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24)
MOST_INPUTS, ROWS_PER_INPUT = 200, 8
JUDGED_ROWS, ROWS_FOR_MEMORY = 10_000, 2000
FOLDS, BENDS = 5, 128  # the stretches that are held out in turn, and the random features
RIDGES = (1e-7, 1e-5, 1e-3, 0.1, 1e3)  # on the random features; the last leaves a line
LONGEST_DELAY, DELAY_LAGS = 65, 3  # a dead time is sought beside at least so many recent steps
EVIDENCE = 15.0  # the log likelihood that it must gain
# Factors on the error: one that counts as none, one that is worth beginning a policy anew, one that
# is worth a kind of past, and one that shows a hidden state. With nothing hidden, past observations
# gain up to about 1.4, since they follow curves that the judge misses.
NEARLY_BEST, GROWTH_GAIN, CLEAR_GAIN, HIDDEN_GAIN = 1.02, 1.1, 1.25, 1.7
# In a step's deviations. Smaller errors are not worth a longer history: to a log's model, to a
# policy, and to a policy that has a past observation already.
NEGLIGIBLE, GOOD_ENOUGH, DEEP_ENOUGH = 0.02, 0.08, 0.2


@dataclass(frozen=True)
class Steps:
    """Features with a row for each step, and the steps since each one's run began."""

    before: Tensor
    acted: Tensor
    changes: Tensor
    age: np.ndarray

    @classmethod
    def of(cls, before: Tensor, acted: Tensor, after: Tensor, age: np.ndarray) -> Self:
        """From the features on either side of each step."""
        return cls(before, acted, short_way(after - before, find_angles(before, after, {})), age)

    @property
    def width(self) -> int:
        """The inputs that a whole past step adds."""
        return self.before.shape[1] + self.acted.shape[1]

    def affordable(self, added: int, given: int = 0) -> int:
        """The longest history that the data can judge, if each of its steps adds so many inputs."""
        return max(
            n
            for n in CANDIDATES
            if not n
            or (
                self.width + given + n * added
                <= min(MOST_INPUTS, (self.age >= n).sum() / ROWS_PER_INPUT)
                and (self.age >= n).mean() >= 0.5
            )
        )

    def rows(self, history: int, most: int = JUDGED_ROWS) -> np.ndarray:
        """An even subset of those that have so long a past."""
        rows = np.flatnonzero(self.age >= history)
        return rows[:: len(rows) // most + 1]

    def present(self, rows: np.ndarray) -> Tensor:
        """The state and the action."""
        return torch.cat([self.before[rows], self.acted[rows]], 1)

    def past(self, rows: np.ndarray, length: int, depth: int) -> list[Tensor]:
        """Each past step's inputs: its action, and for the latest `depth` its change."""
        parts = self.changes, self.acted
        return [
            torch.cat([part[rows - lag] for part in parts[lag > depth :]], 1)
            for lag in range(1, length + 1)
        ]

    def errors(self, rows: np.ndarray, past: Sequence[Tensor], bent: int = 0) -> Tensor:
        """With none of these inputs, the first, the first two and so on: (1 + len(past), columns).

        The judge may bend in the first `bent` of them too.
        """
        present = self.present(rows)
        curves = _bends(torch.cat([present, *past[:bent]], 1))
        return _held_out_errors(curves, [present, *past], self.changes[rows])


def choose_history(steps: Steps) -> int:
    """The shortest history from which held-out steps are predicted nearly as well as from any."""
    if not (longest := steps.affordable(steps.width)):
        return 0
    rows, lengths = steps.rows(longest), [n for n in CANDIDATES if n <= longest]
    errors = _size(steps.errors(rows, steps.past(rows, longest, longest)), NEGLIGIBLE)
    return _past_dead_time(lengths[_shortest(errors[lengths])], steps)


def choose_memory(steps: Steps, current: tuple[int, int] = (0, 0)) -> tuple[int, int]:
    """How many past actions and how many past observations a policy needs.

    Each is 0 unless it predicts much better, and else the fewest that predict nearly as well as
    any. More would do harm: a model extrapolates from them, and its errors then compound. The
    result is `current`, unless it predicts clearly better than that.
    """

    def errors(length: int, depth: int, bent: bool = False, reach: int = 0) -> Tensor:
        rows = steps.rows(max(length, reach), ROWS_FOR_MEMORY)
        past = steps.past(rows, length, depth)
        if bent and depth:
            return _size(steps.errors(rows, past, bent=1), DEEP_ENOUGH)
        return _size(steps.errors(rows, past), GOOD_ENOUGH)

    if not (deepest := steps.affordable(steps.width)):
        return current
    acting, best, depth = errors(deepest, 0), errors(deepest, deepest).min(), 0
    if acting[0] > HIDDEN_GAIN * best and acting.min() > CLEAR_GAIN * best:
        depth = 1 + _shortest(errors(deepest, deepest, bent=True)[1:])
    longest = steps.affordable(steps.acted.shape[1], depth * steps.before.shape[1])
    later = errors(max(depth, longest), depth, bent=True)[depth:]
    # Under feedback each past action gains a little with nothing hidden, as past observations do.
    # A delayed one gains all at once.
    delayed = (later[:-1] > CLEAR_GAIN * later[1:]).any()
    gain = CLEAR_GAIN if depth or delayed else HIDDEN_GAIN
    length = depth + (_shortest(later) if later[0] > gain * later.min() else 0)
    chosen = max(length, current[0]), max(depth, current[1])
    if any(current) and chosen != current:
        old, new = (errors(*memory, bent=True, reach=chosen[0])[-1] for memory in (current, chosen))
        return chosen if old > GROWTH_GAIN * new else current
    return chosen


def _past_dead_time(n: int, steps: Steps) -> int:
    """n, or a longer history if some action takes effect later than that.

    A few lags add few inputs, so this reaches further than the search among whole histories.
    """
    longest = min(LONGEST_DELAY, int(np.median(steps.age)))
    rows, near = steps.rows(longest), max(n, DELAY_LAGS)
    if longest <= near + 1 or len(rows) < ROWS_PER_INPUT * near * steps.width:
        return n
    seen = [steps.before[rows], *(steps.changes[rows - lag] for lag in range(1, near + 1))]
    acted = torch.stack([steps.acted[rows - lag] for lag in range(longest + 1)], 2)
    changes, delays = _standard(steps.changes[rows]), []
    for column in range(acted.shape[1]):
        others = acted[:, torch.arange(acted.shape[1]) != column, : near + 1].flatten(1)
        known = F.pad(_standard(torch.cat([*seen, others], 1)), (0, 1), value=1)
        lags = _standard(acted[:, column])
        delays.append(_dead_time(residuals(changes, known), residuals(lags, known), near))
    if not (lag := max(delays)):
        return n
    if (lag + 2) * steps.width <= MAX_FEATURES:
        return lag + 1
    warnings.warn(
        f"An action has a dead time of about {lag} steps, but so long a history would pass the "
        f"limit of {MAX_FEATURES} columns. Shift that column, or sample less often.",
        stacklevel=4,
    )
    return n


def _dead_time(changes: Tensor, lags: Tensor, near: int) -> int:
    """The lag of one action (rows, lags) that explains some change better than the `near` latest.

    Or one that explains much beside them, as an echo does. It is 0 if there is none.
    """

    def error(*columns: int) -> Tensor:
        return residuals(changes, lags[:, columns]).std(0).clamp(min=NEGLIGIBLE)

    latest, later = range(near + 1), range(near + 1, lags.shape[1] - 1)
    instead = torch.stack([error(lag - 1, lag, lag + 1) for lag in later])
    beside = torch.stack([error(*latest, lag - 1, lag, lag + 1) for lag in later])
    chance = math.exp(EVIDENCE / len(changes))
    gains = (error(*latest) / (chance * instead.minimum(CLEAR_GAIN * beside))).amax(1)
    return later[int(gains.argmax())] if gains.max() > 1 else 0


def residuals(targets: Tensor, inputs: Tensor) -> Tensor:
    """What the least-squares line in inputs (rows, n) leaves of targets (rows, columns)."""
    return targets - inputs @ torch.linalg.lstsq(inputs, targets, driver="gelsd").solution


def _size(errors: Tensor, least: float) -> Tensor:
    """The geometric mean over the columns, of which none counts as below `least`."""
    return errors.clamp(min=least).log().mean(-1).exp()


def _shortest(errors: Tensor) -> int:
    return int((errors <= NEARLY_BEST * errors.min()).int().argmax())


def _standard(values: Tensor) -> Tensor:
    return Standardiser(values.shape[1]).fit(values)(values).double()


def _bends(x: Tensor) -> Tensor:
    """Random smooth functions of x (rows, columns): (rows, 2 BENDS). Squares span products."""
    draws = torch.randn(x.shape[1] + 1, BENDS, generator=torch.Generator().manual_seed(0)).double()
    sums = _standard(x) @ draws[:-1] / math.sqrt(x.shape[1])
    return torch.cat([(sums + draws[-1]).tanh(), sums.square()], 1)


def _held_out_errors(bends: Tensor, blocks: Sequence[Tensor], y: Tensor) -> Tensor:
    """Of y, from the bends and the first 1, 2, … blocks of inputs. Shape (blocks, columns).

    They are root mean squares, in each column's deviations, at its best ridge. The regressions are
    nested, so one Cholesky factor solves them all.
    """
    y, first = _standard(y), 1 + bends.shape[1]
    design = torch.cat([F.pad(bends, (1, 0), value=1), _standard(torch.cat([*blocks], 1))], 1)
    widths = [block.shape[1] for block in blocks]
    widths[0] += first
    bent = F.pad(torch.ones(first - 1), (1, design.shape[1] - first)).double()
    gram, moments = design.T @ design, design.T @ y
    squares = y.new_zeros(len(RIDGES), len(blocks), y.shape[1])
    for held, real in zip(design.chunk(FOLDS), y.chunk(FOLDS), strict=True):
        rest, sides = gram - held.T @ held, torch.cat([moments - held.T @ real, held.T], 1)
        for index, ridge in enumerate(RIDGES):
            factor = torch.linalg.cholesky(rest + len(y) * (ridge * bent + 1e-9).diag())
            solved = torch.linalg.solve_triangular(factor, sides, upper=False).split(widths)
            terms = (part[:, y.shape[1] :].T @ part[:, : y.shape[1]] for part in solved)
            squares[index] += (torch.stack([*accumulate(terms)]) - real).square().sum(1)
    return (squares.amin(0) / len(y)).sqrt()

"""Choosing how many past steps a state needs.

The judge is a quick regression of a step's change, on held-out stretches. It may bend in the
present state and action, so that a past step earns little for standing in for a curve.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lcdrl.data.columns import find_angles, short_way
from lcdrl.data.history import History
from lcdrl.data.spaces import MAX_FEATURES
from lcdrl.linear import nested_errors, residuals
from lcdrl.nn import Standardiser

CANDIDATES = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24)
MOST_INPUTS = 200
ROWS_PER_INPUT = 8
FOLDS = 5  # stretches that are held out in turn
BENDS = 128  # random features
RIDGES = (1e-7, 1e-5, 1e-3, 0.1, 1e3)  # on the random features; the last leaves a line
LONGEST_DELAY = 65
DELAY_LAGS = 3  # a dead time is sought beside at least so many recent steps
EVIDENCE = 15.0  # the log likelihood that it must gain
NEARLY_BEST = 1.02  # a factor on the error that counts as none
CLEAR_GAIN = 1.25
GROWTH_GAIN = 1.1  # one that is worth beginning a policy anew
HIDDEN_GAIN = 1.7  # with nothing hidden, past observations gain up to about 1.4 by following curves
# Errors, in a step's deviations, that are not worth a longer history: to a log's model, to a
# policy, and to a policy that has a past observation already.
NEGLIGIBLE = 0.02
GOOD_ENOUGH = 0.08
DEEP_ENOUGH = 0.2
JUDGED_ROWS = 10_000
ROWS_FOR_A_POLICY = 2000  # it is asked after every round


@dataclass(frozen=True)
class Changes:
    """Features with a row for each step, and the steps since each one's run began."""

    before: Tensor
    acted: Tensor
    changes: Tensor
    age: np.ndarray

    @classmethod
    def of(
        cls,
        history: History,
        observations: Tensor,
        actions: Tensor,
        successors: Tensor,
        age: np.ndarray,
    ) -> Self:
        """From flat steps. Disturbances count as actions, and context does not count."""
        before = history.states.features(observations)
        after = history.states.features(successors)
        acted = history.actions.features(actions)
        if (schema := history.schema).has_roles:
            own = len(schema.outputs)
            acted = torch.cat([acted, before[:, own : own + len(schema.disturbances)]], 1)
            before = before[:, :own]
            after = after[:, :own]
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

    def rows(self, history: int, most: int) -> np.ndarray:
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
        linear = _standard(torch.cat([present, *past], 1))
        design = torch.cat([F.pad(curves, (1, 0), value=1), linear], 1)
        widths = [1 + curves.shape[1] + present.shape[1], *(lag.shape[1] for lag in past)]
        ridges = design.new_full((len(RIDGES), design.shape[1]), 1e-9)
        ridges[:, 1 : 1 + curves.shape[1]] += design.new_tensor(RIDGES)[:, None]
        return nested_errors(design, _standard(self.changes[rows]), widths, ridges, FOLDS)


def choose_history(steps: Changes, policy: tuple[int, int] | None = None) -> tuple[int, int]:
    """How many past actions, and how many past observations, a state needs.

    They are the fewest that predict held-out steps nearly as well as any. A log's model takes whole
    steps, and enough to span any dead time.

    Args:
        policy: What a policy has now, if the choice is for one. A policy leaves the data, where
            errors compound in every past observation, so it takes only what predicts much better.
    """

    def errors(length: int, depth: int, bent: bool = False, reach: int = 0) -> Tensor:
        rows = steps.rows(max(length, reach), JUDGED_ROWS if policy is None else ROWS_FOR_A_POLICY)
        bent = bent and depth > 0
        least = NEGLIGIBLE if policy is None else DEEP_ENOUGH if bent else GOOD_ENOUGH
        return _size(steps.errors(rows, steps.past(rows, length, depth), bent), least)

    if not (deepest := steps.affordable(steps.width)):
        return policy or (0, 0)
    by_steps = errors(deepest, deepest)
    if policy is None:
        length = _past_dead_time(_shortest(by_steps), steps)
        return length, length

    by_actions = errors(deepest, 0)
    depth = 0
    if (
        by_actions[0] > HIDDEN_GAIN * by_steps.min()
        and by_actions.min() > CLEAR_GAIN * by_steps.min()
    ):
        depth = 1 + _shortest(errors(deepest, deepest, bent=True)[1:])
    longest = steps.affordable(steps.acted.shape[1], depth * steps.before.shape[1])
    later = errors(max(depth, longest), depth, bent=True)[depth:]
    # Under feedback each past action gains a little with nothing hidden, as past observations do.
    # A delayed one gains all at once.
    delayed = (later[:-1] > CLEAR_GAIN * later[1:]).any()
    gain = CLEAR_GAIN if depth or delayed else HIDDEN_GAIN
    length = depth + (_shortest(later) if later[0] > gain * later.min() else 0)
    chosen = max(length, policy[0]), max(depth, policy[1])
    if any(policy) and chosen != policy:
        old, new = (errors(*sizes, bent=True, reach=chosen[0])[-1] for sizes in (policy, chosen))
        return chosen if old > GROWTH_GAIN * new else policy
    return chosen


def _past_dead_time(n: int, steps: Changes) -> int:
    """n, or a longer history if some action takes effect later than that.

    A few lags add few inputs, so this reaches further than the search among whole histories.
    """
    longest = min(LONGEST_DELAY, int(np.median(steps.age)))
    rows = steps.rows(longest, JUDGED_ROWS)
    near = max(n, DELAY_LAGS)
    if longest <= near + 1 or len(rows) < ROWS_PER_INPUT * near * steps.width:
        return n
    seen = [steps.before[rows], *(steps.changes[rows - lag] for lag in range(1, near + 1))]
    acted = torch.stack([steps.acted[rows - lag] for lag in range(longest + 1)], 2)
    changes = _standard(steps.changes[rows])
    delays = []
    for column in range(acted.shape[1]):
        others = acted[:, torch.arange(acted.shape[1]) != column, : near + 1].flatten(1)
        known = _standard(torch.cat([*seen, others], 1))
        lags = _standard(acted[:, column])
        delays.append(_dead_time(residuals(known, changes), residuals(known, lags), near))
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
        return residuals(lags[:, columns], changes).std(0).clamp(min=NEGLIGIBLE)

    latest = range(near + 1)
    later = range(near + 1, lags.shape[1] - 1)
    instead = torch.stack([error(lag - 1, lag, lag + 1) for lag in later])
    beside = torch.stack([error(*latest, lag - 1, lag, lag + 1) for lag in later])
    chance = math.exp(EVIDENCE / len(changes))
    gains = (error(*latest) / (chance * instead.minimum(CLEAR_GAIN * beside))).amax(1)
    return later[int(gains.argmax())] if gains.max() > 1 else 0


def _size(errors: Tensor, least: float) -> Tensor:
    """The geometric mean over the columns, of which none counts as below `least`."""
    return errors.clamp(min=least).log().mean(-1).exp()


def _shortest(errors: Tensor) -> int:
    return int((errors <= NEARLY_BEST * errors.min()).int().argmax())


def _standard(values: Tensor) -> Tensor:
    return Standardiser(values.shape[1]).fit(values)(values).double()


def _bends(x: Tensor) -> Tensor:
    """Random smooth functions of x (rows, columns): (rows, 2 BENDS). Squares span products."""
    draws = torch.randn(
        x.shape[1] + 1, BENDS, generator=torch.Generator().manual_seed(0), dtype=torch.float32
    ).double()
    sums = _standard(x) @ draws[:-1] / math.sqrt(x.shape[1])
    return torch.cat([(sums + draws[-1]).tanh(), sums.square()], 1)

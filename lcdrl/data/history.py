"""Past steps as part of the state: stacking them, and choosing how many."""

import warnings

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lcdrl.data.columns import find_angles, short_way
from lcdrl.data.spaces import MAX_FEATURES
from lcdrl.nn import Standardiser

CANDIDATES = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24)
MOST_INPUTS, ROWS_PER_INPUT, JUDGED_ROWS = 200, 8, 10_000
FOLDS, BENDS = 5, 128  # the stretches that are held out in turn, and the random features
RIDGES = (1e-7, 1e-5, 1e-3, 0.1, 1e3)  # on the random features; the last leaves a line
NEARLY_BEST = 1.02
# A dead time is sought beside so many recent steps, and must cut a column's error by this factor.
LONGEST_DELAY, DELAY_LAGS, DELAY_GAIN = 65, 3, 1.25
NEGLIGIBLE = 0.02  # of a step's deviation: smaller errors are not worth a longer history


def ages(starts: np.ndarray) -> np.ndarray:
    """The steps since each row's run began, from the flags of the first rows. Shapes (rows,)."""
    rows = np.arange(len(starts))
    return rows - np.maximum.accumulate(np.where(starts, rows, 0))


def stack_history(
    observations: np.ndarray,
    actions: np.ndarray,
    successors: np.ndarray,
    age: np.ndarray,
    n: int,
    padding: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The observations and their successors, as `Transitions.with_history` describes them."""
    rows, past = np.arange(len(age)), []
    for lag in range(n + 1):
        earlier = rows - np.minimum(lag, age)
        past += [observations[earlier], np.where((lag <= age)[:, None], actions[earlier], padding)]
    return np.hstack([observations, *past[2:]]), np.hstack([successors, *past[:-2]])


def padded_rows(observations: np.ndarray, n_actions: int, age: np.ndarray, n: int) -> np.ndarray:
    """Which of these stacked observations reach back before their run, into a made-up past."""
    own = own_width(observations.shape[1], n_actions, n)
    past = observations[:, own:].reshape(len(age), n, -1)
    begins = (past == past[:, :1]).all((1, 2)) & (past[:, 0, :own] == observations[:, :own]).all(1)
    return begins[np.arange(len(age)) - age] & (age < n)


def choose_history(before: Tensor, acted: Tensor, after: Tensor, age: np.ndarray) -> int:
    """The shortest history from which held-out steps are predicted nearly as well as from any.

    The tensors are features, with a row for each step. The judge is a quick regression that may
    bend in the present state and action, so that a lag earns nothing for standing in for a curve.
    """
    angles, width = find_angles(before, after, {}), before.shape[1] + acted.shape[1]
    changes = short_way(after - before, angles)
    affordable = [
        n
        for n in CANDIDATES
        if (n + 1) * width <= min(MOST_INPUTS, (age >= n).sum() / ROWS_PER_INPUT)
        and (age >= n).mean() >= 0.5
    ]
    if len(affordable) < 2:
        return 0
    rows = np.flatnonzero(age >= affordable[-1])
    rows = rows[:: len(rows) // JUDGED_ROWS + 1]
    present = torch.cat([before[rows], acted[rows]], 1)
    bends, errors = _bends(present), []
    for n in affordable:
        past = (part[rows - lag] for lag in range(1, n + 1) for part in (changes, acted))
        missed = _held_out_errors(torch.cat([present, *past], 1), bends, changes[rows])
        errors.append(_log_size(missed))
    n = affordable[np.argmax(np.exp(errors - np.min(errors)) <= NEARLY_BEST)]
    return _past_dead_time(n, before, acted, changes, age)


def _past_dead_time(n: int, before: Tensor, acted: Tensor, changes: Tensor, age: np.ndarray) -> int:
    """n, or a longer history if an action from further back explains much that n steps do not.

    One lag adds few inputs, so this reaches further than the search among whole histories.
    """
    longest = min(LONGEST_DELAY, int(np.median(age)))
    rows, width = np.flatnonzero(age >= longest), before.shape[1] + acted.shape[1]
    rows = rows[:: len(rows) // JUDGED_ROWS + 1]
    if longest <= n + 1 or len(rows) < ROWS_PER_INPUT * DELAY_LAGS * width:
        return n
    present, wanted = torch.cat([before[rows], acted[rows]], 1), _standard(changes[rows])

    def inputs(steps: int, *lags: int) -> Tensor:
        past = (part[rows - lag] for lag in range(1, steps + 1) for part in (changes, acted))
        return torch.cat([present, *past, *(acted[rows - lag] for lag in lags)], 1)

    def left_by_line(lag: int) -> float:
        x = F.pad(_standard(inputs(min(longest, DELAY_LAGS), lag)), (0, 1), value=1)
        line = torch.linalg.lstsq(x, wanted, driver="gelsd").solution
        return _log_size((x @ line - wanted).std(0))

    lag, bends = min(range(n + 1, longest), key=left_by_line), _bends(present)
    delayed = inputs(min(longest, DELAY_LAGS), lag - 1, lag, lag + 1)
    errors = [
        _held_out_errors(x, bends, wanted).clamp(min=NEGLIGIBLE) for x in (inputs(n), delayed)
    ]
    if (errors[0] / errors[1]).max() < DELAY_GAIN:
        return n
    if (lag + 2) * width <= MAX_FEATURES:
        return lag + 1
    warnings.warn(
        f"An action has a dead time of about {lag} steps, but so long a history would pass the "
        f"limit of {MAX_FEATURES} columns. Shift that column, or sample less often.",
        stacklevel=4,
    )
    return n


def _log_size(errors: Tensor) -> float:
    return float(errors.clamp(min=NEGLIGIBLE).log().mean())


def _standard(values: Tensor) -> Tensor:
    return Standardiser(values.shape[1]).fit(values)(values).double()


def _bends(x: Tensor) -> Tensor:
    """Random smooth functions of x (rows, columns), shape (rows, BENDS)."""
    draws = torch.randn(x.shape[1] + 1, BENDS, generator=torch.Generator().manual_seed(0)).double()
    return (_standard(x) @ draws[:-1] / x.shape[1] ** 0.5 + draws[-1]).tanh()


def _held_out_errors(x: Tensor, bends: Tensor, y: Tensor) -> Tensor:
    """Root mean squares, in each column's deviations, at its best ridge. Shape (columns,)."""
    x, y = _standard(x), _standard(y)
    design = torch.cat([F.pad(x, (0, 1), value=1), bends], 1)
    bent = (torch.arange(design.shape[1]) > x.shape[1]).double()
    gram, moments, squares = design.T @ design, design.T @ y, y.new_zeros(len(RIDGES), y.shape[1])
    for held, real in zip(design.chunk(FOLDS), y.chunk(FOLDS), strict=True):
        for index, ridge in enumerate(RIDGES):
            penalty = len(x) * (ridge * bent + 1e-9).diag()
            weights = torch.linalg.solve(gram - held.T @ held + penalty, moments - held.T @ real)
            squares[index] += (held @ weights - real).square().sum(0)
    return (squares.amin(0) / len(x)).sqrt()


class Past:
    """Stacks the history of `Transitions.with_history` one step at a time, for a policy."""

    def __init__(self, n: int, padding: Tensor) -> None:
        self._n, self._padding, self._stacked = n, padding, torch.empty(0)

    def stack(self, observations: Tensor, actions: Tensor | None) -> Tensor:
        """Flat observations (batch, own) with their past. `actions` led to them, or are None."""
        own = observations.shape[1]
        if actions is None:
            padding = self._padding.to(observations).expand(len(observations), -1)
            past = torch.cat([observations, padding], 1).repeat(1, self._n)
        else:
            last, earlier = self._stacked.tensor_split([own], 1)
            past = torch.cat([last, actions, earlier], 1)[:, : earlier.shape[1]]
        self._stacked = torch.cat([observations, past], 1)
        return self._stacked


def own_width(columns: int, n_actions: int, *histories: int) -> int:
    """How many of an observation's columns were there before these histories were appended."""
    for n in reversed(histories):
        columns = (columns - n * n_actions) // (n + 1)
    return columns

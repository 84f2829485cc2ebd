"""Past steps as part of the state: stacking them, and choosing how many."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lcdrl.data.columns import find_angles, short_way
from lcdrl.nn import Standardiser

CANDIDATES = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24)
MOST_INPUTS, ROWS_PER_INPUT, JUDGED_ROWS = 200, 8, 10_000
FOLDS, BENDS = 5, 128  # the stretches that are held out in turn, and the random features
RIDGES = (1e-7, 1e-5, 1e-3, 0.1, 1e3)  # on the random features; the last leaves a line
NEARLY_BEST = 1.02
NEGLIGIBLE = 0.02  # of a step's deviation: smaller errors are not worth a longer history


def ages(starts: np.ndarray) -> np.ndarray:
    """The steps since each row's run began, from the flags of the first rows. Shapes (rows,)."""
    rows = np.arange(len(starts))
    return rows - np.maximum.accumulate(np.where(starts, rows, 0))


def stack_history(
    observations: np.ndarray, actions: np.ndarray, successors: np.ndarray, age: np.ndarray, n: int
) -> tuple[np.ndarray, np.ndarray]:
    """The observations and their successors, as `Transitions.with_history` describes them."""
    rows, past = np.arange(len(age)), []
    for lag in range(n + 1):
        earlier = rows - np.minimum(lag, age)
        past += [observations[earlier], actions[earlier] * (lag <= age)[:, None]]
    return np.hstack([observations, *past[2:]]), np.hstack([successors, *past[:-2]])


def padded_rows(observations: np.ndarray, n_actions: int, age: np.ndarray, n: int) -> np.ndarray:
    """Which of these stacked observations reach back before their run, into a made-up past."""
    own = own_width(observations.shape[1], n_actions, n)
    now, before, acted, _ = np.split(observations, [own, 2 * own, 2 * own + n_actions], axis=1)
    begins = (now == before).all(1) & (acted == 0).all(1)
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
        errors.append(float(missed.clamp(min=NEGLIGIBLE).log().mean()))
    return affordable[np.argmax(np.exp(errors - np.min(errors)) <= NEARLY_BEST)]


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

    def __init__(self, n: int, n_actions: int) -> None:
        self._n, self._n_actions, self._stacked = n, n_actions, torch.empty(0)

    def stack(self, observations: Tensor, actions: Tensor | None) -> Tensor:
        """Flat observations (batch, own) with their past. `actions` led to them, or are None."""
        own = observations.shape[1]
        if actions is None:
            past = F.pad(observations, (0, self._n_actions)).repeat(1, self._n)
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

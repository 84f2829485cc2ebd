"""Past steps as part of the state: (sₜ, sₜ₋₁, aₜ₋₁, …, sₜ₋ₙ, aₜ₋ₙ)."""

from collections.abc import Sequence

import numpy as np

# A column of a state: its place among those of an observation and then an action, and its age.
Column = tuple[int, int]


def ages(starts: np.ndarray) -> np.ndarray:
    """The steps since each row's run began, from the flags of the first rows. Shapes (rows,)."""
    rows = np.arange(len(starts))
    return rows - np.maximum.accumulate(np.where(starts, rows, 0))


def state_columns(
    n_observed: int, n_actions: int, histories: Sequence[int], depth: int | None = None
) -> list[Column]:
    """With these histories appended in turn, and no observation older than `depth` steps."""
    columns = [(place, 0) for place in range(n_observed)]
    for n in histories:
        step = columns + [(n_observed + place, 0) for place in range(n_actions)]
        columns = columns + [(place, age + lag) for lag in range(1, n + 1) for place, age in step]
    return [c for c in columns if depth is None or c[0] >= n_observed or c[1] <= depth]


def shifts(columns: list[Column], n_observed: int) -> list[int]:
    """For each past column of the next state, its place among a state's and then an action's."""
    now = {column: index for index, column in enumerate(columns)}
    return [
        now.get((place, age - 1), len(columns) + place - n_observed)
        for place, age in columns[n_observed:]
    ]


def stack_history(
    observations: np.ndarray,
    actions: np.ndarray,
    successors: np.ndarray,
    age: np.ndarray,
    columns: list[Column],
    padding: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The states and their successors. Before a run, its first observation met `padding`."""
    steps, rows, own = np.hstack([observations, actions]), np.arange(len(age)), successors.shape[1]
    states = np.empty((len(age), len(columns)), steps.dtype)
    for index, (place, lag) in enumerate(columns):
        states[:, index] = steps[rows - np.minimum(lag, age), place]
        if place >= own:
            states[lag > age, index] = padding[place - own]
    return states, np.hstack([successors, np.hstack([states, actions])[:, shifts(columns, own)]])


def padded_rows(
    states: np.ndarray, own: int, n_actions: int, age: np.ndarray, n: int
) -> np.ndarray:
    """Which states, with `own` columns and n whole past steps, reach back into a made-up past."""
    past = states[:, own : own + n * (own + n_actions)].reshape(len(age), n, -1)
    begins = (past == past[:, :1]).all((1, 2)) & (past[:, 0, :own] == states[:, :own]).all(1)
    return begins[np.arange(len(age)) - age] & (age < n)


def own_width(columns: int, n_actions: int, histories: Sequence[int], depth: int | None) -> int:
    """The `n_observed` for which `state_columns` gives so many."""
    for n in reversed(histories):
        columns = (columns - n * n_actions) // (1 + (n if depth is None else depth))
    return columns

"""Finding resets that were recorded as steps.

An environment that resets itself does so in one of two ways. In the *same step*, as SB3's vector
environments do, an episode's last step leads to the next episode's first observation. In the *next
step*, as Gymnasium's do, one more row follows the end, which ignores its action and pays 0.
"""

from typing import Literal

import numpy as np
import torch

from lcdrl.data.spaces import Codec
from lcdrl.data.transitions import Transitions
from lcdrl.linear import least_squares, with_intercept
from lcdrl.nn import Standardiser, evenly

Autoreset = Literal["same step", "next step"]
FEWEST_RESETS = 3
JUDGED_ROWS = 2000
LEAP = 3.0  # times the error that a line leaves in three of four ordinary steps
LEAST_LEAP = 0.01  # in a column's deviations
NEAR_STARTS = 4.0  # in their deviations
ADVICE = {
    "same step": (
        "Episodes seem to end on the next episode's first observation, as if the environment reset "
        "itself. Those steps are left out if they are truncated, and taken to stand still if they "
        "terminate. Give the true last observation instead, as info['terminal_observation'] does."
    ),
    "next step": (
        "The row after each episode's end seems to be a reset, as in Gymnasium's vector "
        "environments. Those rows are left out."
    ),
}


def find_autoreset(data: Transitions) -> Autoreset | None:
    """The way in which these steps hold resets, if they do."""
    ends = data.terminated | data.truncated
    if ends.sum() < FEWEST_RESETS or not Codec(data.observation_space).n_continuous:
        return None
    after_ends = rows_after_ends(data)
    ordinary = ~ends & ~after_ends
    if ordinary.sum() < 2 * FEWEST_RESETS:
        return None
    if after_ends.sum() >= max(FEWEST_RESETS, ends.sum() / 2):
        paid = np.ones(len(data), bool) if data.rewards is None else data.rewards != 0
        unpaid = not paid[after_ends].any() and paid[ordinary].all()
        if unpaid or _leap(data, after_ends, ordinary):
            return "next step"
    return "same step" if _end_like_starts(data, ends) and _leap(data, ends, ordinary) else None


def rows_after_ends(data: Transitions) -> np.ndarray:
    """Which rows go on from an episode's last observation, in any order of rows. Shape (steps,).

    An observation may recur, as at a wall. So a row goes on from the latest row before it that
    reached its observation, or from the last such row if none is before it.
    """
    n = len(data)
    ends = data.terminated | data.truncated
    values = np.concatenate([data.observations, data.next_observations]).reshape(2 * n, -1)
    labels = np.unique(values.view(f"V{values[0].nbytes}")[:, 0], return_inverse=True)[1]
    (left, reached) = labels.reshape(2, n)
    rows = np.arange(n)
    order = reached.argsort(kind="stable")
    keys = reached[order] * n + order
    latest, last = (order[keys.searchsorted(left * n + row) - 1] for row in (rows, n))
    source = np.where(reached[latest] == left, latest, last)
    return (reached[source] == left) & ends[source] & ~ends


def without_lost_ends(data: Transitions) -> Transitions | None:
    """The steps that an environment of the same-step kind leaves to learn from, if any."""
    successors = data.next_observations.copy()
    kept = data.terminated | ~data.truncated
    successors[data.terminated] = data.observations[data.terminated]
    mended = data.replace(next_observations=successors)
    return mended[kept] if kept.any() else None


def _end_like_starts(data: Transitions, ends: np.ndarray) -> bool:
    # The first row may be from the middle of an episode, as in a batch for `update`.
    starts = data.observations[data.episode_starts()][1:].astype(float)
    gaps = np.abs(data.next_observations[ends] - starts.mean(0))
    near = gaps <= NEAR_STARTS * starts.std(0) + LEAST_LEAP * data.observations.std(0)
    return bool(near.reshape(len(near), -1).all(1).mean() > 1 / 2)


def _leap(data: Transitions, suspect: np.ndarray, ordinary: np.ndarray) -> bool:
    """Whether a line through the ordinary steps misses most suspect ones by far more."""
    states = Codec(data.observation_space)
    acted = Codec(data.action_space, "actions")
    rows = [evenly(torch.from_numpy(np.flatnonzero(m)), JUDGED_ROWS) for m in (ordinary, suspect)]
    observations, actions, successors = data[torch.cat(rows).numpy()].flat()
    inputs = torch.cat([states.features(observations), acted.features(actions)], 1)
    x, y = (Standardiser(t.shape[1]).fit(t)(t) for t in (inputs, successors[:, ~states.discrete]))
    line = least_squares(x[: len(rows[0])], y[: len(rows[0])])
    usual, own = (with_intercept(x) @ line - y).abs().split(list(map(len, rows)))
    return bool((own.median(0).values > LEAP * usual.quantile(0.75, 0) + LEAST_LEAP).any())

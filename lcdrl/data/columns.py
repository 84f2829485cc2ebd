"""Columns that are not plain quantities: copies of the step before, and angles that wrap."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

CIRCLES = ((-math.pi, math.tau), (0.0, math.tau), (-180.0, 360.0), (0.0, 360.0))  # low, period
SLACK = 1e-3  # of a period, by which rounded values may pass the seam
LEAST_SPAN = 0.9  # of a period: an angle that crosses its seam is seen near both ends
FASTEST = 0.4  # of a period in one step; near a half, a turn cannot be told from a crossing
CROSSING_MARGIN = 1.5  # on the largest other step, which a step across the seam stays within


def find_copies(inputs: Tensor, after: Tensor) -> dict[int, int]:
    """For each column of `after` that repeats another of `inputs`, as a history does, that one.

    Args:
        inputs: The states and then the actions, shape (steps, states + actions).
        after: The next states, shape (steps, states).
    """

    def key(column: Tensor) -> int:
        return hash(column.float().cpu().numpy().tobytes())

    sources = {key(column): index for index, column in enumerate(inputs.T)}
    moves = (after != inputs[:, : after.shape[1]]).any(0).nonzero()[:, 0].tolist()
    found = ((index, sources.get(key(after[:, index]), index)) for index in moves)
    return {index: source for index, source in found if source != index}


class Angle(NamedTuple):
    """A feature that stays within [low, low + period), and then its copies from earlier steps."""

    columns: list[int]
    low: float
    period: float

    def turn(self, changes: Tensor) -> Tensor:
        """The same changes, taken the short way round."""
        return changes - self.period * (changes / self.period).round()


def find_angles(before: Tensor, after: Tensor, copies: dict[int, int]) -> tuple[Angle, ...]:
    """From the features (steps, features) on either side of each step, and `find_copies`."""
    angles = []
    for column in sorted(set(range(before.shape[1])) - copies.keys()):
        chain = [column]
        for known in chain:  # it grows as it is read
            chain += [copy for copy, source in copies.items() if source == known]
        values = torch.stack([before[:, column], after[:, column]])
        angles += [angle for circle in CIRCLES if _wraps(values, angle := Angle(chain, *circle))]
    return tuple(angles)


def _wraps(values: Tensor, angle: Angle) -> bool:
    """Whether every leap in values (2, steps) is an ordinary step across this angle's seam."""
    lowest, highest = ((end - angle.low) / angle.period for end in values.aminmax())
    if lowest < -SLACK or highest > 1 + SLACK or highest - lowest < LEAST_SPAN:
        return False
    changes = values[1] - values[0]
    crosses = changes.abs() > angle.period / 2
    sizes = angle.turn(changes).abs()
    if not 0 < crosses.sum() < len(crosses) / 2 or sizes.max() > FASTEST * angle.period:
        return False
    return bool(sizes[crosses].max() <= CROSSING_MARGIN * sizes[~crosses].max())


def short_way(changes: Tensor, angles: Sequence[Angle]) -> Tensor:
    """Differences of features (..., features), with none across a seam."""
    for angle in angles:
        changes = _replaced(changes, angle, angle.turn(changes[..., angle.columns]))
    return changes


def wrapped(features: Tensor, angles: Sequence[Angle]) -> Tensor:
    """Features (..., features), with each angle within its range."""
    for angle in angles:
        inside = angle.low + (features[..., angle.columns] - angle.low) % angle.period
        features = _replaced(features, angle, inside)
    return features


def unwrapped(features: Tensor, angles: Sequence[Angle]) -> Tensor:
    """Features (..., features), in which an angle's past leads up to it with no seam between."""
    for angle in angles:
        chain = features[..., angle.columns]
        joined = torch.cat([chain[..., :1], angle.turn(chain.diff(dim=-1))], -1).cumsum(-1)
        features = _replaced(features, angle, joined)
    return features


def _replaced(features: Tensor, angle: Angle, values: Tensor) -> Tensor:
    return features.index_copy(-1, torch.tensor(angle.columns, device=values.device), values)

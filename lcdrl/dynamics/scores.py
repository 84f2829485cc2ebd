"""How close predicted next states are to real ones, in standard deviations of a step."""

import torch
from torch import Tensor

from lcdrl.data.columns import find_angles, find_copies, short_way
from lcdrl.data.spaces import Codec
from lcdrl.estimator.scores import energy_score


class StepUnits:
    """The units of some flat steps. Features that never change, or only copy, do not count.

    Attributes:
        gain: 1 / the standard deviation of each feature's change, or 0. Shape (features,).
    """

    def __init__(self, states: Codec, before: Tensor, actions: Tensor, after: Tensor) -> None:
        self._states = states
        start = states.features(before)
        end = states.features(after)
        copies = find_copies(torch.cat([start, actions], 1), end)
        self._angles = find_angles(start, end, copies)
        spread = short_way(end - start, self._angles).std(0, correction=0)
        self.gain = torch.where(spread > 0, 1 / spread, 0)
        if len(copies) < len(spread):
            self.gain[list(copies)] = 0

    def changes(self, before: Tensor, after: Tensor) -> Tensor:
        """From flat observations (..., obs_dim) to (..., features), in these units."""
        changes = self._states.features(after) - self._states.features(before)
        return short_way(changes, self._angles) * self.gain

    def scores(self, atoms: Tensor, after: Tensor) -> tuple[float, float]:
        """The mean absolute error of the atoms' mean, and their mean energy score.

        The atoms (B, N, obs_dim) and the real next observations (B, obs_dim) are flat.
        """
        misses = self.changes(after[:, None], atoms)
        energy = energy_score(misses, torch.zeros_like(misses[:, :1]))
        error = misses.mean(1).abs().mean(0).sum() / self.gain.count_nonzero().clamp(min=1)
        return float(error), float(energy.mean())

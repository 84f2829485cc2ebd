"""Past observations, read as their differences.

A history's columns are nearly equal. What they add, such as a velocity, lies in their small
differences, which a policy or a distance would otherwise hardly notice.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from lcdrl.data.columns import Angle

Lag = tuple[int, int]  # a feature, and the one whose last value it holds


class Differences(nn.Module):
    """Replaces each lag among features (..., features) by its difference from the next newer value.

    Attributes:
        matrix: That linear map, shape (features, features).
        periods: Of the lags of angles, whose differences go the short way round, and otherwise 0.
        lagged: Whether there is any lag.
    """

    matrix: Tensor
    periods: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.register_buffer("matrix", torch.eye(features, dtype=torch.float64))
        self.register_buffer("periods", torch.zeros(features, dtype=torch.float64))
        self.register_load_state_dict_post_hook(Differences._note_lags)
        self._note_lags()

    def _note_lags(self, *_: object) -> None:
        self.lagged = bool((self.matrix < 0).any())
        self._turns = bool(self.periods.any())

    def set(self, lags: Sequence[Lag], angles: Sequence[Angle]) -> "Differences":
        """Take these lags."""
        for column, source in lags:
            self.matrix[source, column] = -1
        for angle in angles:
            self.periods[angle.columns[1:]] = angle.period
        self._note_lags()
        return self

    def forward(self, features: Tensor) -> Tensor:
        if not self.lagged:
            return features
        differences = features @ self.matrix.to(features)
        if not self._turns:
            return differences
        periods = self.periods.to(features)
        return differences - periods * (differences / periods.where(periods > 0, torch.inf)).round()

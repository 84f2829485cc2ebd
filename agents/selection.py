"""Which policy is kept.

Training does not improve a policy steadily, so an agent keeps the one with the best imagined
return. All candidates, the incumbent too, are judged in the latest model and on the same noise.
"""

import copy
import math
from collections.abc import Sequence
from typing import Generic, TypeVar

import numpy as np

T = TypeVar("T")


class Selection(Generic[T]):
    """The best of the candidates offered so far. A tie goes to the later, which has learned more.

    Args:
        margin: Standard errors of the difference in return within which two candidates tie.

    Attributes:
        best: A copy of it, once there is one.
    """

    best: T

    def __init__(self, margin: float = 0.0, ties_to_first: bool = False) -> None:
        self._margin, self._ties_to_first = margin, ties_to_first
        self._returns: np.ndarray | None = None

    @property
    def score(self) -> float:
        """The best candidate's mean return."""
        return -math.inf if self._returns is None else float(self._returns.mean())

    def offer(self, candidates: Sequence[T], returns: np.ndarray) -> T:
        """Judge these in order, by their returns (candidates, episodes), and give the best."""
        for candidate, own in zip(candidates, returns, strict=True):
            if self._returns is None or self._wins(own - self._returns):
                self.best, self._returns = copy.deepcopy(candidate), own
        return self.best

    def _wins(self, gains: np.ndarray) -> bool:
        tie = self._margin * gains.std() / math.sqrt(len(gains))
        return bool(gains.mean() > tie if self._ties_to_first else gains.mean() >= -tie)

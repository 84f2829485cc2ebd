"""Which policy is kept.

Training does not improve a policy steadily, so an agent keeps the one with the best imagined
return. All candidates, the incumbent too, are judged in the latest model and on the same noise.
Under limits, one that keeps them beats any that does not, and among those the safest wins.
"""

import copy
import math
from collections.abc import Sequence
from typing import Generic, TypeVar

import numpy as np

from lcdrl.agents.rollout import Imagined

T = TypeVar("T")


class Selection(Generic[T]):
    """The best of the candidates offered so far. A tie goes to the later, which has learned more.

    Args:
        margin: Standard errors of the difference in return within which two candidates tie. If
            None, they always do.

    Attributes:
        best: A copy of it, once there is one.
        costs: Its `Imagined.costs`.
    """

    best: T
    costs: np.ndarray

    def __init__(self, margin: float | None = 0.0, ties_to_first: bool = False) -> None:
        self._margin = margin
        self._ties_to_first = ties_to_first
        self._returns: np.ndarray | None = None
        self._excess = math.inf

    @property
    def score(self) -> float:
        """The best candidate's mean return."""
        return -math.inf if self._returns is None else float(self._returns.mean())

    def offer(self, candidates: Sequence[T], judged: Imagined) -> T:
        """Judge these in order, by the first rows of `judged`, and give the best."""
        for candidate, returns, costs, excess in zip(candidates, *judged, strict=False):
            safer = excess < self._excess
            as_safe = excess == self._excess
            if self._returns is None or safer or (as_safe and self._wins(returns - self._returns)):
                self.best = copy.deepcopy(candidate)
                self._returns = returns
                self.costs = costs
                self._excess = excess
        return self.best

    def _wins(self, gains: np.ndarray) -> bool:
        if self._margin is None:
            return not self._ties_to_first
        tie = self._margin * gains.std() / math.sqrt(len(gains))
        return bool(gains.mean() > tie if self._ties_to_first else gains.mean() >= -tie)

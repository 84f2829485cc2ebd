"""Which policy is kept.

Training does not improve a policy steadily, so an agent keeps the one with the best imagined
return. All candidates, the incumbent too, are judged in the latest model and on the same noise.
"""

import copy
import math
from collections.abc import Sequence
from typing import Generic, Self, TypeVar

T = TypeVar("T")


class Selection(Generic[T]):
    """The best of the candidates offered so far. A tie goes to the later, which has learned more.

    Attributes:
        best: A copy of it, once there is one.
        score: Its imagined return.
    """

    best: T

    def __init__(self, ties_to_first: bool = False) -> None:
        self.score, self._ties_to_first = -math.inf, ties_to_first

    @classmethod
    def among(cls, candidates: Sequence[T], scores: Sequence[float]) -> Self:
        """Offer all these, in order."""
        selection = cls()
        for candidate, score in zip(candidates, scores, strict=True):
            selection.offer(candidate, score)
        return selection

    def offer(self, candidate: T, score: float) -> None:
        """Keep a copy of the candidate if it is the best."""
        if not (score < self.score or (score == self.score and self._ties_to_first)):
            self.best, self.score = copy.deepcopy(candidate), score

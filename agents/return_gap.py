"""Noticing when the model promises returns that the real environment does not pay."""

import warnings

import numpy as np

FAR_APART = 0.5  # a gap at which one return is about three times the other
# Early gaps close as the model learns, so those must last
ROUNDS_AT_END = 2
ROUNDS_UNDER_WAY = 4
TOO_HOPEFUL = (
    "The policy may be using the model's errors. Take more real steps, and check that the "
    "observation holds the whole state and that any reward_fn is right."
)
TOO_GLOOMY = (
    "The policy does better than its model expects, as when errors pile up over a long episode. "
    "Judge it by real episodes."
)

Played = list[tuple[float, int]]  # the return and length of each


def return_gap(imagined: float, real: float, spread: float) -> float:
    """(imagined - real) / (|imagined| + |real| + spread), which lies in [-1, 1]."""
    return (imagined - real) / ((abs(imagined) + abs(real) + spread) or 1.0)


class ReturnGap:
    """Compares imagined with real returns over one call to `learn`, and warns at most once."""

    def __init__(self) -> None:
        self._imagined: list[float] = []
        self._rounds_apart = 0
        self._warned = False
        self._message = ""

    def measure(self, metrics: dict[str, float], played: Played, every: Played) -> dict[str, float]:
        """The scalar to log for a round, if it has both returns.

        The real return is the evaluation's, or else that of the episodes that the policy `played`
        in the round. Those began under the round before's policy, so either promise may match them.
        """
        if "model/imagined_return" not in metrics:
            return {}
        promises = self._imagined = [*self._imagined[-1:], metrics["model/imagined_return"]]
        if "eval/mean_reward" in metrics:
            real = metrics["eval/mean_reward"]
            promises = promises[-1:]
        elif played:
            real = float(np.mean([total for total, _ in played]))
        else:
            return {}
        spread = float(np.std([total for total, _ in every])) if every else 0.0
        imagined = min(promises, key=lambda promise: abs(promise - real))
        gap = return_gap(imagined, real, spread)
        self._rounds_apart = self._rounds_apart + 1 if abs(gap) > FAR_APART else 0
        self._message = (
            f"The model imagines a return of {imagined:.4g}, but the real one is {real:.4g}, and "
            f"they have been far apart for {self._rounds_apart} rounds. "
            + (TOO_HOPEFUL if gap > 0 else TOO_GLOOMY)
        )
        self._warn_from(ROUNDS_UNDER_WAY)
        return {"model/return_gap": gap}

    def conclude(self) -> None:
        """Warn if the learning ended with the returns apart."""
        self._warn_from(ROUNDS_AT_END)

    def _warn_from(self, rounds: int) -> None:
        if self._rounds_apart >= rounds and not self._warned:
            self._warned = True
            warnings.warn(self._message, stacklevel=4)

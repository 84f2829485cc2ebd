"""Simulated plants under feedback, whose true gains the study of the verdict knows.

Each has one output y, one action u between -3 and 3, a measured disturbance d, and a set point sp.
"""

from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

BOUND = 3.0
SENSOR_NOISE = 0.03
MANUAL_SIZE = 0.6
MANUAL_STEPS = 10
COLUMNS: dict[str, Any] = {
    "observations": ["y"],
    "actions": ["u"],
    "disturbances": ["d"],
    "context": ["sp"],
}
# From a state, the input that arrives and the disturbances, to the next state. y is the first.
PlantLaw = Callable[[np.ndarray, float, float], list[float]]


def reward(row: Mapping[str, Any]) -> Any:
    """The error, and a little for the effort."""
    return -abs(row["y"] - row["sp"]) - 0.02 * row["u"] ** 2


@dataclass
class PI:
    """u = gain · (error + Σ error / time), with anti-windup."""

    gain: float
    time: float
    total: float = 0.0

    def reset(self) -> None:
        self.total = 0.0

    def step(self, row: Mapping[str, float]) -> dict[str, float]:
        push = self.gain * (row["sp"] - row["y"])
        self.total = _bounded(self.total + push / self.time)
        return {"u": _bounded(self.total + push)}


def _bounded(u: float) -> float:
    return min(BOUND, max(-BOUND, u))


@dataclass(frozen=True)
class Plant:
    """A law, and the PI controller under which it is logged.

    Attributes:
        gains: Of other PI controllers, from sluggish to unstable.
        delay: The dead time of the action, in steps.
        drift: The deviation of each step of an unmeasured load that wanders.
        dwell: The mean steps between changes of the set point.
    """

    law: PlantLaw
    old: tuple[float, float]
    gains: tuple[float, ...]
    delay: int = 0
    drift: float = 0.0
    dwell: int = 80

    def run(
        self, controller: Any, rows: int, seed: int, manual: float = 0.0
    ) -> dict[str, np.ndarray]:
        """A log. The seed fixes its events, whatever the controller does.

        With the chance `manual` in a step, an operator offsets the action for a while.
        """
        draws = np.random.default_rng(seed).random((rows, 4))
        shocks = np.random.default_rng([seed, 1]).standard_normal((rows, 4))
        state = np.zeros(2)
        queue = deque([0.0] * self.delay)
        table = []
        wanted = measured = load = offset = 0.0
        controller.reset()
        for (change, level, touch, size), (sensor, swing, wander, gust) in zip(
            draws, shocks, strict=True
        ):
            wanted = 2 * level - 1 if change < 1 / self.dwell else wanted
            offset = (
                MANUAL_SIZE * (2 * size - 1)
                if touch < manual
                else offset * (touch < 1 - 1 / MANUAL_STEPS)
            )
            row = {"y": state[0] + SENSOR_NOISE * sensor, "d": measured, "sp": wanted}
            queue.append(u := _bounded(controller.step(dict(row))["u"] + offset))
            table.append([*row.values(), u])
            state = np.clip(
                self.law(state, queue.popleft(), measured + load + 0.05 * gust), -20, 20
            )
            measured = 0.97 * measured + 0.06 * swing
            load = 0.9995 * load + self.drift * wander
        return dict(zip(("y", "d", "sp", "u"), np.transpose(table), strict=True))

    def score(self, controller: Any, rows: int, seed: int, manual: float = 0.0) -> float:
        """The mean reward of a step."""
        table = self.run(controller, rows, seed, manual)
        return float(reward({k: v[:-1] if k == "u" else v[1:] for k, v in table.items()}).mean())


def _two_lags(x: np.ndarray, u: float, d: float) -> list[float]:
    return [x[0] + (x[1] + d - x[0]) / 12, x[1] + (u - x[1]) / 4]


def _integrator(x: np.ndarray, u: float, d: float) -> list[float]:
    return [x[0] + 0.08 * (x[1] + d), x[1] + (u - x[1]) / 3]


def _unstable(x: np.ndarray, u: float, d: float) -> list[float]:
    return [1.03 * x[0] + 0.08 * (x[1] + d), x[1] + (u - x[1]) / 2]


def _sticky(x: np.ndarray, u: float, d: float) -> list[float]:
    """The valve stays until it is asked for 0.25 more, and then slips all the way."""
    return [x[0] + (x[1] + d - x[0]) / 8, u if abs(u - x[1]) > 0.25 else x[1]]


def _curved(x: np.ndarray, u: float, d: float) -> list[float]:
    """An equal-percentage valve, whose gain varies threefold over the set points."""
    return _two_lags(x, 2 * np.expm1(u / 2), d)


PLANTS = {
    "dead time": Plant(_two_lags, (0.15, 16), (0.06, 0.25, 0.35, 0.5, 1.1), delay=20, dwell=150),
    "integrator": Plant(_integrator, (0.5, 60), (0.2, 0.8, 2, 4, 14), delay=1),
    "unstable": Plant(_unstable, (1.0, 40), (0.55, 1.4, 2.5, 4, 16), delay=1),
    "stiction": Plant(_sticky, (0.4, 10), (0.15, 0.7, 1.5, 2.5, 9), delay=1),
    "drift": Plant(_two_lags, (0.5, 14), (0.2, 0.8, 1.5, 3, 14), delay=1, drift=0.015),
    "curved valve": Plant(_curved, (0.5, 14), (0.2, 0.8, 1.5, 3, 14), delay=1),
}

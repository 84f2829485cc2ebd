"""Conditional laws whose quantiles are known exactly, each with a difficulty of its own."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import stats
from scipy.special import expit, ndtr, ndtri

from lcdrl.estimator.distribution import AtomicKernel
from lcdrl.experiments.paper.models import Model1, Model3

Array = np.ndarray
QUERIES = 400
LEVELS = 2048
BISECTIONS = 36
WIDEST = 1000.0


class ConditionalLaw(Protocol):
    """Data to draw, and the error of an estimate."""

    @property
    def dims(self) -> tuple[int, int]:
        """Columns of x and of y."""

    def draw(self, points: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """x and y, each of shape (points, columns)."""

    def error(self, kernel: AtomicKernel) -> float:
        """W₁ from the true distribution, averaged over x."""


def midpoints(n: int) -> Array:
    """The middles of n equal parts of [0, 1]."""
    return (np.arange(n) + 0.5) / n


def invert(cdf: Callable[[Array], Array], levels: Array) -> Array:
    """The quantiles of an increasing function, by bisection between ±1,000."""
    y = np.zeros(())
    step = WIDEST
    for _ in range(BISECTIONS):
        step /= 2
        y = y + np.where(cdf(y) < levels, step, -step)
    return y


@dataclass(frozen=True)
class ScalarLaw:
    """X is uniform on the unit cube, and Y = quantile(U, X₁, X₂, ...) for a uniform U."""

    columns: int
    quantile: Callable[..., Array]

    @property
    def dims(self) -> tuple[int, int]:
        return self.columns, 1

    def draw(self, points: int, rng: np.random.Generator) -> tuple[Array, Array]:
        x = rng.random((points, self.columns))
        return x, self.quantile(rng.random(points), *x.T)[:, None]

    @cached_property
    def _truth(self) -> tuple[Array, Array]:
        x = stats.qmc.Halton(self.columns, seed=0).random(QUERIES)
        return x, self.quantile(midpoints(LEVELS), *x.T[..., None])

    def error(self, kernel: AtomicKernel) -> float:
        x, truth = self._truth
        atoms = np.sort(kernel.atoms(x)[..., 0].numpy())
        return float(
            np.abs(atoms[:, (midpoints(LEVELS) * atoms.shape[1]).astype(int)] - truth).mean()
        )


class SpatialLaw:
    """The paper's Model 3, with one fixed set of its random matrices."""

    dims = (3, 3)

    def __init__(self) -> None:
        self._model = Model3(np.random.default_rng(0))
        self.draw = self._model.draw

    def error(self, kernel: AtomicKernel) -> float:
        return float(self._model.errors(kernel, QUERIES).mean())


def _fast(u: Array, x: Array) -> Array:
    return np.sin(30 * x) + 0.2 * ndtri(u)


def _uneven(u: Array, x: Array) -> Array:
    """The Doppler function of Donoho and Johnstone (1994)."""
    return np.sqrt(x * (1 - x)) * np.sin(2.1 * np.pi / (x + 0.05)) + 0.1 * ndtri(u)


def _few(u: Array, x: Array) -> Array:
    return np.sin(7 * x) + (0.1 + 0.3 * x) * ndtri(u)


def _steps(u: Array, x: Array) -> Array:
    return 1.0 * (x > 0.17) - 1.6 * (x > 0.45) + 0.9 * (x > 0.81) + 0.6 * u


def _disc(u: Array, a: Array, b: Array) -> Array:
    inside = np.hypot(a - 0.5, b - 0.45) < 0.3
    return np.where(inside, 1 + 0.1 * ndtri(u), 0.3 * ndtri(u))


def _skew(u: Array, a: Array, b: Array) -> Array:
    return np.cos(4 * b) + 0.4 * np.exp((0.2 + 0.7 * a) * ndtri(u))


def _heavy(u: Array, a: Array, b: Array, c: Array) -> Array:
    return 2 * a * b + np.sin(5 * c) + (0.15 + 0.2 * a) * stats.t.ppf(u, 2.5)


def _censored(u: Array, a: Array, b: Array) -> Array:
    return np.maximum(0, np.sin(5 * a) + b - 0.5 + 0.5 * ndtri(u))


def _counts(u: Array, x: Array) -> Array:
    return stats.poisson.ppf(u, 3 + 2.5 * np.sin(8 * x))


def _outliers(u: Array, x: Array) -> Array:
    noise = invert(lambda y: 0.97 * ndtr(y / 0.1) + 0.03 * ndtr(y / 5), u)
    return np.abs(4 * x - 1.5) + noise


def _branches(u: Array, x: Array) -> Array:
    gap = 1 + 0.8 * np.sin(25 * x)
    share = 0.3 + 0.4 * x
    return invert(lambda y: share * ndtr((y - gap) / 0.1) + (1 - share) * ndtr((y + gap) / 0.1), u)


def _model1(u: Array, x: Array) -> Array:
    return invert(lambda y: Model1().cdf(x, y), u)


def _irrelevant(u: Array, a: Array, b: Array, c: Array, d: Array, e: Array, *_: Array) -> Array:
    """The first function of Friedman (1991)."""
    return 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e + ndtri(u)


def _wide(u: Array, *x: Array) -> Array:
    along, across = (
        sum((column - 0.5) * wave(index) for index, column in enumerate(x))
        for wave in (np.cos, np.sin)
    )
    return np.sin(along) + along / 2 + (0.2 + 0.6 * expit(2 * across)) * stats.logistic.ppf(u)


# Each law, and the points that are drawn from it.
SUITE: dict[str, tuple[ConditionalLaw, int]] = {
    "Fast oscillation": (ScalarLaw(1, _fast), 10_000),
    "Uneven oscillation": (ScalarLaw(1, _uneven), 5000),
    "Few points": (ScalarLaw(1, _few), 200),
    "Steps": (ScalarLaw(1, _steps), 2000),
    "Jump around a disc": (ScalarLaw(2, _disc), 10_000),
    "Changing skew": (ScalarLaw(2, _skew), 5000),
    "Heavy tails": (ScalarLaw(3, _heavy), 5000),
    "Mass at zero": (ScalarLaw(2, _censored), 3000),
    "Counts": (ScalarLaw(1, _counts), 1000),
    "Outliers": (ScalarLaw(1, _outliers), 2000),
    "Oscillating modes": (ScalarLaw(1, _branches), 10_000),
    "Irrelevant inputs": (ScalarLaw(15, _irrelevant), 2000),
    "Twenty inputs": (ScalarLaw(20, _wide), 100_000),
    "Model 1": (ScalarLaw(1, _model1), 10_000),
    "Model 3": (SpatialLaw(), 20_000),
}

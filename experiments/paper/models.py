"""The paper's three synthetic models, as its authors ran them, and the error measures."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from scipy.special import ndtr

from lcdrl.estimator.distribution import AtomicKernel

Array = np.ndarray
MIDPOINTS = (np.arange(200) + 0.5) / 200


class ScalarModel(ABC):
    """X is uniform on [0, 1], and Y is a number."""

    name: str

    def draw(self, points: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """x and y, each of shape (points,)."""
        x = rng.random(points)
        return x, self.outcomes(x, rng)

    @abstractmethod
    def outcomes(self, x: Array, rng: np.random.Generator) -> Array:
        """One y for each x."""

    @abstractmethod
    def cdf(self, x: Array, y: Array) -> Array:
        """P(Y ≤ y | x), broadcast."""

    def errors(self, kernel: AtomicKernel, x: Array = MIDPOINTS) -> Array:
        """∫ |F - G| over the whole support, at each x."""
        atoms, weights = (t.detach().cpu().numpy() for t in kernel.weighted_atoms(x))
        grid = np.linspace(min(-0.5, atoms.min()), max(1.5, atoms.max()), 4001)
        return cdf_distance(atoms[..., 0], weights, grid[None], self.cdf(x[:, None], grid))


class Model1(ScalarModel):
    """Y = 0.5 + ξ (0.1 (1 + cos 2πX) + 0.12 (1 - |cos 2πX|) Z), with a fair sign ξ."""

    name = "Model 1"

    @staticmethod
    def _moments(x: Array) -> tuple[Array, Array]:
        wave = np.cos(2 * np.pi * x)
        return 0.1 * (1 + wave), 0.12 * (1 - np.abs(wave)) + 1e-12

    def outcomes(self, x: Array, rng: np.random.Generator) -> Array:
        return 0.5 + rng.choice([-1, 1], len(x)) * rng.normal(*self._moments(x))

    def cdf(self, x: Array, y: Array) -> Array:
        mean, spread = self._moments(x)
        return (ndtr((y - 0.5 - mean) / spread) + ndtr((y - 0.5 + mean) / spread)) / 2


class Model2(ScalarModel):
    """Y = 0.5 · 1[X ≥ 0.5] + 0.5 U, which is not Lipschitz in X."""

    name = "Model 2"

    def outcomes(self, x: Array, rng: np.random.Generator) -> Array:
        return 0.5 * (x >= 0.5) + 0.5 * rng.random(len(x))

    def cdf(self, x: Array, y: Array) -> Array:
        return np.clip(2 * y - (x >= 0.5), 0, 1)


class Model3:
    """A fair mixture of two Gaussians sin(AX) + 0.1 cos(Σ_X) W, for X uniform on [-½, ½]³."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.means = rng.normal(size=(2, 3, 3))
        self.spreads = rng.normal(size=(2, 3, 3, 3))

    def _components(self, x: Array) -> tuple[Array, Array]:
        """Means (points, 2, 3) and covariance factors (points, 2, 3, 3)."""
        return np.sin(np.inner(x, self.means)), 0.1 * np.cos(np.inner(x, self.spreads))

    def draw(self, points: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """x and y, each of shape (points, 3)."""
        x = rng.random((points, 3), dtype=np.float32) - 0.5
        y = np.empty_like(x)
        for start in range(0, points, 100_000):
            means, factors = self._components(x[start : start + 100_000])
            chosen = np.arange(len(means)), rng.integers(2, size=len(means))
            noise = rng.normal(size=(len(means), 3, 1))
            y[start : start + 100_000] = means[chosen] + (factors[chosen] @ noise)[..., 0]
        return x, y

    def projected_cdf(self, x: Array, directions: Array, grid: Array) -> Array:
        """P(direction · Y ≤ t | x) for each row's t in `grid`, shape (points, steps)."""
        means, factors = self._components(x)
        centre = np.einsum("pci,pi->pc", means, directions)
        spread = np.linalg.norm(np.einsum("pcij,pi->pcj", factors, directions), axis=2)
        return ndtr((grid[:, None] - centre[..., None]) / spread[..., None]).mean(1)

    def errors(self, kernel: AtomicKernel, queries: int, seed: int = 0) -> Array:
        """W₁ along a direction uniform on the simplex, at each of some uniform queries."""
        rng = np.random.default_rng(seed)
        errors = []
        for start in range(0, queries, 250):
            size = min(250, queries - start)
            x = rng.random((size, 3)) - 0.5
            directions = rng.dirichlet(np.ones(3), size)
            values = project(kernel, x, directions)
            grid = np.linspace(min(-2, values.min()), max(2, values.max()), 4001)[None]
            weights = np.full(values.shape, 1 / values.shape[1])
            truth = self.projected_cdf(x, directions, grid)
            errors.append(cdf_distance(values, weights, grid, truth))
        return np.concatenate(errors)


def project(kernel: AtomicKernel, x: Array, directions: Array) -> Array:
    """The atoms at each x along its direction, shape (points, n_atoms)."""
    with torch.no_grad():
        return (kernel.atoms(x).cpu().numpy() @ directions[..., None])[..., 0]


def cdf_distance(values: Array, weights: Array, grid: Array, truth: Array) -> Array:
    """∫ |F - G| for weighted values (rows, n), and a CDF (rows, steps) on a grid (1, steps)."""
    mass = np.zeros((len(values), grid.shape[1] + 1))
    np.add.at(mass, (np.arange(len(values))[:, None], np.searchsorted(grid[0], values)), weights)
    return np.abs(mass[:, :-1].cumsum(1) - truth).sum(1) * (grid[0, 1] - grid[0, 0])

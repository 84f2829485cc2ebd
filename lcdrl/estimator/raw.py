"""The paper's raw estimators: the empirical distribution of y near x, with no network."""

import math
from abc import abstractmethod
from typing import Any, Self

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.stats import qmc
from torch import Tensor

from lcdrl import storage
from lcdrl.checks import as_matrix, count
from lcdrl.estimator.distribution import AtomicKernel, not_fitted, paired
from lcdrl.estimator.neighbours import build_tree

UNIFORM_ATOMS = 256  # stand for the uniform distribution in an empty box


def rate_radius(points: int, x_dim: int, y_dim: int) -> float:
    """The theorem's r = M^(-1 / (x_dim + max(y_dim, 2))), with constant 1."""
    return points ** (-1 / (x_dim + max(y_dim, 2)))


def rate_k(points: int, x_dim: int, y_dim: int) -> int:
    """The theorem's k = M^(d / (x_dim + d)), d = max(y_dim, 2), with constant 1."""
    return round(points ** (max(y_dim, 2) / (x_dim + max(y_dim, 2))))


class RawKernel(AtomicKernel):
    """An estimator that keeps its data."""

    _tree: KDTree | None = None

    def fit(self, x: Any, y: Any) -> Self:
        """Keep x (points, x_dim) and y (points, y_dim)."""
        x, y = paired(x, y)
        self._tree = build_tree(x.numpy().astype(np.float64))
        self._y = y.clone()
        return self

    def _queries(self, x: Any) -> tuple[KDTree, np.ndarray]:
        if self._tree is None:
            raise not_fitted(self)
        return self._tree, as_matrix("x", x, self._tree.m).detach().cpu().double().numpy()

    @abstractmethod
    def _settings(self) -> storage.State: ...

    def save(self, path: storage.PathLike) -> None:
        """Write the settings and the data."""
        if self._tree is None:
            raise not_fitted(self)
        settings = self._settings() | {"seed": self.seed}
        state = {"settings": settings, "x": self._tree.data, "y": self._y}
        storage.save(path, type(self).__name__, state)

    @classmethod
    def load(cls, path: storage.PathLike) -> Self:
        """Read what `save` wrote."""
        return storage.load(
            path, {cls.__name__: lambda s: cls(**s["settings"]).fit(s["x"], s["y"])}
        )


class NeighbourKernel(RawKernel):
    """Equal mass on the y of the k nearest x. Ties at the k-th distance break at random.

    Args:
        k: Neighbours, at most all points; the theorem's rate if None.
        norm: 1 or `math.inf`.

    Examples:
        >>> kernel = NeighbourKernel(k=2).fit([0.0, 1.0, 5.0], [10.0, 20.0, 90.0])
        >>> kernel.atoms([0.4]).tolist()
        [[[10.0], [20.0]]]
    """

    def __init__(
        self, k: int | None = None, *, norm: float = math.inf, seed: int | None = None
    ) -> None:
        super().__init__(seed)
        if norm not in (1, math.inf):
            raise ValueError(f"Set norm to 1 or math.inf, got {norm!r}.")
        self.k = None if k is None else count("k", k)
        self.norm = norm
        self._rng = np.random.default_rng(self.seed)

    def atoms(self, x: Any) -> Tensor:
        tree, queries = self._queries(x)
        k = min(self.k or rate_k(tree.n, tree.m, self._y.shape[1]), tree.n)
        distances, rows = tree.query(queries, k + 1, p=self.norm, workers=torch.get_num_threads())
        for tied in np.flatnonzero(distances[:, k - 1] == distances[:, k]):
            radius = distances[tied, k] * (1 + 1e-12)
            near = np.array(tree.query_ball_point(queries[tied], radius, p=self.norm))
            gaps = np.linalg.norm(tree.data[near] - queries[tied], self.norm, axis=1)
            rows[tied, :k] = near[np.lexsort((self._rng.random(len(near)), gaps))[:k]]
        return self._y[rows[:, :k]]

    def _settings(self) -> storage.State:
        return {"k": self.k, "norm": self.norm}


class BoxKernel(RawKernel):
    """Equal mass on the y whose x lie in a box of radius r, moved to fit inside the domain.

    An empty box gives the uniform distribution over the range of y. Boxes hold different numbers
    of points, so use `weighted_atoms`; `atoms` serves only queries whose boxes hold equally many.

    Args:
        r: Radius as a share of each side of the domain, at most ½; the theorem's rate if None.
        domain: Lower and upper corners; the data's bounding box if None.

    Examples:
        >>> kernel = BoxKernel(r=0.25).fit([0.0, 1.0, 5.0], [10.0, 20.0, 90.0])
        >>> kernel.mean([0.4]).item()
        15.0
    """

    def __init__(
        self,
        r: float | None = None,
        *,
        domain: tuple[Any, Any] | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(seed)
        if r is not None and not 0 < r <= 0.5:
            raise ValueError(f"Set r in (0, 0.5], as a share of the domain's side; got {r}.")
        self.r = r
        self.domain = None if domain is None else [np.asarray(c, np.float64) for c in domain]

    def weighted_atoms(self, x: Any) -> tuple[Tensor, Tensor]:
        tree, queries = self._queries(x)
        low, high = self.domain or (tree.mins, tree.maxes)
        share = self.r or min(0.5, rate_radius(tree.n, tree.m, self._y.shape[1]))
        radius = share * (high - low) * (1 + 1e-12)
        centres = np.clip(queries, low + share * (high - low), high - share * (high - low))
        boxes = []
        for centre in centres:
            near = np.array(tree.query_ball_point(centre, radius.max(), p=math.inf), dtype=int)
            inside = near[(np.abs(tree.data[near] - centre) <= radius).all(1)]
            boxes.append(self._y[inside] if len(inside) else self._uniform())
        sizes = torch.tensor([len(box) for box in boxes])[:, None]
        weights = (torch.arange(int(sizes.max())) < sizes).double() / sizes
        return torch.nn.utils.rnn.pad_sequence(boxes, batch_first=True), weights

    def atoms(self, x: Any) -> Tensor:
        atoms, weights = self.weighted_atoms(x)
        if not weights.all():
            raise ValueError("These boxes hold different numbers of points. Use weighted_atoms(x).")
        return atoms

    def _uniform(self) -> Tensor:
        points = qmc.Sobol(self._y.shape[1], scramble=False).random(UNIFORM_ATOMS)
        shares = torch.from_numpy(points + 0.5 / UNIFORM_ATOMS).to(self._y.dtype)
        return self._y.amin(0).lerp(self._y.amax(0), shares)

    def _settings(self) -> storage.State:
        return {"r": self.r, "domain": self.domain}

"""NeighbourBatches of queries with their nearest neighbours."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy.spatial import KDTree

from lcdrl.estimator.compiled import from_python
from lcdrl.estimator.rbsp import Partition

Array = np.ndarray
NeighbourBatches = Iterator[tuple[Array, Array]]

POOL_SIZE = 32_768  # queries from the data are searched once and then reused
STEPS_PER_PARTITION = 50
FAR = 1e300  # compiled loops may assume that nothing is infinite
TREE_DIMENSIONS = 10  # in more, a k-d tree visits most points, and a plain scan is far quicker


def choose_search(points: int, dim: int) -> str:
    """A k-d tree is exact and quick until the data is both large and of many dimensions."""
    return "rbsp" if points >= 50_000 and dim >= 6 else "exact"


def build_tree(x: Array) -> KDTree:
    """A k-d tree that is quick to build."""
    return KDTree(x, leafsize=32, balanced_tree=False, compact_nodes=False)


class Search:
    """Finds the ℓ₁-nearest among some points, shape (points, dim), in double precision."""

    def __init__(self, points: Array) -> None:
        self.points = np.asarray(points, np.float64)
        if points.shape[1] == 1:
            self._order = self.points[:, 0].argsort()
            self._sorted = self.points[self._order, 0]
        else:
            self._tree = build_tree(self.points)

    def nearest(self, queries: Array, k: int) -> Array:
        """Indices (queries, k), nearest first."""
        found = np.empty((len(queries), k), np.int32)
        if self.points.shape[1] == 1:
            _walk(self._sorted, self._order, np.asarray(queries[:, 0], np.float64), found)
            return found
        for start in range(0, len(queries), 2048):
            block = slice(start, start + 2048)
            indices = self._tree.query(queries[block], k, p=1, workers=torch.get_num_threads())[1]
            found[block] = np.reshape(indices, (-1, k))
        return found


@from_python
def _walk(values: Array, order: Array, queries: Array, found: Array) -> None:
    """Among sorted numbers, step outwards from each query to whichever side is nearer."""
    for row, query in enumerate(queries):
        right = np.searchsorted(values, query)
        left = right - 1
        for rank in range(found.shape[1]):
            below = query - values[left] if left >= 0 else FAR
            above = values[right] - query if right < len(values) else FAR
            down = below <= above
            found[row, rank] = order[left if down else right]
            left = left - down
            right = right + 1 - down


def untie(x: Array, rng: np.random.Generator) -> Array:
    """Jitter x below the resolution of float32, so that equal distances break at random."""
    jittered = rng.uniform(-1e-9, 1e-9, x.shape)
    jittered *= np.maximum(np.abs(x).max(0), 1e-3)
    return np.add(jittered, x, out=jittered)


def fresh_batches(
    x: Array, k: int, size: int, search: str, uniform: bool, rng: np.random.Generator
) -> NeighbourBatches:
    """Yield new queries (size, dim) and their neighbours' indices (size, k), without end."""
    if search == "rbsp":
        while True:
            partition = Partition.draw(x, k, rng)
            for _ in range(STEPS_PER_PARTITION):
                queries, cells = partition.draw_queries(size, uniform, rng)
                yield queries, partition.nearest(queries, cells, k)
    if x.shape[1] > TREE_DIMENSIONS:
        order = rng.permutation(len(x))  # breaks ties at random
        whole = Partition.draw(x[order], k, rng, depth=0)
        while True:
            queries, cells = whole.draw_queries(size, uniform, rng)
            yield queries, order[whole.nearest(queries, cells, k)]
    exact = Search(points := untie(x, rng))
    box = points.min(0), points.max(0)
    while True:
        shape = (16 * size, x.shape[1])  # a larger search pays for starting its threads
        if uniform:
            queries = rng.uniform(*box, shape)
        else:
            queries = points[rng.integers(len(x), size=shape[0])]
        indices = exact.nearest(queries, k)
        yield from zip(np.split(queries.astype(np.float32), 16), np.split(indices, 16), strict=True)


def batches(
    x: Array, k: int, size: int, search: str, uniform: bool, rng: np.random.Generator
) -> NeighbourBatches:
    """As `fresh_batches`, but queries from the data are reused once there are enough of them."""
    source = fresh_batches(x, k, size, search, uniform, rng)
    if uniform:
        yield from source
    pool = []
    for _ in range(-(-min(POOL_SIZE, 2 * len(x)) // size)):
        pool.append(next(source))
        yield pool[-1]
    queries, indices = map(np.concatenate, zip(*pool, strict=True))
    del source, pool
    while True:
        rows = rng.integers(len(queries), size=size)
        yield queries[rows], indices[rows]

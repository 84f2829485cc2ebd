"""Approximate nearest neighbours by random binary space partitioning (ANNS-RBSP)."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numba import prange

from lcdrl.estimator.compiled import serial, threaded

DEPTH = 5
SPLIT_RATIO = (0.45, 0.55)
EDGE_RATIO = 5.0  # a cell thinner than this is cut across its longest edge
MIN_CELL = 5  # in multiples of k: no cut may leave a smaller cell
Array = np.ndarray


@dataclass(frozen=True)
class Partition:
    """Points grouped into boxes.

    Attributes:
        order: Point indices, cell after cell, shape (points,).
        columns: The points in that order, shape (dim, points).
        starts: Where each cell begins in `order`, and the last one ends, shape (cells + 1,).
        low, high: Corners of the cells, shape (cells, dim).
    """

    order: Array
    columns: Array
    starts: Array
    low: Array
    high: Array

    @classmethod
    def draw(cls, x: Array, k: int, rng: np.random.Generator, depth: int = DEPTH) -> Self:
        """Bisect x, shape (points, dim), `depth` times, at random ratios along random axes."""
        columns = np.ascontiguousarray(x.T, dtype=np.float32)
        cells = [(np.arange(len(x), dtype=np.int32), columns.min(1), columns.max(1))]
        for _ in range(depth):
            cells = [half for cell in cells for half in _bisect(columns, *cell, k, rng)]
        members, low, high = zip(*cells, strict=True)
        order = np.concatenate(members)
        starts = np.cumsum([0, *map(len, members)])
        return cls(order, columns.take(order, axis=1), starts, np.stack(low), np.stack(high))

    def draw_queries(self, n: int, uniform: bool, rng: np.random.Generator) -> tuple[Array, Array]:
        """Queries (n, dim) and their cells (n,), taking the cells in turn."""
        cells = np.resize(rng.permutation(len(self.low)), n)
        if uniform:
            return rng.uniform(self.low[cells], self.high[cells]).astype(np.float32), cells
        return self.columns[:, rng.integers(self.starts[cells], self.starts[cells + 1])].T, cells

    def nearest(self, queries: Array, cells: Array, k: int) -> Array:
        """Indices (n, k) of each query's ℓ₁-nearest points within its cell, in no order."""
        by_cell = cells.argsort(kind="stable")  # a cell's points then stay in cache
        queries = np.ascontiguousarray(queries, dtype=np.float32)
        return self.order[_search(self.columns, self.starts, queries, cells, by_cell, k)]


def _bisect(
    columns: Array, members: Array, low: Array, high: Array, k: int, rng: np.random.Generator
) -> list[tuple[Array, Array, Array]]:
    edges = high - low
    if len(members) * SPLIT_RATIO[0] < MIN_CELL * k or not edges.any():
        return [(members, low, high)]
    axes = np.flatnonzero(edges)
    thin = edges.max() > EDGE_RATIO * edges[axes].min()
    axis = edges.argmax() if thin else rng.choice(axes)
    cut = round(rng.uniform(*SPLIT_RATIO) * len(members))
    values = columns[axis].take(members)
    ranks = values.argpartition(cut)
    left_high = high.copy()
    right_low = low.copy()
    left_high[axis] = right_low[axis] = values[ranks[cut]]
    members = members.take(ranks)
    return [(members[:cut], low, left_high), (members[cut:], right_low, high)]


@serial
def _smallest(distances: Array, k: int, out: Array) -> None:
    """Select the k smallest, after dropping most of the rest at a threshold from a sample."""
    sample = distances[:: max(1, k // 16)].copy()
    rank = min(len(sample) - 1, 2 * k * len(sample) // len(distances) + 4)
    lowest = np.full(rank + 1, np.float32(3e38))
    for value in sample:
        if value < lowest[rank]:
            slot = rank
            while slot > 0 and lowest[slot - 1] > value:
                lowest[slot] = lowest[slot - 1]
                slot -= 1
            lowest[slot] = value
    kept = np.empty(len(distances), np.int64)
    size = 0
    for i in range(len(distances)):
        if distances[i] <= lowest[rank]:
            kept[size] = i
            size += 1
    kept = kept[:size] if size >= k else np.arange(len(distances))
    out[:] = kept[np.argpartition(distances[kept], k - 1)[:k]]


@serial
def _distances(columns: Array, start: int, stop: int, query: Array) -> Array:
    distances = np.zeros(stop - start, np.float32)
    for d in range(len(columns)):
        values = columns[d, start:stop]
        centre = query[d]
        for i in range(len(distances)):
            distances[i] += abs(values[i] - centre)
    return distances


@threaded
def _search(
    columns: Array, starts: Array, queries: Array, cells: Array, by_cell: Array, k: int
) -> Array:
    nearest = np.empty((len(queries), k), np.int64)
    for turn in prange(len(queries)):
        row = by_cell[turn]
        start = starts[cells[row]]
        stop = starts[cells[row] + 1]
        _smallest(_distances(columns, start, stop, queries[row]), k, nearest[row])
        for i in range(k):
            nearest[row, i] += start
    return nearest

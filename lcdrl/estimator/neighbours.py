"""Batches of queries with their nearest neighbours, and the choice of how many."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy.spatial import KDTree

from lcdrl.estimator.rbsp import Partition

Array = np.ndarray
Batches = Iterator[tuple[Array, Array]]

POOL_SIZE = 32_768  # queries from the data are searched once and then reused
STEPS_PER_PARTITION = 50
TREE_DIMENSIONS = 10  # in more, a k-d tree visits most points, and a plain scan is far quicker


def choose_search(points: int, dim: int) -> str:
    """A k-d tree is exact and quick until the data is both large and of many dimensions."""
    return "rbsp" if points >= 50_000 and dim >= 6 else "exact"


def build_tree(x: Array) -> KDTree:
    """A k-d tree that is quick to build."""
    return KDTree(x, leafsize=32, balanced_tree=False, compact_nodes=False)


def nearest(tree: KDTree, queries: Array, k: int) -> Array:
    """Indices (queries, k) of the ℓ₁-nearest points, nearest first."""
    found = np.empty((len(queries), k), np.int32)
    for start in range(0, len(queries), 2048):
        block = slice(start, start + 2048)
        indices = tree.query(queries[block], k, p=1, workers=torch.get_num_threads())[1]
        found[block] = np.reshape(indices, (-1, k))
    return found


def untie(x: Array, rng: np.random.Generator) -> Array:
    """Jitter x below the resolution of float32, so that equal distances break at random."""
    jittered = rng.uniform(-1e-9, 1e-9, x.shape)
    jittered *= np.maximum(np.abs(x).max(0), 1e-3)
    return np.add(jittered, x, out=jittered)


def fresh_batches(
    x: Array, k: int, size: int, search: str, uniform: bool, rng: np.random.Generator
) -> Batches:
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
    tree = build_tree(untie(x, rng))
    while True:
        shape = (16 * size, x.shape[1])  # a larger search pays for starting its threads
        if uniform:
            queries = rng.uniform(tree.mins, tree.maxes, shape)
        else:
            queries = tree.data[rng.integers(len(x), size=shape[0])]
        indices = nearest(tree, queries, k)
        yield from zip(np.split(queries.astype(np.float32), 16), np.split(indices, 16), strict=True)


def batches(
    x: Array, k: int, size: int, search: str, uniform: bool, rng: np.random.Generator
) -> Batches:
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


def choose_k(x: Array, y: Array, largest: int, rng: np.random.Generator) -> int:
    """Choose k from the leave-one-out score of the raw estimator.

    The score is the continuous ranked probability score of the ranks of y, summed over its
    columns. A network averages over many neighbourhoods, so it does best with fewer neighbours
    than the raw estimator: the result is a quarter of the raw estimator's best, up to `largest`.
    """
    if len(x) <= 16:
        return max(1, len(x) // 2)
    share = min(1.0, 100_000 / len(x))  # a subset suffices, with k scaled by the theorem's rate
    rows = rng.choice(len(x), round(share * len(x)), replace=False)
    tree, ranks = build_tree(untie(x[rows], rng)), y[rows].argsort(0).argsort(0) / len(rows)
    top = min(4 * largest, len(rows) - 1)
    sizes = np.unique(np.geomspace(8, top, 12).round().astype(int))
    scores = np.zeros(len(sizes))
    probes = np.arange(min(len(rows), 4096 if x.shape[1] <= 4 else 1024))
    for block in np.array_split(probes, 8):
        indices = nearest(tree, tree.data[block], top + 1)[:, 1:]
        for column in ranks.T.astype(np.float32):
            scores += [_crps(column[indices[:, :k]], column[block]) for k in sizes]
    # The score is flat and noisy near its minimum, so take the largest k that is nearly the best.
    best = sizes[scores <= 1.003 * scores.min()].max() / share ** (2 / (x.shape[1] + 2))
    return int(np.clip(round(best / 4), 8, largest))


def _crps(samples: Array, outcomes: Array) -> float:
    """Σ over rows of E|X - y| - ½ E|X - X′|, for samples (rows, k) and outcomes (rows,)."""
    k = samples.shape[1]
    spread = np.sort(samples).sum(0, dtype=np.float64) @ (2 * np.arange(k) - k + 1) / k**2
    return float(np.abs(samples - outcomes[:, None]).sum(dtype=np.float64) / k - spread)

"""Losses and their gradients as fused CPU loops, one query at a time.

A query's k×n matrix stays in cache, and no batch×k×n tensor is built. Inner loops run over the
atoms, padded to a multiple of `LANES` so that they vectorise with no scalar remainder.
`transport.py` and `scores.py` state the same maths in whole-tensor form.
"""

import numpy as np
from numba import prange

from lcdrl.estimator.compiled import exp2, from_bits, from_python, serial, threaded, to_bits

LANES = 8
LOG2_FLOOR = -64.0  # no Gibbs weight is smaller, which keeps the scalings finite in float32
f32 = np.float32
i32 = np.int32
Array = np.ndarray


@serial
def _transpose_padded(atoms: Array, columns: Array) -> None:
    """Padding repeats the last atom, so it changes no minimum or maximum."""
    for d in range(columns.shape[0]):
        for j in range(columns.shape[1]):
            columns[d, j] = atoms[min(j, len(atoms) - 1), d]


@serial
def _reduced_cost(columns: Array, targets: Array, cost: Array, column_min: Array) -> np.float32:
    """Fill `cost` with ℓ₁ distances less each row's minimum; return minᵢ maxⱼ of the distances."""
    width = columns.shape[1]
    normaliser = i32(2**31 - 1)
    column_min[:] = 3e38
    for i in range(len(targets)):
        y = targets[i, 0]
        for j in range(width):
            cost[i, j] = abs(columns[0, j] - y)
        for d in range(1, len(columns)):
            y = targets[i, d]
            for j in range(width):
                cost[i, j] += abs(columns[d, j] - y)
        low, high = i32(2**31 - 1), i32(0)
        for j in range(width):
            bits = to_bits(cost[i, j])
            low, high = min(low, bits), max(high, bits)
        normaliser = min(normaliser, high)
        for j in range(width):
            reduced = cost[i, j] - from_bits(low)
            cost[i, j] = reduced
            column_min[j] = min(column_min[j], reduced)
    return from_bits(normaliser)


@serial
def _exponentiate(matrix: Array, column_min: Array, rate: np.float32) -> None:
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            matrix[i, j] = (column_min[j] - matrix[i, j]) * rate
    flat = matrix.reshape(-1)  # one long loop vectorises better than many short ones
    for j in range(len(flat)):
        flat[j] = exp2(max(flat[j], f32(LOG2_FLOOR)))


@serial
def _scale(gibbs: Array, k: int, n: int, iterations: int, u: Array, v: Array, sums: Array) -> None:
    """Sinkhorn's iterations. Both products share one pass, over four rows at a time."""
    width = gibbs.shape[1]
    v[:n] = 1
    v[n:] = 0
    for _ in range(iterations):
        sums[:] = 0
        for i in range(0, k, 4):
            a = b = c = d = f32(0)
            for j in range(width):
                a += gibbs[i, j] * v[j]
                b += gibbs[i + 1, j] * v[j]
                c += gibbs[i + 2, j] * v[j]
                d += gibbs[i + 3, j] * v[j]
            mass = f32(1 / k)
            a = mass / a
            b = mass / b if i + 1 < k else f32(0)
            c = mass / c if i + 2 < k else f32(0)
            d = mass / d if i + 3 < k else f32(0)
            u[i] = a
            u[i + 1] = b
            u[i + 2] = c
            u[i + 3] = d
            for j in range(width):
                first = a * gibbs[i, j] + b * gibbs[i + 1, j]
                sums[j] += first + c * gibbs[i + 2, j] + d * gibbs[i + 3, j]
        for j in range(n):
            v[j] = f32(1 / n) / sums[j]


@serial
def _dense_pull(
    columns: Array, targets: Array, gibbs: Array, u: Array, v: Array, pull: Array
) -> float:
    loss = 0.0
    for i in range(len(targets)):
        for d in range(len(columns)):
            y = targets[i, d]
            weight = u[i]
            total = f32(0)
            for j in range(columns.shape[1]):
                mass = gibbs[i, j] * v[j] * weight
                gap = columns[d, j] - y
                total += mass * abs(gap)
                pull[d, j] += mass * (f32(gap > 0) - f32(gap < 0))
            loss += float(total)
    return loss


@serial
def _best_matches(
    gibbs: Array, k: int, u: Array, v: Array, best_atom: Array, best_target: Array
) -> None:
    """The plan's argmax along each row and each column; the first of any near ties.

    A mass gives up its last bits to hold its index, so that one pass of integer maxima finds both.
    """
    width = gibbs.shape[1]
    mask = i32(2 ** int(np.ceil(np.log2(max(width, k)))) - 1)
    best_target[:] = 0
    for i in range(k):
        top = i32(0)
        weight = u[i]
        for j in range(width):
            top = max(top, i32((to_bits(gibbs[i, j] * v[j]) | mask) ^ i32(j)))
            marked = i32((to_bits(gibbs[i, j] * weight) | mask) ^ i32(i))
            best_target[j] = max(best_target[j], marked)
        best_atom[i] = ~top & mask
    for j in range(width):
        best_target[j] = ~best_target[j] & mask


@serial
def _pair_pull(columns: Array, targets: Array, i: int, j: int, mass: float, pull: Array) -> float:
    loss = 0.0
    for d in range(len(columns)):
        gap = columns[d, j] - targets[i, d]
        loss += mass * abs(gap)
        pull[d, j] += mass * (f32(gap > 0) - f32(gap < 0))
    return loss


@serial
def _sinkhorn_share(
    atoms: Array,
    targets: Array,
    epsilon: float,
    iterations: int,
    gamma: float,
    losses: Array,
    gradient: Array,
) -> None:
    """One thread's queries, through one set of scratch arrays."""
    (_, n, dim) = atoms.shape
    k = targets.shape[1]
    width = -(-n // LANES) * LANES
    columns = np.empty((dim, width), f32)
    pull = np.empty((dim, width), f32)
    gibbs = np.ones((k + 3, width), f32)
    u = np.empty(k + 3, f32)
    v = np.empty(width, f32)
    scratch = np.empty(width, f32)
    best_atom = np.zeros(k, i32)
    best_target = np.zeros(width, i32)
    for query in range(len(atoms)):
        y = targets[query]
        _transpose_padded(atoms[query], columns)
        normaliser = _reduced_cost(columns, y, gibbs, scratch)
        _exponentiate(gibbs[:k], scratch, f32(np.log2(np.e) / max(normaliser * epsilon, 1e-30)))
        _scale(gibbs, k, n, iterations, u, v, scratch)
        pull[:] = 0
        if gamma < 0:
            loss = _dense_pull(columns, y, gibbs, u, v, pull)
        else:
            _best_matches(gibbs, k, u, v, best_atom, best_target)
            loss = 0.0
            for i in range(k):
                loss += _pair_pull(columns, y, i, min(best_atom[i], n - 1), gamma / k, pull)
            for j in range(n):
                loss += _pair_pull(columns, y, best_target[j], j, (1 - gamma) / n, pull)
        losses[query] = loss
        for j in range(n):
            for d in range(dim):
                gradient[query, j, d] = pull[d, j]


@threaded
def sinkhorn(
    atoms: Array, targets: Array, epsilon: float, iterations: int, gamma: float, threads: int
) -> tuple[Array, Array]:
    """Each query's transport cost (batch,) and its gradient (batch, n, dim).

    A negative `gamma` keeps the plan dense.
    """
    batch = len(atoms)
    losses = np.empty(batch, f32)
    gradient = np.empty_like(atoms)
    for thread in prange(threads):
        a = thread * batch // threads
        b = (thread + 1) * batch // threads
        _sinkhorn_share(
            atoms[a:b], targets[a:b], epsilon, iterations, gamma, losses[a:b], gradient[a:b]
        )
    return losses, gradient


@from_python
def energy(atoms: Array, targets: Array, softening: float, root: bool) -> tuple[Array, Array]:
    """Each row's softened energy score (batch,) and its gradient (batch, n, dim)."""
    (batch, n, dim) = atoms.shape
    k = targets.shape[1]
    losses = np.empty(batch, f32)
    gradient = np.empty_like(atoms)
    columns = np.empty((dim, n), f32)
    pull = np.empty((dim, n), f32)
    squares = np.empty(n, f32)
    for row in range(batch):
        _transpose_padded(atoms[row], columns)
        pull[:] = 0
        loss = f32(0)
        for i in range(n + k):  # every atom repels the others, and every target attracts them
            source = atoms[row, i] if i < n else targets[row, i - n]
            charge = f32(-1 / n**2 if i < n else 1 / (n * k))
            squares[:] = softening**2
            for d in range(dim):
                y = source[d]
                for j in range(n):
                    squares[j] += (columns[d, j] - y) * (columns[d, j] - y)
            total = f32(0)
            if root:
                for j in range(n):
                    distance = np.sqrt(np.sqrt(squares[j]))
                    total += distance
                    squares[j] = f32(0.5) * charge * distance / squares[j]
            else:
                for j in range(n):
                    distance = np.sqrt(squares[j])
                    total += distance
                    squares[j] = charge / distance
            loss += charge * total * f32(0.5 if i < n else 1)
            for d in range(dim):
                y = source[d]
                for j in range(n):
                    pull[d, j] += squares[j] * (columns[d, j] - y)
        losses[row] = loss
        for j in range(n):
            for d in range(dim):
                gradient[row, j, d] = pull[d, j]
    return losses, gradient


@from_python
def ranked(
    atoms: Array, order: Array, targets: Array, target_order: Array, weights: Array
) -> tuple[Array, Array]:
    """The energy score (batch,) and its gradient (batch, n, 1), for scalars with sorting orders.

    The atom of rank j is pulled by 2 (F(atom) - (j + ½) / n) / n, where F is the targets' CDF.
    """
    (batch, n) = atoms.shape
    k = targets.shape[1]
    losses = np.empty(batch, f32)
    gradient = np.empty((batch, n, 1), f32)
    for row in range(batch):
        seen = targets[row][target_order[row]]
        masses = weights[row][target_order[row]]
        passed = 0
        level = 0.0
        loss = 0.0
        above = float((seen * masses).sum())  # the weighted targets above, less those below
        for rank, j in enumerate(order[row]):
            while passed < k and seen[passed] < atoms[row, j]:
                above -= 2 * seen[passed] * masses[passed]
                level = level + masses[passed]
                passed = passed + 1
            gradient[row, j, 0] = pull = 2 * (level - (rank + 0.5) / n) / n
            loss += pull * atoms[row, j] + above / n
        losses[row] = loss
    return losses, gradient


@from_python
def power_step(weight: Array, direction: Array, h: Array, tau: float) -> None:
    """`ConvexPotentialLayer.power_iteration`, in place and in one pass over the weights."""
    right = np.zeros_like(direction)
    squares = f32(0)
    for i in range(len(weight)):
        left = f32(0)
        for j in range(len(right)):
            left += weight[i, j] * direction[j]
        squares += left * left
        for j in range(len(right)):
            right[j] += left * weight[i, j]
    right /= f32(np.sqrt(squares) + 1e-12)
    norm = np.sqrt((right * right).sum())
    h[0] += tau * (2 / (norm * norm + 1e-3) - h[0])
    direction += f32(tau) * (right / f32(norm + 1e-12) - direction)

"""Moves of whole atoms between modes.

Gradients leave a few atoms too many in one mode, since the way to the next leads through empty
space. Replacing an atom by a copy of another crosses that space in one move.
"""

from collections.abc import Iterable

import torch
from torch import Tensor


def best_replacements(batches: Iterable[tuple[Tensor, Tensor]]) -> list[tuple[int, int]]:
    """Pairs (old, new), in order: making atom `old` a copy of `new` lowers the mean energy score.

    Each batch holds atoms (batch, n, dim) and targets (batch, k, dim). With mean distances Dᵢⱼ
    between atoms, and the potential φⱼ = E‖atomⱼ - target‖ - meanᵢ Dᵢⱼ, a replacement changes the
    score by (φ_new - φ_old + D_old,new / n) / n. The pairs are chosen greedily.
    """
    means = [(_distances(atoms, atoms), _distances(atoms, targets)) for atoms, targets in batches]
    between, to_targets = (torch.stack(parts).mean(0) for parts in zip(*means, strict=True))
    n = len(between)
    attraction = to_targets.mean(1)
    pairs = []
    for _ in range(max(1, n // 20)):  # the rest must have time to settle around the copies
        potential = attraction - between.mean(1)
        changes = potential - potential[:, None] + between / n
        old, new = divmod(int(changes.argmin()), n)
        if changes[old, new] >= 0:
            break
        pairs.append((old, new))
        attraction[old] = attraction[new]
        between[old] = between[new]
        between[:, old] = between[:, new]
    return pairs


def _distances(atoms: Tensor, others: Tensor) -> Tensor:
    """The mean over the batch, shape (n, k), without a batch×n×k tensor."""
    centres = atoms.mean(1, keepdim=True)  # cdist expands the square, which needs small numbers
    rows = zip(atoms - centres, others - centres, strict=True)
    return sum((torch.cdist(*row) for row in rows), atoms.new_zeros(())) / len(atoms)

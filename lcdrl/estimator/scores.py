"""The energy score of atoms (batch, n, dim) against targets (batch, k, dim). Lower is better."""

import torch
from torch import Tensor

from lcdrl.estimator import fused
from lcdrl.estimator.transport import KnownGradient, as_array, fusable


def energy_score(
    atoms: Tensor,
    targets: Tensor,
    weights: Tensor | None = None,
    softening: float = 0.0,
    root: bool = False,
) -> Tensor:
    """E‖X - y‖ - ½ E‖X - X′‖, for a target y and atoms X and X′. Shape (batch,).

    In one dimension it is the CRPS.

    Args:
        weights: Of the targets, shape (batch, k), which sum to 1. If None they are equal.
        softening: The distance is (‖·‖₂² + softening²)^½, which bounds the gradient.
        root: Take the distance's root. The score stays proper and weighs near misses more, so that
            narrow modes are placed more precisely.
    """

    def distances(others: Tensor) -> Tensor:
        plain = torch.cdist(atoms, others, compute_mode="donot_use_mm_for_euclid_dist")
        soft = (plain.square() + softening**2).sqrt() if softening else plain
        return soft.sqrt() if root else soft

    misses = distances(targets.to(atoms)).mean(1)
    missed = misses.mean(1) if weights is None else (misses * weights).sum(1)
    return missed - distances(atoms).mean((1, 2)) / 2


def ranked_score(atoms: Tensor, targets: Tensor, weights: Tensor | None = None) -> Tensor:
    """`energy_score` in one dimension, by sorting wherever the compiled loop applies."""
    if not fusable(atoms):
        return energy_score(atoms, targets, weights)
    if weights is None:
        weights = torch.full_like(targets[..., 0], 1 / targets.shape[1])
    own = as_array(atoms)[..., 0]
    seen = as_array(targets)[..., 0]
    result = fused.ranked(own, own.argsort(), seen, seen.argsort(), as_array(weights))
    return KnownGradient.apply(atoms, *result)


def soft_energy_score(
    atoms: Tensor, targets: Tensor, softening: float, root: bool = False
) -> Tensor:
    """`energy_score` with a softening, by the compiled loop wherever that applies."""
    if not fusable(atoms):
        return energy_score(atoms, targets, softening=softening, root=root)
    result = fused.energy(as_array(atoms), as_array(targets), softening, root)
    return KnownGradient.apply(atoms, *result)

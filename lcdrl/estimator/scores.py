"""Proper scores of atoms (batch, n, dim) against what was observed. Lower is better."""

import torch
from torch import Tensor

from lcdrl.estimator import fused
from lcdrl.estimator.transport import KnownGradient, as_array, fusable


def energy_score(atoms: Tensor, outcomes: Tensor) -> Tensor:
    """E‖X - y‖₂ - ½ E‖X - X′‖₂, for outcomes y (batch, dim) and atoms X, X′. Shape (batch,)."""
    between = torch.cdist(atoms, atoms, compute_mode="donot_use_mm_for_euclid_dist")
    return (atoms - outcomes[:, None]).norm(dim=-1).mean(1) - between.mean((1, 2)) / 2


def ranked_score_tensor(atoms: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
    """The energy score of targets (batch, k, 1), averaged with weights (batch, k) that sum to 1."""
    misses = ((atoms - targets.mT).abs().mean(1) * weights).sum(1)
    return misses - (atoms - atoms.mT).abs().mean((1, 2)) / 2


def ranked_score(atoms: Tensor, targets: Tensor, weights: Tensor | None = None) -> Tensor:
    """`ranked_score_tensor`, by sorting wherever that applies. No weights means equal ones."""
    if weights is None:
        weights = torch.full_like(targets[..., 0], 1 / targets.shape[1])
    if not fusable(atoms):
        return ranked_score_tensor(atoms, targets, weights)
    own, seen = as_array(atoms)[..., 0], as_array(targets)[..., 0]
    result = fused.ranked(own, own.argsort(), seen, seen.argsort(), as_array(weights))
    return KnownGradient.apply(atoms, *result)


def soft_energy_score_tensor(
    atoms: Tensor, targets: Tensor, softening: float, root: bool = False
) -> Tensor:
    """The mean energy score of targets (batch, k, dim), under (‖·‖₂² + softening²)^½.

    The softening bounds the gradient. With `root` the power is ¼, which keeps the score proper
    and weighs near misses more, so that narrow modes are placed more precisely. Shape (batch,).
    """

    def mean_distance(others: Tensor) -> Tensor:
        squares = (atoms[:, :, None] - others[:, None]).square().sum(-1) + softening**2
        return squares.pow(0.25 if root else 0.5).mean((1, 2))

    return mean_distance(targets) - mean_distance(atoms) / 2


def soft_energy_score(
    atoms: Tensor, targets: Tensor, softening: float, root: bool = False
) -> Tensor:
    """`soft_energy_score_tensor`, through the fused loop wherever that applies."""
    if not fusable(atoms):
        return soft_energy_score_tensor(atoms, targets, softening, root)
    result = fused.energy(as_array(atoms), as_array(targets), softening, root)
    return KnownGradient.apply(atoms, *result)

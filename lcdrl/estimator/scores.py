"""Proper scores of atoms (batch, n, dim) against one outcome each (batch, dim). Lower is better."""

import torch
from torch import Tensor

from lcdrl.estimator import fused
from lcdrl.estimator.transport import KnownGradient, as_array, fusable


def energy_score(atoms: Tensor, outcomes: Tensor) -> Tensor:
    """E‖X - y‖₂ - ½ E‖X - X′‖₂, for X and X′ drawn from the atoms. Shape (batch,)."""
    between = torch.cdist(atoms, atoms, compute_mode="donot_use_mm_for_euclid_dist")
    return (atoms - outcomes[:, None]).norm(dim=-1).mean(1) - between.mean((1, 2)) / 2


def root_energy_score_tensor(atoms: Tensor, outcomes: Tensor, softening: float) -> Tensor:
    """The energy score with (‖·‖₂² + softening²)^¼ as the distance. Shape (batch,).

    The root keeps the score proper and weighs near misses more, which places narrow modes more
    precisely. The softening bounds the gradient.
    """

    def distance(gaps: Tensor) -> Tensor:
        return (gaps.square().sum(-1) + softening**2) ** 0.25

    between = distance(atoms[:, :, None] - atoms[:, None])
    return distance(atoms - outcomes[:, None]).mean(1) - between.mean((1, 2)) / 2


def root_energy_score(atoms: Tensor, outcomes: Tensor, softening: float) -> Tensor:
    """`root_energy_score_tensor`, through the fused loop wherever that applies."""
    if not fusable(atoms):
        return root_energy_score_tensor(atoms, outcomes, softening)
    return KnownGradient.apply(atoms, *fused.energy(as_array(atoms), as_array(outcomes), softening))

"""Transport costs between equally weighted atoms and targets, under the ℓ₁ ground cost.

Atoms have shape (batch, n, dim) and targets (batch, k, dim); each cost has shape (batch,).
Gradients reach the atoms with the plan held fixed.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lcdrl.estimator import fused


@dataclass(frozen=True)
class Sinkhorn:
    """Settings for one call.

    Attributes:
        epsilon: Regularisation, relative to the normaliser minᵢ maxⱼ Cᵢⱼ.
        iterations: Rounds of row and column scaling.
        gamma: Share γ of the sparse plan, or None for the dense plan.
    """

    epsilon: float = 0.05
    iterations: int = 10
    gamma: float | None = 0.5


def scheduled(step: int, warmup: int, final: Sinkhorn) -> Sinkhorn:
    """The paper's schedule: ε = 1 for a fifth of the warm-up, then 0.1, both with a dense plan."""
    if step >= warmup:
        return final
    return Sinkhorn(max(1.0 if step < warmup / 5 else 0.1, final.epsilon), 5, None)


def _scalings(gibbs: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
    """Factors on the rows and the columns of (batch, k, n) that give it even marginals."""
    (_, k, n) = gibbs.shape
    v = torch.ones_like(gibbs[:, :1])
    for _ in range(iterations):
        u = 1 / (k * (gibbs @ v.mT))
        v = 1 / (n * (u.mT @ gibbs))
    return u, v


def sinkhorn_plan(cost: Tensor, settings: Sinkhorn) -> Tensor:
    """The plan for costs of shape (batch, k, n).

    The sparse plan gives each target's best atom mass γ/k, and each atom's best target (1 - γ)/n.
    """
    _, k, n = cost.shape
    temperature = (settings.epsilon * cost.amax(2).amin(1)).clamp(min=1e-30)[:, None, None]
    # The scalings absorb these shifts, and every row and column keeps a weight of 1.
    cost = cost - cost.amin(2, keepdim=True)
    cost = cost - cost.amin(1, keepdim=True)
    gibbs = (-np.log2(np.e) * cost / temperature).clamp(min=fused.LOG2_FLOOR).exp2()
    u, v = _scalings(gibbs, settings.iterations)
    plan = gibbs * v * u
    if settings.gamma is None:
        return plan
    rows = torch.zeros_like(plan).scatter_(2, plan.argmax(2, keepdim=True), 1 / k)
    columns = torch.zeros_like(plan).scatter_(1, plan.argmax(1, keepdim=True), 1 / n)
    return columns.lerp_(rows, settings.gamma)


def sinkhorn_cost_tensor(atoms: Tensor, targets: Tensor, settings: Sinkhorn) -> Tensor:
    """⟨plan, cost⟩ in whole-tensor PyTorch, for any device."""
    cost = torch.cdist(targets, atoms, p=1)
    return (sinkhorn_plan(cost.detach(), settings) * cost).sum((1, 2))


def sinkhorn_cost(atoms: Tensor, targets: Tensor, settings: Sinkhorn) -> Tensor:
    """⟨plan, cost⟩, through the fused loop wherever that applies."""
    if not fusable(atoms):
        return sinkhorn_cost_tensor(atoms, targets, settings)
    gamma = -1.0 if settings.gamma is None else float(settings.gamma)
    epsilon = float(settings.epsilon)
    iterations = settings.iterations
    result = fused.sinkhorn(
        as_array(atoms), as_array(targets), epsilon, iterations, gamma, torch.get_num_threads()
    )
    return KnownGradient.apply(atoms, *result)


def in_order(values: Tensor) -> Tensor:
    """Sorted along the last axis, with gradients. NumPy is many times quicker than PyTorch."""
    if not fusable(values):
        return values.sort().values
    if not values.requires_grad:
        return torch.from_numpy(np.sort(as_array(values)))
    return values.gather(-1, torch.from_numpy(as_array(values).argsort()))


def sorted_cost(atoms: Tensor, targets: Tensor) -> Tensor:
    """Exact W₁ for dim = 1: ∫ |F⁻¹(u) - G⁻¹(u)| du, summed over the steps of both."""
    i, j, mass = (t.to(atoms.device) for t in _monotone_plan(targets.shape[1], atoms.shape[1]))
    atoms = in_order(atoms[..., 0])
    targets = in_order(targets[..., 0])
    return (atoms.index_select(1, j) - targets.index_select(1, i)).abs() @ mass.to(atoms.dtype)


@lru_cache(maxsize=16)
def _monotone_plan(k: int, n: int) -> tuple[Tensor, Tensor, Tensor]:
    """Target rank, atom rank and mass of each piece of the plan between sorted points."""
    edges = torch.cat([torch.arange(k + 1) * n, torch.arange(n + 1) * k]).unique()
    return edges[:-1] // n, edges[:-1] // k, edges.diff().double() / (k * n)


def fusable(atoms: Tensor) -> bool:
    """Whether the compiled loops can take this tensor."""
    return atoms.device.type == "cpu" and atoms.dtype == torch.float32


def as_array(values: Tensor) -> np.ndarray:
    """A contiguous float32 view, or copy, for the compiled loops."""
    return values.detach().float().contiguous().numpy()


class KnownGradient(torch.autograd.Function):
    """Joins losses (batch,) and their gradient (batch, n, dim), computed outside, to the graph."""

    @staticmethod
    def forward(context: Any, _atoms: Tensor, losses: np.ndarray, gradient: np.ndarray) -> Tensor:
        context.gradient = torch.from_numpy(gradient)
        return torch.from_numpy(losses)

    @staticmethod
    def backward(context: Any, *upstream: Tensor) -> tuple[Tensor, None, None]:
        return upstream[0][:, None, None] * context.gradient, None, None

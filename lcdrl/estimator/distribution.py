"""What every estimator offers once it can give atoms."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from lcdrl.checks import as_matrix, as_tensor, count
from lcdrl.seeding import resolve_seed


class AtomicKernel(ABC):
    """A distribution of y given x, as finitely many atoms.

    Inputs x have shape (batch, x_dim). Results are tensors in the units of y.
    """

    def __init__(self, seed: int | None) -> None:
        self.seed = resolve_seed(seed)
        self._generator = torch.Generator().manual_seed(self.seed)

    @abstractmethod
    def atoms(self, x: Any) -> Tensor:
        """The outcomes at each x, shape (batch, n_atoms, y_dim)."""

    def weighted_atoms(self, x: Any) -> tuple[Tensor, Tensor]:
        """The atoms, and their probabilities (batch, n_atoms) in double precision."""
        atoms = self.atoms(x)
        return atoms, torch.full_like(atoms[..., 0], 1 / atoms.shape[1], dtype=torch.float64)

    def mean(self, x: Any) -> Tensor:
        """E[y | x], shape (batch, y_dim)."""
        atoms, weights = self.weighted_atoms(x)
        return (atoms * weights[..., None]).sum(1).to(atoms.dtype)

    def sample(
        self, x: Any, n: int | None = None, *, generator: torch.Generator | None = None
    ) -> Tensor:
        """Draws of y, shape (batch, y_dim), or (batch, n, y_dim) if `n` is given."""
        atoms, weights = self.weighted_atoms(x)
        draws = 1 if n is None else count("n", n)
        index = weights.cpu().multinomial(draws, True, generator=generator or self._generator)
        samples = atoms.take_along_dim(index.to(atoms.device)[..., None], dim=1)
        return samples[:, 0] if n is None else samples

    def quantile(self, x: Any, q: Any) -> Tensor:
        """Each coordinate's lowest value whose CDF reaches q.

        The shape is (batch, y_dim) for one level, and (batch, levels, y_dim) for several.
        """
        levels = as_tensor("q", q).double()
        if levels.ndim > 1 or not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"q must be a level in [0, 1], or a list of them, got {q}.")
        atoms, weights = self.weighted_atoms(x)
        values, order = atoms.mT.sort()
        mass = weights[:, None].take_along_dim(order, dim=2).cumsum(2)
        wanted = (
            (levels.to(mass.device) - 1e-7)
            .clamp(min=1e-12)
            .expand(*mass.shape[:2], -1 if levels.ndim else 1)
        )
        quantiles = values.gather(2, torch.searchsorted(mass.contiguous(), wanted.contiguous())).mT
        return quantiles if levels.ndim else quantiles[:, 0]

    def cdf(self, x: Any, y: Any) -> Tensor:
        """P(Y ≤ y in every coordinate | x), shape (batch,). One x, or one y, serves all rows."""
        atoms, weights = self.weighted_atoms(x)
        y = as_matrix("y", as_tensor("y", y).nan_to_num(float("nan")), atoms.shape[2]).to(atoms)
        if 1 not in (len(y), len(atoms)) and len(y) != len(atoms):
            raise ValueError(f"Give one y, or one for each of the {len(atoms)} x; got {len(y)}.")
        return ((atoms <= y[:, None]).all(2) * weights).sum(1).to(atoms.dtype)


def paired(x: Any, y: Any) -> tuple[Tensor, Tensor]:
    """Check training data, and return it with shapes (points, x_dim) and (points, y_dim)."""
    x = as_matrix("x", x).detach().cpu()
    y = as_matrix("y", y).detach().cpu()
    if len(x) != len(y):
        raise ValueError(f"x has {len(x)} rows and y has {len(y)}. Give one y for each x.")
    if len(x) == 0:
        raise ValueError("The data is empty. Give at least one row of x and y.")
    return x, y


def not_fitted(model: object) -> RuntimeError:
    """The error for a model that is used before `fit`."""
    return RuntimeError(f"This {type(model).__name__} is not fitted. Call fit(...) first.")

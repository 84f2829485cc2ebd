"""Networks from inputs (batch, x_dim) to atoms (batch, n_atoms, y_dim), and their parts."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lcdrl.estimator import fused
from lcdrl.estimator.transport import fusable
from lcdrl.estimator.warp import Warp

# In place, ELU's gradient comes from its result and needs no second exponential.
ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {"elu": F.elu_, "relu": F.relu}


class ConvexPotentialLayer(nn.Module):
    """z - h Wᵀσ(Wz + b), which is 1-Lipschitz while h ≤ 2 / ‖W‖₂² (Meunier et al., 2022)."""

    h: Tensor
    direction: Tensor

    def __init__(self, width: int, activation: str) -> None:
        super().__init__()
        self.linear = nn.Linear(width, width, dtype=torch.float32)
        self.activation = ACTIVATIONS[activation]
        self.register_buffer("h", torch.tensor(1 / width**2, dtype=torch.float32))
        self.register_buffer(
            "direction", F.normalize(torch.randn(width, dtype=torch.float32), dim=0)
        )

    def forward(self, z: Tensor) -> Tensor:
        force = self.activation(self.linear(z))
        return torch.addmm(z, force * -self.h, self.linear.weight)

    @torch.no_grad()
    def power_iteration(self, tau: float) -> None:
        """Move h towards 2 / ‖W‖₂², and the singular vector towards its next iterate, by τ."""
        if fusable(weight := self.linear.weight):
            fused.power_step(
                weight.detach().numpy(), self.direction.numpy(), self.h.numpy()[None], tau
            )
            return
        left = self.linear.weight @ self.direction
        right = (left / (left.norm() + 1e-12)) @ self.linear.weight
        norm = right.norm()
        self.h.lerp_(2 / (norm.square() + 1e-3), tau)
        self.direction.lerp_(right / (norm + 1e-12), tau)

    def lipschitz_bound(self) -> float:
        """The Jacobian is I - h WᵀDW with 0 ≤ D ≤ I, so its spectrum is in [1 - h‖W‖₂², 1]."""
        return max(1.0, float(self.h) * _spectral_norm(self.linear.weight) ** 2 - 1)


class AtomNetwork(nn.Module):
    """A body that computes features, and a linear head with one row for each atom's coordinate."""

    def __init__(self, x_dim: int, y_dim: int, n_atoms: int, width: int, activation: str) -> None:
        super().__init__()
        self.shape = (n_atoms, y_dim)
        self.activation = ACTIVATIONS[activation]
        self.warp: Warp | None = None
        self.entry = nn.Linear(x_dim, width, dtype=torch.float32)
        self.head = nn.Linear(width, n_atoms * y_dim, dtype=torch.float32)

    def features(self, x: Tensor) -> Tensor:
        """The last hidden layer, shape (batch, width)."""
        raise NotImplementedError

    def head_gain(self) -> Tensor:
        """The factor on each row of the head, shape (n_atoms * y_dim,)."""
        return torch.ones_like(self.head.bias)

    def body_bound(self, x_gain: Tensor) -> float:
        """Bound ‖Δfeatures‖₂ / ‖Δx‖₁, where the network's input is x * x_gain."""
        raise NotImplementedError

    def after_step(self) -> None:
        """Update whatever follows the weights but is not trained by gradients."""

    def forward(self, x: Tensor, index: Tensor | None = None) -> Tensor:
        """All atoms, or with `index` (batch,) only that atom of each row: (batch, 1, y_dim)."""
        z = self.features(x if self.warp is None else self.warp(x))
        gain = self.head_gain().view(self.shape)
        if index is None:
            return self.head(z).unflatten(1, self.shape) * gain
        weight = self.head.weight.unflatten(0, self.shape).index_select(0, index)
        atom = torch.baddbmm(self.head.bias.view(self.shape)[index, None], z[:, None], weight.mT)
        return atom * gain[index, None]

    @torch.no_grad()
    def start_at(self, atoms: Tensor) -> None:
        """Begin near the same `atoms`, shape (n_atoms, y_dim), at every input."""
        self.head.weight.mul_(0.1)
        self.head.bias.copy_(atoms.flatten() / self.head_gain())

    @torch.no_grad()
    def replace_atom(self, old: int, new: int) -> None:
        """Make atom `old` a copy of atom `new`."""
        for parameter in self.head.parameters():
            rows = parameter.view(*self.shape, -1)
            rows[old] = rows[new]

    @torch.no_grad()
    def slope_bound(self, x_gain: Tensor, y_scale: Tensor) -> float:
        """Bound meanⱼ ‖Δatomⱼ‖₁ / ‖Δx‖₁, for inputs x * x_gain and outputs atoms * y_scale."""
        n_atoms = self.shape[0]
        rows = self.head.weight.double() * (self.head_gain() * y_scale.repeat(n_atoms))[:, None]
        head = min(float(rows.norm(dim=1).sum()), len(rows) ** 0.5 * _spectral_norm(rows))
        if self.warp is not None:
            x_gain = x_gain * self.warp.slopes.amax(1)
        return self.body_bound(x_gain) * head / n_atoms


class LipNet(AtomNetwork):
    """Convex potential layers between a scaled entry and a scaled head.

    As in the paper's experiments, each row's scale is (1 - τ) + τ · its ℓ₁ normaliser. The
    network therefore has no fixed Lipschitz constant: `slope_bound` computes one.
    """

    entry_scale: Tensor
    head_scale: Tensor

    def __init__(
        self,
        x_dim: int,
        y_dim: int,
        n_atoms: int,
        width: int,
        depth: int,
        activation: str = "elu",
        lipschitz: float = 1.0,
        tau: float = 1e-3,
    ) -> None:
        super().__init__(x_dim, y_dim, n_atoms, width, activation)
        self.factor = lipschitz / y_dim
        self.tau = tau
        self.layers = [ConvexPotentialLayer(width, activation) for _ in range(depth)]
        self.hidden = nn.Sequential(*self.layers)
        self.register_buffer("entry_scale", torch.ones(width, dtype=torch.float32))
        self.register_buffer("head_scale", torch.ones(n_atoms * y_dim, dtype=torch.float32))

    def features(self, x: Tensor) -> Tensor:
        return self.hidden(self.activation(self.entry(x)) * self.entry_scale)

    def head_gain(self) -> Tensor:
        return self.factor * self.head_scale

    def body_bound(self, x_gain: Tensor) -> float:
        bound = float((self.entry.weight * self.entry_scale[:, None] * x_gain).norm(dim=0).max())
        for layer in self.layers:
            bound *= layer.lipschitz_bound()
        return bound

    @torch.no_grad()
    def after_step(self) -> None:
        for layer in self.layers:
            layer.power_iteration(self.tau)
        for scale, linear, divisor in (
            (self.entry_scale, self.entry, len(self.entry_scale)),
            (self.head_scale, self.head, 1),
        ):
            row_norms = linear.weight.abs().sum(1).clamp_(min=1)
            torch.add(self.tau / divisor / row_norms, 1 - self.tau, out=scale)


class StdNet(AtomNetwork):
    """The paper's comparison: residual layers, each with batch normalisation after its weights."""

    def __init__(
        self, x_dim: int, y_dim: int, n_atoms: int, width: int, depth: int, activation: str = "relu"
    ) -> None:
        super().__init__(x_dim, y_dim, n_atoms, width, activation)
        self.entry_norm = nn.BatchNorm1d(width)
        self.layers = [
            (nn.Linear(width, width, dtype=torch.float32), nn.BatchNorm1d(width))
            for _ in range(depth)
        ]
        self.hidden = nn.ModuleList(nn.Sequential(*layer) for layer in self.layers)

    def features(self, x: Tensor) -> Tensor:
        z = self.activation(self.entry_norm(self.entry(x)))
        for layer in self.hidden:
            z = z + self.activation(layer(z))
        return z

    def body_bound(self, x_gain: Tensor) -> float:
        bound = float((_folded(self.entry, self.entry_norm) * x_gain).norm(dim=0).max())
        for linear, norm in self.layers:
            bound *= 1 + _spectral_norm(_folded(linear, norm))
        return bound


def _folded(linear: nn.Linear, norm: nn.BatchNorm1d) -> Tensor:
    """The weights of `norm(linear(·))` at evaluation time."""
    assert norm.running_var is not None
    return linear.weight * (norm.weight / (norm.running_var + norm.eps).sqrt())[:, None]


def _spectral_norm(matrix: Tensor) -> float:
    return float(torch.linalg.matrix_norm(matrix.detach().double(), ord=2))

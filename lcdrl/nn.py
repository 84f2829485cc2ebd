"""What every network in lcdrl is built and trained with."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.optim.adamw import adamw
from torch.optim.swa_utils import get_ema_multi_avg_fn

TINY = torch.finfo(torch.float32).tiny


def evenly(rows: Tensor, most: int) -> Tensor:
    """A view of at most `most` rows, at an even stride."""
    return rows[:: max(1, -(-len(rows) // most))]


def mlp(n_in: int, n_out: int, width: int, depth: int, norm: bool = False) -> nn.Sequential:
    """A plain network with `depth` SiLU layers, each after a layer normalisation if `norm`."""
    layers: list[nn.Module] = []
    for before, after in pairwise([n_in] + [width] * depth):
        layers += [
            nn.Linear(before, after, dtype=torch.float32),
            *([nn.LayerNorm(after, dtype=torch.float32)] if norm else []),
            nn.SiLU(),
        ]
    return nn.Sequential(*layers, nn.Linear(width, n_out, dtype=torch.float32))


class ParallelNetworks(nn.Module):
    """Plain SiLU networks with layers of the same `sizes`, in one batched product a layer."""

    def __init__(self, members: int, sizes: list[int]) -> None:
        super().__init__()
        shapes = list(pairwise(sizes))
        self.weights = nn.ParameterList(
            torch.randn(members, a, b, dtype=torch.float32) / (2 * a**0.5) for a, b in shapes
        )
        self.biases = nn.ParameterList(
            torch.zeros(members, 1, b, dtype=torch.float32) for _, b in shapes
        )
        self._layers = list(zip(self.weights, self.biases, strict=True))  # quicker to go through

    def __len__(self) -> int:
        return len(self._layers[0][0])

    @property
    def learns(self) -> bool:
        """Whether its parameters take gradients."""
        return self._layers[0][0].requires_grad

    def forward(self, x: Tensor) -> Tensor:
        """From (batch, n_in), or a batch for each member, to (members, batch, n_out)."""
        x = x.expand(len(self), -1, -1) if x.ndim == 2 else x
        for layer, (weight, bias) in enumerate(self._layers):
            x = torch.baddbmm(bias, F.silu(x) if layer else x, weight)
        return x


@torch.no_grad()
def soft_update(slow: Iterable[Tensor], fast: Iterable[Tensor], rate: float) -> None:
    """slow ← (1 - rate) · slow + rate · fast, tensor by tensor and in place."""
    get_ema_multi_avg_fn(1 - rate)(list(slow), list(fast), 0)


class Standardiser(nn.Module):
    """Maps columns to (value - centre) / scale. A constant column maps to 0 and back to itself."""

    centre: Tensor
    scale: Tensor
    gain: Tensor  # 1 / scale, and 0 for constant columns

    def __init__(self, columns: int) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(columns, dtype=torch.float64))
        self.register_buffer("scale", torch.ones(columns, dtype=torch.float64))
        self.register_buffer("gain", self.scale.clone(), persistent=False)
        self.register_load_state_dict_post_hook(Standardiser._set_gain)

    def _set_gain(self, *_: object) -> None:
        self.gain.copy_(torch.where(self.scale > 0, 1 / self.scale, 0))

    def fit(self, values: Tensor, robust: bool = False) -> "Standardiser":
        """Use the mean and standard deviation, or, for heavy tails, the median and quartiles."""
        for index, column in enumerate(values.detach().T):
            column = column.double()
            if column.min() == column.max():
                centre = column[0]
                scale = column.new_zeros(())
            elif robust:
                some = column[:: len(column) // 100_000 + 1]
                low, centre, high = some.quantile(some.new_tensor([0.25, 0.5, 0.75]))
                deviation = (column - centre).abs().mean()
                scale = (high - low) / 1.349 if high - low > 0.01 * deviation else deviation
            else:
                centre = column.mean()
                scale = column.std()
            self.centre[index] = centre
            self.scale[index] = scale
        self._set_gain()
        return self

    def refit(self, values: Tensor, *readers: nn.Module) -> None:
        """Fit again, as `adopt` would the result."""
        self.adopt(Standardiser(len(self.centre)).fit(values), *readers)

    @torch.no_grad()
    def adopt(self, units: "Standardiser", *readers: nn.Module) -> None:
        """Take other units, and change the linear layers that read the result to match.

        Each reader keeps its outputs. The result is the first columns of its input.
        """
        centre = units.centre.to(self.centre)
        scale = units.scale.to(self.scale)
        gain = self.gain
        for layer in readers:
            assert isinstance(layer, nn.Linear)
            weight = layer.weight[:, : len(gain)]
            layer.bias.add_(weight @ ((centre - self.centre) * gain).float())
            weight.mul_((scale * gain).float())
        self.centre.copy_(centre)
        self.scale.copy_(scale)
        self._set_gain()

    def forward(self, values: Tensor) -> Tensor:
        # Centring comes before rounding, so a large offset costs double-precision data nothing.
        return ((values - self.centre.to(values.dtype)) * self.gain.to(values.dtype)).float()

    def inverse(self, values: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
        """Back to the original units."""
        return torch.addcmul(self.centre.to(dtype), values.to(dtype), self.scale.to(dtype))


@dataclass
class Group:
    """Parameters of a `Descent`, with a factor on its rate."""

    parameters: list[nn.Parameter]
    rate: float = 1.0
    weight_decay: float = 0.0


class Descent:
    """AdamW. Given `steps`, its rate warms up briefly and then follows a cosine to 0.

    It uses PyTorch's functional form, because on small networks the bookkeeping of an `Optimizer`
    takes longer than the update.

    Attributes:
        groups: At first one, of the given parameters. Others may have settings of their own.
    """

    def __init__(
        self,
        parameters: Iterable[nn.Parameter],
        rate: float,
        steps: int | None = None,
        *,
        weight_decay: float = 0.0,
        max_norm: float | None = None,
        betas: tuple[float, float] = (0.9, 0.99),
    ) -> None:
        self.parameters = list(parameters)
        self.steps = steps
        self.taken = 0
        self.max_norm = max_norm
        self.betas = betas
        self.groups = [Group(self.parameters, weight_decay=weight_decay)]
        self.restart(rate)

    def restart(self, rate: float) -> None:
        """Forget the gradients so far, for a loss of another size, and take a new peak rate."""
        self.rate = rate
        self._moments: dict[Tensor, tuple[Tensor, Tensor, Tensor]] = {}

    @property
    def pace(self) -> float:
        """The share of the peak rate that the next step takes."""
        if self.steps is None:
            return 1.0
        progress = (self.taken + 0.5) / self.steps
        return min(1, progress / 0.03) * (1 + math.cos(math.pi * progress)) / 2

    def step(self, loss: Tensor) -> None:
        """Take one step down `loss`. A parameter that it does not depend on stays as it is."""
        every = [parameter for group in self.groups for parameter in group.parameters]
        found = iter(
            torch.autograd.grad(loss, every, allow_unused=True) if loss.requires_grad else ()
        )
        for group in self.groups:
            used = [
                (gradient.contiguous(), parameter, *self._moments_of(parameter))
                for parameter, gradient in zip(group.parameters, found, strict=False)
                if gradient is not None
            ]
            if used:
                self._update(group, *map(list, zip(*used, strict=True)))
        self.taken += 1

    def _moments_of(self, p: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if (moments := self._moments.get(p)) is None:
            moments = self._moments[p] = torch.zeros_like(p), torch.zeros_like(p), p.new_zeros(())
        return moments

    @torch.no_grad()
    def _update(
        self,
        group: Group,
        gradients: list[Tensor],
        parameters: list[Tensor],
        means: list[Tensor],
        squares: list[Tensor],
        counts: list[Tensor],
    ) -> None:
        beta1, beta2 = self.betas
        # The fused update divides the gradients by this.
        excess = None if self.max_norm is None else _norm(gradients) / self.max_norm
        adamw(
            parameters,
            gradients,
            means,
            squares,
            [],
            counts,
            lr=self.rate * self.pace * group.rate,
            beta1=beta1,
            beta2=beta2,
            weight_decay=group.weight_decay,
            eps=1e-8,
            amsgrad=False,
            maximize=False,
            fused=True,
            grad_scale=None if excess is None else excess.clamp(min=1),
        )


def _norm(tensors: list[Tensor]) -> Tensor:
    return torch.cat([tensor.view(-1) for tensor in tensors]).norm()

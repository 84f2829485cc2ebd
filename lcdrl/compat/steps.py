"""From standardised inputs to the atoms of a step's targets, in formats 1 to 5.

Format 3 had one network for the steps of an environment, one for a table, and one for states with
a history. Formats 1 and 2 migrate to the first. Formats 4 and 5 had `WhitenedStep` for all.
"""

import torch
from torch import Tensor, nn

from lcdrl.compat.parts import OlderLayout, add_buffers, atom_network
from lcdrl.nn import ParallelNetworks, mlp

MEMBERS = 5
LANDMARKS = 128
NORMAL_SIZE = 0.8  # E|Z| of a standard normal


def relative_scale(raw: Tensor) -> Tensor:
    """A bounded factor on the typical residual."""
    return (3 * (raw / 3).tanh()).exp()


def _at(atoms: Tensor, ranks: Tensor | None) -> Tensor:
    return atoms if ranks is None else atoms.take_along_dim(ranks[:, None, None], 1)


class Whitening(nn.Module):
    """(x - centre) · axes."""

    centre: Tensor
    axes: Tensor

    def __init__(self, columns: int) -> None:
        super().__init__()
        add_buffers(self, centre=(columns,), axes=(columns, columns))

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.centre) @ self.axes


class TaskStep(nn.Module):
    """trend(x) + unit · (location(x̄) + scale(x̄) · widths · atoms(x̄)), where x̄ is x clamped."""

    linear: Tensor
    low: Tensor
    high: Tensor
    unit: Tensor
    spread: Tensor
    widths: Tensor
    order: Tensor

    def __init__(self, n_inputs: int, n_targets: int, layout: OlderLayout) -> None:
        super().__init__()
        add_buffers(self, linear=(n_inputs + 1, n_targets), low=(n_inputs,), high=(n_inputs,))
        add_buffers(self, unit=(n_targets,), spread=(n_targets,), widths=(n_targets,))
        self.register_buffer("noisy", torch.zeros(n_targets, dtype=torch.bool))
        self.register_buffer("order", torch.arange(layout.n_atoms))
        self.location: nn.Module = mlp(n_inputs, n_targets, layout.width, layout.depth)
        self.log_scale = mlp(n_inputs, n_targets, layout.scale_width, depth=1)
        self.atoms = atom_network(n_inputs, n_targets, layout)

    def _centre(self, x: Tensor, inside: Tensor) -> Tensor:
        trend = torch.addmm(self.linear[-1], x, self.linear[:-1])
        return torch.addcmul(trend, self.unit, self.location(inside)).unsqueeze(1)

    def _scale(self, inside: Tensor) -> Tensor:
        return self.spread * relative_scale(self.log_scale(inside)) * self.widths

    def centre(self, x: Tensor) -> Tensor:
        return self._centre(x, x.clamp(self.low, self.high))

    def forward(self, x: Tensor, ranks: Tensor | None = None) -> Tensor:
        inside = x.clamp(self.low, self.high)
        atoms = _at(self.atoms(inside)[:, self.order], ranks)
        scale = self._scale(inside) * self.unit
        return torch.addcmul(self._centre(x, inside), scale.unsqueeze(1), atoms)


class Fallback(nn.Module):
    """A line, beside which the networks' share is (radius / distance to a landmark)⁴."""

    landmarks: Tensor
    radius: Tensor
    line: Tensor
    error: Tensor

    def __init__(self, n_inputs: int, n_targets: int) -> None:
        super().__init__()
        self.whitening = Whitening(n_inputs)
        add_buffers(self, landmarks=(LANDMARKS, n_inputs), radius=())
        add_buffers(self, line=(n_inputs + 1, n_targets), error=(n_targets,))

    def forward(self, x: Tensor, atoms: Tensor) -> Tensor:
        white = self.whitening(x)
        nearest = self.landmarks[torch.cdist(white.detach(), self.landmarks).argmin(1)]
        share = (self.radius / (white - nearest).norm(dim=1).clamp(min=self.radius)) ** 4
        spread = atoms - atoms.mean(1, keepdim=True)
        shape = (
            spread
            * (spread.square().mean(1, keepdim=True) + torch.finfo(torch.float32).eps ** 2).rsqrt()
        )
        line = torch.addmm(self.line[-1], x, self.line[:-1]).unsqueeze(1)
        return torch.lerp(line + self.error * shape, atoms, share[:, None, None])


class LogStep(TaskStep):
    """Away from the data, a `Fallback` takes over."""

    def __init__(self, n_inputs: int, n_targets: int, layout: OlderLayout) -> None:
        super().__init__(n_inputs, n_targets, layout)
        self.fallback = Fallback(n_inputs, n_targets)

    def centre(self, x: Tensor) -> Tensor:
        return self.fallback(x, super().centre(x))

    def forward(self, x: Tensor, ranks: Tensor | None = None) -> Tensor:
        return _at(self.fallback(x, super().forward(x)), ranks)


class Ensemble(nn.Module):
    """The mean of some networks, which fades beyond a radius in the whitened inputs."""

    radius: Tensor
    share: Tensor

    def __init__(self, n_inputs: int, n_targets: int, width: int, depth: int) -> None:
        super().__init__()
        self.members = ParallelNetworks(MEMBERS, [n_inputs, *[width] * depth, n_targets])
        self.whitening = Whitening(n_inputs)
        add_buffers(self, radius=(), share=())

    def nearness(self, x: Tensor) -> Tensor:
        """1 within the radius, shape (batch, 1)."""
        return self.radius / self.whitening(x).norm(dim=-1, keepdim=True).clamp(min=self.radius)

    def forward(self, x: Tensor) -> Tensor:
        nearness = self.nearness(x)
        return self.members(self.whitening(x) * nearness).mean(0) * (self.share * nearness)


class PlantStep(TaskStep):
    """The location is an `Ensemble`, and the atoms are centred and multiplied by `band`."""

    band: Tensor
    location: Ensemble

    def __init__(self, n_inputs: int, n_targets: int, layout: OlderLayout) -> None:
        super().__init__(n_inputs, n_targets, layout)
        self.location = Ensemble(n_inputs, n_targets, layout.width // 2 or 1, layout.depth)
        add_buffers(self, band=())

    def centre(self, x: Tensor) -> Tensor:
        return self._centre(x, x)

    def forward(self, x: Tensor, ranks: Tensor | None = None) -> Tensor:
        inside = x.clamp(self.low, self.high)
        nearness = self.location.nearness(x)
        atoms = self.atoms(inside)[:, self.order]
        atoms = _at(atoms - atoms.mean(1, keepdim=True), ranks)
        scale = nearness * self._scale(inside) + (1 - nearness) * NORMAL_SIZE
        return torch.addcmul(self.centre(x), (scale * self.unit * self.band).unsqueeze(1), atoms)


class WhitenedStep(nn.Module):
    """trend(x) + unit · (location(z) + scale(z) · atoms(z)), where z is x clamped and whitened."""

    linear: Tensor
    low: Tensor
    high: Tensor
    whitening: Tensor
    unit: Tensor
    spread: Tensor

    def __init__(self, n_inputs: int, n_targets: int, layout: OlderLayout) -> None:
        super().__init__()
        add_buffers(self, linear=(n_inputs + 1, n_targets), low=(n_inputs,), high=(n_inputs,))
        add_buffers(self, whitening=(n_inputs, n_inputs), unit=(n_targets,), spread=(n_targets,))
        add_buffers(self, torch.bool, noisy=(n_targets,))
        self.location = mlp(n_inputs, n_targets, layout.width, layout.depth)
        self.log_scale = mlp(n_inputs, n_targets, layout.scale_width, depth=1)
        self.atoms = atom_network(n_inputs, n_targets, layout)

    def _read(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The trend, and z."""
        trend = torch.addmm(self.linear[-1], x, self.linear[:-1])
        return trend, x.clamp(self.low, self.high) @ self.whitening

    def centre(self, x: Tensor) -> Tensor:
        trend, z = self._read(x)
        return torch.addcmul(trend, self.unit, self.location(z)).unsqueeze(1)

    def forward(self, x: Tensor, ranks: Tensor | None = None) -> Tensor:
        trend, z = self._read(x)
        scale = self.spread * relative_scale(self.log_scale(z))
        detrended = torch.addcmul(self.location(z)[:, None], scale[:, None], self.atoms(z, ranks))
        return torch.addcmul(trend.unsqueeze(1), self.unit, detrended)

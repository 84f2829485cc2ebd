"""What a fit of the neural estimator leaves."""

import torch
from torch import Tensor, nn

from lcdrl.estimator.config import KernelConfig
from lcdrl.estimator.guide import Guide
from lcdrl.estimator.networks import AtomNetwork, LipNet, StdNet
from lcdrl.estimator.warp import Warp
from lcdrl.nn import Standardiser


class Fitted(nn.Module):
    """A network, with any guide around it, between the user's units."""

    extent: Tensor

    def __init__(
        self,
        config: KernelConfig,
        x_units: Standardiser,
        y_units: Standardiser,
        guide: Guide | None,
    ) -> None:
        super().__init__()
        assert config.n_atoms is not None
        assert config.width is not None
        assert config.activation is not None
        self.x_units = x_units
        self.y_units = y_units
        self.guide = guide
        self.register_buffer("extent", torch.zeros_like(x_units.scale))
        n_inputs = len(x_units.scale) if guide is None else guide.n_inputs
        sizes = (n_inputs, len(y_units.scale), config.n_atoms, config.width, config.depth)
        self.network: AtomNetwork = (
            LipNet(*sizes, config.activation, config.lipschitz, config.tau)
            if config.network == "lipnet"
            else StdNet(*sizes, config.activation)
        )
        if config.segments:
            self.network.warp = Warp(n_inputs, config.segments)

    def forward(self, x: Tensor) -> Tensor:
        # float32 would round away the spread of a column that sits far from 0.
        offset = (self.y_units.centre.abs() * self.y_units.gain).max() > 1e4
        dtype = torch.float64 if offset else torch.float32
        if self.guide is None:
            return self.y_units.inverse(self.network(self.x_units(x)), dtype)
        inputs, location = self.guide(self.x_units(x))
        atoms = location[:, None] + self.guide.remainders(self.network(inputs))
        return self.y_units.inverse(atoms, dtype)

    def misses(self, inputs: Tensor, targets: Tensor) -> Tensor:
        """Atoms less outcomes in standardised y, from the network's own inputs and targets."""
        back = nn.Identity() if self.guide is None else self.guide.remainders
        device = self.extent.device
        return (back(self.network(inputs.to(device))) - back(targets[:, None].to(device))).cpu()

    def slope_bound(self) -> float:
        """By the chain rule, from the bounds of the network and of any guide."""
        gain = self.x_units.gain
        scale = self.y_units.scale
        if self.guide is None:
            return self.network.slope_bound(gain, scale)
        inputs, location = self.guide.slope_bounds()
        own = self.network.slope_bound(
            torch.ones_like(inputs[0]), self.guide.remainders.slope_bounds() * scale
        )
        return float((gain * (own * inputs.sum(1) + location @ scale)).max())

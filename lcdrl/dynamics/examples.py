"""Rows of a dataset as a network's inputs and targets."""

from functools import cached_property

import torch
from torch import Tensor

from lcdrl.data.columns import short_way
from lcdrl.dynamics.dataset import Dataset, Index
from lcdrl.dynamics.network import Dynamics
from lcdrl.dynamics.trend import LEAST_UNIT


class Examples:
    """Some rows, under the network as it stands. Each field is computed when it is first read.

    Every field has one row for each of them. The terms are those of `network.py`.
    """

    def __init__(self, network: Dynamics, data: Dataset, rows: Index = slice(None)) -> None:
        self._network, self._data, self._rows = network, data, rows

    def __getitem__(self, name: str) -> Tensor:
        """A column of the dataset, on the network's device."""
        return self._data[name][self._rows].to(self._network.device)

    @cached_property
    def inputs(self) -> Tensor:
        """The features of the observation and the action."""
        return self._network.features(self["observations"], self["actions"])

    @cached_property
    def before(self) -> Tensor:
        """The features of the observation."""
        return self._network.states.features(self["observations"])

    @cached_property
    def after(self) -> Tensor:
        """The features of the next observation."""
        return self._network.states.features(self["successors"])

    @cached_property
    def x(self) -> Tensor:
        """The standardised inputs, followed by the one-hot of any anchor."""
        x, jumps = self._network.inputs(self.inputs), self._network.jumps
        return x if jumps is None else jumps.mark(x, self["regimes"])

    @cached_property
    def z(self) -> Tensor:
        """x, clamped and whitened."""
        return self._network.step.read(self.x)

    @cached_property
    def outcomes(self) -> Tensor:
        """What `Termination` reads."""
        assert self._network.termination is not None
        return self._network.termination.read(self.inputs, self.after)

    @cached_property
    def rewards(self) -> Tensor:
        """The reward, less what any potential pays."""
        if (potential := self._network.potential) is None:
            return self["rewards"]
        return self["rewards"] - potential(self.before, self.after) * ~self["ended"]

    @cached_property
    def targets(self) -> Tensor:
        """Each feature's change, and then the reward less what any potential or ending pays."""
        network, rewards = self._network, self.rewards
        if network.termination is not None:
            rewards = rewards - network.termination.paid(self.outcomes) * self["ended"]
        changes = short_way(self.after - self.before * network.incremental, network.layout.angles)
        return torch.cat([changes, rewards[:, None]], 1)

    @cached_property
    def free(self) -> Tensor:
        """False where an anchor fixes the target."""
        free = self.x.new_ones(len(self.x), len(self._network.step.unit), dtype=torch.bool)
        if self._network.jumps is not None:
            free[:, :-1] = ~self._network.jumps.fixed(self["regimes"])
        return free

    @cached_property
    def learned(self) -> Tensor:
        """0 where an anchor or the trend fixes the target, and else 1."""
        return (self.free & (self._network.step.unit > 0)).float()

    @cached_property
    def off_trend(self) -> Tensor:
        """What the trend leaves of the standardised targets."""
        return (self._network.targets(self.targets) - self._network.step.trend(self.x)) * self.free

    @cached_property
    def detrended(self) -> Tensor:
        """The same in the trend's units, which the location learns."""
        return self.off_trend / self._network.step.unit.clamp(min=LEAST_UNIT) * self.learned

    @cached_property
    def residuals(self) -> Tensor:
        """What the location leaves over, whose size the scale learns."""
        return (self.detrended - self._network.step.location(self.z)) * self.learned

    @cached_property
    def noise(self) -> Tensor:
        """The residuals over their scale, whose distribution the atoms learn."""
        return self.residuals / self._network.step.scale(self.z)

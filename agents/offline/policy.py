"""A controller as one module, which training, the verdict and the exported file all run."""

from typing import Any

import torch
from torch import Tensor, nn

from lcdrl.agents.offline.goal import Gaps
from lcdrl.agents.offline.log import Filter
from lcdrl.envs.policy import Policy
from lcdrl.nn import mlp

WIDTH = 64
DEPTH = 2
TIMES = (2, 4, 8, 16, 32, 64)  # of the moving averages that it remembers
FADE = 0.85  # of the offset that makes a start bumpless, in each step
# In an output's deviations: the largest error that is integrated as it is, the largest sum, and how
# far within its limits a set point must lie.
MOST_ERROR = 0.05
MOST_TRIM = 0.5
CLEARANCE = 0.1


class ControlPolicy(Policy):
    """A line and a network of the readings and their past, within hard bounds and rates.

    An integrator removes any steady offset. It sums each set point's error into a *trim*, by which
    the rest of the policy then sees that output shifted. The memory holds a flag that it has begun,
    the last actions, the offset of the start, the trims and the past.

    Args:
        drivers: The columns whose past it keeps, among the readings and then the actions.

    Attributes:
        centre, scale: Of the readings and the actions.
        low, high: The range of the features that the network reads. The line is free.
        bounds, rates: Of the actions, shapes (2, actions) and (actions,).
        usual: The line from the readings to the logged actions, for a start that lacks those.
        gain: Of the integrator, in each step.
    """

    centre: Tensor
    scale: Tensor
    low: Tensor
    high: Tensor
    bounds: Tensor
    rates: Tensor
    usual: Tensor
    gain: Tensor

    def __init__(
        self, readings: int, actions: int, drivers: list[int], errors: Gaps, excess: Gaps
    ) -> None:
        super().__init__()
        self.sizes = [readings, actions]
        self.drivers = drivers
        self.errors = errors
        self.excess = excess
        self.filter = Filter(1, TIMES)
        self._widths = [1, actions, actions, len(errors), len(drivers) * self.filter.size]
        self.memory_size = sum(self._widths)
        features = readings + len(errors) + len(excess) + self._widths[-1]
        self.network = mlp(features, actions, WIDTH, DEPTH)
        self.line = nn.Linear(features, actions, dtype=torch.float32)
        shapes: dict[str, Any] = {
            "centre": readings + actions,
            "scale": readings + actions,
            "low": features,
            "high": features,
            "bounds": (2, actions),
            "rates": actions,
            "usual": (readings + 1, actions),
            "gain": (),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float32))

    def restrict(self, bounds: Tensor, rates: Tensor) -> None:
        """Set the hard limits, as exactly as the module's own type can hold them."""
        self.bounds.copy_(bounds)
        self.rates.copy_(rates)

    def forward(
        self, observations: Tensor, memory: Tensor, episode_start: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The actions (batch, actions), and the memory to pass in at the next step.

        Args:
            observations: The readings, and then where the actuators stand, which only a start
                reads. NaN is an unknown value. If a reading is unknown, the last actions are held.
            memory: Shape (batch, memory_size). It is ignored where an episode begins.
            episode_start: Flags, shape (batch,).
        """
        known = observations.isfinite()
        readings, _ = observations.where(known, self.centre).split(self.sizes, 1)
        whole = known[:, : self.sizes[0]].all(1, keepdim=True)
        begins = episode_start.bool()[:, None] | (memory[:, :1] == 0)
        memory = self.begin(torch.cat([readings, observations[:, self.sizes[0] :]], 1)).where(
            begins, memory
        )
        actions, after = self.act(readings, memory)
        held = torch.cat([(~begins).to(memory), memory[:, 1:]], 1)
        return actions.where(whole, memory.split(self._widths, 1)[1]), after.where(whole, held)

    def begin(self, states: Tensor) -> Tensor:
        """From the readings and the actuators, the memory under which those stay as they are."""
        readings, actuators = states.split(self.sizes, 1)
        usual = self._standard(readings) @ self.usual[:-1] + self.usual[-1]
        actuators = actuators.where(actuators.isfinite(), self._in_units(usual)).clamp(*self.bounds)
        row = self._standard(torch.cat([readings, actuators], 1))[:, self.drivers]
        past = row[..., None].expand(-1, -1, self.filter.size)
        offset = actuators - self.wanted(self.features(readings, past))
        trims = readings.new_zeros(readings.shape[0], len(self.errors))
        return torch.cat(
            [torch.ones_like(offset[:, :1]), actuators, offset, trims, past.flatten(1)], 1
        )

    def act(self, states: Tensor, carry: Tensor, mask: Tensor | None = None) -> tuple[Tensor, Any]:
        """As `forward`, for a run that is under way and has all its readings."""
        readings = states.to(carry)
        begun, last, offset, trims, past = carry.split(self._widths, 1)
        past = past.unflatten(1, (len(self.drivers), -1))
        seen = readings
        if len(self.errors):
            seen = readings + self._shift(trims)
            trims = self._integrated(readings, trims)
        actions = self.wanted(self.features(seen, past)) + offset
        actions = actions.clamp(last - self.rates, last + self.rates).clamp(*self.bounds)
        past = self.filter(past, self._standard(torch.cat([seen, actions], 1))[:, self.drivers])
        return actions, torch.cat([begun, actions, FADE * offset, trims, past.flatten(1)], 1)

    def features(self, readings: Tensor, past: Tensor) -> Tensor:
        """From the readings (batch, readings), and the past before them (batch, drivers, size)."""
        gaps = [gaps(readings) for gaps in (self.errors, self.excess) if len(gaps)]
        return torch.cat([self._standard(readings), *gaps, past.flatten(1)], 1)

    def wanted(self, features: Tensor) -> Tensor:
        """The actions before any bound, in the user's units."""
        return self._in_units(
            self.line(features) + self.network(features.clamp(self.low, self.high))
        )

    def _integrated(self, readings: Tensor, trims: Tensor) -> Tensor:
        """The next trims. They fade while reaching the set points would pass a limit."""
        errors = self.errors(readings.detach())
        change = errors.clamp(-MOST_ERROR, MOST_ERROR)
        if len(self.excess):
            passed = self.excess(readings.detach() - self._shift(errors)) > -CLEARANCE
            change = (-trims).where(passed.any(1, keepdim=True), change)
        return (trims + self.gain * change).clamp(-MOST_TRIM, MOST_TRIM)

    def _shift(self, sizes: Tensor) -> Tensor:
        """The change of the readings that adds these (batch, set points) to the errors."""
        places = torch.arange(self.sizes[0]) == self.errors.columns[:, None]
        return sizes @ (places * self.scale[: self.sizes[0]])

    def _standard(self, row: Tensor) -> Tensor:
        return (row - self.centre[: row.shape[1]]) / self.scale[: row.shape[1]]

    def _in_units(self, actions: Tensor) -> Tensor:
        return torch.addcmul(self.centre[self.sizes[0] :], actions, self.scale[self.sizes[0] :])

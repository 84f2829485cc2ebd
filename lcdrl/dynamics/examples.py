"""Rows of a dataset as a network's inputs and targets. The terms are those of `law.py`."""

from functools import cached_property
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lcdrl.dynamics.dataset import Dataset
from lcdrl.dynamics.jumps import regimes_of
from lcdrl.dynamics.law import Law
from lcdrl.dynamics.network import Dynamics
from lcdrl.dynamics.trend import LEAST_UNIT


class Targets(NamedTuple):
    """What one `Law` learns from. Each field has a first axis of rows.

    Attributes:
        z, conditions, regimes: What its networks and its jumps read, and the jumps' target.
        y: The detrended targets.
        low, high: Their bounds, in the same units.
        free: 0 where an anchor or the trend fixes a target, and else 1.
        folds: The member that leaves the row out.
    """

    z: Tensor
    conditions: Tensor
    regimes: Tensor
    y: Tensor
    low: Tensor
    high: Tensor
    free: Tensor
    folds: Tensor


class Events(NamedTuple):
    """What the heads learn from. Each field has a first axis of rows.

    Attributes:
        outcomes: What they read.
        ended: 1 for a step that the ending's head must call an end, and else 0.
        certain: 1 where a deadline ends the episode, which teaches that head nothing.
        costs: With NaN where one is unknown.
    """

    outcomes: Tensor
    ended: Tensor
    certain: Tensor
    costs: Tensor


class Fit(NamedTuple):
    """How one `Law` does on some rows, in detrended units.

    Attributes:
        location: Each row's judge's, with what the heads add to the reward. (rows, targets).
        others: How far each member is from that, shape (members, rows, targets).
        misses: What the judge alone leaves over, within any bounds. (rows, targets).
        going_reward: The reward's location without any bonus, shape (rows,).
        relative_scale: Shape (rows, targets).
    """

    location: Tensor
    others: Tensor
    misses: Tensor
    going_reward: Tensor
    relative_scale: Tensor


class Examples:
    """Some rows, under the network as it stands. Each field is computed when it is first read."""

    def __init__(self, network: Dynamics, data: Dataset, rows: Tensor | None = None) -> None:
        self.network = network
        self._data = data
        self.rows = torch.arange(len(data)) if rows is None else rows
        self._targets: dict[Law, Targets] = {}
        self._fits: dict[Law, Fit] = {}

    def __getitem__(self, name: str) -> Tensor:
        """A column of the dataset, on the network's device."""
        return self._data[name][self.rows].to(self.network.device)

    @cached_property
    def inputs(self) -> Tensor:
        """The features of the observation and the action."""
        return self.network.features(self["observations"], self["actions"])

    @cached_property
    def before(self) -> Tensor:
        """The features of the observation."""
        return self.network.states.features(self["observations"])

    @cached_property
    def after(self) -> Tensor:
        """The features of the next observation."""
        return self.network.states.features(self["successors"])

    @cached_property
    def targets(self) -> Tensor:
        """Each feature's change, and then the reward without what it pays for effort."""
        network = self.network
        rewards = self["rewards"] - network.squared_actions(self.inputs) @ network.effort
        return torch.cat([network.changes(self.before, self.after), rewards[:, None]], 1)

    @cached_property
    def outcomes(self) -> Tensor:
        """What the heads read, before it is standardised."""
        return self.network.outcome(self.inputs, self.before, self.after)

    @cached_property
    def paid_extra(self) -> Tensor:
        """Which rows' rewards hold a bonus for ending."""
        return self["ended"] & self.network.layout.ends

    @cached_property
    def limits(self) -> Tensor:
        """The least and the most that each standardised target can be, (2, rows, targets)."""
        network = self.network
        bounds = F.pad(network.bounds[:, None] - self.before * network.incremental, (0, 1))
        bounds[0, :, -1] = -torch.inf
        bounds[1, :, -1] = torch.inf
        return (
            network.targets(bounds)
            .where(network.targets.scale > 0, bounds.float().sign() * 1e9)
            .nan_to_num(0, 1e9, -1e9)
        )

    def regimes(self, law: Law) -> Tensor:
        """Of its jumps."""
        if law.jumps is None:
            return torch.zeros_like(self["ended"], dtype=torch.long)
        return regimes_of(self.after[:, law.block.owns], law.jumps.anchors)

    def x(self, law: Law) -> Tensor:
        """Its inputs."""
        conditions = self.network.inputs(self.inputs)[:, law.block.reads]
        causes = self.network.causes(law, self.before, self.after)
        return law.inputs(conditions, causes, self.regimes(law))

    def free(self, law: Law) -> Tensor:
        """False where an anchor fixes one of its targets."""
        free = self["ended"].new_ones(len(self.rows), len(law.unit))
        if law.jumps is not None:
            free[:, : len(law.block.owns)] = ~law.jumps.fixed(self.regimes(law))
        return free

    def learned(self, law: Law) -> Tensor:
        """The same, and False where a bonus for ending is in the reward."""
        free = self.free(law)
        if law is self.network.laws[-1]:
            free[:, -1] &= ~self.paid_extra
        return free

    def off_trend(self, law: Law) -> Tensor:
        """What the trend, within any bounds, leaves of its standardised targets."""
        own = self.network.targets_of(law)
        trend = law.trend(self.x(law)).clamp(*self.limits[..., own])
        return (self.network.targets(self.targets)[:, own] - trend) * self.free(law)

    def of(self, law: Law) -> Targets:
        """What it learns from."""
        if law not in self._targets:
            network = self.network
            x = self.x(law)
            own = network.targets_of(law)
            trend = law.trend(x)
            unit = law.unit.clamp(min=LEAST_UNIT)
            free = (self.free(law) & (law.unit > 0)).float()
            y = (network.targets(self.targets)[:, own] - trend) / unit * free
            low, high = ((self.limits[..., own] - trend) / unit).unbind()
            judges = network.layout.judges(self.rows).to(x.device)
            read = law.read(x), law.inside(x), self.regimes(law)
            self._targets[law] = Targets(*read, y, low, high, free, judges)
        return self._targets[law]

    def fit(self, law: Law) -> Fit:
        """How it does."""
        if law not in self._fits:
            network = self.network
            targets = self.of(law)
            each = law.members(targets.z)
            own = judged(each, targets.folds)
            misses = (targets.y - own.clamp(targets.low, targets.high)) * targets.free
            location = own * law.located
            going = own[:, -1]
            if law is network.laws[-1]:
                if network.reads_outcome:
                    going = location[:, -1] = network.reward(self.events.outcomes)[:, 0]
                if network.ending is not None:
                    bonus = network.ending.paid(self.events.outcomes) * self.events.ended
                    location[:, -1] += bonus / law.unit[-1].clamp(min=LEAST_UNIT)
            others = (each - own) * law.located
            self._fits[law] = Fit(location, others, misses, going, law.relative_scale(targets.z))
        return self._fits[law]

    @cached_property
    def events(self) -> Events:
        """What the heads learn from."""
        clock = self.network.layout.clock
        ended = self.paid_extra.float()
        late = 0 * ended if clock is None else (clock.steps_left(self.after) <= 0).float()
        costs = self._data.costs[self.rows].to(ended)
        return Events(self.network.read(self.outcomes), ended, late, costs)


def judged(each: Tensor, judges: Tensor) -> Tensor:
    """From every member's values (members, rows, ·), those of each row's judge."""
    return each[judges, torch.arange(len(judges), device=judges.device)]

"""The steps that a kernel learns from, and batches of them in its network's units."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from lcdrl.data.columns import short_way
from lcdrl.data.transitions import Transitions
from lcdrl.dynamics.network import Dynamics

KEPT_ROWS = 50_000  # in a file, and as states to begin rollouts at
SURVEY_ROWS = 20_000  # enough for any statistic of the data, so that none grows in cost with it
STRETCH = 20
LEAST_UNIT = 1e-4  # a trend that leaves less than this over is exact, up to rounding
RECENT_ROWS, RECENT_SHARE = 300, 1 / 8

Index = Tensor | slice


def evenly(rows: Tensor, most: int) -> Tensor:
    """A view of at most `most` rows, at an even stride."""
    return rows[:: max(1, -(-len(rows) // most))]


def held_out_rows(rows: int, share: float, stretch: int = STRETCH) -> np.ndarray:
    """A mask of whole stretches, since adjacent rows of a log leak into each other.

    From ten stretches on, a row keeps its side as the data grows, so a warm refit is judged fairly.
    """
    index = np.arange(rows) // (stretch if rows >= 10 * stretch else max(1, rows // 20))
    return np.floor((index + 1) * share + 0.5) > np.floor(index * share + 0.5)


def draw_with_recent(rows: int, size: int, generator: torch.Generator) -> Tensor:
    """`size` indices below `rows`. Some are of the last ones, which show what is done now."""
    firsts = torch.zeros(size, dtype=torch.long)
    firsts[:: round(1 / RECENT_SHARE)] = max(0, rows - RECENT_ROWS)
    return firsts + torch.randint(2**62, (size,), generator=generator) % (rows - firsts)


@dataclass(frozen=True)
class Batch:
    """Steps as `StepNetwork` sees them.

    Attributes:
        x: Standardised inputs, followed by the one-hot of any anchor. Shape (batch, inputs).
        detrended: What the trend leaves of the targets, in its units. Shape (batch, targets).
        learned: 0 where an anchor or the trend fixes the target, and else 1. Shape likewise.
    """

    x: Tensor
    detrended: Tensor
    learned: Tensor

    def __getitem__(self, rows: Index) -> "Batch":
        return Batch(self.x[rows], self.detrended[rows], self.learned[rows])


class Dataset:
    """Flat steps on the CPU, to which more are added at a constant amortised cost.

    Besides the steps' own fields, each row has its regime, and the bonus for termination or for
    progress that its reward includes. The stages of a fit fill those in.
    """

    def __init__(self, columns: dict[str, Tensor]) -> None:
        self._columns, self._length = columns, len(columns["observations"])

    @classmethod
    def of(cls, data: Transitions) -> Self:
        """Copy the transitions. Missing rewards are 0."""
        observations, actions, successors = data.flat()
        rewards = torch.tensor(np.zeros(len(data)) if data.rewards is None else data.rewards)
        columns = {
            "observations": observations.clone(),
            "actions": actions.clone(),
            "successors": successors.clone(),
            "rewards": rewards,
            "ended": torch.tensor(data.terminated),
            "regimes": torch.zeros(len(data), dtype=torch.long),
            "bonuses": torch.zeros_like(rewards),
        }
        return cls(columns)

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, name: str) -> Tensor:
        """A view of one column, shape (steps, ...)."""
        return self._columns[name][: self._length]

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def __add__(self, new: "Dataset") -> "Dataset":
        """A copy, with the new rows at its end."""
        return Dataset({name: torch.cat([self[name], new[name]]) for name in self._columns})

    def extend(self, new: "Dataset") -> None:
        """Add rows at the end, in place."""
        length = self._length + len(new)
        for name, column in self._columns.items():
            if length > len(column):
                room = column.new_empty(length, *column.shape[1:])
                column = self._columns[name] = torch.cat([self[name], room])
            column[self._length : length] = new[name]
        self._length = length

    def to_state(self) -> dict[str, Tensor]:
        """The columns of at most `KEPT_ROWS` rows, which the constructor takes."""
        return {name: evenly(self[name], KEPT_ROWS) for name in self._columns}

    def parts(self) -> list[slice]:
        """Slices that cover the rows, for work whose intermediate results would fill the memory."""
        return [slice(first, first + SURVEY_ROWS) for first in range(0, len(self), SURVEY_ROWS)]

    def inputs(self, network: Dynamics, rows: Index = slice(None)) -> Tensor:
        """Features of the observations and actions, shape (rows, inputs)."""
        features = network.features(self["observations"][rows], self["actions"][rows])
        return features.to(network.device)

    def successors(self, network: Dynamics, rows: Index = slice(None)) -> Tensor:
        """Features of the next observations, shape (rows, states)."""
        return network.states.features(self["successors"][rows]).to(network.device)

    def targets(self, network: Dynamics, rows: Index = slice(None)) -> Tensor:
        """Each feature's change, and the reward less any bonus. Shape (rows, targets)."""
        after = self.successors(network, rows)
        before = network.states.features(self["observations"][rows]).to(after)
        rewards = (self["rewards"][rows] - self["bonuses"][rows]).to(after.device)
        changes = short_way(after - before * network.incremental, network.layout.angles)
        return torch.cat([changes, rewards[:, None]], 1)

    def marked_inputs(self, network: Dynamics, rows: Index) -> tuple[Tensor, Tensor]:
        """`Batch.x`, and a mask (rows, targets) that is 0 where an anchor fixes the target."""
        x = network.inputs(self.inputs(network, rows))
        free = x.new_ones(len(x), len(network.step.unit))
        if network.jumps is None:
            return x, free
        regimes = self["regimes"][rows].to(x.device)
        free[:, :-1] = ~network.jumps.fixed(regimes)
        return network.jumps.mark(x, regimes), free

    def batch(self, network: Dynamics, rows: Index = slice(None)) -> Batch:
        """These rows in the network's present units."""
        step, (x, free) = network.step, self.marked_inputs(network, rows)
        learned = free * (step.unit > 0)
        left = network.targets(self.targets(network, rows)) - step.trend(x)
        return Batch(x, left / step.unit.clamp(min=LEAST_UNIT) * learned, learned)

    def examples(self, network: Dynamics) -> Batch:
        """All rows as one batch, made part by part."""
        shapes = vars(self.batch(network, slice(1))).values()
        whole = [field.new_empty(len(self), field.shape[1]) for field in shapes]
        for part in self.parts():
            for field, values in zip(whole, vars(self.batch(network, part)).values(), strict=True):
                field[part] = values
        return Batch(*whole)

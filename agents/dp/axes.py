"""Where a grid's points go.

A column that only takes evenly spaced values, such as whole numbers, is a set of *levels*. It gets
a point at each, and is not interpolated. The other columns share what points can be afforded.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from lcdrl.agents.dp.grid import Grid
from lcdrl.data.spaces import Codec
from lcdrl.dynamics.clock import Clock, find_clock
from lcdrl.dynamics.columns import MOST_LEVELS, OFF_LEVEL, level_gap
from lcdrl.dynamics.view import ModelView
from lcdrl.envs.policy import Reactive
from lcdrl.envs.sampler import Sampler

MARGIN = 0.25  # of the data's range, on each side
SURVEYED_EPISODES = 64
BINS = 32


@dataclass(frozen=True)
class Extent:
    """What a grid must cover.

    Attributes:
        low, high: Of each flat column, shape (dim,). They may be infinite.
        levels: By column, for those of continuous type that have levels.
        clock: The flat column that ends episodes, if it has levels and no horizon ends them sooner.
    """

    low: Tensor
    high: Tensor
    levels: dict[int, Tensor]
    clock: Clock | None

    @classmethod
    @torch.no_grad()
    def of(cls, view: ModelView, horizon: int | None) -> Self:
        """The data and a margin, or the space. A model with no data shows its levels in play."""
        codec = view.observations
        clock = view.clock
        low = codec.low
        high = codec.high
        columns = (~codec.discrete).nonzero()[:, 0].tolist()
        if view.has_data:
            seen = view.visited().double()
            margin = MARGIN * (seen.amax(0) - seen.amin(0))
            low, high = low.maximum(seen.amin(0) - margin), high.minimum(seen.amax(0) + margin)
        elif columns and view.has_starts:
            seen, clock = _random_play(view)
        else:
            return cls(low, high, {}, None)

        levels = {}
        clock = clock and clock._replace(column=columns[clock.column])
        for column in columns:
            if (gap := level_gap(seen[:, column])) is None:
                continue
            ticks = clock is not None and clock.column == column
            first, last = float(seen[:, column].min()), float(seen[:, column].max())
            if not ticks:
                first -= gap * np.floor((first - float(low[column])) / gap + OFF_LEVEL)
                last += gap * np.floor((float(high[column]) - last) / gap + OFF_LEVEL)
            # A few random episodes may keep to a lattice that the model itself does not.
            meant = view.has_data or ticks or (gap == 1 and first % 1 == 0)
            if meant and (last - first) / gap < MOST_LEVELS:
                count = round((last - first) / gap) + 1
                levels[column] = torch.linspace(first, last, count, dtype=torch.float64)
        in_time = clock and 0 < len(levels.get(clock.column, ())) <= (horizon or MOST_LEVELS)
        return cls(low, high, levels, clock if in_time else None)

    def free_columns(self, codec: Codec) -> list[int]:
        """Those that are interpolated."""
        return [c for c in range(codec.dim) if not (codec.discrete[c] or c in self.levels)]

    def combinations(self, codec: Codec) -> int:
        """Of all categories and levels."""
        return math.prod([*codec.sizes, *map(len, self.levels.values())])

    def grid(self, codec: Codec, points: int, crowds: list[Tensor]) -> Grid:
        """With `points` along the free columns, denser around each set of states (n, dim)."""
        low, high = self.low.clone(), self.high.clone()
        low[list(self.levels)] = high[list(self.levels)] = 0
        even = Grid.over(codec, low, high, points)
        axes = list(even.axes)
        exact = list(even.exact)
        for column in self.free_columns(codec):
            if crowds and len(axes[column]) > 2 and not codec.whole[column]:
                axes[column] = _crowded(axes[column], [crowd[:, column] for crowd in crowds])
        for column, levels in self.levels.items():
            axes[column] = levels
            exact[column] = True
        return Grid(axes, exact)


def _random_play(view: ModelView) -> tuple[Tensor, Clock | None]:
    """The states (n, dim) of random episodes, and any clock among their features."""
    sampler = Sampler(view, seed=0)
    rng = np.random.default_rng(0)
    steps = sampler.rollout(
        Reactive(lambda states: view.actions.draw(len(states), rng)),
        sampler.reset(SURVEYED_EPISODES),
        min(view.time_limit, MOST_LEVELS),
    )
    alive = steps.alive > 0
    before, after = (t[alive].double() for t in (steps.observations, steps.next_observations))
    features = view.observations.features
    return before, find_clock(features(before), features(after), steps.terminated[alive] > 0)


def _crowded(even: Tensor, samples: list[Tensor]) -> Tensor:
    """As many points between the same ends. Each sample gets a share, and one stays even.

    Interpolation errs by the square of the spacing, so points follow only the root of a density.
    """
    edges = np.linspace(float(even[0]), float(even[-1]), BINS + 1)
    density = np.full(BINS, 1 / BINS)
    for sample in samples:
        roots = np.sqrt(np.histogram(sample.numpy().clip(edges[0], edges[-1]), edges)[0])
        density += roots / max(1.0, roots.sum())
    below = np.append(0, density.cumsum())
    return torch.from_numpy(np.interp(np.linspace(0, below[-1], len(even)), below, edges))

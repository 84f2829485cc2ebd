"""Which parts a network needs, and how large they are, by the spaces and the data."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from lcdrl.data.columns import Angle, find_angles, find_copies
from lcdrl.data.lags import Lag, lags_among
from lcdrl.data.spaces import Codec
from lcdrl.dynamics.clock import Clock, find_clock
from lcdrl.dynamics.config import DynamicsConfig
from lcdrl.dynamics.dataset import Dataset
from lcdrl.dynamics.jumps import find_anchors
from lcdrl.dynamics.potential import pays_for_progress

AtomKind = Literal["lipnet", "stdnet", "table"]
LEAST_WIDTH = 64
WIDER_ABOVE = (16, 100)  # inputs and targets together: each doubles the width
LARGE_DATA = 50_000  # rows that are worth the first doubling, whatever the spaces


@dataclass(frozen=True)
class Layout:
    """What decides the parts and shapes of a `Dynamics`, apart from its spaces."""

    n_atoms: int
    width: int
    depth: int
    scale_width: int
    n_anchors: int
    ends: bool
    atoms: AtomKind = "table"
    clock: Clock | None = None
    progress: bool = False
    angles: tuple[Angle, ...] = ()
    lags: tuple[Lag, ...] = ()
    n_costs: int = 0

    def __post_init__(self) -> None:  # a file has lists
        object.__setattr__(self, "clock", self.clock and Clock(*self.clock))
        object.__setattr__(self, "angles", tuple(Angle(*angle) for angle in self.angles))
        object.__setattr__(self, "lags", tuple(map(tuple, self.lags)))


def choose_width(columns: int, rows: int) -> int:
    """Of the location network, for this many inputs and targets together, and this much data."""
    doublings = sum(columns > limit for limit in WIDER_ABOVE)
    return LEAST_WIDTH * 2 ** max(doublings, rows >= LARGE_DATA)


def find_layout(
    data: Dataset, states: Codec, actions: Codec, config: DynamicsConfig
) -> tuple[Layout, Tensor]:
    """The layout that the data calls for, and its `Jumps.anchors`."""
    before, after = (states.features(data[name]) for name in ("observations", "successors"))
    copies = find_copies(torch.cat([before, data["actions"]], 1), after)
    anchors = find_anchors(data["observations"], data["successors"], states, copies)
    own = states.n_features - len(copies)
    width = config.width or choose_width(2 * own + actions.n_features + 1, len(data))
    layout = Layout(
        n_atoms=config.n_atoms,
        width=width,
        depth=config.depth,
        scale_width=max(LEAST_WIDTH, width) // 2,
        n_anchors=len(anchors),
        ends=bool(data["ended"].any() and not data["ended"].all()),
        clock=find_clock(before, after, data["ended"]),
        progress=pays_for_progress(data, states, actions),
        angles=find_angles(before, after, copies),
        lags=lags_among(copies, states.n_continuous),
        n_costs=data.costs.shape[1],
    )
    return layout, anchors

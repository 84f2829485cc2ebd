"""Which parts a network needs, and how large they are, by the spaces and the data."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from lcdrl.config import DynamicsConfig
from lcdrl.data.columns import Angle
from lcdrl.data.lags import Lag
from lcdrl.data.spaces import Codec
from lcdrl.dynamics.clock import Clock, find_clock
from lcdrl.dynamics.columns import Column
from lcdrl.dynamics.dataset import GOLDEN_BITS, Dataset
from lcdrl.dynamics.exogenous import moves_with
from lcdrl.dynamics.jumps import find_anchors
from lcdrl.storage import State

LEAST_WIDTH = 64
WIDER_ABOVE = 16  # inputs and targets together
LAGGED_STRETCH = 20
LARGE_DATA = 50_000  # rows that are worth the first doubling, whatever the spaces


class Block(NamedTuple):
    """Features that are drawn together. The first three fields are positions among features.

    Attributes:
        reads: Those of the state and the action on which they depend.
        causes: Those of earlier blocks, on whose change in this very step they depend.
        owns: Their own. The last block also has the reward.
        n_anchors: The states to which they can jump.
    """

    reads: tuple[int, ...]
    causes: tuple[int, ...]
    owns: tuple[int, ...]
    n_anchors: int


@dataclass(frozen=True)
class Layout:
    """What decides the parts and shapes of a `Dynamics`, apart from its spaces.

    Attributes:
        columns: The kind of each flat column of the state.
        places: The flat column behind each feature of the state.
        blocks: The context, the other exogenous features and the rest, as far as there are any.
        ends: Whether some steps end an episode, and others do not.
    """

    n_atoms: int
    members: int
    width: int
    depth: int
    noise: str
    columns: tuple[Column, ...]
    places: tuple[int, ...]
    blocks: tuple[Block, ...]
    ends: bool
    n_costs: int
    clock: Clock | None

    @classmethod
    def from_state(cls, state: State) -> "Layout":
        """From the lists and dicts that a file has."""
        blocks = (Block(tuple(a), tuple(b), tuple(c), n) for a, b, c, n in state["blocks"])
        parts: State = {
            "columns": tuple(Column(**column) for column in state["columns"]),
            "places": tuple(state["places"]),
            "blocks": tuple(blocks),
            "clock": state["clock"] and Clock(*state["clock"]),
        }
        return cls(**state | parts)

    @cached_property
    def features(self) -> tuple[Column, ...]:
        """The kind of each feature of the state."""
        return tuple(self.columns[place] for place in self.places)

    @cached_property
    def lags(self) -> tuple[Lag, ...]:
        """The copies of continuous features."""
        sources = ((index, column.source) for index, column in enumerate(self.features))
        return tuple(
            (index, self.places.index(source))
            for index, source in sources
            if source in self.places and self.columns[source].form != "category"
        )

    @cached_property
    def angles(self) -> tuple[Angle, ...]:
        """Each with its copies."""
        return tuple(
            Angle(_with_copies([index], self.lags), column.low, column.high - column.low)
            for index, column in enumerate(self.features)
            if column.form == "angle"
        )

    def judges(self, rows: Tensor) -> Tensor:
        """The member that leaves out each of these rows.

        They follow no period that a log could have. Rows with a history share their inputs with
        the next ones, and so are left out in stretches.
        """
        stretches = rows // LAGGED_STRETCH if self.lags else rows
        return (stretches * GOLDEN_BITS % 2**32 * self.members) >> 32

    def with_role(self, *roles: str) -> list[int]:
        """The features that have one of these, and then their copies."""
        own = [index for index, column in enumerate(self.features) if column.role in roles]
        return _with_copies(own, self.lags)


def _with_copies(features: list[int], lags: tuple[Lag, ...]) -> list[int]:
    chain = list(features)
    for known in chain:  # it grows as it is read
        chain += [copy for copy, source in lags if source == known and copy not in chain]
    return chain


def choose_width(columns: int, rows: int) -> int:
    """Of the members, for this many inputs and targets together, and this much data."""
    return LEAST_WIDTH * (2 if columns > WIDER_ABOVE or rows >= LARGE_DATA else 1)


def find_layout(
    data: Dataset,
    codecs: tuple[Codec, Codec],
    columns: tuple[Column, ...],
    config: DynamicsConfig,
    jumps: bool,
) -> tuple[Layout, list[Tensor]]:
    """The layout that the data calls for, and the `Jumps.anchors` of each block."""
    states, actions = codecs
    before, after = (states.features(data[name]) for name in ("observations", "successors"))
    categories = states.discrete.nonzero()[:, 0].repeat_interleave(
        torch.tensor(states.sizes).long()
    )
    own = states.n_features - sum(column.form == "copy" for column in columns)
    layout = Layout(
        n_atoms=config.n_atoms,
        members=config.members,
        width=config.width or choose_width(2 * own + actions.n_features + 1, len(data)),
        depth=config.depth,
        noise=config.noise,
        columns=columns,
        places=(*(~states.discrete).nonzero()[:, 0].tolist(), *categories.tolist()),
        blocks=(),
        ends=bool(data["ended"].any() and not data["ended"].all()),
        n_costs=data.costs.shape[1],
        clock=find_clock(before, after, data["ended"]),
    )
    blocks = []
    anchors = []
    for reads, causes, owns in _groups(layout, actions.n_features):
        if causes:  # they cost a pass of the networks for each outcome
            inputs = torch.cat([before, actions.features(data["actions"]).to(before)], 1)[:, reads]
            targets = torch.cat([(after - before)[:, owns], data["rewards"][:, None]], 1)
            causes = causes * moves_with(inputs, (after - before)[:, causes], targets)
        forms = [layout.features[feature].form for feature in owns]
        anchors.append(find_anchors(before[:, owns], after[:, owns], forms if jumps else []))
        blocks.append(Block(tuple(sorted(reads)), tuple(causes), tuple(owns), len(anchors[-1])))
    return replace(layout, blocks=tuple(blocks)), anchors


def _groups(layout: Layout, n_actions: int) -> list[tuple[list[int], list[int], list[int]]]:
    """The first three fields of each block."""
    kinds = layout.features
    counters = [index for index, column in enumerate(kinds) if column.form == "counter"]
    counters = _with_copies(counters, layout.lags)

    def drawn(role: str | None) -> list[int]:
        own = (index for index, column in enumerate(kinds) if column.role == role)
        return [index for index in own if kinds[index].form not in ("copy", "counter")]

    context = layout.with_role("context")
    felt = [index for index in range(len(kinds) + n_actions) if index not in context]
    outside = {*layout.with_role("exogenous"), *counters}
    groups: list[tuple[list[int], list[int], list[int]]] = [
        (list({*context, *counters}), [], drawn("context")),
        ([index for index in felt if index in outside], [], drawn("exogenous")),
    ]
    return [group for group in groups if group[2]] + [(felt, drawn("exogenous"), drawn(None))]

"""Each column's kind: what its next value can be, and what can move it.

A policy finds whatever the model allows and the world does not, such as a stock below 0 or a clock
that turns back. So what the data never does, the model does not do either.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lcdrl.data.columns import CIRCLES, SLACK, find_angles, find_copies
from lcdrl.data.spaces import Codec
from lcdrl.dynamics.dataset import Dataset
from lcdrl.dynamics.exogenous import find_exogenous

KINDS = ("quantity", "bounded", "levels", "switch", "counter", "angle", "exogenous", "context")
ROLES = ("exogenous", "context")
MOST_LEVELS = 128
ROWS_A_LEVEL = 8
OFF_LEVEL = 1e-3  # of the gap between levels, for rounding
UNBOUNDED = 1e30  # many spaces give the largest float for no bound
FEWEST_ROWS = 16  # fewer show no kind
PILE = 5  # rows on an extreme
PILE_HEIGHT = 3  # times those on each value next to it
COMMON_PILE = 0.01  # a share of the rows, from which half that of the values next to it is enough
ROWS_A_COUNT = 4  # that must agree on a counter's next value
VARIED = 0.25  # of the actions' variance, which must remain at each value of an irregular counter

Declared = Mapping[str | int, str]  # kinds, by the name or the position of their column


@dataclass(frozen=True)
class Column:
    """One flat column of the observation. It may be of several kinds.

    Attributes:
        form: "quantity", "category", "constant", "copy", "counter", "angle", "switch" or "levels".
        role: "exogenous" if no action moves it, "context" if it also moves nothing, or None.
        low, high: Its bounds, or those of an angle's turn.
        piled: Whether the data piles up at one of those.
        gap, origin: Its levels are origin + k · gap. The gap is 0 if it has none.
        counts, ticks: A counter changes by the tick of the nearest of these values.
        source: What a copy repeats, as a position among the observation's and the action's columns.
    """

    form: str = "quantity"
    role: str | None = None
    low: float = -math.inf
    high: float = math.inf
    piled: bool = False
    gap: float = 0.0
    origin: float = 0.0
    counts: tuple[float, ...] = ()
    ticks: tuple[float, ...] = ()
    source: int | None = None

    def __post_init__(self) -> None:  # a file has lists
        object.__setattr__(self, "counts", tuple(self.counts))
        object.__setattr__(self, "ticks", tuple(self.ticks))

    @property
    def kinds(self) -> tuple[str, ...]:
        """Such as ("levels", "bounded", "exogenous")."""
        bounded = self.form in ("quantity", "levels") and np.isfinite([self.low, self.high]).any()
        kinds = (self.form != "quantity" and self.form, bounded and "bounded", self.role)
        return tuple(kind for kind in kinds if isinstance(kind, str)) or ("quantity",)

    def __str__(self) -> str:
        details = {
            "levels": f"levels {self.gap:g} apart",
            "bounded": f"bounded from {self.low:g} to {self.high:g}",
            "angle": f"angle from {self.low:g} to {self.high:g}",
            "switch": f"switch between {self.low:g} and {self.high:g}",
        }
        return ", ".join(details.get(kind, kind) for kind in self.kinds)


class Columns(dict[str, Column]):
    """Each column by its name. It prints as a table."""

    def __repr__(self) -> str:
        width = max(map(len, self), default=0)
        return "\n".join(f"{name:{width}}  {column}" for name, column in self.items())


def declared_kinds(declared: Declared, names: list[str]) -> dict[int, set[str]]:
    """By position, from a user's words such as {"stock": "levels, bounded"}."""
    exact: dict[str | int, int] = {name: index for index, name in enumerate(names)}
    # A name wins over a position that is spelled alike, and its exact spelling over another.
    places: dict[str | int, int] = {str(index): index for index in range(len(names))}
    places |= {name.casefold(): index for index, name in enumerate(names)} | exact
    places |= {index: index for index in range(len(names))}
    kinds = {}
    for key, words in declared.items():
        place = places.get(key, places.get(str(key).casefold()))
        if place is None:
            raise ValueError(f"columns names {key!r}. Use one of {names}, or a position.")
        kinds[place] = own = set(str(words).casefold().replace(",", " ").split())
        if not own or not own <= set(KINDS):
            raise ValueError(f"Give the column {key!r} one or more of {KINDS}, not {words!r}.")
        if len(own - {"bounded", *ROLES}) > 1 or own >= set(ROLES):
            raise ValueError(f"The column {key!r} cannot be all of {words!r}. Leave one out.")
    return kinds


def find_columns(
    data: Dataset,
    states: Codec,
    actions: Codec,
    roles: Mapping[int, str],
    declared: Mapping[int, set[str]],
) -> tuple[Column, ...]:
    """The kinds that the data shows, unless the space, a role or the user declares them."""
    before, acted, after = (data[name] for name in ("observations", "actions", "successors"))
    copies = find_copies(torch.cat([before, acted], 1), after)
    columns = []
    for index in range(states.dim):
        steps = before[:, index].double(), after[:, index].double()
        bounds = torch.stack([states.low[index], states.high[index]])
        low, high = bounds.where(bounds.abs() < UNBOUNDED, bounds * math.inf).tolist()
        column = Column(low=low, high=high)
        if states.discrete[index]:
            column = replace(column, form="category")
        elif index in declared:
            column = _as_declared(column, declared[index], *steps, index)
        elif index in copies:
            column = replace(column, form="copy", source=copies[index])
        else:
            column = _as_found(column, *steps, acted)
        role = next((role for role in ROLES if role in declared.get(index, ())), roles.get(index))
        columns.append(replace(column, role=role))

    free = [i for i, c in enumerate(columns) if c.form in ("quantity", "levels", "switch")]
    candidates = [i for i in free if not (columns[i].role or i in declared)]
    outside = [i for i, c in enumerate(columns) if c.role or c.form == "counter"]
    for index in find_exogenous(data, states, actions, candidates, outside, copies):
        columns[index] = replace(columns[index], role="exogenous")
    return tuple(columns)


def _as_found(column: Column, before: Tensor, after: Tensor, actions: Tensor) -> Column:
    if before.equal(after) or after.min() == after.max():
        return replace(column, form="constant")
    if len(after) < FEWEST_ROWS:
        return column
    counter = _counter(column, before, after)
    if counter and (len(set(counter.ticks)) <= 2 or _varies_at_each(before, actions)):
        return counter
    if angles := find_angles(before[:, None], after[:, None], {}):
        return _angle(column, angles[0].low, angles[0].period)
    counts = after.unique(return_counts=True)[1]
    if len(counts) == 2 and counts.min() >= ROWS_A_LEVEL:
        return _switch(column, after)
    values = torch.cat([before, after])
    gap = level_gap(values) or float(values.equal(values.round()))
    if gap:
        column = replace(column, form="levels", gap=gap, origin=float(after[0]))
    return _bounded(column, after, forced=False)


def _as_declared(
    column: Column, kinds: set[str], before: Tensor, after: Tensor, index: int
) -> Column:
    values = torch.cat([before, after])
    found = None
    if "counter" in kinds:
        found = _counter(column, before, after, rows_a_count=1)
    elif "angle" in kinds:
        turns = ((values[:, None] - low) / period for low, period in CIRCLES)
        fits = [bool(turn.min() >= -SLACK and turn.max() <= 1 + SLACK) for turn in turns]
        found = _angle(column, *CIRCLES[fits.index(True)]) if any(fits) else None
    elif "switch" in kinds:
        found = _switch(column, after) if len(after.unique()) == 2 else None
    elif "levels" in kinds:
        gap = level_gap(values, rows_a_level=1) or float(values.equal(values.round()))
        found = replace(column, form="levels", gap=gap, origin=float(after[0])) if gap else None
    else:
        found = column
    if found is None:
        needs = {
            "counter": "its next value to follow from its last",
            "angle": "values within ±π, 0 to 2π, ±180 or 0 to 360",
            "switch": "exactly two values",
            "levels": "evenly spaced values",
        }
        (kind,) = kinds & needs.keys()
        raise ValueError(
            f"Column {index} is declared as {kind!r}, which needs {needs[kind]}. The data does not "
            "show that, so declare another kind."
        )
    return _bounded(found, after, forced=True) if "bounded" in kinds else found


def _angle(column: Column, low: float, period: float) -> Column:
    return replace(column, form="angle", low=low, high=low + period)


def _switch(column: Column, after: Tensor) -> Column:
    low, high = map(float, after.aminmax())
    return replace(column, form="switch", low=low, high=high, gap=high - low, origin=low)


def _bounded(column: Column, after: Tensor, forced: bool) -> Column:
    """With a bound at each extreme where the data piles up, unless the space has one there.

    If it is `forced` and nothing piles up, both extremes are bounds.
    """
    values, counts = after.unique(return_counts=True)
    piles = [_piles_up(counts), _piles_up(counts.flip(0))]
    sides = [True, True] if forced and not any(piles) else piles
    extremes = values[[0, -1]].tolist()
    bounds = [column.low, column.high]
    for side in (0, 1):
        if sides[side] and (forced or math.isinf(bounds[side])):
            bounds[side] = extremes[side]
    piled = any(piles[side] and math.isclose(bounds[side], extremes[side]) for side in (0, 1))
    return replace(column, low=bounds[0], high=bounds[1], piled=piled)


def _piles_up(counts: Tensor) -> bool:
    """Whether the first of some values, from the extreme inwards, is taken too often for a tail."""
    height = counts[0] / counts[1:4].double().mean()
    common = counts[0] >= COMMON_PILE * counts.sum()
    return bool(counts[0] >= PILE and height >= (0.5 if common else PILE_HEIGHT))


def level_gap(values: Tensor, rows_a_level: int = ROWS_A_LEVEL) -> float | None:
    """The spacing of the levels that these values keep to, if they do so often enough to tell."""
    span = float(values.max() - values.min())
    distinct = values.unique()
    gaps = distinct.diff()[distinct.diff() > OFF_LEVEL * span / MOST_LEVELS]
    if not 0 < len(gaps) < min(MOST_LEVELS, len(values) / rows_a_level):
        return None
    gap = span / round(span / float(gaps.min()))
    places = (distinct - distinct[0]) / gap
    on_levels = (places - places.round()).abs().max() < OFF_LEVEL
    return gap if on_levels and span / gap < 8 * MOST_LEVELS else None


def _counter(
    column: Column, before: Tensor, after: Tensor, rows_a_count: int = ROWS_A_COUNT
) -> Column | None:
    """If the change follows from the value, and is seldom 0. It keeps the ends of each run."""
    values, order = before.sort()
    ticks = (after - before)[order]
    slack = OFF_LEVEL * ticks.abs().median()
    turns = ticks.diff().abs() > slack
    if slack == 0 or (turns & (values.diff() <= slack)).any():
        return None
    if (1 + turns.sum()) * rows_a_count > len(values) or turns.sum() > MOST_LEVELS:
        return None
    runs = torch.cat([turns.new_zeros(1), turns]).cumsum(0)
    shown = ticks
    ticks = (torch.bincount(runs, ticks) / torch.bincount(runs))[runs]
    if (shown - ticks).abs().max() > slack:  # a smooth function has no turns either
        return None
    ends = torch.cat([turns.new_ones(1), turns]) | torch.cat([turns, turns.new_ones(1)])
    table = {"counts": tuple(values[ends].tolist()), "ticks": tuple(ticks[ends].tolist())}
    return replace(column, form="counter", **table)  # type: ignore[arg-type]


def _varies_at_each(values: Tensor, actions: Tensor) -> bool:
    """Whether the actions vary where the values are equal. If not, they may be what moves those."""
    ordered, order = values.sort()
    gaps = actions[order].double().diff(dim=0)[ordered.diff() == 0]
    return bool((gaps.square().mean(0) / 2 >= VARIED * actions.double().var(0)).all())

"""Which columns no action moves, directly or through another column.

Each candidate's change is regressed on the candidates and the counters. If the actions or the other
columns then explain any of what is left, in its mean or in its size, it is no candidate any more.
The tests are score tests that allow for heavy and uneven noise (Wooldridge, 1991).
"""

from collections.abc import Collection

import numpy as np
import torch
from scipy import signal, stats
from torch import Tensor

from lcdrl.data.spaces import Codec
from lcdrl.dynamics.dataset import Dataset

FEWEST_ROWS = 500
MOST_ROWS = 5000
ROWS_A_FEATURE = 5
CHANGES_A_COLUMN = 2  # of a candidate, for each column that might move it
KNOTS = 6
COUNTER_KNOTS = 24
SPANS = (1, 2, 4, 8, 16, 32)  # of the moving averages in which a late effect shows
# The chances at which an effect counts as shown. To miss one is worse than to see a false one.
DIRECT_LEVEL = 5e-3
OTHER_LEVEL = 1e-3
# An effect could have shown only if each action moved on its own: by this share of its deviation,
# by this share of its range, and in about so many steps.
OWN_SHARE = 0.2
RANGE_SHARE = 0.02
VARIED_STEPS = 50
ROUNDING = 1e-5


def find_exogenous(
    data: Dataset,
    states: Codec,
    actions: Codec,
    candidates: list[int],
    outside: list[int],
    copies: Collection[int],
) -> list[int]:
    """Those of the `candidates` that could have shown an effect of the actions, and did not.

    Args:
        outside: Columns that are known not to follow the actions.
        copies: Columns that repeat the step before, and so add nothing to its moving averages.
    """
    before, acted, after = (
        data[name][-MOST_ROWS:].double() for name in ("observations", "actions", "successors")
    )
    if len(before) < FEWEST_ROWS:
        return []
    # A column that seldom changes, such as a force of contact, could not show what moves it.
    needed = CHANGES_A_COLUMN * (states.dim - len(copies) + actions.n_features)
    changed = (after != before).sum(0)
    candidates = [c for c in candidates if changed[c] >= min(needed, len(before) / 2)]
    changes = _standard(after - before)
    acted = actions.features(acted)
    spans = (actions.high - actions.low)[~actions.discrete].nan_to_num(posinf=0)
    if (acted.std(0)[: len(spans)] <= RANGE_SHARE * spans).any():
        return []
    before = _standard(before)
    acted = _standard(acted)
    past_actions = _averages(acted)
    while candidates:
        known = candidates + outside
        others = before[:, [c for c in range(states.dim) if c not in known and c not in copies]]
        own = before[:, known]
        bends = [_hinges(before[:, c], KNOTS if c in candidates else COUNTER_KNOTS) for c in known]
        base = torch.cat([torch.ones_like(own[:, :1]), *bends, _averages(own)], 1)
        crossed = (acted[:, :, None] * own[:, None]).flatten(1)
        indirect = torch.cat([others, others.square(), acted.square(), crossed], 1)
        if (base.shape[1] + indirect.shape[1]) * ROWS_A_FEATURE > len(base):
            base = torch.cat([torch.ones_like(own[:, :1]), own], 1)
            indirect = others
        basis = _basis(base)
        if not _excited(_beyond(acted, basis)):
            return []
        suspects = (acted, DIRECT_LEVEL), (indirect, OTHER_LEVEL), (past_actions, OTHER_LEVEL)
        free = candidates
        for causes, level in suspects:
            causes = _basis(_beyond(causes, basis))
            free = [c for c in free if _least_chance(changes[:, c], causes, basis) > level]
        if free == candidates:
            break
        candidates = free
    return candidates


def moves_with(inputs: Tensor, causes: Tensor, targets: Tensor) -> bool:
    """Whether any target's noise follows the causes' in the same step, as a gain does a price's.

    All have shape (rows, columns). The effect may be in proportion to an input.
    """
    inputs, causes, targets = (
        _standard(own[-MOST_ROWS:].double()) for own in (inputs, causes, targets)
    )
    crossed = (causes[:, :, None] * inputs[:, None]).flatten(1)
    base = [torch.ones_like(inputs[:, :1]), inputs]
    if (crossed.shape[1] + KNOTS * inputs.shape[1]) * ROWS_A_FEATURE < len(inputs):
        base += [_hinges(column, KNOTS) for column in inputs.T]
        causes = torch.cat([causes, crossed], 1)
    basis = _basis(torch.cat(base, 1))
    causes = _basis(_beyond(causes, basis))
    return any(_least_chance(target, causes, basis) <= OTHER_LEVEL for target in targets.T)


def _standard(values: Tensor) -> Tensor:
    return ((values - values.mean(0)) / values.std(0)).nan_to_num(0, 0, 0)


def _hinges(values: Tensor, knots: int) -> Tensor:
    """Features (rows, knots) that span the broken lines of values (rows,)."""
    places = values.quantile(torch.arange(knots).to(values) / knots).unique()
    return (values[:, None] - places).relu()


def _averages(values: Tensor) -> Tensor:
    """Of the earlier rows, over each of the `SPANS`. Shape (rows, spans · columns)."""
    each = [signal.lfilter([0, 1 / n], [1, 1 / n - 1], values.numpy(), axis=0) for n in SPANS]
    return torch.from_numpy(np.hstack(each))


def _basis(columns: Tensor) -> Tensor:
    """Orthonormal columns with the same span, apart from rounding errors."""
    powers, axes = torch.linalg.eigh(columns.T @ columns)
    kept = powers > ROUNDING**2 * len(columns)
    return columns @ (axes[:, kept] * powers[kept].rsqrt())


def _beyond(values: Tensor, basis: Tensor) -> Tensor:
    """What the basis does not explain."""
    return values - basis @ (basis.T @ values)


def _excited(moves: Tensor) -> bool:
    """Whether standardised actions, less what explains them, are large and frequent enough."""
    steps = moves.square().sum(0).square() / moves.pow(4).sum(0)
    return bool(((moves.std(0) >= OWN_SHARE) & (steps >= VARIED_STEPS)).all())


def _least_chance(changes: Tensor, causes: Tensor, basis: Tensor) -> float:
    """The least p-value of an effect on the changes' mean, on their bulk, and on their size."""
    left = _beyond(changes, basis)
    if left.std() < ROUNDING or not causes.shape[1]:
        return 1.0
    bulk = (left / left.std()).clamp(-2, 2)
    least = 1.0
    for response in (left / left.std(), _beyond(bulk, basis), _beyond(bulk.abs(), basis)):
        scores = _basis(causes * response[:, None] * len(left) ** 0.5)
        statistic = float(scores.sum(0).square().sum())
        least = min(least, stats.chi2.sf(statistic, max(1, scores.shape[1])))
    return least

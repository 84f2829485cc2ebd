"""Jumps to fixed states.

A smooth network smears a jump: it must pass through states that never occur. So next states that
recur exactly become *anchors*, a classifier gives their probabilities, and the atoms are shared
out among these *regimes*. Regime 0 is every other step, and regime z > 0 lands on anchor z - 1.

A *switch*, such as a foot's contact, is a column that takes only two values. Each setting of the
switches is an anchor too, which leaves the other columns free. So no switch is ever half on, and
the rest of the step can depend on whether one flips.
"""

from collections.abc import Collection

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lcdrl.data.spaces import Codec
from lcdrl.nn import mlp

MAX_ANCHORS = 8
COARSE = 0.75  # a column with fewer distinct values than this share of its rows has been rounded
USUAL_STEPS = 0.9  # the share of the steps that count as of the usual size
MAX_DISCRETE_ANCHORS = 1024
SEARCHED_STEPS = 20_000
RECURRING_COUNT, RECURRING_SHARE = 8, 0.02  # a value that is this common is no coincidence


class Jumps(nn.Module):
    """The anchors, and a classifier from standardised inputs to the logits of the regimes.

    Attributes:
        anchors: Features of the states that steps jump to, with NaN where they are free.
            Shape (anchors, states).
        rewards: What a jump to each always pays, or NaN if that varies. Shape (anchors,).
        random: Whether the inputs leave the regime to chance.
    """

    anchors: Tensor
    rewards: Tensor
    random: Tensor

    def __init__(self, n_inputs: int, n_states: int, n_anchors: int) -> None:
        super().__init__()
        self.register_buffer("anchors", torch.zeros(n_anchors, n_states, dtype=torch.float64))
        self.register_buffer("rewards", torch.zeros(n_anchors, dtype=torch.float64))
        self.register_buffer("random", torch.tensor(False))
        self.classifier = mlp(n_inputs, n_anchors + 1, width=64, depth=2)

    def mark(self, x: Tensor, regimes: Tensor) -> Tensor:
        """Inputs (batch, inputs), followed by each row's anchor one-hot."""
        return torch.cat([x, F.one_hot(regimes, len(self.anchors) + 1)[:, 1:].to(x)], 1)

    def land(self, successors: Tensor, regimes: Tensor) -> Tensor:
        """Features (..., states), replaced by the anchor wherever regimes (...) is a jump."""
        return self.anchors[regimes - 1].to(successors).where(self.fixed(regimes), successors)

    def fixed(self, regimes: Tensor) -> Tensor:
        """Which features (..., states) these regimes (...) decide."""
        return (regimes[..., None] > 0) & ~self.anchors[regimes - 1].isnan()

    def same_anchors(self, other: "Jumps") -> bool:
        """Whether both have the same regimes."""
        return np.array_equal(self.anchors.cpu(), other.anchors.cpu(), equal_nan=True)

    def pay(self, rewards: Tensor, regimes: Tensor) -> Tensor:
        """Rewards (...), replaced wherever a jump always pays the same."""
        fixed = self.rewards[regimes - 1].to(rewards)
        return rewards.where((regimes == 0) | fixed.isnan(), fixed)


def least_recurrences(steps: int) -> float:
    """How often a value must occur among `steps` to count as recurring."""
    return max(RECURRING_COUNT, RECURRING_SHARE * steps)


def find_anchors(
    observations: Tensor, successors: Tensor, states: Codec, copies: Collection[int]
) -> Tensor:
    """From flat steps to `Jumps.anchors`. In a discrete space every next state is one.

    Features that are `copies` are known in advance, so they are no switches.
    """
    if not states.n_continuous and len(every := successors.unique(dim=0)) <= MAX_DISCRETE_ANCHORS:
        return states.features(every)
    stride = len(successors) // SEARCHED_STEPS + 1
    observations, successors = observations[::stride], successors[::stride]
    arrivals = successors[(observations != successors).any(1)]
    recurring = _commonest(arrivals, least_recurrences(len(successors)))
    recurring = recurring[
        [not _by_rounding(state, observations, successors) for state in recurring]
    ]
    settings = _switch_settings(states.features(successors), copies)
    return torch.cat([settings, states.features(recurring)])


def _by_rounding(state: Tensor, observations: Tensor, successors: Tensor) -> bool:
    """Whether a state recurs only as a coarse sensor's readings do, where a plant lingers.

    Then the values of other states repeat as well, and it is reached by steps of the usual size.
    """
    arrives, sizes = (successors == state).all(1), (successors - observations).abs()
    moves, others = sizes.any(1), successors[~arrives]
    if not (moves & ~arrives).any() or any(
        len(column.unique()) > COARSE * len(others) for column in others.T
    ):
        return False
    usual = sizes[moves & ~arrives].double().quantile(USUAL_STEPS, dim=0)
    return bool((sizes[moves & arrives].median(0).values <= usual).all())


def _switch_settings(successors: Tensor, copies: Collection[int]) -> Tensor:
    """The commonest settings of the switches among features (steps, states), as anchors."""
    low, high = successors.aminmax(dim=0)
    switches = (low < high) & ((successors == low) | (successors == high)).all(0)
    switches[list(copies)] = False
    if len(successors) < RECURRING_COUNT or not switches.any():
        return successors[:0]
    settings = _commonest(successors[:, switches], least=1)
    anchors = successors.new_full((len(settings), len(switches)), torch.nan)
    anchors[:, switches] = settings
    return anchors


def _commonest(rows: Tensor, least: float) -> Tensor:
    """At most `MAX_ANCHORS` distinct rows that occur `least` times or more, in sorted order."""
    distinct, counts = np.unique(rows.numpy(), axis=0, return_counts=True)
    common = np.sort(np.argsort(-counts, kind="stable")[:MAX_ANCHORS])
    return torch.from_numpy(distinct[common[counts[common] >= least]])


def regimes_of(successors: Tensor, anchors: Tensor) -> Tensor:
    """The regime of each step, shape (steps,). Of two anchors that match, the later one counts."""
    regimes = torch.zeros(len(successors), dtype=torch.long)
    for index, anchor in enumerate(anchors, start=1):
        regimes[((successors == anchor) | anchor.isnan()).all(1)] = index
    return regimes


def fixed_rewards(rewards: Tensor, regimes: Tensor, n_anchors: int) -> Tensor:
    """What each anchor pays if many jumps to it all paid that, else NaN. Shape (anchors,)."""
    fixed = rewards.new_full((n_anchors,), torch.nan)
    for index in range(n_anchors):
        paid = rewards[regimes == index + 1]
        if len(paid) >= RECURRING_COUNT and paid.min() == paid.max():
            fixed[index] = paid[0]
    return fixed


def share_atoms(probabilities: Tensor, slots: Tensor, n_atoms: int) -> tuple[Tensor, Tensor]:
    """Give each regime a run of the n_atoms slots, as long as its probability warrants.

    Args:
        probabilities: Shape (batch, regimes).
        slots: Indices below n_atoms, shape (batch, n).

    Returns:
        Each slot's regime, and which of that regime's own n_atoms atoms fills it. Those are in
        order of size, so an even stride through them keeps their distribution.
    """
    ends = (probabilities.cumsum(1) * n_atoms).round().long()
    ends[:, -1] = n_atoms
    regimes = torch.searchsorted(ends, slots.contiguous(), right=True)
    stop = ends.gather(1, regimes)
    start = torch.nn.functional.pad(ends, (1, 0)).gather(1, regimes)
    return regimes, (2 * (slots - start) + 1) * n_atoms // (2 * (stop - start))

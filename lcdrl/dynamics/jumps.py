"""Jumps to fixed states.

A smooth network smears a jump: it must pass through states that never occur. So next states that
recur exactly become *anchors*, and a classifier gives the probabilities of these *regimes*.
Regime 0 is every other step, and regime z > 0 lands on anchor z - 1.

A *switch*, such as a foot's contact, is a column that takes only two values. Each setting of the
switches is an anchor too, which leaves the other columns free. So no switch is ever half on, and
the rest of the step can depend on whether one flips.
"""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lcdrl.nn import ParallelNetworks

WIDTH = 48
DEPTH = 2
MAX_ANCHORS = 8
COARSE = 0.75  # a column with fewer distinct values than this share of its rows has been rounded
USUAL_STEPS = 0.9  # the share of the steps that count as of the usual size
MAX_DISCRETE_ANCHORS = 1024
SEARCHED_STEPS = 20_000
# A value that is this common is no coincidence
RECURRING_COUNT = 8
RECURRING_SHARE = 0.02


class Jumps(nn.Module):
    """The anchors, and members that give the logits of the regimes.

    Attributes:
        anchors: The features that steps jump to, with NaN where they are free. (anchors, features).
        rewards: What a jump to each always pays, or NaN if that varies. Shape (anchors,).
    """

    anchors: Tensor
    rewards: Tensor

    def __init__(self, n_inputs: int, n_features: int, n_anchors: int, members: int) -> None:
        super().__init__()
        self.register_buffer("anchors", torch.zeros(n_anchors, n_features, dtype=torch.float64))
        self.register_buffer("rewards", torch.full((n_anchors,), torch.nan, dtype=torch.float64))
        self.members = ParallelNetworks(members, [n_inputs, *[WIDTH] * DEPTH, n_anchors + 1])

    def forward(self, z: Tensor) -> Tensor:
        """The regimes' log-probabilities, shape (batch, 1 + anchors)."""
        return self.members(z).mean(0).log_softmax(1)

    def marks(self, regimes: Tensor) -> Tensor:
        """From regimes (...) to their anchors one-hot, (..., anchors)."""
        return F.one_hot(regimes, len(self.anchors) + 1)[..., 1:].float()

    def land(self, successors: Tensor, regimes: Tensor) -> Tensor:
        """Features (..., features), replaced by the anchor wherever regimes (...) is a jump."""
        return self.anchors[regimes - 1].to(successors).where(self.fixed(regimes), successors)

    def fixed(self, regimes: Tensor) -> Tensor:
        """Which features (..., features) these regimes (...) decide."""
        return (regimes[..., None] > 0) & ~self.anchors[regimes - 1].isnan()

    def pay(self, rewards: Tensor, regimes: Tensor) -> Tensor:
        """Rewards (...), replaced wherever a jump always pays the same."""
        fixed = self.rewards[regimes - 1].to(rewards)
        return rewards.where((regimes == 0) | fixed.isnan(), fixed)


def least_recurrences(steps: int) -> float:
    """How often a value must occur among `steps` to count as recurring."""
    return max(RECURRING_COUNT, RECURRING_SHARE * steps)


def find_anchors(before: Tensor, after: Tensor, forms: list[str]) -> Tensor:
    """`Jumps.anchors`, from the features on either side of each step, and their `Column.form`.

    If all are categories, every next state is one.
    """
    if not forms:
        return after[:0]
    if set(forms) == {"category"} and len(every := after.unique(dim=0)) <= MAX_DISCRETE_ANCHORS:
        return every
    stride = len(after) // SEARCHED_STEPS + 1
    before = before[::stride]
    after = after[::stride]
    recurring = _commonest(after[(before != after).any(1)], least_recurrences(len(after)))
    recurring = recurring[[not _by_usual_steps(state, before, after) for state in recurring]]
    switches = torch.tensor([form in ("switch", "category") for form in forms])
    if switches.all():
        recurring = recurring[:0]
    return torch.cat([_switch_settings(after, switches), recurring])


def _by_usual_steps(state: Tensor, before: Tensor, after: Tensor) -> bool:
    """Whether a state recurs only as a lone column's bound does, or a coarse sensor's readings.

    Those are reached by steps of the usual size, and the sensor's other values repeat as well.
    """
    arrives = (after == state).all(1)
    sizes = (after - before).abs()
    moves = sizes.any(1)
    others = after[~arrives]
    if not (moves & ~arrives).any():
        return False
    bound = len(state) == 1 and not after.min() < state < after.max()
    coarse = all(len(column.unique()) <= COARSE * len(others) for column in others.T)
    usual = sizes[moves & ~arrives].double().quantile(USUAL_STEPS, dim=0)
    return bool((bound or coarse) and (sizes[moves & arrives].median(0).values <= usual).all())


def _switch_settings(after: Tensor, switches: Tensor) -> Tensor:
    """The commonest settings of the switches among features (steps, features), as anchors."""
    if len(after) < RECURRING_COUNT or not switches.any():
        return after[:0]
    settings = _commonest(after[:, switches], least=1)
    anchors = after.new_full((len(settings), len(switches)), torch.nan)
    anchors[:, switches] = settings
    return anchors


def _commonest(rows: Tensor, least: float) -> Tensor:
    """At most `MAX_ANCHORS` distinct rows that occur `least` times or more, in sorted order."""
    distinct, counts = np.unique(rows.numpy(), axis=0, return_counts=True)
    common = np.sort(np.argsort(-counts, kind="stable")[:MAX_ANCHORS])
    return torch.from_numpy(distinct[common[counts[common] >= least]])


def regimes_of(after: Tensor, anchors: Tensor) -> Tensor:
    """The regime of each step, shape (steps,). Of two anchors that match, the later one counts."""
    regimes = torch.zeros(len(after), dtype=torch.long, device=after.device)
    for index, anchor in enumerate(anchors, start=1):
        regimes[((after == anchor) | anchor.isnan()).all(1)] = index
    return regimes


def fixed_rewards(rewards: Tensor, regimes: Tensor, n_anchors: int) -> Tensor:
    """What each anchor pays if many jumps to it all paid that, else NaN. Shape (anchors,)."""
    fixed = rewards.new_full((n_anchors,), torch.nan)
    for index in range(n_anchors):
        paid = rewards[regimes == index + 1]
        if len(paid) >= RECURRING_COUNT and paid.min() == paid.max():
            fixed[index] = paid[0]
    return fixed

"""Jumps to fixed states.

A smooth network smears a jump: it must pass through states that never occur. So next states that
recur exactly become *anchors*, a classifier gives their probabilities, and the atoms are shared
out among these *regimes*. Regime 0 is every other step, and regime z > 0 lands on anchor z - 1.
"""

import numpy as np
import torch
from torch import Tensor

MAX_ANCHORS = 8
MAX_DISCRETE_ANCHORS = 1024


def find_anchors(observations: Tensor, successors: Tensor, discrete: bool) -> Tensor:
    """Next states that at least 2% of the steps jump to, or every state of a discrete space."""
    if discrete and len(states := successors.unique(dim=0)) <= MAX_DISCRETE_ANCHORS:
        return states
    stride = len(successors) // 20_000 + 1
    observations, successors = observations[::stride], successors[::stride]
    arrivals = successors[(observations != successors).any(1)].numpy()
    states, counts = np.unique(arrivals, axis=0, return_counts=True)
    common = np.sort(np.argsort(-counts, kind="stable")[:MAX_ANCHORS])
    return torch.from_numpy(states[common[counts[common] >= max(8, 0.02 * len(successors))]])


def regimes_of(successors: Tensor, anchors: Tensor) -> Tensor:
    """The regime of each step, shape (steps,)."""
    regimes = torch.zeros(len(successors), dtype=torch.long)
    for index, anchor in enumerate(anchors, start=1):
        regimes[(successors == anchor).all(1)] = index
    return regimes


def fixed_rewards(rewards: Tensor, regimes: Tensor, n_anchors: int) -> Tensor:
    """What each anchor pays if many jumps to it all paid that, else NaN. Shape (anchors,)."""
    fixed = rewards.new_full((n_anchors,), torch.nan)
    for index in range(n_anchors):
        paid = rewards[regimes == index + 1]
        if len(paid) >= 8 and paid.min() == paid.max():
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

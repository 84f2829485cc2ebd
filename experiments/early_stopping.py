"""How the baseline models are trained: minibatch descent that stops when held-out rows say so."""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from lcdrl.nn import Descent, evenly, soft_update

BATCH = 128
JUDGED_ROWS = 4096
CHECK_EVERY = 25
MOST_CHECKS = 60
PATIENCE = 15
AVERAGING = 0.02  # the least weight of the latest parameters in their running average


def minimise(
    network: nn.Module,
    loss: Callable[[nn.Module, Tensor], Tensor],
    held_out: Tensor,
    generator: torch.Generator,
    steps: int,
    rate: float,
) -> nn.Module:
    """The network's running average where that did best, by the `loss` of a network on rows."""
    descent = Descent(network.parameters(), rate, steps)
    best = average = copy.deepcopy(network).requires_grad_(False)
    train = (~held_out).nonzero()[:, 0]
    held = evenly(held_out.nonzero()[:, 0], JUDGED_ROWS)
    interval = max(CHECK_EVERY, steps // MOST_CHECKS)
    lowest = math.inf
    best_step = 0
    for step in range(1, steps + 1):
        descent.step(loss(network, train[torch.randint(len(train), (BATCH,), generator=generator)]))
        soft_update(average.parameters(), network.parameters(), max(AVERAGING, 5 / (step + 4)))
        if len(held) and (step % interval == 0 or step == steps):
            if (score := float(loss(average, held))) < lowest:
                lowest = score
                best_step = step
                best = copy.deepcopy(average)
            elif step - best_step >= PATIENCE * interval:
                break
    return best

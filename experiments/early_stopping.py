"""How the baseline models are trained: minibatch descent that stops when held-out rows say so."""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from lcdrl.dynamics.dataset import evenly
from lcdrl.nn import Descent, soft_update

BATCH, JUDGED_ROWS = 128, 4096
CHECK_EVERY, MOST_CHECKS, PATIENCE = 25, 60, 15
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
    train, held = (~held_out).nonzero()[:, 0], evenly(held_out.nonzero()[:, 0], JUDGED_ROWS)
    interval = max(CHECK_EVERY, steps // MOST_CHECKS)
    lowest, best_step = math.inf, 0
    for step in range(1, steps + 1):
        descent.step(loss(network, train[torch.randint(len(train), (BATCH,), generator=generator)]))
        soft_update(average.parameters(), network.parameters(), max(AVERAGING, 5 / (step + 4)))
        if len(held) and (step % interval == 0 or step == steps):
            if (score := float(loss(average, held))) < lowest:
                lowest, best_step, best = score, step, copy.deepcopy(average)
            elif step - best_step >= PATIENCE * interval:
                break
    return best

"""How the baseline models are trained: minibatch descent that stops when held-out rows say so."""

import copy
import math
from collections.abc import Callable

from torch import Tensor, nn

from lcdrl.dynamics.dataset import Split, evenly
from lcdrl.dynamics.losses import JUDGED_ROWS
from lcdrl.nn import Descent, soft_update

BATCH = 128
CHECK_EVERY, MOST_CHECKS, PATIENCE = 25, 60, 15
AVERAGING = 0.02  # the least weight of the latest parameters in their running average


def minimise(
    network: nn.Module,
    loss: Callable[[nn.Module, Tensor], Tensor],
    split: Split,
    steps: int,
    rate: float,
) -> nn.Module:
    """The network's running average where that did best, by the `loss` of a network on rows."""
    descent = Descent(network.parameters(), rate, steps)
    best = average = copy.deepcopy(network).requires_grad_(False)
    held, interval = evenly(split.held, JUDGED_ROWS), max(CHECK_EVERY, steps // MOST_CHECKS)
    lowest, best_step = math.inf, 0
    for step in range(1, steps + 1):
        descent.step(loss(network, split.draw(1, BATCH)[0]))
        soft_update(average.parameters(), network.parameters(), max(AVERAGING, 5 / (step + 4)))
        if len(held) and (step % interval == 0 or step == steps):
            if (score := float(loss(average, held))) < lowest:
                lowest, best_step, best = score, step, copy.deepcopy(average)
            elif step - best_step >= PATIENCE * interval:
                break
    return best

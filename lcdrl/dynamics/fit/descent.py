"""Minibatch descent that stops when held-out rows say so."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from lcdrl.nn import Descent, soft_update

Loss = Callable[[Tensor], Tensor]  # from row indices to their mean loss
BATCH = 128
CHECK_EVERY, MOST_CHECKS = 25, 60
JUDGED_ROWS = 4096
AVERAGING = 0.02  # the least weight of the latest parameters in their running average


@dataclass(frozen=True)
class Rows:
    """Rows to train on, rows to judge by (perhaps none), and the stream that draws batches."""

    train: Tensor
    held: Tensor
    generator: torch.Generator

    def draw(self, size: int) -> Tensor:
        """A batch of training rows."""
        return self.train[torch.randint(len(self.train), (size,), generator=self.generator)]

    def merged(self) -> "Rows":
        """Train on every row, with none to judge by."""
        return Rows(torch.cat([self.train, self.held]), self.held[:0], self.generator)


def minimise(
    parameters: Iterable[nn.Parameter],
    loss: Loss,
    rows: Rows,
    steps: int,
    rate: float,
    *,
    batch: int = BATCH,
    weight_decay: float = 0.0,
    max_norm: float | None = None,
    patience: int = 8,
    judged: Loss | None = None,
    after_step: Callable[[], None] = lambda: None,
    buffers: Iterable[Tensor] = (),
) -> int:
    """Leave the parameters at the running average that did best on the held-out rows.

    Stops after `patience` checks without a gain, and returns the step of the best check. The checks
    are of `judged`, or else of `loss`. `buffers` that change in training go back to that check too.
    """
    descent = Descent(parameters, rate, steps, weight_decay=weight_decay, max_norm=max_norm)
    live = [parameter.data for parameter in descent.parameters]
    average, following = [t.clone() for t in live], list(buffers)
    best = [t.clone() for t in live + following]
    held = rows.held[:: len(rows.held) // JUDGED_ROWS + 1]

    def judge() -> float:
        for parameter, value in zip(descent.parameters, average, strict=True):
            parameter.data = value
        with torch.no_grad():
            score = float((judged or loss)(held))
        for parameter, value in zip(descent.parameters, live, strict=True):
            parameter.data = value
        return score

    best_score, best_step = judge() if len(held) else math.inf, 0
    interval = max(CHECK_EVERY, steps // MOST_CHECKS)
    for step in range(1, steps + 1):
        descent.step(loss(rows.draw(batch)))
        after_step()
        soft_update(average, live, max(AVERAGING, 5 / (step + 4)))  # forgets the start quickly
        if len(held) and (step % interval == 0 or step == steps):
            if (score := judge()) < best_score:
                best_score, best_step = score, step
                torch._foreach_copy_(best, average + following)
            elif step - best_step >= patience * interval:
                break
    torch._foreach_copy_(live + following, best if len(held) else average + following)
    return best_step if len(held) else steps

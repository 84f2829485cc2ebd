"""Minibatch descent that stops when held-out rows say so."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from lcdrl.nn import Descent, soft_update

Loss = Callable[[Tensor], Tensor]  # from row indices to their mean loss
CHECK_EVERY = 25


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
    batch: int = 128,
    weight_decay: float = 0.0,
    patience: int = 8,
    after_step: Callable[[], None] = lambda: None,
) -> int:
    """Leave the parameters at the running average that did best on the held-out rows.

    Stops after `patience` checks without a gain, and returns the step of the best check.
    """
    descent = Descent(parameters, rate, steps, weight_decay=weight_decay)
    live = [parameter.data for parameter in descent.parameters]
    average, best = [t.clone() for t in live], [t.clone() for t in live]
    held = rows.held[:: len(rows.held) // 4096 + 1]

    def judge() -> float:
        for parameter, value in zip(descent.parameters, average, strict=True):
            parameter.data = value
        with torch.no_grad():
            score = float(loss(held))
        for parameter, value in zip(descent.parameters, live, strict=True):
            parameter.data = value
        return score

    best_score, best_step = judge() if len(held) else math.inf, 0
    interval = max(CHECK_EVERY, steps // 60)
    for step in range(1, steps + 1):
        descent.step(loss(rows.draw(batch)))
        after_step()
        soft_update(average, live, max(0.02, 5 / (step + 4)))
        if len(held) and (step % interval == 0 or step == steps):
            if (score := judge()) < best_score:
                best_score, best_step = score, step
                torch._foreach_copy_(best, average)
            elif step - best_step >= patience * interval:
                break
    torch._foreach_copy_(live, best if len(held) else average)
    return best_step if len(held) else steps

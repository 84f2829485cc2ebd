"""The paper's training loop: move a network's atoms towards each query's neighbours."""

import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor, nn

from lcdrl.estimator.config import KernelConfig
from lcdrl.estimator.neighbours import Batches
from lcdrl.estimator.networks import AtomNetwork
from lcdrl.estimator.transport import Sinkhorn, scheduled, sinkhorn_cost, sorted_cost


class Descent:
    """Fused Adam. Given `steps`, its rate warms up briefly and then follows a cosine to 0."""

    def __init__(
        self,
        parameters: Iterable[nn.Parameter],
        rate: float,
        steps: int | None = None,
        *,
        weight_decay: float = 0.0,
        max_norm: float | None = None,
        betas: tuple[float, float] = (0.9, 0.99),
    ) -> None:
        self.parameters = list(parameters)
        self.adam = torch.optim.AdamW(
            self.parameters, rate, betas, weight_decay=weight_decay, fused=True
        )
        self.rate, self.steps, self.max_norm, self.taken = rate, steps, max_norm, 0

    def step(self, loss: Tensor) -> None:
        """Take one step down `loss`. No other parameters receive gradients."""
        if self.steps is not None:
            progress = (self.taken + 0.5) / self.steps
            factor = min(1, progress / 0.03) * (1 + math.cos(math.pi * progress)) / 2
            self.adam.param_groups[0]["lr"] = self.rate * factor
        gradients = torch.autograd.grad(loss, self.parameters, allow_unused=True)
        for parameter, gradient in zip(self.parameters, gradients, strict=True):
            parameter.grad = None if gradient is None else gradient.contiguous()
        if self.max_norm is not None:
            nn.utils.clip_grad_norm_(self.parameters, self.max_norm, foreach=True)
        self.adam.step()
        self.taken += 1


def transport_steps(
    network: AtomNetwork, y: Tensor, batches: Batches, config: KernelConfig
) -> Iterator[float]:
    """Train for `config.steps` steps on targets y (points, y_dim), yielding each step's loss."""
    assert config.epsilon is not None
    warmup = config.steps // 10 if config.warmup is None else config.warmup
    final = Sinkhorn(config.epsilon, 10, config.gamma if config.sparse else None)
    horizon = config.steps if config.decay else None
    descent = Descent(network.parameters(), config.learning_rate, horizon, betas=(0.9, 0.999))
    network.train()
    for step, (queries, indices) in zip(range(config.steps), batches, strict=False):
        atoms = network(torch.as_tensor(queries, device=y.device))
        rows = torch.as_tensor(indices, device=y.device)
        targets = y.index_select(0, rows.flatten()).unflatten(0, rows.shape)
        if config.transport == "sort":
            loss = sorted_cost(atoms, targets).mean()
        else:
            loss = sinkhorn_cost(atoms, targets, scheduled(step, warmup, final)).mean()
        descent.step(loss)
        network.after_step()
        if not math.isfinite(value := loss.item()):
            raise FloatingPointError(f"Training diverged at step {step}. Lower learning_rate.")
        yield value
    network.eval()

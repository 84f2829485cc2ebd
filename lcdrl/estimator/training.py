"""The paper's training loop: move a network's atoms towards each query's neighbours."""

import math
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np
import torch
from torch import Tensor, nn

from lcdrl.estimator.balance import best_replacements
from lcdrl.estimator.config import KernelConfig
from lcdrl.estimator.neighbours import Batches
from lcdrl.estimator.networks import AtomNetwork
from lcdrl.estimator.scores import soft_energy_score
from lcdrl.estimator.transport import Sinkhorn, scheduled, sinkhorn_cost, sorted_cost

SOFTENING = 1e-4  # only keeps the gradient of coincident atoms finite
BALANCE_EVERY = 100
BALANCE_BATCHES = 8  # enough neighbours to tell a mode's share to within one atom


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

    def restart(self, rate: float) -> None:
        """Forget the gradients so far, for a loss of another size, and take a new peak rate."""
        self.adam.state.clear()
        self.adam.param_groups[0]["lr"] = self.rate = rate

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
    """Train for `config.steps` steps on targets y (points, y_dim), yielding each step's loss.

    Transport finds the modes quickly, but a few Sinkhorn iterations move no mass between them,
    and W₁ pulls as hard on the neighbours' noise as on a real error. The energy score has neither
    fault, and is unbiased for any number of targets, so the finish takes a third: the nearest
    ones, if the search puts them in order.
    """
    assert config.epsilon is not None
    assert config.finish is not None
    finish_from = round(config.steps * (1 - config.finish))
    warmup = config.steps // 5 if config.warmup is None else config.warmup
    final = Sinkhorn(config.epsilon, 10, config.gamma if config.sparse else None)
    horizon = config.steps if config.decay else None
    descent = Descent(network.parameters(), config.learning_rate, horizon, betas=(0.9, 0.999))
    pairs = (_gather(y, *batch) for batch in batches)
    network.train()
    for step in range(config.steps):
        finished = step - finish_from
        if finished == 0:
            # On less data, a lower rate leaves less of the noise fitted.
            descent.restart(config.learning_rate * min(1, len(y) / 1e6) ** 0.25)
        if 0 < finished < 0.7 * (config.steps - finish_from) and finished % BALANCE_EVERY == 0:
            _balance(network, islice(pairs, BALANCE_BATCHES))
        queries, targets = next(pairs)
        atoms = network(queries)
        if finished >= 0:
            nearest = targets[:, : max(16, targets.shape[1] // 3)]
            loss = soft_energy_score(atoms, nearest, SOFTENING).mean()
        elif config.transport == "sort":
            loss = sorted_cost(atoms, targets).mean()
        else:
            loss = sinkhorn_cost(atoms, targets, scheduled(step, warmup, final)).mean()
        descent.step(loss)
        network.after_step()
        if not math.isfinite(value := loss.item()):
            raise FloatingPointError(f"Training diverged at step {step}. Lower learning_rate.")
        yield value
    network.eval()


def _gather(y: Tensor, queries: np.ndarray, indices: np.ndarray) -> tuple[Tensor, Tensor]:
    """The queries (batch, x_dim), and their neighbours' outcomes (batch, k, y_dim)."""
    rows = torch.as_tensor(indices, device=y.device)
    targets = y.index_select(0, rows.flatten()).unflatten(0, rows.shape)
    return torch.as_tensor(queries, device=y.device), targets


@torch.no_grad()
def _balance(network: AtomNetwork, pairs: Iterable[tuple[Tensor, Tensor]]) -> None:
    for old, new in best_replacements((network(queries), targets) for queries, targets in pairs):
        network.replace_atom(old, new)

"""The paper's training loop: move a network's atoms towards each query's neighbours."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from lcdrl.estimator.balance import best_replacements
from lcdrl.estimator.config import KernelConfig
from lcdrl.estimator.controls import control_weights
from lcdrl.estimator.neighbours import NeighbourBatches
from lcdrl.estimator.networks import AtomNetwork
from lcdrl.estimator.scores import ranked_score, soft_energy_score
from lcdrl.estimator.transport import Sinkhorn, scheduled, sinkhorn_cost, sorted_cost
from lcdrl.nn import Descent

SOFTENING = 1e-4  # only keeps the gradient of coincident atoms finite
AMPLE_ROWS = 10**6
CARE = 0.25
GUIDED_CARE = 0.4  # a guide leaves one column little to learn
BALANCE_EVERY = 100
BALANCE_BATCHES = 8  # enough neighbours to tell a mode's share to within one atom


def transport_steps(
    network: AtomNetwork,
    y: Tensor,
    batches: NeighbourBatches,
    config: KernelConfig,
    emphasis: Callable[[Tensor], Tensor] | None = None,
    controls: Tensor | None = None,
) -> Iterator[float]:
    """Train for `config.steps` steps on targets y (points, y_dim), yielding each step's loss.

    Transport finds the modes quickly, but a few Sinkhorn iterations move no mass between them,
    and W₁ pulls as hard on the neighbours' noise as on a real error. The energy score has neither
    fault, and is unbiased for any number of targets, so the finish takes a third: the nearest
    ones, if the search puts them in order.

    Args:
        emphasis: From atoms to a positive factor on each one's gradient in the finish.
        controls: For one column of y, shape (points, m). They weigh the finish's targets.
    """
    assert config.epsilon is not None
    assert config.finish is not None
    finish_from = round(config.steps * (1 - config.finish))
    warmup = config.steps // 5 if config.warmup is None else config.warmup
    final = Sinkhorn(config.epsilon, 10, config.gamma if config.sparse else None)
    horizon = config.steps if config.decay else None
    descent = Descent(network.parameters(), config.learning_rate, horizon, betas=(0.9, 0.999))
    device = network.head.bias.device
    scalar = y.shape[1] == 1
    y = y.contiguous()
    drawn = ((torch.as_tensor(queries, device=device), rows) for queries, rows in batches)
    network.train()
    for step in range(config.steps):
        finished = step - finish_from
        if finished == 0:
            # On less data, a lower rate leaves less of the noise fitted.
            care = GUIDED_CARE if scalar and config.guide else CARE
            descent.restart(config.learning_rate * min(1, len(y) / AMPLE_ROWS) ** care)
        settling = finished >= 0.7 * (config.steps - finish_from)
        # On a line, the score itself pulls an atom across a gap.
        if finished > 0 and finished % BALANCE_EVERY == 0 and not (settling or scalar):
            pairs = ((q, _gather(y, rows, device)) for q, rows in islice(drawn, BALANCE_BATCHES))
            _balance(network, pairs)
        queries, rows = next(drawn)
        rows = rows[:, : max(16, rows.shape[1] // 3)] if finished >= 0 else rows
        atoms = network(queries)
        targets = _gather(y, rows, device)
        if finished >= 0:
            if emphasis is not None:
                atoms.register_hook(emphasis(atoms.detach()).mul)
            weights = None if controls is None else control_weights(_gather(controls, rows, device))
            loss = _score(atoms, targets, weights).mean()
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


def _gather(values: Tensor, rows: np.ndarray, device: torch.device) -> Tensor:
    """These rows (batch, k) of the values: (batch, k, columns). NumPy is several times quicker."""
    return torch.as_tensor(values.numpy().take(rows, 0), device=device)


def _score(atoms: Tensor, targets: Tensor, weights: Tensor | None) -> Tensor:
    if targets.shape[2] == 1:
        return ranked_score(atoms, targets, weights)
    return soft_energy_score(atoms, targets, SOFTENING)


@torch.no_grad()
def _balance(network: AtomNetwork, pairs: Iterable[tuple[Tensor, Tensor]]) -> None:
    for old, new in best_replacements((network(queries), targets) for queries, targets in pairs):
        network.replace_atom(old, new)

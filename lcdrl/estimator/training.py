"""The paper's training loop: move a network's atoms towards each query's neighbours."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from lcdrl.estimator.balance import best_replacements
from lcdrl.estimator.config import KernelConfig
from lcdrl.estimator.neighbours import Batches
from lcdrl.estimator.networks import AtomNetwork
from lcdrl.estimator.scores import ranked_score, soft_energy_score
from lcdrl.estimator.transport import Sinkhorn, scheduled, sinkhorn_cost, sorted_cost
from lcdrl.nn import Descent

SOFTENING = 1e-4  # only keeps the gradient of coincident atoms finite
AMPLE_ROWS, CARE, GUIDED_CARE = 10**6, 0.25, 0.4  # a guide leaves one column little to learn
BALANCE_EVERY = 100
BALANCE_BATCHES = 8  # enough neighbours to tell a mode's share to within one atom


def transport_steps(
    network: AtomNetwork,
    y: Tensor,
    batches: Batches,
    config: KernelConfig,
    emphasis: Callable[[Tensor], Tensor] | None = None,
) -> Iterator[float]:
    """Train for `config.steps` steps on targets y (points, y_dim), yielding each step's loss.

    Transport finds the modes quickly, but a few Sinkhorn iterations move no mass between them,
    and W₁ pulls as hard on the neighbours' noise as on a real error. The energy score has neither
    fault, and is unbiased for any number of targets, so the finish takes a third: the nearest
    ones, if the search puts them in order.

    Args:
        emphasis: From atoms to a positive factor on each one's gradient in the finish.
    """
    assert config.epsilon is not None
    assert config.finish is not None
    finish_from = round(config.steps * (1 - config.finish))
    warmup = config.steps // 5 if config.warmup is None else config.warmup
    final = Sinkhorn(config.epsilon, 10, config.gamma if config.sparse else None)
    horizon = config.steps if config.decay else None
    descent = Descent(network.parameters(), config.learning_rate, horizon, betas=(0.9, 0.999))
    pairs = (_gather(y, *batch, network.head.bias.device) for batch in batches)
    scalar = y.shape[1] == 1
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
            _balance(network, islice(pairs, BALANCE_BATCHES))
        queries, targets = next(pairs)
        atoms = network(queries)
        if finished >= 0:
            nearest = targets[:, : max(16, targets.shape[1] // 3)]
            if emphasis is not None:
                atoms.register_hook(emphasis(atoms.detach()).mul)
            score = ranked_score if scalar else partial(soft_energy_score, softening=SOFTENING)
            loss = score(atoms, nearest).mean()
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


def _gather(
    y: Tensor, queries: np.ndarray, indices: np.ndarray, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The queries (batch, x_dim), and their neighbours' outcomes (batch, k, y_dim)."""
    targets = y.numpy().take(indices, 0)  # several times quicker than PyTorch's own
    return torch.as_tensor(queries, device=device), torch.as_tensor(targets, device=device)


@torch.no_grad()
def _balance(network: AtomNetwork, pairs: Iterable[tuple[Tensor, Tensor]]) -> None:
    for old, new in best_replacements((network(queries), targets) for queries, targets in pairs):
        network.replace_atom(old, new)

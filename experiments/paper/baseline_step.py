"""The fixed speed baseline: one training step of the paper's method in whole-tensor PyTorch.

It leaves out the network and the optimiser. Speed figures are ratios to it, so do not tune it.
"""

import statistics
import time

import torch
from torch import Tensor


def baseline_step_seconds(x: Tensor, y: Tensor, k: int, batch: int, repeats: int = 5) -> float:
    """Median seconds to find neighbours, run sparse Sinkhorn and take the gradient."""
    atoms = torch.rand(batch, k, y.shape[1], requires_grad=True)
    cell = x[: max(10_000, len(x) // 32)]  # all of a small set, one RBSP cell of a large one
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        queries = torch.rand(batch, 1, x.shape[1])
        nearest = (cell[None] - queries).abs().sum(-1).argsort(-1)[:, :k]
        cost = (y[nearest][:, :, None] - atoms[:, None]).abs().sum(-1)
        with torch.no_grad():
            gibbs = torch.exp(-20 * cost / cost.amax(2).amin(1)[:, None, None])
            v = torch.ones(batch, k, 1)
            for _ in range(10):
                u = 1 / (k * (gibbs @ v))
                v = 1 / (k * (gibbs.mT @ u))
            plan = u * gibbs * v.mT
        rows, columns = (cost.gather(d, plan.argmax(d, keepdim=True)).mean() for d in (2, 1))
        (rows + columns).backward()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds)

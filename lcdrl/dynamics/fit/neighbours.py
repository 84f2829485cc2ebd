"""The paper's targets: the residuals of each query's nearest neighbours."""

from itertools import islice

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lcdrl.dynamics.config import DynamicsConfig
from lcdrl.dynamics.fit.dataset import Batch
from lcdrl.dynamics.fit.units import categorical_inputs
from lcdrl.dynamics.network import Dynamics, StepNetwork
from lcdrl.dynamics.uncertainty import APART, neighbour_gain
from lcdrl.estimator.neighbours import fresh_batches

QUERIES = 32  # in each batch
SEARCHED_ROWS = 10_000  # bounds the cost of a search, whatever the data's size
RBSP_POINTS, RBSP_COLUMNS = 1000, 6  # from both of which a partition is quicker than exact search

# Queries (QUERIES, inputs), and their neighbours' residuals (QUERIES, k, targets).
Neighbourhoods = tuple[Tensor, Tensor]


def choose_search(config: DynamicsConfig, points: int, columns: int) -> str:
    """Resolve "auto"."""
    if config.search != "auto":
        return config.search
    return "rbsp" if points >= RBSP_POINTS and columns >= RBSP_COLUMNS else "exact"


@torch.no_grad()
def scaled_residuals(step: StepNetwork, batch: Batch) -> Tensor:
    """(detrended - location) / scale, which the atoms learn. Shape (batch, targets)."""
    return (batch.detrended - step.location(batch.x)) * batch.learned / step.scale(batch.x)


def searched_rows(rows: int, rng: np.random.Generator) -> Tensor:
    """All indices below `rows`, or a random part of them if they are many."""
    return torch.from_numpy(rng.choice(rows, min(rows, SEARCHED_ROWS), replace=False))


def draw_neighbourhoods(
    pool: Batch, network: Dynamics, batches: int, config: DynamicsConfig, rng: np.random.Generator
) -> list[Neighbourhoods]:
    """Batches of queries from the pool, with their neighbours in it."""
    x, residuals = pool.x, scaled_residuals(network.step, pool)
    categorical = F.pad(categorical_inputs(network), (0, network.layout.n_anchors), value=True)
    points = (x.cpu() * neighbour_gain(x.cpu(), categorical)).float().numpy()
    search, k = choose_search(config, *points.shape), min(config.k, len(points))
    drawn = []
    for queries, found in islice(fresh_batches(points, k, QUERIES, search, False, rng), batches):
        gaps = np.abs(points[found] - queries[:, None])
        own = np.take_along_axis(found, gaps.sum(2).argmin(1, keepdims=True), 1)
        # A rare category, or a cell's sliver of one, has fewer than k steps of its own.
        found = np.where((gaps[..., categorical.numpy()] < APART / 2).all(2), found, own)
        drawn.append((x[own[:, 0]], residuals[found]))
    return drawn

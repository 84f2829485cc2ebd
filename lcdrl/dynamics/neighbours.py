"""The paper's targets: the rows that are nearest to each query."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from lcdrl.dynamics.config import DynamicsConfig
from lcdrl.dynamics.uncertainty import APART, neighbour_gain
from lcdrl.estimator.neighbours import fresh_batches

QUERIES = 32  # in each batch
BATCHES_PER_SEARCH = 25
SEARCHED_ROWS = 10_000  # bounds the cost of a search, whatever the data's size
RBSP_POINTS, RBSP_COLUMNS = 1000, 6  # from both of which a partition is quicker than exact search


def choose_search(config: DynamicsConfig, points: int, columns: int) -> str:
    """Resolve "auto"."""
    if config.search != "auto":
        return config.search
    return "rbsp" if points >= RBSP_POINTS and columns >= RBSP_COLUMNS else "exact"


def neighbourhoods(
    x: Tensor, categorical: Tensor, config: DynamicsConfig, rng: np.random.Generator
) -> Iterator[Tensor]:
    """Endless batches of indices (QUERIES, k) into x (rows, inputs): a query, then its neighbours.

    Rows that differ in a `categorical` input are never neighbours.
    """
    points = (x.cpu() * neighbour_gain(x.cpu(), categorical)).float().numpy()
    search, k = choose_search(config, *points.shape), min(config.k, len(points))
    batches = fresh_batches(points, k, QUERIES, search, False, rng)
    for queries, found in batches:
        distances = np.abs(points[found] - queries[:, None]).sum(2)
        order = distances.argsort(1)
        found, distances = (np.take_along_axis(a, order, 1) for a in (found, distances))
        # A rare category, or a cell's sliver of one, has fewer than k steps of its own.
        yield torch.from_numpy(np.where(distances < APART / 2, found, found[:, :1])).long()

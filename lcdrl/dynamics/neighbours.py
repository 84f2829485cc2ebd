"""The paper's targets: the rows that are nearest to each query."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from lcdrl.config import DynamicsConfig
from lcdrl.dynamics.uncertainty import APART, neighbour_gain
from lcdrl.estimator.neighbours import choose_search, fresh_batches

SEARCHED_ROWS = 10_000  # bounds the cost of a search, whatever the data's size


def neighbourhoods(
    x: Tensor, categorical: Tensor, size: int, config: DynamicsConfig, rng: np.random.Generator
) -> Iterator[Tensor]:
    """Endless batches of indices (size, k) into x (rows, inputs): a query, then its neighbours.

    Rows that differ in a `categorical` input are never neighbours.
    """
    points = (x.cpu() * neighbour_gain(x.cpu(), categorical)).float().numpy()
    search = choose_search(*points.shape) if config.search == "auto" else config.search
    k = min(config.k, len(points))
    for queries, found in fresh_batches(points, k, size, search, False, rng):
        distances = np.abs(points[found] - queries[:, None]).sum(2)
        order = distances.argsort(1)
        found, distances = (np.take_along_axis(a, order, 1) for a in (found, distances))
        # A rare category, or a cell's sliver of one, has fewer than k steps of its own.
        yield torch.from_numpy(np.where(distances < APART / 2, found, found[:, :1])).long()

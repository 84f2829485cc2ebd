"""A centre of y given x, which neither outliers nor noisy regions pull about."""

import numpy as np
import torch
from torch import Tensor

from lcdrl.estimator.neighbours import Search, untie
from lcdrl.estimator.regression import Regression, Sample, Solution
from lcdrl.estimator.smoothness import first_basis, grow, refine, solve

CLEAR_GAIN = 6.0
POINT_MASS = 0.1
# The noise at a row is measured on this many neighbours, among so many rows and columns.
NEIGHBOURS = 60
NOISE_ROWS = 20_000
NOISE_COLUMNS = 4
PILOT_NEIGHBOURS = 9
CLIP = 2.5  # in local mean absolute misses
OUTLYING = 4.0
LEAST_SHARE = 0.25
LEAST_SIZE = 1e-9


def fit_location(x: Tensor, y: Tensor, rng: np.random.Generator) -> tuple[Regression, Tensor]:
    """The regression, and what it expects of each row had that been left out.

    Each pass fits the outcomes as `winsorised` by the last. The first is the neighbours' median,
    which says too little about the noise for its weights to count in full.

    A moving centre would smear a point mass. Where y has one, the regression finds its directions
    but predicts 0.
    """
    if has_point_mass(y):
        regression = solve(Sample(x, y.asinh())).regression(CLEAR_GAIN)
        regression.back.zero_(), regression.centre.zero_()
        return regression, torch.zeros_like(y)
    near = _neighbours(x, rng)
    sample = winsorised(x, y, y[near[:, 1 : 1 + PILOT_NEIGHBOURS]].median(1).values, near)
    sample = Sample(x, sample.y, sample.weights.sqrt())
    basis = first_basis(sample)
    near = _neighbours(x @ basis.axes * basis.log_gains.exp().sum(0), rng)
    sample = winsorised(x, y, Solution(sample, basis).left_out(CLEAR_GAIN), near)
    for _ in range(2):  # the second descent has landmarks where the warp has made room
        refine(basis, sample, bend=True)
    grown = grow(basis, sample)
    last = Solution(winsorised(x, y, grown.left_out(CLEAR_GAIN), near), grown.basis)
    return last.regression(CLEAR_GAIN), last.left_out(CLEAR_GAIN)


def has_point_mass(y: Tensor) -> bool:
    """Whether a column of y (rows, dim) varies, but one value holds a good share of it."""
    ordered = y.sort(0).values
    run = round(POINT_MASS * len(y))
    return bool(((ordered[run:] == ordered[:-run]).any(0) & (ordered[0] < ordered[-1])).any())


def winsorised(x: Tensor, y: Tensor, expected: Tensor, near: Tensor) -> Sample:
    """Outcomes clipped to the local noise around what was expected, and weighed by that noise."""
    misses = y - expected
    sizes = misses.abs()
    usual = sizes.minimum(sizes.quantile(0.9, dim=0)).mean(0)
    rough = sizes[near].median(1).values.maximum(LEAST_SHARE * usual)
    noise = sizes.minimum(OUTLYING * rough)[near].mean(1)
    noise = noise.maximum(LEAST_SHARE * noise.mean(0)) + LEAST_SIZE
    weights = 1 / (noise / noise.mean(0)).square().mean(1)
    return Sample(x, expected + misses.clamp(-CLIP * noise, CLIP * noise), weights)


def _neighbours(x: Tensor, rng: np.random.Generator) -> Tensor:
    """Indices (rows, neighbours), by the columns that spread the most."""
    points = untie(x[:, x.std(0).argsort()[-NOISE_COLUMNS:]].numpy(), rng)
    found = Search(points[:NOISE_ROWS]).nearest(points, min(NEIGHBOURS, len(x) // 4))
    return torch.from_numpy(found)

"""The search for a basis: how quickly the targets change along each column, and where."""

import copy
import math
from operator import itemgetter

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from lcdrl.estimator.basis import Basis, squashed
from lcdrl.estimator.evidence import evidence_loss, fit_ridge
from lcdrl.estimator.regression import Sample, Solution

GUESSING_ROWS = 1000
SEARCH_ROWS = 3000
PLACING_ROWS = 20_000
SEARCH_LANDMARKS = 96
MOST_LANDMARKS = 768
# In radii for each deviation
EVEN_GAINS = (0.5, 1.2, 3, 7, 16, 36)
LONE_GAINS = (2, 8)
MOST_SEGMENTS = 128
ROWS_PER_SEGMENT = 12
TRIALS = 25  # after which a descent ends
SETTLED = 0.1  # or once it gains so little
# Costs are in units of log evidence. That of a bend is concave, so that most are exactly 0.
BEND_COST = 6.0
BEND_UNIT = 0.5
# Among many narrow bumps, some fit by chance
LOW_GAIN_COST = 0.05
HIGH_GAIN_COST = 1.0
# For each landmark and direction
GROWING_COST = 0.3
NARROWING_COST = 0.06
LOG_GAINS = (-8.0, 5.0)
LARGEST_BEND = 3.0
ALIGNED = 0.9  # a trend with this share in one column needs no axis of its own
FINER = 1.35


def solve(sample: Sample) -> Solution:
    """On the best basis that is found."""
    basis = first_basis(sample)
    refine(basis, sample, bend=True)
    return grow(basis, sample)


@torch.no_grad()
def first_basis(sample: Sample) -> Basis:
    """One with no warp, refined from one scale for all axes or a short one for a single axis."""
    axes = torch.eye(sample.x.shape[1]).double()
    if len(axes) > 1:
        trend = sample.trend()
        axes = torch.cat(
            [axes, trend[:, trend.square().amax(0) < ALIGNED * trend.square().sum(0)]], 1
        )
    few = sample.head(GUESSING_ROWS)
    columns = axes.shape[1]
    segments = min(MOST_SEGMENTS, len(sample) / ROWS_PER_SEGMENT) / columns
    plain = Basis(axes, 0, int(math.log2(max(1, segments))))
    plain.warp.place(squashed(sample.x @ axes))
    even = torch.ones(columns, dtype=torch.float32) / columns**0.5

    def guess(gains: Tensor) -> tuple[float, Basis]:
        basis = copy.deepcopy(plain)
        basis.log_gains.copy_(torch.stack([gains, even / 2]).log())
        cost, _ = _gain_cost(basis.log_gains.detach().flatten().numpy())
        return Solution(few, basis.place(few.x, SEARCH_LANDMARKS)).gain - cost, basis

    shared = max((guess(even * gain) for gain in EVEN_GAINS), key=itemgetter(0))
    lone = (
        (even / 8).maximum(axis * gain)
        for axis in torch.eye(columns, dtype=torch.float32)
        for gain in LONE_GAINS
    )
    better = [found for found in map(guess, lone if columns > 1 else ()) if found[0] > shared[0]]
    starts = [shared, *sorted(better, key=itemgetter(0))[-1:]]
    return max((basis for _, basis in starts), key=lambda basis: refine(basis, sample, bend=False))


def _gain_cost(log_gains: np.ndarray) -> tuple[float, np.ndarray]:
    """A prior on the log gains, and its gradient."""
    rates = np.where(log_gains > 0, HIGH_GAIN_COST, LOW_GAIN_COST)
    return float(rates @ log_gains**2), 2 * rates * log_gains


def refine(basis: Basis, sample: Sample, bend: bool) -> float:
    """Raise the evidence by L-BFGS over the gains, and with `bend` over the warp too. Return it.

    A bend is the difference of two parts that are at least 0, which makes its cost smooth.
    """
    sample = sample.head(SEARCH_ROWS)
    basis.place(sample.x, SEARCH_LANDMARKS)
    gains = basis.log_gains
    bends = basis.warp.log_slopes

    def adopt(flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own = flat[: gains.numel()]
        (up, down) = flat[gains.numel() :].reshape(2, -1)
        gains.data.copy_(torch.tensor(own).view_as(gains))
        bends.data.copy_(torch.tensor(up - down).view_as(bends))
        return own, up + down

    @torch.enable_grad()
    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        own, sizes = adopt(flat)
        moments, _ = sample.moments(basis)
        fit = fit_ridge(moments)
        slopes = torch.autograd.grad(evidence_loss(moments, fit), [gains, bends])
        by_gain, by_bend = (slope.flatten().numpy() for slope in slopes)
        cost, pull = _gain_cost(own)
        cost += BEND_COST * np.log1p(sizes / BEND_UNIT).sum()
        toll = BEND_COST / (BEND_UNIT + sizes)
        gradient = [by_gain + pull, toll + by_bend, toll - by_bend]
        return cost - fit.gain, np.concatenate(gradient)

    start = torch.cat([t.flatten() for t in (gains, bends.relu(), (-bends).relu())]).detach()
    bounds = [LOG_GAINS] * gains.numel() + [(0, LARGEST_BEND * bend)] * 2 * bends.numel()
    options = {"maxfun": TRIALS, "maxls": 5, "ftol": SETTLED / max(1, Solution(sample, basis).gain)}
    result = minimize(loss, start.numpy(), jac=True, bounds=bounds, options=options)
    adopt(result.x)
    return -result.fun


@torch.no_grad()
def grow(basis: Basis, sample: Sample) -> Solution:
    """More landmarks and narrower bumps, for as long as all the rows show that they pay."""
    rows = sample.x[:PLACING_ROWS]
    room = SEARCH_LANDMARKS
    best = Solution(sample, basis.place(rows, room))
    while True:
        is_full = len(best.basis.landmarks) == room < MOST_LANDMARKS
        for more, finer in [(2, 1), (1, FINER), (2, FINER)] if is_full else [(1, FINER)]:
            trial = copy.deepcopy(best.basis)
            trial.log_gains[0] += math.log(finer)
            found = Solution(sample, trial.place(rows, more * room))
            cost = (GROWING_COST if more > 1 else NARROWING_COST) * room * sample.white.shape[1]
            if found.gain > best.gain + cost:
                best = found
                room = more * room
                break
        else:
            return best

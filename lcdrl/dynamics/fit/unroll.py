"""Stages that fit a plant to run freely, fed its own outputs and the logged actions.

A fit to single steps leans on the latest outputs, whose errors a free run then piles up. So the
location is finished on *windows* of successive steps. A window is unrolled in the error δ of the
state, in standardised targets, beside the logged inputs x:

    δ′ = δ · carry + unit · (location(x + δ · lift) - detrended).

Each member of the committee is judged on stretches that it has left out, and together those cover
the whole log.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lcdrl.dynamics.committee import MEMBERS, Committee
from lcdrl.dynamics.fit.dataset import SURVEY_ROWS, Dataset, evenly
from lcdrl.dynamics.fit.descent import BATCH, Rows, minimise
from lcdrl.dynamics.fit.run import REFERENCE_ROWS, Run
from lcdrl.dynamics.fit.trend import least_squares
from lcdrl.dynamics.fit.units import feedback
from lcdrl.dynamics.network import Dynamics, PlantStep

LONGEST_WINDOW, WINDOWS_IN_LOG = 50, 8
MOST_STRETCHES = 4  # that each member leaves out
STEP_SHARE, WINDOW_SHARE = 0.5, 0.15  # of `DynamicsConfig.steps`
STEP_RATE, WINDOW_RATE, DECAY, MAX_NORM = 1e-2, 4e-3, 0.1, 2.0
WINDOW_BATCH, JUDGED_WINDOWS, PATIENCE = 32, 256, 12
# By the held-out error over the trend's own, the networks count wholly, or not at all. Stopping at
# the best held-out error makes a small gain likely even where there is none.
CLEAR_GAIN, NO_GAIN = 0.88, 0.96
BAND_RANGE = (0.1, 10.0)
LEAST_ERROR = 1e-6


@dataclass(frozen=True)
class Windows:
    """Successive rows, with time as the first axis.

    Attributes:
        x, detrended: As in `Batch`, shapes (steps, windows, inputs) and (steps, windows, targets).
        free: 0 where an anchor fixes the target, and else 1. Shape (steps, windows, targets).
        seen, unseen: 1 while a window keeps to one run, and to the rows that a member learns, or to
            those that it leaves out. Shape (steps, MEMBERS, windows, 1).
    """

    x: Tensor
    detrended: Tensor
    free: Tensor
    seen: Tensor
    unseen: Tensor


class Unroller:
    """Cuts a log into windows, and runs a plant along them.

    Attributes:
        length: The steps of a whole window.
        judged: The first rows of windows that cover the log evenly.
    """

    def __init__(self, data: Dataset, network: Dynamics, run: Run) -> None:
        self._examples, self._unit, self._jumps = run.examples, network.step.unit, network.jumps
        self._regimes, rows = data["regimes"].to(network.device), len(data)
        follows = (data["observations"][1:] == data["successors"][:-1]).all(1) & ~data["ended"][:-1]
        self._runs = torch.cat([follows.new_zeros(1), ~follows]).cumsum(0)
        longest = int(self._runs.bincount().max())
        self.length = max(1, min(LONGEST_WINDOW, rows // WINDOWS_IN_LOG, longest))
        stretches = MEMBERS * int(np.clip(rows // (MEMBERS * self.length), 1, MOST_STRETCHES))
        self._left_out_by = torch.arange(rows) * stretches // rows % MEMBERS
        self.judged = evenly(torch.arange(rows), JUDGED_WINDOWS)
        self._lift, own = feedback(network)
        self._carry = own + self._lift @ network.step.linear[:-1]
        self._committee, some = network.step.location, evenly(torch.arange(rows), SURVEY_ROWS)
        seen = (run.examples[some[self._left_out_by[some] != member]] for member in range(MEMBERS))
        self._own_trends = torch.stack([least_squares(b.x, b.detrended) for b in seen])

    def members(self, x: Tensor) -> Tensor:
        """As `Committee.each`, as if the trend too had left out each member's stretches."""
        moved = torch.baddbmm(self._own_trends[:, -1:], x, self._own_trends[:, :-1])
        return moved + self._committee.each(x)

    def windows(self, firsts: Tensor, steps: int) -> Windows:
        """Those that begin at these rows."""
        wanted = firsts + torch.arange(steps)[:, None]
        rows = wanted.clamp(max=len(self._runs) - 1)
        unbroken = ((rows == wanted) & (self._runs[rows] == self._runs[firsts]))[:, None]
        left_out = self._left_out_by[rows][:, None] == torch.arange(MEMBERS)[:, None]
        batch = self._examples[rows]
        free = torch.ones_like(batch.detrended)
        if self._jumps is not None:
            free[..., :-1] = ~self._jumps.fixed(self._regimes[rows])
        seen, unseen = ((unbroken & m).cumprod(0)[..., None] for m in (~left_out, left_out))
        return Windows(batch.x, batch.detrended, free, seen.to(free), unseen.to(free))

    def errors(self, windows: Windows, location: Callable[[Tensor], Tensor]) -> Tensor:
        """Each member's δ, shape (steps, MEMBERS, windows, targets)."""
        errors = [windows.free.new_zeros(MEMBERS, *windows.free.shape[1:])]
        for x, detrended, free in zip(windows.x, windows.detrended, windows.free, strict=True):
            missed = location(x + errors[-1] @ self._lift) - detrended
            errors.append(torch.addcmul(errors[-1] @ self._carry, self._unit, missed) * free)
        return torch.stack(errors[1:])


def fit_committee(data: Dataset, network: Dynamics, run: Run) -> None:
    """Train the members on single steps and then on windows, and weigh them against the trend."""
    committee, learned = network.step.location, network.step.unit > 0
    assert isinstance(committee, Committee)
    committee.cover(evenly(run.examples.x, SURVEY_ROWS))
    if not learned.any():
        return
    log = Unroller(data, network, run)
    judged = log.windows(log.judged, log.length)
    # Errors are relative to the trend's at the same step, and early steps count for more.
    in_run = (judged.seen + judged.unseen).amax(1, keepdim=True)
    with torch.no_grad():
        linear = log.errors(judged, lambda x: x.new_zeros(()))[:, :1, :, learned].square() * in_run
    usual = (linear.sum(2, keepdim=True) / in_run.sum(2, keepdim=True)).nan_to_num(torch.inf)
    emphasis = torch.arange(1, log.length + 1).to(usual).rsqrt()[:, None, None, None]

    def error(windows: Windows, counted: Tensor) -> Tensor:
        steps = len(counted)
        squares = log.errors(windows, log.members)[..., learned].square()
        weights = counted * emphasis[:steps]
        relative = (weights * squares / (usual[:steps] + LEAST_ERROR**2)).sum((0, 2))
        return (relative / weights.sum((0, 2)).clamp(min=1) + LEAST_ERROR**2).sqrt().mean()

    def descend(steps: int, share: float, rate: float, batch: int) -> None:
        minimise(
            committee.parameters(),
            lambda firsts: error(windows := log.windows(firsts, steps), windows.seen),
            Rows(torch.arange(len(data)), log.judged, run.rows.generator),
            run.steps(share),
            rate,
            weight_decay=DECAY * min(1, REFERENCE_ROWS / len(data)),  # a long log needs less
            max_norm=MAX_NORM,
            patience=PATIENCE,
            judged=lambda _: error(judged, judged.unseen),
            batch=batch,
        )

    untrained = error(judged, judged.unseen).item()
    descend(1, STEP_SHARE, STEP_RATE, BATCH)
    descend(log.length, WINDOW_SHARE, WINDOW_RATE, WINDOW_BATCH)
    ratio = error(judged, judged.unseen).item() / untrained
    committee.share.fill_(np.interp(ratio, (CLEAR_GAIN, NO_GAIN), (1, 0)))


@torch.no_grad()
def set_band(data: Dataset, network: Dynamics, run: Run) -> None:
    """Scale the atoms so that free runs spread as far as held-out ones miss.

    Noise of measurement does not pile up, as the atoms' does. A model's bias piles up faster.
    """
    step = network.step
    assert isinstance(step, PlantStep)
    if not (learned := step.unit[:-1] > 0).any():
        return
    log = Unroller(data, network, run)
    real = log.windows(log.judged, log.length)
    x = real.x.flatten(0, 1)
    ranks = torch.randint(network.layout.n_atoms, (len(x),), generator=run.rows.generator)
    drawn = (step(x, ranks)[:, 0] - step.trend(x)) / step.unit.where(step.unit > 0, 1)
    imagined = replace(real, detrended=drawn.view_as(real.detrended))
    missed, spread = (
        (errors.abs() * real.unseen).sum((0, 1, 2))[:-1][learned] + LEAST_ERROR
        for errors in (
            log.errors(real, log.members),
            log.errors(imagined, lambda x: step.location(x[0]).expand(MEMBERS, -1, -1)),
        )
    )
    step.band.copy_((missed / spread).log().mean().exp().clamp(*BAND_RANGE))

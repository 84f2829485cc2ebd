"""What regression finds before the network trains: where y lies, and what of x still matters.

A neighbour's y differs from the query's partly because its x does. Taking a *location* from each y
removes most of that blur. A *summary* of x then puts rows whose remainders are distributed alike
next to each other, however far apart their x are and whatever their irrelevant columns hold.
"""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from lcdrl.estimator.location import fit_location
from lcdrl.estimator.ranks import NormalScores
from lcdrl.estimator.regression import Regression, Sample
from lcdrl.estimator.smoothness import solve
from lcdrl.nn import Standardiser

FEWEST_ROWS = 32
MOST_ROWS = 100_000
JUDGED_ROWS = 1000
CLEAR_GAIN = 10.0
FAINT_GAIN = 1.0
MOST_SUMMARIES = 4
POLYNOMIALS = 6
WAVES = 12
WAVE_VARIANCE = 1.5
RESOLUTION = 0.005  # in deviations of y; finer differences are not worth a summary
RELEVANT = 0.1  # a column with this share of the largest effect counts in full
# A gentle summary moves by this share of its spread at such a nudge of x
NUDGE = 0.1
GENTLE = 0.3


class TrainingSet(NamedTuple):
    """What a network learns from, with a row for each point.

    Attributes:
        controls: Optional, shape (points, m). See `control_weights`.
    """

    inputs: Tensor
    targets: Tensor
    controls: Tensor | None = None


class Guide(nn.Module):
    """From standardised x to the network's inputs and to the location of standardised y.

    Attributes:
        summary: From x and the location's directions to the network's inputs.
        reading: Without a summary, the inputs are x times this matrix. Where x has nothing more to
            say, it is one column of zeros.
        remainders: From the network's atoms to y less its location.
    """

    reading: Tensor

    def __init__(self, location: Regression, summary: Regression | None) -> None:
        super().__init__()
        self.location = location
        self.summary = summary
        self.remainders = NormalScores(len(location.centre))
        self.register_buffer("reading", torch.zeros(len(location.basis.axes), 1).double())

    @classmethod
    @torch.no_grad()
    def fit(cls, x: Tensor, y: Tensor, rng: np.random.Generator) -> tuple[Self, TrainingSet]:
        """The guide, and what it leaves to the network."""
        rows = torch.from_numpy(rng.permutation(len(x))[:MOST_ROWS].copy())
        some = x[rows].double()
        seen = y[rows].double()
        location, expected = fit_location(some, seen, rng)
        sample = Sample(torch.cat([some, location(some)], 1), probes(seen - expected, rng))
        summary = (solution := solve(sample)).regression(CLEAR_GAIN, MOST_SUMMARIES)
        guide = cls(location, summary if len(summary.offset) else None)
        if guide.summary is not None and y.shape[1] > 1:
            guide._read_x_if_gentle(some[:JUDGED_ROWS])
        parts = [tuple(t.float() for t in guide(part)) for part in x.split(MOST_ROWS)]
        inputs, centres = map(torch.cat, zip(*parts, strict=True))
        centres[rows] = expected.float()  # a row's own y would make its remainder too small
        controls = None
        if y.shape[1] == 1 and len(rows) == len(x):  # only the score on a line takes weights
            controls = solution.residuals(FAINT_GAIN)[rows.argsort()].float()
        return guide, TrainingSet(inputs, guide.remainders.fit(y - centres, rng), controls)

    def _read_x_if_gentle(self, x: Tensor) -> None:
        """Keep of the summary only which columns matter, if the network can follow it unaided.

        Several columns of y can change together in more ways than a few summaries tell.
        """
        usual = self(x)[0]
        columns = torch.eye(x.shape[1], dtype=torch.bool)

        def moves(other: Tensor) -> Tensor:
            return torch.stack([(self(other.where(c, x))[0] - usual).norm() for c in columns])

        if moves(x + NUDGE).max() < GENTLE * usual.norm():
            effects = moves(x.roll(1, 0))
            self.reading = (effects / (RELEVANT * effects.max())).clamp(max=1).diag().double()
            self.summary = None

    @classmethod
    def shaped_like(cls, state: dict[str, Tensor], prefix: str) -> Self:
        """An empty one, into which the entries of `state` with this prefix can be loaded."""
        location = f"{prefix}location."
        summary = f"{prefix}summary."
        guide = cls(
            Regression.shaped_like(state, location),
            Regression.shaped_like(state, summary) if f"{summary}offset" in state else None,
        )
        guide.reading = torch.zeros_like(state[f"{prefix}reading"])
        return guide

    @property
    def n_inputs(self) -> int:
        """Of the network."""
        return self.reading.shape[1] if self.summary is None else len(self.summary.offset)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The network's inputs (batch, n_inputs), and the location (batch, y_dim)."""
        directions = self.location(x := x.double())
        if self.summary is None:
            inputs = x @ self.reading
        else:
            inputs = self.summary(torch.cat([x, directions], 1))
        return inputs.float(), self.location.targets(directions)

    def slope_bounds(self) -> tuple[Tensor, Tensor]:
        """On the slopes of both results along each column: (x_dim, n_inputs) and (x_dim, y_dim)."""
        directions = self.location.slope_bounds()
        inputs = self.reading
        if self.summary is not None:
            columns = torch.eye(len(directions)).to(directions)
            inputs = torch.cat([columns, directions], 1) @ self.summary.slope_bounds()
        return inputs, directions @ self.location.back.abs()


def probes(y: Tensor, rng: np.random.Generator) -> Tensor:
    """Functions of y (rows, dim) whose means tell its distributions apart: (rows, functions).

    For one column they are Legendre's polynomials of the ranks, and a squashed y for rare far
    values. For several they are random waves of the ranks.
    """
    y = (y / RESOLUTION).round()
    columns = y.T.contiguous()
    ordered = columns.sort().values
    below, up_to = (torch.searchsorted(ordered, columns, right=right) for right in (False, True))
    ranks = (below + up_to).T.double() / (2 * len(y))
    if len(columns) == 1:
        shapes = torch.special.legendre_polynomial_p(2 * ranks - 1, 1 + torch.arange(POLYNOMIALS))
        return torch.cat([shapes, (Standardiser(1).fit(y, robust=True)(y) / 2).asinh()], 1)
    rates = rng.normal(0, (WAVE_VARIANCE / len(columns)) ** 0.5, (len(columns), WAVES))
    angles = torch.special.ndtri(ranks) @ torch.from_numpy(rates)
    return torch.cat([angles.cos(), angles.sin()], 1)

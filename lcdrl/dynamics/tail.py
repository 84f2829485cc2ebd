"""Rare outcomes, which are kept as they were logged.

No loss makes 64 atoms hold an event of 1%. So the logged steps that lie far from all their atoms
are kept. With the chance p(x) a step is one of them, number k with the probability qₖ(x), and its
residual rₖ is then scaled to rₖ · s(x) / s(xₖ).

This is the paper's raw estimator with a smooth neighbourhood. p is the share of rare steps among
the neighbours of x, and q their nearness. Each has its own metric, and the size s is nearly linear.
All three begin from "x does not matter", and take in an input only if steps that were left out call
for it. A few events would otherwise seem to leave safe gaps between them.
"""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lcdrl.dynamics.dataset import scattered
from lcdrl.nn import Descent

# Logged steps that stand for the others
MOST_RARE = 256
MOST_ORDINARY = 256
PRIOR_STEPS = 10.0  # of the whole log's chance, which count beside the neighbours
PRICE = 1.5  # of an input, in log-likelihood
WEAK = 0.05  # a weight that is not yet worth that
STEPS = 30
RATE = 0.3
SHARPNESS = 8.0  # of the size's bend at 0
FARTHEST = 30.0  # a squared distance; it keeps every weight above 0


class Tail(nn.Module):
    """The rare steps of one `Law`. There may be none.

    Attributes:
        points: The inputs of the rare steps, and then of some ordinary ones. (points, inputs).
        counts: The logged steps for which each stands, shape (points,).
        residuals: Of the rare ones, over their size s. Alike ones are adjacent. (rare, targets).
        regimes: Their jumps, shape (rare,).
        metrics: The weight of each input's squared difference, for p and for q. (2, inputs).
        slopes: Of the size, shape (inputs,).
    """

    points: Tensor
    counts: Tensor
    residuals: Tensor
    regimes: Tensor
    metrics: Tensor
    slopes: Tensor

    def __init__(self, n_inputs: int, n_targets: int) -> None:
        super().__init__()
        self.register_buffer("points", torch.zeros(0, n_inputs, dtype=torch.float32))
        self.register_buffer("counts", torch.zeros(0, dtype=torch.float32))
        self.register_buffer("residuals", torch.zeros(0, n_targets, dtype=torch.float32))
        self.register_buffer("regimes", torch.zeros(0, dtype=torch.long))
        self.register_buffer("metrics", torch.zeros(2, n_inputs, dtype=torch.float32))
        self.register_buffer("slopes", torch.zeros(n_inputs, dtype=torch.float32))
        self.register_load_state_dict_pre_hook(Tail._take_shapes)

    def _take_shapes(self, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
        for name, own in list(self.named_buffers()):
            setattr(self, name, own.new_empty(state[prefix + name].shape))

    def __len__(self) -> int:
        return len(self.residuals)

    def chance(self, x: Tensor) -> Tensor:
        """p, from (batch, inputs) to (batch,)."""
        near = (-squared_distances(_read(x, self.metrics[0]), self.points, self.metrics[0])).exp()
        return _share(near, self.counts, len(self)).expand(len(x))

    def log_shares(self, x: Tensor) -> Tensor:
        """ln q, shape (batch, rare)."""
        metric = self.metrics[1]
        distances = squared_distances(_read(x, metric), self.points[: len(self)], metric)
        return (self.counts[: len(self)].log() - distances).log_softmax(1).expand(len(x), -1)

    def size(self, x: Tensor) -> Tensor:
        """s, shape (batch,)."""
        return _size(_read(x, self.slopes), self.slopes).expand(len(x))

    def fit(
        self, x: Tensor, residuals: Tensor, regimes: Tensor, rare: Tensor, unit: Tensor
    ) -> None:
        """Keep the `rare` (rows,) among logged steps, whose columns count by `unit` (targets,)."""
        rows = rare.nonzero()[:, 0]
        ordinary = (~rare).nonzero()[:, 0]
        kept, counts = _largest_and_some((residuals[rows] * unit).norm(dim=1), MOST_RARE)
        order = _by_likeness(residuals[rows[kept]] * unit)
        rows = rows[kept][order]
        counts = counts[order]
        some = ordinary[scattered(len(ordinary), MOST_ORDINARY)]
        others = counts.new_full((len(some),), len(ordinary) / max(1, len(some)))
        self.points = x[torch.cat([rows, some])]
        self.counts = torch.cat([counts, others])
        self.residuals = residuals[rows]
        self.regimes = regimes[rows]
        self.metrics = torch.zeros_like(self.metrics)
        self.slopes = torch.zeros_like(self.slopes)
        if len(rows) > 2:
            self._fit_chance()
            self._fit_shares(self.residuals * unit)
            self.residuals = self.residuals / self.size(x[rows])[:, None]

    def left_out_chances(self, metric: Tensor) -> Tensor:
        """p at each of the `points`, without the steps for which it stands."""
        near = (-squared_distances(self.points, self.points, metric)).exp()
        return _share(near - near.diagonal().diag(), self.counts, len(self))

    def _fit_chance(self) -> None:
        """By the log loss of which steps are rare."""
        rare = (torch.arange(len(self.points), device=self.counts.device) < len(self)).float()

        def loss(weights: Tensor) -> Tensor:
            chances = self.left_out_chances(weights[0])
            log_loss = F.binary_cross_entropy(chances, rare, self.counts, reduction="sum")
            return log_loss / self.counts[: len(self)].mean()

        self.metrics[0] = _fitted(loss, self.points.shape[1], self.counts)[0]

    def _fit_shares(self, residuals: Tensor) -> None:
        """By the energy score of each rare step under the others."""
        x = self.points[: len(self)]
        counts = self.counts[: len(self)]
        barred = torch.full_like(counts, -torch.inf).diag() + counts.log()
        sizes = residuals.norm(dim=1)
        events = sizes.sum().square() / sizes.square().sum()

        def loss(weights: Tensor) -> Tensor:
            shares = (barred - squared_distances(x, x, weights[0])).softmax(1)
            size = _size(x, weights[1])
            shapes = residuals / size[:, None]
            gaps = (squared_distances(shapes, shapes, 1, torch.inf) + 1e-6).sqrt()
            scores = size * (shares * (gaps - shares @ gaps / 2)).sum(1)
            return events * (counts @ scores).log()

        self.metrics[1], self.slopes = _fitted(loss, x.shape[1], counts)


def _read(x: Tensor, weights: Tensor) -> Tensor:
    """The rows, or one to stand for all if no input has any weight. That is usual, and quick."""
    return x if torch.compiler.is_exporting() or weights.any() else x[:1].detach()


def squared_distances(x: Tensor, points: Tensor, metric: Any, most: float = FARTHEST) -> Tensor:
    """Σ metric · (x - point)², shape (batch, points)."""
    weighted = points * metric
    own = (x * x * metric).sum(1, keepdim=True) + (weighted * points).sum(1)
    return F.hardtanh(torch.addmm(own, x, weighted.T, alpha=-2), 0, most)


def _share(near: Tensor, counts: Tensor, n_rare: int) -> Tensor:
    """Of the rare steps, among neighbours of these weights (batch, points) and the prior."""
    tallies = torch.stack([F.pad(counts[:n_rare], (0, len(counts) - n_rare)), counts], 1)
    prior = PRIOR_STEPS * tallies.sum(0) / counts.sum()
    rare, every = torch.addmm(prior, near, tallies).unbind(1)
    return F.hardtanh(rare / every, 1e-7, 1 - 1e-3)


def _size(x: Tensor, slopes: Tensor) -> Tensor:
    return F.softplus(1 + x @ slopes, SHARPNESS) + 0.02


def _fitted(loss: Callable[[Tensor], Tensor], n_inputs: int, like: Tensor) -> Tensor:
    """A metric and slopes (2, inputs) that lower a loss by more than their price, or else zeros."""
    raw = nn.Parameter(like.new_zeros(2, n_inputs))

    def weights() -> Tensor:
        return torch.stack([raw[0].exp() / max(1, n_inputs), raw[1] / 4])

    def priced(own: Tensor) -> Tensor:
        used = torch.stack([own[0], own[1].square()])
        return loss(own) + PRICE * (used / WEAK).log1p().sum()

    descent = Descent([raw], 2 * RATE, STEPS, betas=(0.7, 0.9))
    with torch.enable_grad():
        for _ in range(STEPS):
            descent.step(priced(weights()))
    found = weights().detach()
    return min((0 * found, found), key=lambda own: float(priced(own)))


def _largest_and_some(sizes: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """At most so many indices, the larger the likelier, and for how many each stands."""
    if len(sizes) <= most:
        return torch.arange(len(sizes), device=sizes.device), torch.ones_like(sizes)
    ordered, order = sizes.double().sort()
    levels = (torch.arange(most, device=sizes.device) + 0.5) / most * ordered.sum()
    ranks, hits = torch.searchsorted(ordered.cumsum(0), levels).unique(return_counts=True)
    counts = (hits * ordered.sum() / most / ordered[ranks]).where(
        ordered[ranks] * most < ordered.sum(), 1
    )
    return order[ranks], (counts * len(sizes) / counts.sum()).float()


def _by_likeness(residuals: Tensor) -> Tensor:
    """An order of rows: by their largest column, and then by its value."""
    column = residuals.abs().argmax(1)
    order = residuals.gather(1, column[:, None])[:, 0].argsort()
    return order[column[order].argsort(stable=True)]

"""Regression by a Gaussian process on a given basis."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from lcdrl.estimator.basis import Basis
from lcdrl.estimator.evidence import Moments, fit_ridge

BLOCK = 4096  # rows whose features are held at once
FLAT = 1e-12  # a direction with this share of the largest variance is constant
CLEAR_TREND = 10.0
MOST_LEVERAGE = 1 - 1e-6


class Regression(nn.Module):
    """The directions of some targets that x predicts, and the prediction itself.

    A *direction* is a combination of the targets that has unit variance in the data.
    """

    weights: Tensor
    offset: Tensor
    back: Tensor
    centre: Tensor

    def __init__(self, basis: Basis, directions: int, targets: int) -> None:
        super().__init__()
        self.basis = basis
        self.register_buffer("weights", torch.zeros(basis.size, directions, dtype=torch.float32))
        self.register_buffer("offset", torch.zeros(directions, dtype=torch.float32))
        self.register_buffer("back", torch.zeros(directions, targets, dtype=torch.float32))
        self.register_buffer("centre", torch.zeros(targets, dtype=torch.float32))
        self.double()

    @classmethod
    def shaped_like(cls, state: dict[str, Tensor], prefix: str) -> Self:
        """An empty one, into which the entries of `state` with this prefix can be loaded."""
        axes, landmarks, knots = (
            state[f"{prefix}basis.{n}"] for n in ("axes", "landmarks", "warp.knots")
        )
        basis = Basis(axes, len(landmarks), (knots.shape[1] - 1).bit_length() - 1)
        return cls(basis, *state[f"{prefix}back"].shape)

    def forward(self, x: Tensor) -> Tensor:
        """The predicted directions, shape (rows, directions)."""
        return torch.cat([self.basis(part) @ self.weights for part in x.split(BLOCK)]) - self.offset

    def targets(self, directions: Tensor) -> Tensor:
        """The targets for which these stand, shape (rows, targets)."""
        return torch.addmm(self.centre, directions, self.back)

    def slope_bounds(self) -> Tensor:
        """On the slope of each direction along each column, shape (columns, directions)."""
        return self.basis.slope_bounds(self.weights)


class Sample:
    """Shuffled rows of x and of targets, with weights that are their inverse noise variances.

    Attributes:
        white: The targets, turned so that they have unit covariance: y = centre + white @ back.
    """

    def __init__(self, x: Tensor, y: Tensor, weights: Tensor | None = None) -> None:
        self.x = x
        self.y = y
        self.weights = torch.ones_like(x[:, 0]) if weights is None else weights / weights.mean()
        self.centre = self.weights @ y / len(y)
        centred = y - self.centre
        variances, axes = torch.linalg.eigh(centred.T * self.weights @ centred / len(y))
        varies = variances >= FLAT * variances.max()
        scale = variances[varies].clamp(min=FLAT**2).sqrt()
        self.white = centred @ axes[:, varies] / scale
        self.back = (axes[:, varies] * scale).T

    def __len__(self) -> int:
        return len(self.x)

    def head(self, rows: int) -> "Sample":
        """The first rows."""
        return Sample(self.x[:rows], self.y[:rows], self.weights[:rows])

    def trend(self) -> Tensor:
        """The combination of x along which the targets rise most, with unit variance.

        The shape is (columns, 1), or (columns, 0) if they do not clearly rise along any.
        """
        x = self.x - self.weights @ self.x / len(self)
        weighted = x.T * self.weights
        found = fit_ridge(Moments(weighted @ x, weighted @ self.white, x.new_zeros(()), len(x)))
        trend = found.weights[:, found.gains > CLEAR_TREND][:, :1]
        return trend / (x @ trend).square().mean(0).sqrt()

    def moments(self, basis: Basis) -> tuple[Moments, Tensor]:
        """Of the whitened features; and the mean of the basis itself."""
        columns = (self.x, self.white, self.weights.sqrt()[:, None])
        sums = []
        for x, y, root in zip(*(t.split(BLOCK) for t in columns), strict=True):
            features = basis(x) * root
            sums.append((_Gram.apply(features), features.T @ (y * root), root.T @ features))
        gram, cross, total = (sum(parts[1:], parts[0]) for parts in zip(*sums, strict=True))
        whitening = basis.whitening()
        mean = total / len(self)
        gram = whitening.T @ gram @ whitening
        total = total @ whitening
        missed = 1 - gram.diagonal()[: len(basis.landmarks)].sum() / len(self)
        return Moments(
            gram - total.T @ total / len(self), whitening.T @ cross, missed, len(self)
        ), mean


class Solution:
    """The fit of a sample's targets on a basis.

    Attributes:
        gain: Its log evidence, over that of no dependence at all.
    """

    @torch.no_grad()
    def __init__(self, sample: Sample, basis: Basis) -> None:
        moments, self._mean = sample.moments(basis)
        self.sample = sample
        self.basis = basis
        self._fit = fit_ridge(moments)
        self.gain = self._fit.gain

    @torch.no_grad()
    def regression(self, clear: float, most: int | None = None) -> Regression:
        """With at most `most` directions, whose evidence has a gain above `clear`."""
        fit = self._fit
        sample = self.sample
        kept = (fit.gains > clear).nonzero()[:most, 0]
        regression = Regression(self.basis, len(kept), sample.y.shape[1])
        regression.weights.copy_(self.basis.whitening() @ fit.weights[:, kept])
        regression.offset.copy_(self._mean[0] @ regression.weights)
        regression.back.copy_(fit.axes.T[kept] @ sample.back)
        regression.centre.copy_(sample.centre)
        return regression

    @torch.no_grad()
    def left_out(self, clear: float) -> Tensor:
        """What `regression(clear)` would predict for each row had that been left out."""
        fit = self._fit
        sample = self.sample
        regression = self.regression(clear)
        kept = fit.gains > clear
        modes = self.basis.whitening() @ fit.modes

        def judged(x: Tensor) -> Tensor:
            features = self.basis(x) - self._mean
            variances = (features @ modes).square() @ fit.inverses[:, kept]
            return torch.stack([features @ regression.weights, variances])

        predicted, variances = torch.cat([judged(part) for part in sample.x.split(BLOCK)], 1)
        leverage = (variances * sample.weights[:, None]).clamp(max=MOST_LEVERAGE)
        seen = sample.white @ fit.axes[:, kept]
        return regression.targets(seen - (seen - predicted) / (1 - leverage))

    @torch.no_grad()
    def residuals(self, clear: float) -> Tensor:
        """What `regression(clear)` leaves of the white targets, shape (rows, directions)."""
        fit = self._fit
        directions = self.regression(clear)(self.sample.x)
        return self.sample.white - directions @ fit.axes.T[fit.gains > clear]


class _Gram(torch.autograd.Function):
    """ΦᵀΦ, with one product in its gradient where autograd would take two."""

    @staticmethod
    def forward(context: Any, features: Tensor) -> Tensor:
        context.save_for_backward(features)
        return features.T @ features

    @staticmethod
    def backward(context: Any, *upstream: Tensor) -> Tensor:
        return context.saved_tensors[0] @ (upstream[0] + upstream[0].T)

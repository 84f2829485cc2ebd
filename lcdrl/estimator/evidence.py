"""Ridge regression that chooses its ridge by the evidence.

The *evidence* is the likelihood of the data with the weights integrated out. It charges for every
wiggle that the prior allows, so no data needs to be held out.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

RIDGES = torch.logspace(-7, 3, 161, dtype=torch.float64)  # for each row; less would fit rounding
MISSING_COST = 40.0  # c in `fit_ridge`
LEAST_NOISE = 1e-10  # of the variance; what is left below it is rounding


class Moments(NamedTuple):
    """Of centred features Φ, and of targets Y that have unit covariance.

    Attributes:
        gram, cross: ΦᵀΦ and ΦᵀY.
        missed: The share of the prior's variance at the rows that the features leave out.
    """

    gram: Tensor
    cross: Tensor
    missed: Tensor
    rows: int


@dataclass(frozen=True)
class Ridge:
    """A fit to several targets, turned into directions from the most to the least predictable.

    Attributes:
        axes: Those directions, shape (targets, targets).
        weights: For each direction, shape (features, targets).
        gains: Each one's log evidence over that of no dependence at all, shape (targets,).
        noise: Each one's variance about the fit, shape (targets,).
        modes, inverses: (gram + ridge)⁻¹ is modes · diag(inverses[:, direction]) · modesᵀ.
    """

    axes: Tensor
    weights: Tensor
    gains: Tensor
    noise: Tensor
    modes: Tensor
    inverses: Tensor

    @property
    def gain(self) -> float:
        """Of all directions together."""
        return float(self.gains.sum())


@torch.no_grad()
def fit_ridge(moments: Moments) -> Ridge:
    """Each direction takes the ridge λ with the most evidence.

    With eigenvalues e of ΦᵀΦ, the gain is -½ (rows · log(noise) + Σ log(1 + e / λ) + c · missed),
    where noise = 1 - yᵀΦ (ΦᵀΦ + λ)⁻¹ Φᵀy / rows. Without the last term, features could narrow to
    spikes that each fit one row.
    """
    gram, cross, missed, rows = moments
    (powers, modes) = torch.linalg.eigh(gram)
    ridges = rows * RIDGES[:, None]
    inverses = 1 / (powers.clamp(min=0) + ridges)
    charges = MISSING_COST * missed - (inverses * ridges).log().sum(1, keepdim=True)

    def judge(loads: Tensor) -> tuple[Tensor, Tensor]:
        noise = (1 - inverses @ loads.square() / rows).clamp(min=LEAST_NOISE)
        return -((rows - 1) * noise.log() + charges) / 2, noise

    loads = modes.T @ cross
    shared = inverses[judge(loads)[0].amax(1).argmax()]
    axes = torch.linalg.eigh(loads.T * shared @ loads).eigenvectors.flip(1)
    gains, noise = judge(loads := loads @ axes)
    gains, best = gains.max(0)
    chosen = inverses[best].T
    noise = noise.gather(0, best[None])[0]
    return Ridge(axes, modes @ (chosen * loads), gains, noise * rows / (rows - 1), modes, chosen)


def evidence_loss(moments: Moments, fit: Ridge) -> Tensor:
    """A number whose gradient in the moments is that of minus the fit's gain."""
    pulls = fit.weights / fit.noise
    curvature = fit.modes * fit.inverses.sum(1) @ fit.modes.T + pulls @ fit.weights.T
    charges = (moments.gram * curvature).sum() + MISSING_COST * moments.missed * len(fit.gains)
    return charges / 2 - (moments.cross @ fit.axes * pulls).sum()

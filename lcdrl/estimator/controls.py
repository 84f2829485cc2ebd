"""Weights on a query's neighbours that take some of the luck out of their outcomes.

A *control* is a function of a row's y, less what a regression on all the data expects of it there.
Its true mean is near 0. So where it averages something else among a query's neighbours, they are an
unlucky sample, and weights that bring that average to 0 correct their whole distribution.
"""

import torch
from torch import Tensor

RIDGE = 0.05  # in variances of a control, since some hardly vary among neighbours


def control_weights(controls: Tensor) -> Tensor:
    """From controls (batch, k, m) to weights (batch, k) that sum to 1. Some may be below 0.

    With the mean c̄ and covariance C of a query's controls, wᵢ = (1 - s (cᵢ - c̄)ᵀ C⁻¹ c̄) / k.
    Luck makes k c̄ᵀ C⁻¹ c̄ about m. More than that is the regression's own error, so s is
    min(1, m / (k c̄ᵀ C⁻¹ c̄)), much as in James and Stein's estimator.
    """
    _, k, m = controls.shape
    centred = controls - (mean := controls.mean(1, keepdim=True))
    covariance = torch.baddbmm(RIDGE * torch.eye(m).to(controls), centred.mT, centred, alpha=1 / k)
    tilt = torch.linalg.solve(covariance, mean.mT)
    share = m / (k * mean @ tilt).clamp(min=m)
    return (1 - (share * tilt).mT @ centred.mT)[:, 0] / k

"""How close predicted next states are to real ones, in standard deviations of a step."""

import torch
from torch import Tensor

from lcdrl.dynamics.spaces import Codec
from lcdrl.estimator.scores import energy_score


def feature_changes(states: Codec, before: Tensor, after: Tensor) -> Tensor:
    """From flat observations (..., obs_dim) to (..., features)."""
    return states.features(after) - states.features(before)


def step_gain(states: Codec, before: Tensor, after: Tensor) -> Tensor:
    """1 / the standard deviation of each feature's change, or 0 if none. Shape (features,)."""
    spread = feature_changes(states, before, after).std(0, correction=0)
    return torch.where(spread > 0, 1 / spread, 0)


def step_scores(states: Codec, atoms: Tensor, after: Tensor, gain: Tensor) -> tuple[float, float]:
    """The mean absolute error of the atoms' mean, and their mean energy score.

    The atoms (B, N, obs_dim) and the real next observations (B, obs_dim) are flat.
    """
    misses = feature_changes(states, after[:, None], atoms) * gain
    energy = energy_score(misses, torch.zeros_like(misses[:, 0]))
    return float(misses.mean(1).abs().mean()), float(energy.mean())

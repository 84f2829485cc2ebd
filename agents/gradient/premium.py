"""Nested risk as a charge on each step.

V(s) = ρ[X] for X = r + γ V(s′), and that is E[X] less the *premium* E[X] - ρ[X]. Rollouts estimate
the mean from one outcome of each step, as for a neutral policy. The premium is taken over all of
the step's atoms, so a rare one is never missed.
"""

import torch
from torch import Tensor

from lcdrl.dynamics import Outcomes
from lcdrl.risk import Mean, RiskFunction


def premium(risk: RiskFunction, atoms: Outcomes, futures: Tensor) -> Tensor:
    """E[X] - ρ[X], shape (batch,), where `futures` (batch, n_atoms) is γ V(s′).

    Its gradient follows the atoms as they move, and as their probabilities change.
    """
    rewards = atoms.rewards.float()
    ended = atoms.terminated.float()
    weights = atoms.weights
    if atoms.log_weights is not None and atoms.log_weights.requires_grad:
        ones = (atoms.log_weights - atoms.log_weights.detach()).exp()
        weights = ones if weights is None else ones * weights
    if ended.frac().any():  # a chance of ending makes two outcomes of an atom
        values = torch.cat([rewards, rewards + futures], 1)
        shares = torch.cat([ended, 1 - ended], 1)
        weights = shares if weights is None else shares * weights.repeat(1, 2)
    else:
        values = rewards + (1 - ended) * futures
    if weights is None:
        return values.mean(1) - risk(values)
    weights = weights / weights.sum(1, keepdim=True)
    if weights.requires_grad:  # some measures are infinitely steep in a weight of 0
        weights.register_hook(lambda gradient: gradient.nan_to_num(0, 0, 0))
    return Mean()(values, weights) - risk(values, weights)

"""The kernel on a known law of 20 columns, half of them exact and half with skewed noise.

With x the state and 4 actions, all standard normal, the next state is s + 0.3 tanh(xW). The last
ten columns add 0.1 exp(½ tanh(xV)) (E - 1), for an exponential E. W and V are fixed and random.
"""

import numpy as np
import torch

from lcdrl import Model, Transitions
from lcdrl.dynamics.diagnostics import randomised_ranks

STATES = 20
ACTIONS = 4
EXACT = 10
QUERIES = 4000


def draw(rows: int, seed: int) -> tuple[Transitions, np.ndarray, np.ndarray]:
    """Steps, their mean next states (rows, 20), and the noisy columns' deviations (rows, 10)."""
    inputs = STATES + ACTIONS
    rng = np.random.default_rng(seed)
    weights = np.random.default_rng(0).normal(size=(inputs, 2 * STATES - EXACT)) / inputs**0.5
    x = rng.normal(size=(rows, inputs))
    drift, loudness = np.split(np.tanh(x @ weights), [STATES], axis=1)
    means = x[:, :STATES] + 0.3 * drift
    deviations = 0.1 * np.exp(loudness / 2)
    noise = deviations * (rng.exponential(size=deviations.shape) - 1)
    successors = means + np.pad(noise, ((0, 0), (EXACT, 0)))
    data = Transitions(
        observations=x[:, :STATES], actions=x[:, STATES:], next_observations=successors
    )
    return data, means, deviations


@torch.no_grad()
def judge(model: Model, seed: int) -> dict[str, np.ndarray]:
    """Figures for each column, on fresh steps.

    The noisy columns get their variance over the truth's, and the share of outcomes beyond each 10%
    quantile. The exact ones get the atoms' root mean square error, in deviations of a step.
    """
    data, means, deviations = draw(QUERIES, seed)
    observations, actions, successors = data.flat()
    atoms = model.atoms(observations, actions).next_observations
    ranks = randomised_ranks(atoms, successors, np.random.default_rng(seed))[:, EXACT:]
    errors = (atoms - torch.from_numpy(means)[:, None]).square().mean((0, 1)).sqrt()
    variances = atoms[..., EXACT:].var(1, correction=0).mean(0).numpy()
    return {
        "variance ratio": variances / (deviations**2).mean(0),
        "% below": 100 * (ranks < 0.1).mean(0),
        "% above": 100 * (ranks > 0.9).mean(0),
        "exact error": (errors / (successors - observations).std(0))[:EXACT].numpy(),
    }

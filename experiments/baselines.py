"""The models that a user might pick instead, behind the same protocol.

The two networks predict the standardised change of state and the reward, and share the kernel's
optimiser, weight averaging and early stopping on held-out stretches. No model learns termination.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
import torch.nn.functional as F
from scipy.stats import qmc
from torch import Tensor, nn

from lcdrl import Outcomes, TransitionKernel, Transitions
from lcdrl.agents.uncertainty import THRESHOLD, offline_threshold
from lcdrl.data.spaces import Codec
from lcdrl.dynamics.dataset import held_out_rows
from lcdrl.dynamics.view import ModelView
from lcdrl.experiments.early_stopping import minimise
from lcdrl.linear import least_squares
from lcdrl.nn import ParallelNetworks, Standardiser, mlp
from lcdrl.seeding import borrowed_global_state

N_ATOMS = 64
COMPONENTS = 5


def normal_atoms(columns: int) -> Tensor:
    """Sobol points that stand for a standard normal, shape (N_ATOMS, columns)."""
    points = qmc.Sobol(columns, scramble=False).random(N_ATOMS) + 0.5 / N_ATOMS
    return torch.special.ndtri(torch.from_numpy(points)).float()


class LinearGaussian:
    """The least-squares line through these steps, with Gaussian noise. It predicts no reward."""

    def __init__(self, data: Transitions) -> None:
        self.observation_space = data.observation_space
        self.action_space = data.action_space
        observations, actions, successors = (part.double() for part in data.flat())
        self._line = least_squares(torch.cat([observations, actions], 1), successors - observations)
        misses = successors - self._mean(observations, actions)
        variances, axes = torch.linalg.eigh(misses.T @ misses / len(misses))
        self._noise = normal_atoms(len(axes)) * variances.relu().sqrt() @ axes.T

    def _mean(self, observations: Tensor, actions: Tensor) -> Tensor:
        design = F.pad(torch.cat([observations, actions], 1), (0, 1), value=1)
        return observations + design @ self._line.to(design)

    def atoms(self, observations: Tensor, actions: Tensor) -> Outcomes:
        """The same noise around the line at every step."""
        successors = self._mean(observations, actions)[:, None] + self._noise
        nothing = torch.zeros(successors.shape[:2])
        return Outcomes(successors, nothing, nothing)


class GaussianMixtureModel(ABC):
    """A network that gives five diagonal Gaussians, and atoms at their quantiles.

    Attributes:
        ends: The task's own rule, from next states (..., obs_dim) to flags (...), if it is given.
    """

    ends: Callable[[Tensor], Tensor] | None = None

    def __init__(self, seed: int, steps: int, rate: float, width: int) -> None:
        self.seed = seed
        self.steps = steps
        self.rate = rate
        self.width = width

    @abstractmethod
    def _build(self, n_in: int, n_out: int) -> nn.Module:
        """From (batch, n_in) to (batch, COMPONENTS, n_out)."""

    @abstractmethod
    def _log_weights(self, logits: Tensor) -> Tensor:
        """Of the components, shape (batch, COMPONENTS)."""

    @abstractmethod
    def _loss(self, log_weights: Tensor, log_densities: Tensor) -> Tensor:
        """From two tensors of shape (batch, COMPONENTS)."""

    def fit(self, data: Transitions) -> Self:
        """Maximise the likelihood."""
        self.observation_space = data.observation_space
        self.action_space = data.action_space
        self._states = Codec(data.observation_space)
        self._actions = Codec(data.action_space)
        observations, actions, successors = data.flat()
        self.visited_observations = observations
        self.max_episode_steps = data.max_episode_steps
        self.start_observations = observations[data.episode_starts()]
        rewards = torch.tensor(np.zeros(len(data)) if data.rewards is None else data.rewards)
        inputs = torch.cat([observations, self._actions.features(actions)], 1)
        targets = torch.cat([successors - observations, rewards[:, None]], 1)
        self._inputs = Standardiser(inputs.shape[1]).fit(inputs)
        self._targets = Standardiser(targets.shape[1]).fit(targets)
        x = self._inputs(inputs)
        y = self._targets(targets)
        varies = self._targets.scale > 0
        with borrowed_global_state(self.seed):
            network = self._build(x.shape[1], 1 + 2 * y.shape[1])

        def loss(network: nn.Module, rows: Tensor) -> Tensor:
            log_weights, means, log_spreads = self._components(network(x[rows]))
            errors = (y[rows, None] - means) * (-log_spreads).exp()
            return self._loss(log_weights, -((errors.square() / 2 + log_spreads) * varies).sum(2))

        held = torch.from_numpy(held_out_rows(len(data), 0.1))
        generator = torch.Generator().manual_seed(self.seed)
        self._network = minimise(network, loss, held, generator, self.steps, self.rate)
        self._normals = normal_atoms(y.shape[1])
        return self

    def borrow_novelty(self, kernel: TransitionKernel) -> None:
        """Be penalised for leaving the data just where a plan on this kernel is."""
        unit = offline_threshold(ModelView(kernel)) / THRESHOLD
        self.novelty = lambda observations, actions: kernel.novelty(observations, actions) / unit

    def _components(self, out: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        means, raw = out[..., 1:].chunk(2, -1)
        log_spreads = -6 + F.softplus(6 + 1 - F.softplus(1 - raw))  # softly within [-6, 1]
        return self._log_weights(out[..., 0]), means, log_spreads

    def atoms(self, observations: Any, actions: Any) -> Outcomes:
        """Each component's share of the atoms, at consecutive Sobol points of its Gaussian."""
        return self._at(observations, actions, torch.arange(N_ATOMS))

    def outcome(
        self, observations: Any, actions: Any, levels: Tensor | None, smooth: bool = False
    ) -> Outcomes:
        """Only atom ⌊N_ATOMS · level⌋ of each step, or the middle one if there are no levels."""
        levels = torch.tensor([0.5]) if levels is None else levels
        return self._at(observations, actions, (levels[:, None] * N_ATOMS).long())

    def _at(self, observations: Any, actions: Any, slots: Tensor) -> Outcomes:
        observations = self._states.flatten(observations)
        features = self._actions.features(self._actions.flatten(actions))
        log_weights, means, log_spreads = self._components(
            self._network(self._inputs(torch.cat([observations, features], 1)))
        )
        slots = slots.expand(len(means), -1)
        ends = (log_weights.exp().cumsum(1)[:, :-1] * N_ATOMS).round().long()
        chosen = torch.searchsorted(ends, slots.contiguous(), right=True)[..., None]
        standard = (
            means.take_along_dim(chosen, 1)
            + log_spreads.take_along_dim(chosen, 1).exp() * self._normals[slots]
        )
        targets = self._targets.inverse(standard, observations.dtype)
        successors = self._states.clip(observations[:, None] + targets[..., :-1])
        rewards = targets[..., -1]
        ended = self.ends(successors).to(rewards) if self.ends else torch.zeros_like(rewards)
        return Outcomes(successors, rewards, ended, log_weights.gather(1, chosen[..., 0]))


class GaussianEnsemble(GaussianMixtureModel):
    """Five Gaussian networks that are trained apart and weigh the same, as in PETS."""

    def __init__(self, seed: int, steps: int = 2000, rate: float = 1e-2, width: int = 128) -> None:
        super().__init__(seed, steps, rate, width)

    def _build(self, n_in: int, n_out: int) -> nn.Module:
        return _Members(COMPONENTS, [n_in, self.width, self.width, self.width, n_out])

    def _log_weights(self, logits: Tensor) -> Tensor:
        return torch.full_like(logits, -math.log(COMPONENTS))

    def _loss(self, log_weights: Tensor, log_densities: Tensor) -> Tensor:
        return -log_densities.mean()


class MixtureDensityNetwork(GaussianMixtureModel):
    """One network for all five Gaussians and their weights."""

    def __init__(self, seed: int, steps: int = 4000, rate: float = 1e-2, width: int = 64) -> None:
        super().__init__(seed, steps, rate, width)

    def _build(self, n_in: int, n_out: int) -> nn.Module:
        body = mlp(n_in, COMPONENTS * n_out, self.width, 3)
        return nn.Sequential(body, nn.Unflatten(1, (COMPONENTS, n_out)))

    def _log_weights(self, logits: Tensor) -> Tensor:
        return logits.log_softmax(1)

    def _loss(self, log_weights: Tensor, log_densities: Tensor) -> Tensor:
        return -(log_weights + log_densities).logsumexp(1).mean()


class _Members(ParallelNetworks):
    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x).transpose(0, 1)


MODELS: dict[str, Any] = {
    "lcdrl": TransitionKernel,
    "Gaussian ensemble": GaussianEnsemble,
    "Mixture network": MixtureDensityNetwork,
}

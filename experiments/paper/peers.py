"""Other estimators of a conditional distribution, to compare with. They need the extra `peers`."""

import copy
from abc import abstractmethod
from typing import Any, Self

import numpy as np
import torch
from scipy import sparse
from scipy.stats import qmc
from torch import Tensor, nn
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal

from lcdrl.estimator.distribution import AtomicKernel, paired
from lcdrl.experiments.paper.laws import invert, midpoints
from lcdrl.nn import Descent, Standardiser, mlp, soft_update
from lcdrl.seeding import SeededWeights

# So many that their rounding does not count
SCALAR_ATOMS = 512
SPATIAL_ATOMS = 2048
BATCH = 256
RATE = 5e-3
MAX_NORM = 5.0
AVERAGING = 0.02
HELD_OUT = 0.15
MOST_HELD_OUT = 5000
CHECK_EVERY = 50
PATIENCE = 12


def _even_points(dim: int) -> Tensor:
    """Points that fill the unit cube evenly, shape (atoms, dim)."""
    if dim == 1:
        return torch.from_numpy(midpoints(SCALAR_ATOMS))[:, None].float()
    return torch.from_numpy(qmc.Sobol(dim, seed=0).random(SPATIAL_ATOMS)).float()


class DensityNetwork(AtomicKernel):
    """Maximises the likelihood, and keeps the running average that does best on held-out data.

    Args:
        size: Components of a mixture, or bins of a spline.
        gain: A factor on the standardised x. A large one helps with sharp and quick changes.
    """

    def __init__(self, seed: int, size: int, gain: float, steps: int = 6000) -> None:
        super().__init__(seed)
        self.size = size
        self.gain = gain
        self.steps = steps

    @abstractmethod
    def _build(self, x_dim: int, y_dim: int) -> nn.Module:
        """A module from x to a distribution that has `log_prob`."""

    @abstractmethod
    def _standard_atoms(self, x: Tensor) -> Tensor: ...

    def fit(self, x: Any, y: Any) -> Self:
        """As `ConditionalKernel.fit`."""
        x, y = paired(x, y)
        self._x_units = Standardiser(x.shape[1]).fit(x)
        self._y_units = Standardiser(y.shape[1]).fit(y, robust=True)
        x = self.gain * self._x_units(x)
        y = self._y_units(y)
        held = min(MOST_HELD_OUT, round(HELD_OUT * len(x)))
        with SeededWeights(self.seed):
            network = self._build(x.shape[1], y.shape[1])
        for layer in network.modules():
            if isinstance(layer, nn.Linear) and layer.in_features == x.shape[1]:
                layer.bias.data *= self.gain  # so that the bends stay spread over the data
        average = copy.deepcopy(network).requires_grad_(False)
        best = np.inf
        waited = 0
        descent = Descent(network.parameters(), RATE, self.steps, max_norm=MAX_NORM)
        for step in range(1, self.steps + 1):
            rows = torch.randint(held, len(x), (BATCH,), generator=self._generator)
            descent.step(-network(x[rows]).log_prob(y[rows]).mean())
            soft_update(average.parameters(), network.parameters(), max(AVERAGING, 1 / step))
            if step % CHECK_EVERY == 0:
                loss = -float(average(x[:held]).log_prob(y[:held]).mean())
                waited = waited + 1
                if loss < best:
                    self._network = copy.deepcopy(average)
                    best = loss
                    waited = 0
                if waited == PATIENCE:
                    break
        return self

    def atoms(self, x: Any) -> Tensor:
        blocks = (self.gain * self._x_units(torch.as_tensor(x))).split(50)
        return self._y_units.inverse(torch.cat([self._standard_atoms(b) for b in blocks]))


class _Mixture(nn.Module):
    def __init__(self, x_dim: int, y_dim: int, size: int) -> None:
        super().__init__()
        self.size = size
        self.parts = [1, y_dim, y_dim**2]
        self.body = mlp(x_dim, size * sum(self.parts), 64, 3)

    def forward(self, x: Tensor) -> MixtureSameFamily:
        logits, means, raw = self.body(x).unflatten(1, (self.size, -1)).split(self.parts, 2)
        raw = raw.unflatten(2, (means.shape[2], -1))
        spreads = raw.diagonal(dim1=2, dim2=3).clamp(max=8).exp() + 1e-3
        factors = (raw.tril(-1) + torch.eye(means.shape[2])) * spreads[..., None, :]
        normals = MultivariateNormal(means, scale_tril=factors, validate_args=False)
        return MixtureSameFamily(Categorical(logits=logits[..., 0]), normals, validate_args=False)


class MixtureNetwork(DensityNetwork):
    """A mixture of Gaussians with full covariances (Bishop, 1994)."""

    def _build(self, x_dim: int, y_dim: int) -> nn.Module:
        return _Mixture(x_dim, y_dim, self.size)

    def _standard_atoms(self, x: Tensor) -> Tensor:
        mixture = self._network(x)
        shares = mixture.mixture_distribution.probs
        normals = mixture.component_distribution
        means = normals.loc
        factors = normals.scale_tril
        if means.shape[2] == 1:

            def cdf(y: np.ndarray) -> np.ndarray:
                gaps = torch.as_tensor(y).float().unsqueeze(-1) - means.mT
                below = torch.special.ndtr(gaps / factors[..., 0].mT)
                return (below * shares[:, None]).sum(2).numpy()

            return torch.from_numpy(invert(cdf, midpoints(SCALAR_ATOMS)))[..., None]
        points = _even_points(1 + means.shape[2])
        chosen = (shares.cumsum(1)[:, None, :-1] < points[:, :1]).sum(2)
        rows = torch.arange(len(x))[:, None]
        noise = torch.special.ndtri(points[:, 1:, None])
        return means[rows, chosen] + (factors[rows, chosen] @ noise)[..., 0]


class _Flow(nn.Module):
    def __init__(self, x_dim: int, y_dim: int, size: int) -> None:
        import zuko

        super().__init__()
        self.body = mlp(x_dim, 32, 64, 2)
        # Splines act only between ±5, so an affine layer first moves the data there.
        self.flow = zuko.flows.MAF(y_dim, 32, transforms=1, hidden_features=[32])
        splines = zuko.flows.NSF(
            y_dim, 32, bins=size, transforms=min(2, y_dim), hidden_features=[64]
        )
        self.flow.transform.transforms.extend(splines.transform.transforms)

    def forward(self, x: Tensor) -> Any:
        return self.flow(self.body(x))


class SplineFlow(DensityNetwork):
    """A conditional neural spline flow from zuko (Durkan et al., 2019)."""

    def _build(self, x_dim: int, y_dim: int) -> nn.Module:
        return _Flow(x_dim, y_dim, self.size)

    def _standard_atoms(self, x: Tensor) -> Tensor:
        noise = torch.special.ndtri(_even_points(len(self._y_units.scale)))
        return self._network(x).transform.inv(noise[:, None].expand(-1, len(x), -1)).transpose(0, 1)


class QuantileForest(AtomicKernel):
    """The outcomes that share a random forest's leaves with x (Meinshausen, 2006).

    Args:
        leaf: The fewest points in a leaf.
        features: The share of the columns that a split may choose from.
    """

    TREES = 100
    MOST_DRAWN = 20_000

    def __init__(self, seed: int, leaf: int, features: float) -> None:
        super().__init__(seed)
        self._settings = {"min_samples_leaf": leaf, "max_features": features, "random_state": seed}

    def fit(self, x: Any, y: Any) -> Self:
        """As `ConditionalKernel.fit`."""
        from sklearn.ensemble import RandomForestRegressor

        x, y = paired(x, y)
        order = y[:, 0].argsort()
        drawn = min(len(x), self.MOST_DRAWN)
        x = x[order]
        self._y = y[order]
        self._forest = RandomForestRegressor(self.TREES, max_samples=drawn, **self._settings)
        self._forest.fit(x.numpy(), self._y.squeeze(1).numpy())
        members = self._leaves(x.numpy())
        self._shares = (members / members.sum(0).clip(1)).T.tocsr() / self.TREES
        return self

    def _leaves(self, x: np.ndarray) -> Any:
        """A sparse flag for each row and each node of each tree."""
        starts = np.cumsum([0, *(tree.tree_.node_count for tree in self._forest.estimators_)])
        nodes = (self._forest.apply(x) + starts[:-1]).ravel()
        entries = np.ones(len(nodes)), nodes, self.TREES * np.arange(len(x) + 1)
        return sparse.csr_array(entries, shape=(len(x), starts[-1]))

    def atoms(self, x: Any) -> Tensor:
        weights = (self._leaves(np.asarray(x)) @ self._shares).toarray()
        levels = midpoints(SCALAR_ATOMS if self._y.shape[1] == 1 else SPATIAL_ATOMS)
        return self._y[np.stack([row.cumsum().searchsorted(levels) for row in weights])]

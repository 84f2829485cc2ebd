"""The neural estimator of a conditional distribution."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from lcdrl import storage
from lcdrl.checks import as_device, as_matrix, given_or_default
from lcdrl.estimator.config import KernelConfig
from lcdrl.estimator.distribution import AtomicKernel, not_fitted, paired
from lcdrl.estimator.neighbours import batches, choose_k, choose_search
from lcdrl.estimator.networks import AtomNetwork, LipNet, StdNet, Warp
from lcdrl.estimator.training import transport_steps
from lcdrl.estimator.transport import Sinkhorn
from lcdrl.nn import Standardiser
from lcdrl.precision import in_float32
from lcdrl.seeding import SeededWeights

LARGEST_CHOSEN_K = 300
MOST_CHOSEN_SEGMENTS = 100


@in_float32
class ConditionalKernel(AtomicKernel):
    """Learns the distribution of y given x as equally likely atoms (arXiv:2406.09375).

    Attributes:
        config: The settings as given.
        fitted_config: The settings of the last fit, with every choice filled in.
        losses: At each step of the last fit: the transport cost, then in the finish the score.
    """

    def __init__(
        self,
        config: KernelConfig | None = None,
        *,
        seed: int | None = None,
        device: str | torch.device = "cpu",
    ) -> None:
        super().__init__(seed)
        self.config = self.fitted_config = given_or_default(config, KernelConfig)
        self.device = as_device(device)
        self.losses: list[float] = []
        self._fitted: _Fitted | None = None

    def fit(self, x: Any, y: Any, *, progress: bool = False) -> Self:
        """Train from scratch on x (points, x_dim) and y (points, y_dim). A vector is one column."""
        steps = self.fit_steps(x, y)
        for _ in tqdm(steps, "Fitting", self.config.steps, leave=False, disable=not progress):
            pass
        return self

    def fit_steps(self, x: Any, y: Any) -> Iterator[float]:
        """As `fit`, yielding each step's loss. The kernel changes only after the last step."""
        x, y = paired(x, y)
        rng = np.random.default_rng(self.seed)
        x_units, y_units = Standardiser(x.shape[1]), Standardiser(y.shape[1])
        if self.config.standardise:
            x_units.fit(x, robust=True), y_units.fit(y, robust=True)
        inputs, targets = x_units(x).numpy(), y_units(y)
        config = _resolve(self.config, inputs, targets, rng)
        assert config.k is not None
        with SeededWeights(self.seed):
            fitted = _Fitted(config, x_units, y_units)
        fitted.extent.copy_(x.amax(0) - x.amin(0))
        fitted.network.start_at(marginal_atoms(targets, fitted.network.shape[0], rng))
        if fitted.network.warp is not None:
            fitted.network.warp.place(torch.from_numpy(inputs))
        fitted.to(self.device)
        uniform = config.queries == "uniform"
        source = batches(inputs, config.k, config.batch_size, config.search, uniform, rng)
        losses = []
        for loss in transport_steps(fitted.network, targets.to(self.device), source, config):
            losses.append(loss)
            yield loss
        self._fitted, self.fitted_config, self.losses = fitted.requires_grad_(False), config, losses

    def atoms(self, x: Any) -> Tensor:
        """Equally likely outcomes, shape (batch, n_atoms, y_dim), differentiable in x."""
        fitted = self._require_fit()
        return fitted(as_matrix("x", x, len(fitted.extent)).to(self.device))

    def slope(self, x: Any) -> Tensor:
        """The measured slope at each x: the largest, over axes a, of meanⱼ ‖∂atomⱼ/∂xₐ‖₁.

        It bounds how fast the distribution moves there, in W₁ per unit of ‖Δx‖₁. Shape (batch,).
        """
        fitted = self._require_fit()
        x = as_matrix("x", x, len(fitted.extent)).detach().to(self.device)
        axes = torch.eye(x.shape[1]).to(x)
        speeds = [torch.autograd.functional.jvp(fitted, x, axis.expand_as(x))[1] for axis in axes]
        return torch.stack(speeds).abs().sum(-1).mean(-1).amax(0)

    def slope_bound(self) -> float:
        """A bound on `slope` at every x, certified from the weights."""
        fitted = self._require_fit()
        return fitted.network.slope_bound(fitted.x_units.gain, fitted.y_units.scale)

    def worst_case_error(self, mean_error: float, true_slope: float) -> float:
        """The paper's bound on the largest W₁ error over the data's bounding box.

        It is (d + 1)^(1/(d+1)) · Λ^(d/(d+1)) · mean_error^(1/(d+1)), where d is x_dim and Λ is
        `true_slope + slope_bound()`, converted to the sup norm on the unit box.

        Args:
            mean_error: The W₁ error, averaged uniformly over the box.
            true_slope: A Lipschitz constant of the true kernel, in the units of `slope`.
        """
        if not (mean_error >= 0 and true_slope >= 0):
            raise ValueError("mean_error and true_slope must be at least 0.")
        extent = self._require_fit().extent
        d, slopes = len(extent), (true_slope + self.slope_bound()) * float(extent.sum())
        cone = ((d + 1) * slopes**d * mean_error) ** (1 / (d + 1))
        # The proof needs its cone to fit in the box. Past that, Λd/(d+1) above the mean holds.
        return cone if cone <= slopes else mean_error + slopes * d / (d + 1)

    def save(self, path: storage.PathLike) -> None:
        """Write the fitted kernel, atomically."""
        state = {
            "weights": self._require_fit().state_dict(),
            "config": asdict(self.config),
            "fitted_config": asdict(self.fitted_config),
            "seed": self.seed,
            "losses": self.losses,
        }
        storage.save(path, "ConditionalKernel", state)

    @classmethod
    def load(cls, path: storage.PathLike, *, device: str | torch.device = "cpu") -> Self:
        """Read what `save` wrote. Nothing is unpickled."""

        def build(state: storage.State) -> Any:
            kernel = cls(KernelConfig(**state["config"]), seed=state["seed"], device=device)
            kernel.fitted_config = KernelConfig(**state["fitted_config"])
            weights, kernel.losses = state["weights"], state["losses"]
            units = (Standardiser(len(weights[f"{name}_units.scale"])) for name in "xy")
            with SeededWeights(0):
                fitted = _Fitted(kernel.fitted_config, *units)
            fitted.load_state_dict(weights)
            kernel._fitted = fitted.to(kernel.device).eval().requires_grad_(False)
            return kernel

        return storage.load(path, {"ConditionalKernel": build})

    def _require_fit(self) -> "_Fitted":
        if self._fitted is None:
            raise not_fitted(self)
        return self._fitted


class _Fitted(nn.Module):
    """A network between the user's units."""

    extent: Tensor

    def __init__(self, config: KernelConfig, x_units: Standardiser, y_units: Standardiser) -> None:
        super().__init__()
        assert config.n_atoms is not None
        assert config.width is not None
        assert config.activation is not None
        self.x_units, self.y_units = x_units, y_units
        self.register_buffer("extent", torch.zeros_like(x_units.scale))
        sizes = (len(x_units.scale), len(y_units.scale), config.n_atoms, config.width, config.depth)
        self.network: AtomNetwork = (
            LipNet(*sizes, config.activation, config.lipschitz, config.tau)
            if config.network == "lipnet"
            else StdNet(*sizes, config.activation)
        )
        if config.segments:
            self.network.warp = Warp(len(x_units.scale), config.segments)

    def forward(self, x: Tensor) -> Tensor:
        # float32 would round away the spread of a column that sits far from 0.
        offset = (self.y_units.centre.abs() * self.y_units.gain).max() > 1e4
        dtype = torch.float64 if offset else torch.float32
        return self.y_units.inverse(self.network(self.x_units(x)), dtype)


def marginal_atoms(y: Tensor, n_atoms: int, rng: np.random.Generator) -> Tensor:
    """Rows of y (points, dim) at even quantiles along its principal axis: (n_atoms, dim)."""
    y = y[rng.permutation(len(y))[:20_000]]
    axis = torch.linalg.svd((y - y.mean(0)).clamp(-5, 5), full_matrices=False).Vh[0]
    ranks = ((torch.arange(n_atoms) + 0.5) / n_atoms * len(y)).long()
    return y[(y @ axis).argsort()[ranks]]


def choose_epsilon(neighbourhoods: Tensor) -> float:
    """Choose ε so that the plan's blur matches the spacing of the targets, shape (batch, k, dim).

    Blur finer than the gaps between neighbours resolves only noise and slows convergence, so
    ε is the median gap to the nearest target, relative to the cost's normaliser.
    """
    cost = torch.cdist(neighbourhoods, neighbourhoods, p=1)
    gaps = cost.kthvalue(min(2, cost.shape[2]), dim=2).values.median(1).values
    return float((gaps / cost.amax(2).amin(1).clamp(min=1e-30)).median().clamp(0.02, 0.1))


def _resolve(
    config: KernelConfig, x: np.ndarray, y: Tensor, rng: np.random.Generator
) -> KernelConfig:
    """Fill in every setting that is left to the data."""
    scalar = y.shape[1] == 1
    if config.transport == "sort" and not scalar:
        raise ValueError(f"Sorting needs one column in y, got {y.shape[1]}. Use 'sinkhorn'.")
    k = min(config.k or choose_k(x, y.numpy(), LARGEST_CHOSEN_K, rng), len(x))
    transport = (
        ("sort" if scalar else "sinkhorn") if config.transport == "auto" else config.transport
    )
    epsilon = config.epsilon or Sinkhorn.epsilon
    if config.epsilon is None and transport == "sinkhorn":
        probes = x[rng.integers(len(x), size=8)]
        rows = [np.abs(x - probe).sum(1).argpartition(k - 1)[:k][:512].copy() for probe in probes]
        epsilon = choose_epsilon(y[np.stack(rows)])
    # A slope needs 100 points. Among more columns, fewer jumps lie along an axis.
    segments = min(MOST_CHOSEN_SEGMENTS, len(x) // 100) // x.shape[1] ** 2
    return replace(
        config,
        k=k,
        n_atoms=config.n_atoms or (128 if scalar else max(k, 32)),
        width=config.width or (64 if scalar else 128),
        segments=segments if config.segments is None else config.segments,
        search=choose_search(*x.shape) if config.search == "auto" else config.search,  # type: ignore[arg-type]
        transport=transport,  # type: ignore[arg-type]
        epsilon=epsilon,
        finish=(0.85 if transport == "sort" else 0.6) if config.finish is None else config.finish,
        activation=config.activation or ("relu" if scalar or config.network == "stdnet" else "elu"),
    )

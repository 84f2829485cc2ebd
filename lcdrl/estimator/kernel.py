"""The neural estimator of a conditional distribution."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from lcdrl import storage
from lcdrl.checks import as_device, as_matrix, given_or_default
from lcdrl.estimator.config import KernelConfig
from lcdrl.estimator.distribution import AtomicKernel, not_fitted, paired
from lcdrl.estimator.fitted import Fitted
from lcdrl.estimator.guide import FEWEST_ROWS, Guide, TrainingSet
from lcdrl.estimator.neighbours import batches
from lcdrl.estimator.training import transport_steps
from lcdrl.estimator.tuning import check, resolve
from lcdrl.modes import in_plain_mode
from lcdrl.nn import Standardiser
from lcdrl.seeding import SeededWeights


@in_plain_mode
class ConditionalKernel(AtomicKernel):
    """Learns the distribution of y given x as equally likely atoms (arXiv:2406.09375).

    Attributes:
        config: The settings as given.
        fitted_config: The settings of the last fit, with every choice filled in.
        losses: At each step of the last fit: the transport cost, then in the finish the score.

    Examples:
        >>> x = np.linspace(0, 1, 200)
        >>> y = np.random.default_rng(0).normal(2 * x, 0.1)
        >>> kernel = ConditionalKernel(seed=0).fit(x, y)
        >>> kernel.atoms([0.25, 0.5]).shape
        torch.Size([2, 256, 1])
        >>> round(kernel.mean([0.5]).item(), 1)
        1.0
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
        self._fitted: Fitted | None = None

    def fit(self, x: Any, y: Any, *, progress: bool = False) -> Self:
        """Train from scratch on x (points, x_dim) and y (points, y_dim). A vector is one column."""
        steps = self.fit_steps(x, y)
        for _ in tqdm(steps, "Fitting", self.config.steps, leave=False, disable=not progress):
            pass
        return self

    @torch.enable_grad()
    def fit_steps(self, x: Any, y: Any) -> Iterator[float]:
        """As `fit`, yielding each step's loss. The kernel changes only after the last step."""
        x, y = paired(x, y)
        config = self.config
        rng = np.random.default_rng(self.seed)
        if config.transport == "sort" and y.shape[1] > 1:
            raise ValueError(f"Sorting needs one column in y, got {y.shape[1]}. Use 'sinkhorn'.")
        x_units = Standardiser(x.shape[1])
        y_units = Standardiser(y.shape[1])
        if config.standardise:
            x_units.fit(x, robust=True), y_units.fit(y, robust=True)
        given = (x_units(x), y_units(y))
        guide = None
        uniform = config.queries == "uniform"
        training_set = TrainingSet(*given)
        if config.guide and config.standardise and not uniform and len(x) >= FEWEST_ROWS:
            guide, training_set = Guide.fit(*given, rng)
        inputs, targets, controls = training_set
        config = resolve(replace(config, guide=guide is not None), inputs.numpy(), targets, rng)
        assert config.k is not None
        with SeededWeights(self.seed):
            fitted = Fitted(config, x_units, y_units, guide)
        fitted.extent.copy_(x.amax(0) - x.amin(0))
        fitted.network.start_at(marginal_atoms(targets, fitted.network.shape[0], rng))
        if fitted.network.warp is not None:
            fitted.network.warp.place(inputs)
        fitted.to(self.device)
        source = batches(inputs.numpy(), config.k, config.batch_size, config.search, uniform, rng)
        losses = []
        emphasis = None if guide is None else guide.remainders.emphasis()
        for loss in transport_steps(fitted.network, targets, source, config, emphasis, controls):
            losses.append(loss)
            yield loss
        self._fitted = fitted.requires_grad_(False)
        self.fitted_config = config
        self.losses = losses
        check(*given, lambda rows: fitted.misses(inputs[rows], targets[rows]), rng)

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
        return self._require_fit().slope_bound()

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
        d = len(extent)
        slopes = (true_slope + self.slope_bound()) * float(extent.sum())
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
            weights = state["weights"]
            kernel.losses = state["losses"]
            x_units, y_units = (Standardiser(len(weights[f"{name}_units.scale"])) for name in "xy")
            guide = Guide.shaped_like(weights, "guide.") if kernel.fitted_config.guide else None
            with SeededWeights(0):
                fitted = Fitted(kernel.fitted_config, x_units, y_units, guide)
            fitted.load_state_dict(weights)
            kernel._fitted = fitted.to(kernel.device).eval().requires_grad_(False)
            return kernel

        return storage.load(path, {"ConditionalKernel": build})

    def _require_fit(self) -> Fitted:
        if self._fitted is None:
            raise not_fitted(self)
        return self._fitted


def marginal_atoms(y: Tensor, n_atoms: int, rng: np.random.Generator) -> Tensor:
    """Rows of y (points, dim) at even quantiles along its principal axis: (n_atoms, dim)."""
    y = y[rng.permutation(len(y))[:20_000]]
    axis = torch.linalg.svd((y - y.mean(0)).clamp(-5, 5), full_matrices=False).Vh[0]
    ranks = ((torch.arange(n_atoms, dtype=torch.float32) + 0.5) / n_atoms * len(y)).long()
    return y[(y @ axis).argsort()[ranks]]

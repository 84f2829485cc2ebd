"""Model 3, with lcdrl's default networks: they take a minute, where the paper's take twenty."""

from pathlib import Path
from typing import Any

import numpy as np

from lcdrl.estimator import ConditionalKernel, KernelConfig, NeighbourKernel
from lcdrl.experiments.output import Row
from lcdrl.experiments.paper.models import Model3, project
from lcdrl.figures import panels, wrapped_panels

QUERY = np.array([[0.12, -0.33, 0.1]])


def study(out: Path, quick: bool, seed: int) -> list[Row]:
    """Projected errors of both networks and the raw estimator, on 10⁶ points."""
    rng = np.random.default_rng(seed)
    model = Model3(rng)
    x, y = model.draw(20_000 if quick else 10**6, rng)
    sizes: dict[str, Any] = {"k": 32, "steps": 100} if quick else {"k": 300, "steps": 3000}
    sizes["guide"] = False  # as in the paper, the networks learn everything
    configs = {"LipNet": KernelConfig(**sizes), "StdNet": KernelConfig(network="stdnet", **sizes)}
    kernels: dict[str, Any] = {
        name: ConditionalKernel(config, seed=seed).fit(x, y, progress=True)
        for name, config in configs.items()
    }
    for k in (300, 1000) if quick else (300, 1000, 3000, 10_000):
        kernels[f"raw k={k}"] = NeighbourKernel(k, norm=1, seed=seed).fit(x, y)
    errors = {
        name: model.errors(kernel, 100 if quick else 10_000) for name, kernel in kernels.items()
    }

    figure, axes = wrapped_panels(len(errors))
    for axis, (name, error) in zip(axes, errors.items(), strict=True):
        axis.hist(error.clip(max=0.1), np.linspace(0, 0.1, 21))
        axis.set(title=f"{name}: mean {error.mean():.4f}", xlabel="projected W₁ error")
    figure.savefig(out / "model3_errors.png")
    _draw_projections(out / "model3_projections.png", model, kernels, rng.dirichlet(np.ones(3), 4))
    reference = errors["raw k=300"].mean()
    return [
        {
            "estimator": name,
            "mean error": error.mean(),
            "share of raw k=300": error.mean() / reference,
        }
        for name, error in errors.items()
    ]


def _draw_projections(
    path: Path, model: Model3, kernels: dict[str, Any], directions: np.ndarray
) -> None:
    figure, axes = panels(3, len(directions), 3.2, 2.6)
    along = np.linspace(-1.5, 1.5, 100)
    for (cdfs, *paths), direction in zip(axes.T, directions[:, None], strict=True):
        for name in ("LipNet", "StdNet", "raw k=300"):
            values = project(kernels[name], QUERY, direction)[0]
            cdfs.ecdf(values, linewidth=1, label=name)
        left, right = cdfs.get_xlim()
        grid = np.linspace(left, right, 300)
        cdfs.plot(
            grid,
            model.projected_cdf(QUERY, direction, grid[None])[0],
            "k--",
            linewidth=1,
            label="truth",
        )
        cdfs.set(title=f"CDF along {direction[0].round(2)}")
        for axis, name in zip(paths, ("LipNet", "StdNet"), strict=True):
            values = project(kernels[name], along[:, None] * QUERY, direction)
            axis.plot(along, values[:, :: max(1, values.shape[1] // 20)], linewidth=0.8)
            axis.set(title=f"{name}: atom paths", xlabel="multiple of the query")
    axes[0, 0].legend(frameon=False, fontsize="small")
    figure.savefig(path)

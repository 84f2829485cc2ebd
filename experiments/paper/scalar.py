"""Models 1 and 2 under the paper's configuration, and its ablations."""

from pathlib import Path
from typing import Any

import numpy as np

from lcdrl.estimator import ConditionalKernel, KernelConfig, NeighbourKernel
from lcdrl.experiments.output import Row, slug
from lcdrl.experiments.paper.models import MIDPOINTS, Model1, Model2, ScalarModel
from lcdrl.figures import panels, wrapped_panels

QUICK = {"steps": 60, "warmup": 20, "width": 32, "depth": 2, "batch_size": 32}
ABLATIONS: dict[str, dict[str, Any]] = {
    "the paper's table": {},
    "dense plan": {"sparse": False},
    "γ = 0": {"gamma": 0.0},
    "γ = 1": {"gamma": 1.0},
    "L = 0.01": {"lipschitz": 0.01},
    "L = 1": {"lipschitz": 1.0},
    "τ = 0.1": {"tau": 0.1},
    "τ = 1e-6": {"tau": 1e-6},
    "ReLU": {"activation": "relu"},
}


def _fit(x: Any, y: Any, quick: bool, seed: int, **changes: Any) -> ConditionalKernel:
    config = KernelConfig.paper(**changes | (QUICK if quick else {}))
    return ConditionalKernel(config, seed=seed).fit(x, y, progress=True)


def _scatter_atoms(axis: Any, kernel: ConditionalKernel) -> None:
    axis.plot(MIDPOINTS, kernel.atoms(MIDPOINTS)[..., 0].numpy(), ".", color="C0", markersize=0.6)


def models(out: Path, quick: bool, seed: int) -> list[Row]:
    """Both networks, trained with k = 100, beside the raw estimator."""
    rows = []
    for model in (Model1(), Model2()):
        x, y = model.draw(10_000, np.random.default_rng(seed))
        networks = {
            "LipNet": _fit(x, y, quick, seed),
            "StdNet": _fit(x, y, quick, seed, network="stdnet", learning_rate=0.01),
        }
        raw = {f"raw k={k}": NeighbourKernel(k, seed=seed).fit(x, y) for k in (100, 300, 1000)}
        kernels: dict[str, Any] = networks | raw
        errors = {name: model.errors(kernel) for name, kernel in kernels.items()}
        stem = slug(model.name).lower().replace("-", "")
        _draw_atoms(out / f"{stem}_atoms.png", x, y, networks)
        _draw_errors(out / f"{stem}_errors.png", model, kernels, errors)
        for name, error in errors.items():
            rows.append(
                {
                    "model": model.name,
                    "estimator": name,
                    "mean error": error.mean(),
                    "worst error": error.max(),
                }
            )
            if (network := networks.get(name)) is not None:
                slopes = network.slope(np.linspace(0, 1, 2001))
                rows[-1] |= {
                    "mean slope": float(slopes.mean()),
                    "largest slope": float(slopes.max()),
                    "slope bound": network.slope_bound(),
                }
    return rows


def _draw_atoms(path: Path, x: Any, y: Any, networks: dict[str, ConditionalKernel]) -> None:
    figure, axes = panels(len(networks), 4, 3.2, 2.6)
    for (data, atoms, paths, slope), (name, kernel) in zip(axes, networks.items(), strict=True):
        data.plot(x, y, ".", color="0.3", markersize=0.6)
        _scatter_atoms(atoms, kernel)
        paths.plot(MIDPOINTS, kernel.atoms(MIDPOINTS)[:, ::5, 0].numpy(), linewidth=0.8)
        slope.plot(MIDPOINTS, kernel.slope(MIDPOINTS).numpy())
        data.set(title="Data", xlabel="x", ylabel="y")
        for axis, title in ((atoms, "atoms"), (paths, "paths of 20 atoms"), (slope, "mean slope")):
            axis.set(title=f"{name}: {title}", xlabel="x")
    figure.savefig(path)


def _draw_errors(
    path: Path, model: ScalarModel, kernels: dict[str, Any], errors: dict[str, Any]
) -> None:
    figure, (axes,) = panels(1, 4, 3.2, 2.9)
    grid = np.linspace(0, 1, 400)
    for axis, x in zip(axes, (0.1, 0.3, 0.51), strict=False):
        for kernel in kernels.values():
            axis.plot(grid, kernel.cdf([x], grid).numpy(), linewidth=1)
        axis.plot(grid, model.cdf(np.array(x), grid), "k--", linewidth=1, label="truth")
        axis.set(title=f"CDF at x = {x}", xlabel="y")
    for name, error in errors.items():
        axes[-1].semilogy(MIDPOINTS, error, linewidth=1, label=name)
    axes[-1].set(title=f"{model.name}: W₁ error", xlabel="x")
    figure.legend(
        handles=[*axes[-1].lines, axes[0].lines[-1]],
        loc="outside lower center",
        ncols=6,
        frameon=False,
    )
    figure.savefig(path)


def ablations(out: Path, quick: bool, seed: int) -> list[Row]:
    """One change at a time to the paper's LipNet, on Model 1, for 2,000 steps."""
    model = Model1()
    rows = []
    x, y = model.draw(10_000, np.random.default_rng(seed))
    figure, axes = wrapped_panels(len(ABLATIONS))
    for axis, (name, changes) in zip(axes, ABLATIONS.items(), strict=True):
        kernel = _fit(x, y, quick, seed, steps=2000, **changes)
        error = model.errors(kernel).mean()
        slope = float(kernel.slope(MIDPOINTS).mean())
        _scatter_atoms(axis, kernel)
        axis.set(title=f"{name}: error {error:.4f}", xlabel="x", ylim=(0, 1))
        rows.append({"change": name, "mean error": error, "mean slope": slope})
    figure.savefig(out / "ablations.png")
    return rows

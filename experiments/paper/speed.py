"""The time of a training step and of its loss, beside the baseline and other libraries."""

from collections.abc import Callable, Iterator
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import ot
import torch
from torch import Tensor

from lcdrl.estimator import ConditionalKernel, KernelConfig
from lcdrl.estimator.neighbours import STEPS_PER_PARTITION
from lcdrl.estimator.transport import Sinkhorn, sinkhorn_cost
from lcdrl.experiments.output import Row
from lcdrl.experiments.paper.baseline_step import baseline_step_seconds
from lcdrl.experiments.resources import median_seconds, timed
from lcdrl.figures import panels

# Dimensions, points, k, batch and search.
SIZES = {"Model 1": (1, 10**4, 100, 100, "exact"), "Model 3": (3, 10**6, 300, 256, "rbsp")}
TURNS = 5
SETTINGS = Sinkhorn(epsilon=0.05, iterations=10)


def study(out: Path, quick: bool, seed: int) -> list[Row]:
    """Milliseconds, with 10 Sinkhorn iterations everywhere. A quick study has Model 1 only."""
    generator = torch.Generator().manual_seed(seed)
    rows = []
    sizes = dict(islice(SIZES.items(), 1 if quick else None))
    figure, (axes,) = panels(1, len(sizes), 5, 2.8)
    for axis, (name, (dim, points, k, batch, search)) in zip(axes, sizes.items(), strict=True):
        x, y = torch.rand(2, points, dim, generator=generator)
        atoms, targets = torch.rand(2, batch, k, dim, generator=generator)
        config = KernelConfig.paper(k, batch_size=batch, search=search, warmup=0)
        training = ConditionalKernel(config, seed=seed).fit_steps(x, y)
        _step_seconds(training)  # warms up
        # They take turns, so that a busy spell of the machine slows both.
        turns = [
            (baseline_step_seconds(x, y, k, batch, repeats=3), _step_seconds(training))
            for _ in range(1 if quick else TURNS)
        ]
        steps = dict(
            zip(("baseline step", "lcdrl step"), np.median(turns, 0).tolist(), strict=True)
        )
        makers = {"lcdrl loss": _ours, "POT loss": _pot} | (
            {"OTT-JAX loss": _ott} if find_spec("ott") else {}
        )
        losses = {
            key: median_seconds(make(atoms, targets), 3 if quick else 11)
            for key, make in makers.items()
        }
        own, *peers = losses.values()
        times = {key: 1e3 * seconds for key, seconds in (steps | losses).items()}
        ratios = {
            "step ratio": steps["baseline step"] / steps["lcdrl step"],
            "loss ratio": min(peers) / own,
        }
        rows.append(
            {"sizes": name} | {f"{key}, ms": value for key, value in times.items()} | ratios
        )
        colours = ["C0" if "lcdrl" in key else "0.6" for key in times]
        axis.bar_label(axis.barh(list(times), list(times.values()), color=colours), fmt=" %.1f")
        axis.set(title=f"{name} sizes", xlabel="milliseconds")
    figure.savefig(out / "speed.png")
    return rows


def _step_seconds(training: Iterator[float]) -> float:
    """Of a whole step: search, network, loss, Adam, and its share of a new partition."""
    return timed(list, islice(training, STEPS_PER_PARTITION))[1] / STEPS_PER_PARTITION


def _ours(atoms: Tensor, targets: Tensor) -> Callable[[], Any]:
    atoms = atoms.clone().requires_grad_()
    return lambda: sinkhorn_cost(atoms, targets, SETTINGS).sum().backward()


def _pot(atoms: Tensor, targets: Tensor) -> Callable[[], Any]:
    atoms = atoms.clone().requires_grad_()

    def run() -> None:
        cost = torch.cdist(targets, atoms, p=1)
        scaled = cost.detach() / cost.detach().amax(2).amin(1)[:, None, None]
        plan = ot.solve_batch(
            scaled,
            reg=SETTINGS.epsilon,
            max_iter=SETTINGS.iterations,
            tol=0,
            method="sinkhorn",
            grad="detach",
        ).plan
        (plan * cost).sum().backward()

    return run


def _ott(atoms: Tensor, targets: Tensor) -> Callable[[], Any]:
    import jax
    from ott.geometry.geometry import Geometry
    from ott.solvers.linear import solve

    def loss(own: Any, other: Any) -> Any:
        cost = abs(other[:, None] - own[None]).sum(-1)
        fixed = jax.lax.stop_gradient(cost)
        n = SETTINGS.iterations
        geometry = Geometry(cost_matrix=fixed / fixed.max(1).min(), epsilon=SETTINGS.epsilon)
        plan = solve(
            geometry, lse_mode=False, min_iterations=n, max_iterations=n, inner_iterations=n
        ).matrix
        return (jax.lax.stop_gradient(plan) * cost).sum()

    compiled = jax.jit(jax.vmap(jax.value_and_grad(loss)))
    arrays = jax.numpy.asarray(atoms.numpy()), jax.numpy.asarray(targets.numpy())
    return lambda: jax.block_until_ready(compiled(*arrays))

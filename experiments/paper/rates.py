"""How the raw estimators' error, and its variance, fall with the sample size."""

from pathlib import Path

import numpy as np

from lcdrl.estimator import BoxKernel, NeighbourKernel
from lcdrl.experiments.output import Row
from lcdrl.experiments.paper.models import MIDPOINTS, Model1
from lcdrl.figures import panels

# For one input and one output dimension, the theorems bound them by M^(-1/3) and 1/M.
THEOREMS = {"error": -1 / 3, "variance": -1.0}


def study(out: Path, quick: bool, seed: int) -> list[Row]:
    """Model 1, with r and k at the theorems' rates."""
    model = Model1()
    rng = np.random.default_rng(seed)
    sizes = np.array([300, 1000, 3000] if quick else [1000, 3000, 10_000, 30_000, 100_000])
    queries = MIDPOINTS[2::10] if quick else MIDPOINTS[1::4]
    kernels = {"r-box": BoxKernel(domain=([0], [1])), "k-nearest": NeighbourKernel(seed=seed)}
    figure, (axes,) = panels(1, 2, 4.5, 3.4)
    rows = []
    for name, kernel in kernels.items():
        errors = np.array(
            [
                [model.errors(kernel.fit(*model.draw(size, rng)), queries).mean() for size in sizes]
                for _ in range(4 if quick else 50)
            ]
        )
        row: Row = {"estimator": name}
        curves = errors.mean(0), errors.var(0, ddof=1)
        for axis, (what, bound), curve in zip(axes, THEOREMS.items(), curves, strict=True):
            slope = np.polyfit(np.log(sizes), np.log(curve), 1)[0]
            (line,) = axis.loglog(sizes, curve, "o-", label=f"{name}: slope {slope:.2f}")
            axis.loglog(sizes, curve[0] * (sizes / sizes[0]) ** bound, ":", color=line.get_color())
            axis.set(
                xlabel="sample size", title=f"{what.capitalize()} (dotted: the theorem's slope)"
            )
            axis.legend(frameon=False)
            row |= {f"{what} slope": slope, f"theorem's {what} slope": bound}
        rows.append(row)
    figure.savefig(out / "rates.png")
    return rows

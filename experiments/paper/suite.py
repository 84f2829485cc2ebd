"""The default estimator on every law of the suite, beside the raw one and three peers."""

import warnings
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from lcdrl.estimator import ConditionalKernel, KernelConfig, NeighbourKernel
from lcdrl.experiments.output import Row
from lcdrl.experiments.paper.laws import SUITE
from lcdrl.experiments.paper.peers import MixtureNetwork, QuantileForest, SplineFlow
from lcdrl.experiments.resources import timed
from lcdrl.figures import panels

DRAWS = 3
TUNING_SEED = 100
LARGEST_K = 4000
GAINS = (1.0, 0.3, 4.0)
# Each peer, the module that it needs, and the values to try for each of its settings.
PEERS: dict[str, tuple[Callable[..., Any], str, dict[str, tuple[float, ...]]]] = {
    "mixture": (MixtureNetwork, "torch", {"gain": GAINS, "size": (3, 1, 8)}),
    "forest": (QuantileForest, "sklearn", {"leaf": (20, 3, 8, 50, 120), "features": (1.0, 0.5)}),
    "flow": (SplineFlow, "zuko", {"gain": GAINS, "size": (8, 20)}),
}


def error_of(estimator: Any, name: str, seed: int) -> float:
    """After a fit to that seed's draw of the law."""
    law, points = SUITE[name]
    return law.error(estimator.fit(*law.draw(points, np.random.default_rng(seed))))


def best_raw(name: str, seed: int) -> float:
    """The raw estimator's least error on this very draw, over k and both norms."""
    law, points = SUITE[name]
    x, y = law.draw(points, np.random.default_rng(seed))
    sizes = np.unique(np.geomspace(2, min(points, LARGEST_K), 24).astype(int))
    norms = (1,) if law.dims[0] == 1 else (1, np.inf)
    return min(
        law.error(NeighbourKernel(k, norm=p, seed=0).fit(x, y)) for k in sizes for p in norms
    )


def tune(peer: str, name: str) -> dict[str, float]:
    """The peer's settings for one law, chosen in turn by the true error on another draw."""
    make, _, choices = PEERS[peer]

    @cache
    def error(*values: float) -> float:
        return error_of(
            make(TUNING_SEED, **dict(zip(choices, values, strict=True))), name, TUNING_SEED
        )

    best = {setting: values[0] for setting, values in choices.items()}
    for setting, values in choices.items():
        best = min((best | {setting: v} for v in values), key=lambda tried: error(*tried.values()))
    return best


def study(out: Path, quick: bool, seed: int) -> list[Row]:
    """Three draws of each law. A quick study has one draw of the smallest, and no peers."""
    seeds = range(seed, seed + (1 if quick else DRAWS))
    rows = []
    peers = [] if quick else [peer for peer, (_, needs, _) in PEERS.items() if find_spec(needs)]
    if not quick and len(peers) < len(PEERS):
        warnings.warn('Some peers are left out. Run `pip install ".[peers]"`.', stacklevel=1)
    config = KernelConfig(steps=50) if quick else KernelConfig()
    for name in ["Few points"] if quick else SUITE:
        own = [timed(error_of, ConditionalKernel(config, seed=s), name, s) for s in seeds]
        errors = {"lcdrl": [error for error, _ in own], "raw": [best_raw(name, s) for s in seeds]}
        for peer in peers:
            settings = tune(peer, name)
            errors[peer] = [error_of(PEERS[peer][0](s, **settings), name, s) for s in seeds]
        rows.append({"law": name} | errors | {"seconds": np.median([s for _, s in own])})
    draw(out / "suite.png", rows, ["lcdrl", *peers])
    return rows


def draw(path: Path, rows: list[Row], estimators: list[str]) -> None:
    """Each draw's error, as a share of the raw estimator's on that draw."""
    figure, ((axis,),) = panels(1, 1, 7.5, 1.5 + 0.32 * len(rows))
    for index, (name, marker) in enumerate(zip(estimators, "os^v", strict=False)):
        shares = np.array([np.divide(row[name], row["raw"]) for row in rows])
        heights = np.indices(shares.shape)[0] + 0.17 * index - 0.25
        axis.plot(shares.ravel(), heights.ravel(), marker, markersize=4, label=name)
    for between in np.arange(len(rows) - 1) + 0.5:
        axis.axhline(between, color="0.9", linewidth=0.8)
    axis.axvline(1, color="0.4", linewidth=1)
    axis.set(xscale="log", xlabel="error, as a share of the raw estimator's at its best k")
    axis.set_yticks(range(len(rows)), [row["law"] for row in rows])
    axis.set_xticks([0.125, 0.25, 0.5, 1, 2], ["⅛", "¼", "½", "1", "2"])
    axis.minorticks_off()
    axis.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=len(estimators), frameon=False)
    figure.savefig(path)

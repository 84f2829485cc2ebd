"""How often a verdict is right, on simulated plants whose true gains are known."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from lcdrl import Transitions
from lcdrl.agents import improve, judge
from lcdrl.experiments.output import Row, write_csv
from lcdrl.experiments.simulated_plants import BOUND, COLUMNS, PI, PLANTS, Plant, reward

ROWS = 5000
LONG_RUN = 30_000
MANUAL = {"with manual action": 0.02, "without": 0.0}  # the chance that one begins in a step
CLEAR = 0.1  # a gain of this share of the logged reward's size


def cases(plant: Plant, manual: float, seed: int) -> Iterator[Row]:
    """The verdicts on one log, for each PI controller and for that of `improve`, with the truth."""
    log = Transitions.from_table(plant.run(PI(*plant.old), ROWS, seed, manual), **COLUMNS)
    options: dict[str, Any] = {"bounds": {"u": (-BOUND, BOUND)}, "seed": seed}
    made = improve(log, reward, **options)
    rivals = {f"PI, gain {gain:g}": PI(gain, plant.old[1]) for gain in plant.gains}
    judged = {name: (pi, judge(pi, log, reward, **options)) for name, pi in rivals.items()}
    events = {"same events": (ROWS, seed), "long run": (LONG_RUN, seed + 10**6)}
    old = {kind: plant.score(PI(*plant.old), *run, manual) for kind, run in events.items()}
    for name, (new, verdict) in (judged | {"improved": (made.controller, made.verdict)}).items():
        yield {
            "controller": name,
            "decision": verdict.decision,
            "gain": verdict.gain,
            **dict(zip(("low", "high"), verdict.interval, strict=True)),
            "logged": verdict.logged_reward,
            "novel": verdict.novel_share,
            **{kind: plant.score(new, *run) - old[kind] for kind, run in events.items()},
        }


def study(seeds: range, out: Path) -> list[Row]:
    """A row for each plant, each kind of log, the improved controllers, and all the cases."""
    found: list[Row] = []
    for draw, (seed, plant, log) in enumerate(product(seeds, PLANTS, MANUAL)):
        own = cases(PLANTS[plant], MANUAL[log], draw)  # no two logs share their events
        found += ({"seed": seed, "plant": plant, "log": log} | case for case in own)
        write_csv(out / "verdicts_by_case.csv", found)
    groups = {
        name: [case for case in found if name in case.values()]
        for name in (*PLANTS, *MANUAL, "improved")
    }
    return [
        {"cases": name} | tally(own) | (_best_gains(own) if name in PLANTS else {})
        for name, own in (groups | {"all": found}).items()
    ]


def _best_gains(found: list[Row]) -> Row:
    """The mean logged reward of one plant, and the true gains of `improve` and of the best PI."""
    gains = {
        name: float(np.mean([case["long run"] for case in found if case["controller"] == name]))
        for name in {case["controller"] for case in found}
    }
    logged = float(np.mean([case["logged"] for case in found]))
    return {"logged": logged, "improved": gains.pop("improved"), "best PI": max(gains.values())}


def tally(found: list[Row]) -> Row:
    """Decisions are scored against the gain in the long run."""
    column = {key: np.array([case[key] for case in found]) for key in found[0]}
    better = column["decision"] == "better"
    truth = column["long run"]

    def count(hits: np.ndarray) -> str:
        return f"{hits.sum()} of {len(hits)}"

    return {
        **{
            f"held, {kind}": count(
                (column["low"] <= column[kind]) & (column[kind] <= column["high"])
            )
            for kind in ("same events", "long run")
        },
        "better, but false": count(truth[better] <= 0),
        "clear gains called better": count(better[truth > CLEAR * abs(column["logged"])]),
    }

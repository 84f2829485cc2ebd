"""Kernels on public records of real plants. The files are not part of lcdrl."""

from collections import defaultdict
from itertools import product
from pathlib import Path

import numpy as np
import torch
from gymnasium.spaces import Box

from lcdrl import TransitionKernel, Transitions
from lcdrl.agents.uncertainty import THRESHOLD
from lcdrl.data.sheet import Key
from lcdrl.data.spaces import Codec
from lcdrl.dynamics import diagnose
from lcdrl.dynamics.comparison import Comparison
from lcdrl.dynamics.dataset import held_out_rows
from lcdrl.dynamics.scores import StepUnits
from lcdrl.experiments.baselines import MODELS, LinearGaussian
from lcdrl.experiments.output import Row

# Each record's file, and the columns of its input and its output.
RECORDS: dict[str, tuple[str, Key, Key]] = {
    "Hydraulic arm": ("actuator.mat", "u", "p"),
    "Ball on a beam": ("ballbeam.dat", 0, 1),
    "Drives": ("drive.mat", "u1", "z1"),
    "Dryer": ("dryer.dat", 0, 1),
    "Furnace": ("gas_furnace.csv", 0, 1),
}
HISTORIES = (3, 10)
SWING_UP = "energy_shaping.csv"
ANY_INPUT = Box(-np.inf, np.inf, (1,), np.float64)  # a quantity, even if a record has two levels


def free_runs(seeds: range, folder: Path) -> list[Row]:
    """Fit the first half of each record, and run freely through the second."""
    logs = {name: read(name, folder) for name in RECORDS}
    rows = []
    for (name, log), history in product(logs.items(), HISTORIES):
        runs = [second_half(log, history, seed) for seed in seeds]
        rows.append(
            {
                "plant": name,
                "history": history,
                "error, by seed": [float(run.errors()[0, 0]) for run in runs],
                "ARX": float(runs[0].errors()[1, 0]),
                "a constant": float(runs[0].real.std()),
                "% within the band": [round(100 * run.held()[0]) for run in runs],
            }
        )
    return rows


def read(name: str, folder: Path) -> Transitions:
    """One of the `RECORDS`."""
    file, given, output = RECORDS[name]
    return Transitions.from_table(
        folder / file, observations=[output], actions=[given], action_space=ANY_INPUT
    )


def second_half(log: Transitions, history: int, seed: int) -> Comparison:
    """The free run of a kernel that has learned the first half."""
    half = len(log) // 2
    known, held_out = (part.with_history(history) for part in (log[:half], log[half + 1 :]))
    run = diagnose(TransitionKernel(seed=seed).fit(known), held_out, seed=seed).free_run
    assert run is not None
    return run


def splits(steps: int) -> dict[str, np.ndarray]:
    """Masks of the steps that are held out."""
    share = np.arange(steps) / steps
    return {
        "A fifth, in stretches of 50": held_out_rows(steps, 0.2, 50),
        "The last fifth": share >= 0.8,
        "The last half": share >= 0.5,
        "The first 30%": share < 0.3,
    }


def swing_up(seeds: range, folder: Path) -> list[Row]:
    """Each model's energy score on held-out steps, and on those beyond the kernel's `THRESHOLD`."""
    log = Transitions.from_table(
        folder / SWING_UP, observations=["position", "velocity"], actions=["torque"]
    )
    rows = []
    for split, held in splits(len(log)).items():
        known = log[~held]
        (before, actions, after) = log[held].flat()
        units = StepUnits(Codec(log.observation_space), before, actions, after)
        scores = defaultdict(list)
        for seed in seeds:
            models = {name: make(seed=seed).fit(known) for name, make in MODELS.items()}
            far = models["lcdrl"].novelty(before, actions) > THRESHOLD
            for name, model in (models | {"Linear": LinearGaussian(known)}).items():
                with torch.no_grad():
                    atoms = model.atoms(before, actions).next_observations
                scores[name].append(units.scores(atoms, after)[1])
                if name in ("lcdrl", "Linear") and far.any():
                    scores[f"far rows: {name}"].append(units.scores(atoms[far], after[far])[1])
        rows.append({"held out": split, **dict(sorted(scores.items()))})
    return rows

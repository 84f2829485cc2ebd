"""The time and memory of everything that users call, on a small input and one ten times as large.

Each call has a process of its own, on one thread. Its set-up is not timed, and nor is a first,
tiny call, which loads what is loaded only once.
"""

import subprocess
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import pandas as pd
import torch
from scipy.signal import lfilter
from stable_baselines3 import SAC

from lcdrl import DynamicsConfig, TransitionKernel, Transitions, collect
from lcdrl.agents import MPC, Dyna, PolicyGradient, RiskAverseDP, improve, judge
from lcdrl.agents.export import export
from lcdrl.config import DPConfig, DynaConfig, MPCConfig, PolicyGradientConfig
from lcdrl.dynamics import diagnose
from lcdrl.envs import LearnedEnv, LearnedVectorEnv
from lcdrl.experiments.baselines import GaussianEnsemble
from lcdrl.experiments.output import Row
from lcdrl.experiments.resources import peak_megabytes, timed
from lcdrl.experiments.resuming import Result, finished, resume
from lcdrl.experiments.simulated_plants import COLUMNS, PI, PLANTS, reward
from lcdrl.experiments.workers import run_locally

TASK = "lcdrl/GustyPendulum-v0"
LARGER = 10
CALLS = 100  # of something that takes a millisecond
Call = Callable[[], Any]


class Subject(NamedTuple):
    """Something to time.

    Attributes:
        size, unit: Of the small input.
        prepare: From a size and a scratch folder, the call and any peer's.
        peer: What that is.
    """

    size: int
    unit: str
    prepare: Callable[[int, Path], tuple[Call, Call | None]]
    peer: str = ""


def _kernel(rows: int = 1000, task: str = TASK) -> TransitionKernel:
    """How well it fits does not change the time of what uses it."""
    return TransitionKernel(DynamicsConfig(steps=200), seed=0).fit(collect(task, rows, seed=0))


def _repeated(call: Callable[..., Any], *arguments: Any, times: int = CALLS) -> Call:
    return lambda: [call(*arguments) for _ in range(times)]


def _fit(rows: int, _: Path) -> tuple[Call, Call]:
    data = collect(TASK, rows, seed=0)
    return partial(TransitionKernel(seed=0).fit, data), partial(GaussianEnsemble(seed=0).fit, data)


def _update(rows: int, _: Path) -> tuple[Call, None]:
    data = collect(TASK, rows + 100, seed=0)
    kernel = TransitionKernel(seed=0).fit(data[:rows])
    return lambda: [kernel.update(data[at : at + 10]) for at in range(rows, len(data), 10)], None


def _diagnose(rows: int, _: Path) -> tuple[Call, None]:
    return partial(diagnose, _kernel(), collect(TASK, rows, seed=1)), None


def _learn(make: Callable[..., Any], task: str, steps: int, _: Path) -> tuple[Call, Call]:
    rival = SAC("MlpPolicy", task, seed=0, device="cpu")
    return partial(make(task, seed=0).learn, steps), partial(rival.learn, steps)


def _plan(make: Callable[..., Any], task: str, rows: int, _: Path) -> tuple[Call, None]:
    return partial(make(seed=0).plan, _kernel(rows, task)), None


def _predict(make: Callable[..., Any], times: int, rows: int, _: Path) -> tuple[Call, Call]:
    agent = make(seed=0).plan(_kernel())
    seen = collect(TASK, rows, seed=1).observations
    rival = SAC("MlpPolicy", TASK, seed=0, device="cpu")
    ours, theirs = (partial(own.predict, deterministic=True) for own in (agent, rival))
    return _repeated(ours, seen, times=times), _repeated(theirs, seen, times=times)


def _stepping(env: Any, times: int) -> Call:
    env.reset(seed=0)
    return _repeated(env.step, env.action_space.sample(), times=times)


def _env(steps: int, _: Path) -> tuple[Call, Call]:
    return _stepping(LearnedEnv(_kernel()), steps), _stepping(gym.make(TASK), steps)


def _vector_env(copies: int, _: Path) -> tuple[Call, Call]:
    learned = LearnedVectorEnv(_kernel(), copies)
    return _stepping(learned, CALLS), _stepping(gym.make_vec(TASK, copies), CALLS)


def _plant_log(rows: int) -> Transitions:
    plant = PLANTS["drift"]
    return Transitions.from_table(plant.run(PI(*plant.old), rows, 0, 0.02), **COLUMNS)


def _improve(rows: int, _: Path) -> tuple[Call, None]:
    return partial(improve, _plant_log(rows), reward, seed=0), None


def _judge(rows: int, _: Path) -> tuple[Call, None]:
    return partial(judge, PI(*PLANTS["drift"].old), _plant_log(rows), reward, seed=0), None


class _Shut:
    def predict(self, observation: np.ndarray, **_: Any) -> tuple[np.ndarray, None]:
        return np.zeros((len(observation), 10)), None


def _judge_wide(rows: int, _: Path) -> tuple[Call, None]:
    rng = np.random.default_rng(0)
    actions = rng.normal(size=(rows, 10))
    driven = actions @ rng.normal(size=(10, 30)) + rng.normal(0, 0.1, (rows, 30))
    table = np.hstack([lfilter([0, 0.2], [1, -0.8], driven, axis=0), actions])
    log = Transitions.from_table(table, observations=range(30), actions=range(30, 40))
    return partial(judge, _Shut(), log, lambda row: -abs(row["0"]), seed=0), None


def _export(width: int, folder: Path) -> tuple[Call, None]:
    agent = PolicyGradient(TASK, PolicyGradientConfig(width=width), seed=0)
    return partial(export, agent, folder / "policy.onnx"), None


def _read(european: bool, rows: int, folder: Path) -> tuple[Call, Call]:
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 5)), columns=list("abcde"))
    times = pd.date_range("2024-01-01", periods=rows, freq="min")
    table["t"] = times.strftime("%d.%m.%Y %H:%M") if european else np.arange(rows)
    style: dict[str, Any] = {"sep": ";", "decimal": ","} if european else {}
    table.to_csv(path := folder / "log.csv", index=False, float_format="%.6f", **style)
    style |= {"parse_dates": ["t"], "dayfirst": True} if european else {}
    ours = partial(Transitions.from_table, path, observations=[*"abcd"], actions=["e"], time="t")
    return ours, partial(pd.read_csv, path, **style)


def _start(words: list[str], times: int, _: Path) -> tuple[Call, Call]:
    run = partial(subprocess.run, capture_output=True, check=False)
    ours = _repeated(run, [sys.executable, "-m", "lcdrl", *words], times=times)
    return ours, _repeated(run, [sys.executable, "-c", "import stable_baselines3"], times=times)


_SAC = partial(Dyna, "sac")
_BRIEF: dict[str, tuple[Callable[..., Any], int]] = {
    "pg": (partial(PolicyGradient, config=PolicyGradientConfig(updates=1)), CALLS),
    "dp": (partial(RiskAverseDP, config=DPConfig(iterations=1, states=256)), CALLS),
    "mpc": (partial(MPC, config=MPCConfig()), 1),
    "Dyna(SAC)": (partial(_SAC, config=DynaConfig(model_steps=32)), CALLS),
}
_AGENTS: dict[str, tuple[Callable[..., Any], str]] = {
    "pg": (PolicyGradient, TASK),
    "dp": (RiskAverseDP, "MountainCarContinuous-v0"),
    "mpc": (MPC, "Pendulum-v1"),
    "Dyna(SAC)": (_SAC, TASK),
}
_IMPORT = "importing SB3"
SUBJECTS = {
    "fit": Subject(1000, "rows", _fit, "a Gaussian ensemble"),
    "update × 10": Subject(1000, "rows", _update),
    "diagnose": Subject(1000, "rows", _diagnose),
    **{
        f"learn, {name}": Subject(200, "steps", partial(_learn, *agent), "SB3's SAC")
        for name, agent in _AGENTS.items()
    },
    **{
        f"plan, {name}": Subject(1000, "rows", partial(_plan, *agent))
        for name, agent in _AGENTS.items()
    },
    **{
        f"predict × {times}, {name}": Subject(
            1, "rows", partial(_predict, make, times), "SB3's SAC"
        )
        for name, (make, times) in _BRIEF.items()
    },
    "LearnedEnv": Subject(100, "steps", _env, "the real one"),
    "LearnedVectorEnv, 100 steps": Subject(32, "copies", _vector_env, "the real one"),
    "improve": Subject(500, "rows", _improve),
    "judge": Subject(500, "rows", _judge),
    "judge, 40 columns": Subject(2000, "rows", _judge_wide),
    "export": Subject(64, "neurons", _export),
    "read a CSV file": Subject(10**5, "rows", partial(_read, False), "pandas"),
    "read a European one": Subject(10**5, "rows", partial(_read, True), "pandas"),
    "lcdrl train --help": Subject(1, "times", partial(_start, ["train", "--help"]), _IMPORT),
    "lcdrl train, to its first check": Subject(1, "times", partial(_start, ["train"]), _IMPORT),
}


@dataclass(frozen=True)
class Timing:
    """A `Job`: one of the `SUBJECTS`, on the small or the large input."""

    subject: str
    large: bool

    @property
    def name(self) -> str:
        return f"{[*SUBJECTS].index(self.subject):02}-{'large' if self.large else 'small'}"

    def run(self) -> Result:
        torch.set_num_threads(1)
        warnings.simplefilter("ignore")
        subject = SUBJECTS[self.subject]
        size = subject.size * (LARGER if self.large else 1)
        TransitionKernel(DynamicsConfig(steps=20), seed=0).fit(collect(TASK, 50, seed=0))
        with TemporaryDirectory() as folder:
            ours, theirs = subject.prepare(size, Path(folder))
            result = {"size": size, "seconds": timed(ours)[1], "peak": peak_megabytes()}
            return result | {"peer": theirs and timed(theirs)[1]}


def study(folder: Path) -> list[Row]:
    """Time what the folder has no result for."""
    jobs = [Timing(subject, large) for subject in SUBJECTS for large in (False, True)]
    if failures := resume(folder, jobs, partial(run_locally, workers=1)):
        raise RuntimeError(f"Timing {failures[0][0].subject} failed: {failures[0][1]}")
    return table(finished(folder))


def table(results: dict[str, Result]) -> list[Row]:
    """A row for each subject that has both its results, with the small input's figures first."""
    rows = []
    for name, subject in SUBJECTS.items():
        both = [results.get(Timing(name, large).name, {}) for large in (False, True)]
        if all(both):
            rows.append(
                {
                    "call": name,
                    "input": f"{both[0]['size']:,} and {both[1]['size']:,} {subject.unit}",
                    "seconds": [own["seconds"] for own in both],
                    "peak MB": [round(own["peak"]) for own in both],
                    "peer": subject.peer,
                    "its seconds": [own["peer"] for own in both if own["peer"]],
                }
            )
    return rows

"""The suite: six tasks, and one score that sets their returns beside published ones.

A run's *normalised return* is (return - random) / (published - random). The *score* is the
interquartile mean of those over tasks and seeds, with a stratified bootstrap interval (Agarwal et
al., 2021). The published returns are the medians of DHMBPO (TMLR, 2025) at the same steps.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.stats import trim_mean

from lcdrl.agents.catalogue import title
from lcdrl.experiments.output import Row, cell
from lcdrl.experiments.resuming import Result
from lcdrl.experiments.runs import SCORE

RESAMPLES = 5000


@dataclass(frozen=True)
class Entry:
    """One task of the suite.

    Attributes:
        steps: Real steps in a run. An action that is held counts once.
        random: The mean return of uniform actions, over the 20 episodes of an evaluation.
        published: The return that counts as 1.
    """

    steps: int
    random: float
    published: float
    env_kwargs: dict[str, Any] = field(default_factory=dict)


_HELD = {"action_repeat": 2}
SUITE = {
    "HalfCheetah-v5": Entry(10_000, -275, 3952),
    "Hopper-v5": Entry(20_000, 22, 2247),
    "Walker2d-v5": Entry(20_000, 2, 1270),
    "dm_control/cartpole-swingup-v0": Entry(10_000, 46, 827, _HELD),
    "dm_control/ball_in_cup-catch-v0": Entry(10_000, 66, 911, _HELD),
    "dm_control/walker-walk-v0": Entry(10_000, 42, 661, _HELD),
}
QUICK = ("HalfCheetah-v5", "dm_control/cartpole-swingup-v0", "dm_control/walker-walk-v0")
# By the name that `--env` takes: the tasks, and how many seeds they get by default.
SUBSETS = {"suite": (tuple(SUITE), 3), "quick": (QUICK, 2)}


def score(tasks: Sequence[np.ndarray]) -> tuple[float, float, float]:
    """The interquartile mean of each task's runs together, and the ends of its 95% interval.

    Seeds are resampled within each task, so a task with one seed adds nothing to the interval.
    """
    rng = np.random.default_rng(0)
    resampled = np.hstack([rng.choice(runs, (RESAMPLES, len(runs))) for runs in tasks])
    low, high = np.quantile(trim_mean(resampled, 0.25, axis=1), [0.025, 0.975])
    return float(trim_mean(np.hstack(tasks), 0.25)), float(low), float(high)


def table(results: Iterable[Result]) -> list[Row]:
    """For each agent, a row for each task that it has run as the suite does, and its scores.

    A subset is scored only if all its tasks were run.
    """
    returns: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for result in sorted(results, key=lambda result: result["job"]["seed"]):
        job = result["job"]
        entry = SUITE.get(result["job"]["env"])
        setting = job["steps"], job["env_kwargs"], job["stop_at"]
        if entry and setting == (entry.steps, entry.env_kwargs, None):
            returns[title(job["agent"])][job["env"]].append(result["curve"][-1][SCORE])
    return [row for agent, own in returns.items() for row in _rows(agent, own)]


def _rows(agent: str, returns: dict[str, list[float]]) -> list[Row]:
    rows = []
    normalised = {}
    for env, entry in SUITE.items():
        if env in returns:
            gains = np.array(returns[env]) - entry.random
            normalised[env] = gains / (entry.published - entry.random)
            rows.append(
                {
                    "agent": agent,
                    "task": env,
                    "real steps": entry.steps,
                    "return, by seed": returns[env],
                    "published": entry.published,
                    "score": float(np.median(normalised[env])),
                }
            )
    for name, (envs, _) in SUBSETS.items():
        if normalised.keys() >= set(envs):
            middle, low, high = score([normalised[env] for env in envs])
            interval = f"{cell(low)} to {cell(high)}"
            rows.append({"agent": agent, "task": name, "score": middle, "95% interval": interval})
    return rows

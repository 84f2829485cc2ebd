"""`lcdrl measure`: the figures about models, as `lcdrl benchmark` gives those about agents."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv
from tyro.conf import Positional

from lcdrl import TransitionKernel, Transitions, collect
from lcdrl.checks import count
from lcdrl.envs import LearnedVecEnv
from lcdrl.experiments import risk_study
from lcdrl.experiments.baselines import MODELS
from lcdrl.experiments.kernel_error import PROBLEMS
from lcdrl.experiments.output import Row, write_csv, write_table
from lcdrl.experiments.resources import isolated, median_seconds, peak_megabytes, timed


@dataclass(frozen=True)
class Measure:
    """Measure the transition kernel beside other models, and write tables."""

    what: Positional[Literal["kernels", "risk", "newsvendor", "vec-env", "scaling"]]
    """Kernel error and tails; mean against CVaR; the newsvendor; steps a second; large data."""
    seeds: int = 5
    """Draws of the data."""
    out: Path = Path("figures")
    """The folder for the results."""

    def run(self) -> None:
        """Write `<what>.md` and `<what>.csv`."""
        seeds = range(count("seeds", self.seeds))
        studies = {
            "kernels": lambda: kernels(seeds, self.out),
            "risk": lambda: risk_study.frontiers(seeds, self.out),
            "newsvendor": lambda: risk_study.newsvendor(seeds),
            "vec-env": vec_env,
            "scaling": lambda: [isolated(fit_large, rows) for rows in (10**5, 10**6)],
        }
        self.out.mkdir(parents=True, exist_ok=True)
        write_table(self.out / self.what, studies[self.what]())


def kernels(seeds: range, out: Path) -> list[Row]:
    """Kernel error, the lower tail and the time to fit, for each task and model."""
    draws: list[Row] = []
    for task, problem in PROBLEMS.items():
        for seed in seeds:
            data = problem.draw(seed)
            for name, make in MODELS.items():
                if name != "lcdrl" and task in ("Inventory", "Trading"):
                    continue  # `measure risk` compares the models there, by what their plans earn
                model, seconds = timed(make(seed=seed).fit, data)
                scores = problem.judge(model, data, seed)
                draws.append(
                    {"task": task, "model": name, "seed": seed, **scores, "seconds": seconds}
                )
    write_csv(out / "kernels_by_seed.csv", draws)
    rows = []
    for task, name in dict.fromkeys((draw["task"], draw["model"]) for draw in draws):
        own = [draw for draw in draws if (draw["task"], draw["model"]) == (task, name)]
        errors, tails, times = (
            np.array([d[k] for d in own]) for k in ("error", "below_10", "seconds")
        )
        rows.append(
            {
                "task": task,
                "model": name,
                "mean error": errors.mean(),
                "error, by seed": errors.round(4).tolist(),
                "% below the 10% quantile": (100 * tails).round(1).tolist(),
                "median seconds": round(float(np.median(times)), 1),
            }
        )
    return rows


def vec_env(n_envs: int = 256) -> list[Row]:
    """Steps a second of the learned Pendulum and the real one, taking turns."""
    model = TransitionKernel(seed=0).fit(collect("Pendulum-v1", 2000, seed=0))
    envs: dict[str, VecEnv] = {
        "LearnedVecEnv": LearnedVecEnv(model, n_envs, seed=0),
        "DummyVecEnv": DummyVecEnv([lambda: gym.make("Pendulum-v1")] * n_envs),
    }
    actions = np.random.default_rng(0).uniform(-2, 2, (200, n_envs, 1)).astype(np.float32)

    def rate(env: VecEnv) -> float:
        env.reset()
        return actions.size / median_seconds(lambda: [env.step(batch) for batch in actions], 1)

    rates = np.median([[rate(env) for env in envs.values()] for _ in range(5)], axis=0)
    return [
        {"environment": name, "steps a second": round(own), "ratio": own / rates[1]}
        for name, own in zip(envs, rates, strict=True)
    ]


def fit_large(rows: int) -> Row:
    """Time and added memory of a fit to noisy transitions of 16 + 4 columns."""
    rng = np.random.default_rng(0)
    inputs = rng.standard_normal((rows, 20), dtype=np.float32)
    drift = np.tanh(inputs @ rng.standard_normal((20, 16), dtype=np.float32) / 4)
    successors = inputs[:, :16] + drift + 0.1 * rng.standard_normal(drift.shape, dtype=np.float32)
    data = Transitions(
        observations=inputs[:, :16], actions=inputs[:, 16:], next_observations=successors
    )
    TransitionKernel(seed=0).fit(data[:100])  # loads the compiled loops
    before = peak_megabytes()
    model, seconds = timed(TransitionKernel(seed=0).fit, data)
    added = peak_megabytes() - before
    return {
        "transitions": rows,
        "seconds": seconds,
        "added MB": added,
        "held-out error": model.metrics["held_out_error"],
    }

"""What each part of the kernel buys, in kernel error."""

from typing import Any

from lcdrl import DynamicsConfig, TransitionKernel, Transitions
from lcdrl.agents.agent import ROUND_STEPS
from lcdrl.experiments.kernel_error import PROBLEMS
from lcdrl.experiments.output import Row

VARIANTS: dict[str, dict[str, Any]] = {
    "lcdrl": {},
    "no neighbours": {"transport": False},
    "StdNet for LipNet": {"noise": "stdnet"},
    "Gaussian noise": {"noise": "gaussian"},
    "no noise": {"noise": "none"},
}
NOISY_TASKS = ("Gusty pendulum", "WetChicken")


def streamed(model: TransitionKernel, data: Transitions, batch: int = 10) -> TransitionKernel:
    """Give the kernel its data as `PolicyGradient` does: one round, and then small batches."""
    model.fit(data[:ROUND_STEPS])
    for first in range(ROUND_STEPS, len(data), batch):
        model.update(data[first : first + batch])
    return model


def kernel_errors(seeds: range) -> list[Row]:
    """For each variant, after one `fit` and after the same data has come through `update`."""
    rows = []
    for name, changes in VARIANTS.items():
        for task in NOISY_TASKS:
            problem = PROBLEMS[task]
            fitted = []
            updated = []
            for seed in seeds:
                data = problem.draw(seed)
                first, second = (
                    TransitionKernel(DynamicsConfig(**changes), seed=seed) for _ in "12"
                )
                fitted.append(problem.judge(first.fit(data), data, seed)["error"])
                updated.append(problem.judge(streamed(second, data), data, seed)["error"])
            errors = {"error after fit": fitted, "error after updates": updated}
            rows.append({"kernel": name, "task": task, **errors})
    return rows

"""The chance of breaking a limit: what is asked of a plan, and what then happens."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lcdrl.agents import RiskAverseDP
from lcdrl.experiments.baselines import MODELS
from lcdrl.experiments.kernel_error import KnownKernel
from lcdrl.experiments.output import Row
from lcdrl.experiments.risk_study import TRUTH
from lcdrl.figures import panels

RESERVOIR = KnownKernel("lcdrl/Reservoir-v0", 5000)
STEPS = 20
ASKED = (0.01, 0.05, 0.1)  # of the steps
PLAYED_EPISODES = 10_000
AIM = 1.5


def overflows(_observations: Tensor, _actions: Tensor, next_observations: Tensor) -> Tensor:
    """The cost, which every model is given."""
    return next_observations[:, 0] > 1


def happened(model: Any, asked: float, seed: int) -> tuple[float, float]:
    """The real share of steps that overflow under a plan on this model, and their mean reward."""
    agent = RiskAverseDP(gamma=0.9, cost_limit=asked * STEPS, cost_fn=overflows, seed=seed)
    act = agent.plan(model).controller()
    truth = RESERVOIR.truth()
    generator = torch.Generator().manual_seed(0)
    starts = torch.randint(len(truth.start_observations), (PLAYED_EPISODES,), generator=generator)
    states = truth.start_observations[starts]
    rewards = None
    totals = np.zeros(2)
    for _ in range(STEPS):
        noise = torch.rand(PLAYED_EPISODES, generator=generator).clamp(min=1e-6)
        actions = torch.from_numpy(act(states, rewards))
        before = states
        (states, rewards) = truth.task.transition(states, actions, noise)
        totals += float(overflows(before, actions, states).float().mean()), float(rewards.mean())
    return totals[0] / STEPS, totals[1] / STEPS


def study(seeds: range, picture: Path) -> list[Row]:
    """A row for each model and each chance. All models are cautious by lcdrl's novelty."""
    found = defaultdict(list)
    for seed in seeds:
        data = RESERVOIR.draw(seed)
        models = {name: make(seed=seed).fit(data) for name, make in MODELS.items()}
        for baseline in models.keys() - {"lcdrl"}:
            models[baseline].borrow_novelty(models["lcdrl"])
        for name, model in (models | ({} if seed else {TRUTH: RESERVOIR.truth()})).items():
            for asked in ASKED:
                found[name, asked].append(happened(model, asked, seed))
    _draw({key: 100 * np.array(own)[:, 0] for key, own in found.items()}, picture)
    return [
        {
            "model": name,
            "% asked": 100 * asked,
            "% that happened, by seed": [round(100 * share, 2) for share, _ in own],
            "mean reward": float(np.mean(own, 0)[1]),
        }
        for (name, asked), own in found.items()
    ]


def _draw(percents: dict[tuple[str, float], np.ndarray], picture: Path) -> None:
    figure, ((axis,),) = panels(1, 1, width=5.5, height=4.2)
    line = np.array([0.7, 14])
    ticks = [0.2, 0.5, 1, 2, 5, 10, 20]
    axis.fill_between(line, line / AIM, line * AIM, color="0.92", label=f"within a factor of {AIM}")
    axis.plot(line, line, color="0.6", linewidth=1)
    for order, name in enumerate(dict.fromkeys(name for name, _ in percents)):
        colour = "black" if name == TRUTH else f"C{order}"
        places = 100 * np.array(ASKED) * 1.05 ** (order - 1.5)  # apart, so that all can be seen
        own = np.array([percents[name, asked] for asked in ASKED])
        axis.plot(places, own, ".", color=colour, alpha=0.4)
        axis.plot(places, np.median(own, 1), "o-", color=colour, label=name)
    axis.set(
        xscale="log", yscale="log", xlabel="% asked for", ylabel="% of real steps that overflow"
    )
    axis.set_xticks(100 * np.array(ASKED), [f"{100 * asked:g}" for asked in ASKED])
    axis.set_yticks(ticks, map(str, ticks))
    axis.minorticks_off()
    axis.legend(frameon=False, fontsize="small")
    figure.savefig(picture)

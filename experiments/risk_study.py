"""What risk-averse plans on each model really earn."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lcdrl import TransitionKernel, Transitions
from lcdrl.agents import RiskAverseDP
from lcdrl.agents.base import Agent
from lcdrl.envs.tasks import TrueKernel
from lcdrl.experiments.baselines import MODELS
from lcdrl.experiments.kernel_error import PROBLEMS
from lcdrl.experiments.output import Row, panels, write_csv
from lcdrl.experiments.resources import timed
from lcdrl.risk import CVaR

ALPHAS = (1.0, 0.5, 0.2)
JUDGED = CVaR(0.2)
OBJECTIVES: dict[str, dict[str, Any]] = {
    "WetChicken": {"gamma": 0.95},
    "Inventory": {"horizon": 10, "static": True},
    "Trading": {"horizon": 10, "static": True},
}


def play(agent: Agent, truth: TrueKernel, total_steps: int = 200_000) -> tuple[Tensor, float]:
    """Real returns, and the falls in an episode: steps that end it, or lead back to the origin.

    The episodes run side by side through the task's own step, on the same noise for every agent.
    """
    assert truth.max_episode_steps is not None
    episodes = total_steps // truth.max_episode_steps
    generator = torch.Generator().manual_seed(10_000)
    states = truth.start_observations[torch.arange(episodes) % len(truth.start_observations)]
    act, returns, falls = agent.controller(), torch.zeros(episodes), 0
    going, rewards = torch.ones(episodes, dtype=torch.bool), None
    for _ in range(truth.max_episode_steps):
        noise = torch.rand(episodes, 1, generator=generator).clamp(1e-6, 1 - 1e-6)
        out = truth.at(states, act(states, rewards), noise)
        states = out.next_observations[:, 0].where(going[:, None], states)
        rewards, ended = out.rewards[:, 0] * going, out.terminated[:, 0].bool()
        falls += int((going & (ended | (states == 0).all(1))).sum())
        returns, going = returns + rewards, going & ~ended
    return returns, falls / episodes


def frontiers(seeds: range, out: Path) -> list[Row]:
    """Mean return against CVaR(0.2), as the planned α falls, for each task and model."""
    points = []
    for task, objective in OBJECTIVES.items():
        problem = PROBLEMS[task]
        truth = problem.truth()
        models = [("True kernel", 0, truth, 0.0)]
        for seed in seeds:
            data = problem.draw(seed)
            models += [
                (name, seed, *timed(make(seed=seed).fit, data)) for name, make in MODELS.items()
            ]
        for name, seed, model, fit_seconds in models:
            for alpha in ALPHAS:
                averse = {"risk": CVaR(alpha)} if alpha < 1 else {"static": False}
                agent, seconds = timed(RiskAverseDP(**objective | averse, seed=seed).plan, model)
                returns, at_origin = play(agent, truth)
                scores = {
                    "mean": float(returns.mean()),
                    "cvar": float(JUDGED(returns)),
                    "at_origin": at_origin,
                }
                times = {"fit_seconds": fit_seconds, "plan_seconds": seconds}
                points.append(
                    {"task": task, "model": name, "seed": seed, "alpha": alpha, **scores, **times}
                )
    write_csv(out / "risk_by_seed.csv", points)
    return _summarise(points, out / "risk.png")


def _summarise(points: list[Row], picture: Path) -> list[Row]:
    figure, (axes,) = panels(1, len(OBJECTIVES), 4.2, 3.6)
    rows = []
    for axis, task in zip(axes, OBJECTIVES, strict=True):
        for name in ("True kernel", *MODELS):
            own = [p for p in points if (p["task"], p["model"]) == (task, name)]
            means, cvars, origins = (
                np.reshape([p[key] for p in own], (-1, len(ALPHAS)))
                for key in ("mean", "cvar", "at_origin")
            )
            if name == "True kernel":
                neutral, averse = cvars[0, [0, -1]]
            (line,) = axis.plot(cvars.mean(0), means.mean(0), "o-", label=name)
            for alpha, x, y in zip(ALPHAS, cvars.mean(0), means.mean(0), strict=True):
                axis.annotate(
                    f"{alpha:g}",
                    (x, y),
                    (3, 3),
                    textcoords="offset points",
                    fontsize=7,
                    color=line.get_color(),
                )
            row: Row = {"task": task, "model": name, "neutral mean": means[:, 0].tolist()}
            if OBJECTIVES[task].get("static"):
                row["share of the CVaR gap closed"] = (
                    ((cvars[:, -1] - neutral) / (averse - neutral)).round(2).tolist()
                )
            else:
                row["% fewer steps at the origin, α = 0.5"] = [
                    round(100 * x) for x in 1 - origins[:, 1] / origins[:, 0]
                ]
            rows.append(row)
        kind = "static" if OBJECTIVES[task].get("static") else "nested"
        axis.set(
            title=f"{task} ({kind})",
            xlabel="real CVaR(0.2) of the return",
            ylabel="real mean return",
        )
    axes[0].legend(frameon=False, fontsize="small", title="planned on (labels: α)")
    figure.savefig(picture)
    return rows


def newsvendor(seeds: range, orders: int = 8000) -> list[Row]:
    """The CVaR of the planned order over the optimum, for price 10, cost 6 and salvage 2.

    Demand is uniform on [0, 100], so the best order is 50α, and its CVaR is 100α.
    """

    def profit(order: Any, demand: Any) -> Any:
        return 8 * np.minimum(order, demand) - 4 * order

    shares: dict[float, list[float]] = {1.0: [], 0.4: [], 0.2: []}
    for seed in seeds:
        order, demand = np.random.default_rng(seed).uniform(0, 100, (2, orders, 1))
        data = Transitions(
            observations=0 * order,
            actions=order,
            rewards=profit(order, demand),
            next_observations=0 * order,
            terminated=np.ones(orders),
        )
        model = TransitionKernel(seed=seed).fit(data)
        for alpha, found in shares.items():
            chosen = RiskAverseDP(risk=CVaR(alpha), seed=seed).plan(model).predict(np.zeros(1))[0]
            found.append(
                float(CVaR(alpha)(profit(chosen, np.arange(0.005, 100, 0.01)))) / (100 * alpha)
            )
    return [
        {"α": alpha, "share of the optimal CVaR, by seed": found} for alpha, found in shares.items()
    ]

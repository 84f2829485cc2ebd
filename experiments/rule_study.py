"""What each special rule buys, on the task that it was made for.

Users have no setting that switches a rule off. So a run without one replaces a name that the rule
depends on, such as a constant, for as long as the run lasts.
"""

import json
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from lcdrl import TransitionKernel, Transitions, collect
from lcdrl.agents import PolicyGradient, evaluate
from lcdrl.checks import chosen
from lcdrl.data.columns import Angle
from lcdrl.dynamics.view import ModelView
from lcdrl.experiments import plants, risk_study
from lcdrl.experiments.kernel_error import FRESH_SEED, PROBLEMS
from lcdrl.experiments.output import Row, slug, write_json
from lcdrl.experiments.risk_report import margin
from lcdrl.experiments.selling import SELLING

Trials = dict[str, Callable[[int], float]]  # by task and measure, from a seed to the figure


@dataclass(frozen=True)
class Rule:
    """A rule is off while the name `target`, within lcdrl, stands for `replacement`."""

    trials: Trials
    target: str
    replacement: Any

    def off(self) -> AbstractContextManager[Any]:
        """Within this, the rule does nothing."""
        return patch(f"lcdrl.{self.target}", self.replacement)


def rules(records: Path) -> dict[str, Rule]:
    """By their names. `records` is the folder of `plants.RECORDS`."""
    beam: Trials = {"Ball on a beam, free-run error": partial(beam_error, records)}
    chicken: Trials = {"WetChicken, kernel error": wet_chicken_error}
    reward: Trials = {
        "LunarLander, median error of the reward": partial(lander_reward_error, np.median),
        "LunarLander, mean error of the reward": partial(lander_reward_error, np.mean),
    }
    selling: Trials = {"Selling, mean return": selling_return}
    angle: Trials = {"Pendulum, error of the angle": angle_error}
    ledge: Trials = {"Ledge, share of falls": partial(planned, "Ledge", True, "falls")}
    trading: Trials = {"Trading, neutral score": partial(planned, "Trading", False, "share")}
    cheetah: Trials = {"HalfCheetah, return": partial(learned, "HalfCheetah-v5", 6000)}
    lander: Trials = {"LunarLander, return": partial(learned, "LunarLander-v3", 12_000)}
    pendulum: Trials = {"Pendulum, return": partial(learned, "Pendulum-v1", 400)}
    return {
        "stable-trend": Rule(beam, "dynamics.trend.NEWTON_STEPS", 0),
        "jumps": Rule(chicken, "dynamics.jumps.MAX_ANCHORS", 0),
        "switches": Rule(reward, "dynamics.jumps.MAX_ANCHORS", 0),
        "potential": Rule(reward, "dynamics.potential.EXPLAINED", 0),
        "clock": Rule(selling, "dynamics.clock.FEWEST_DEADLINES", math.inf),
        "angles": Rule(angle, "data.columns.CIRCLES", ()),
        "borders": Rule(ledge, "dynamics.calibration.FEWEST_BEYOND", math.inf),
        "clamp": Rule(cheetah, "agents.gradient.agent.ClampedView", ModelView),
        "falling-threshold": Rule(cheetah, "agents.uncertainty.LONG_EPISODE", math.inf),
        "no-bonus": Rule(cheetah, "agents.loop.COVERABLE_FEATURES", math.inf),
        "held-noise": Rule(lander, "agents.gradient.agent.NOISE_STEPS", 1),
        "mixed-starts": Rule(pendulum, "agents.gradient.trainer.is_small", lambda *_: False),
        "last-phase": Rule(trading, "agents.gradient.actor_critic.SHARP_SHARE", 0),
    }


def study(seeds: range, names: tuple[str, ...], records: Path, folder: Path) -> list[Row]:
    """Each named rule's figure with and without it. Runs that `folder` holds are not repeated."""
    known = rules(records)

    def figures(name: str, trial: str, on: bool) -> list[float]:
        rule, variant = known[name], "with" if on else f"without-{name}"
        paths = [folder / slug(trial) / f"{variant}-{seed}.json" for seed in seeds]
        for seed, path in zip(seeds, paths, strict=True):
            if not path.exists():
                with nullcontext() if on else rule.off():
                    write_json(path, rule.trials[trial](seed))
        return [json.loads(path.read_text(encoding="utf-8")) for path in paths]

    def row(name: str, trial: str) -> Row:
        on, off = figures(name, trial, on=True), figures(name, trial, on=False)
        changes = np.subtract(off, on).tolist()
        return {
            "rule": name,
            "task and measure": trial,
            "with it, by seed": on,
            "without it": off,
            "mean change": float(np.mean(changes)),
            "95% margin": margin(changes) if len(seeds) > 1 else math.nan,
        }

    return [
        row(name, trial) for name in chosen("rule", names, known) for trial in known[name].trials
    ]


def beam_error(records: Path, seed: int) -> float:
    """As in `plants.free_runs`, with a history of 10."""
    log = plants.read("Ball on a beam", records)
    return float(plants.second_half(log, 10, seed).errors()[0, 0])


def wet_chicken_error(seed: int) -> float:
    """As `Problem.judge` gives it."""
    problem = PROBLEMS["WetChicken"]
    data = problem.draw(seed)
    return problem.judge(TransitionKernel(seed=seed).fit(data), data, seed)["error"]


def lander_reward_error(average: Callable[..., Any], seed: int, steps: int = 4000) -> float:
    """An average of the absolute errors of the atoms' mean reward, on as many new random steps."""
    known, fresh = (collect("LunarLander-v3", steps, seed=s) for s in (seed, seed + FRESH_SEED))
    model = TransitionKernel(seed=seed).fit(known)
    rewards = model.atoms(fresh.observations, fresh.actions).rewards.mean(1)
    return float(average(np.abs(rewards.numpy() - fresh.rewards)))


def angle_error(seed: int, steps: int = 2000) -> float:
    """For a pendulum observed as (θ, θ′): the next θ's mean absolute error, in radians."""

    def polar(x: np.ndarray) -> np.ndarray:
        return np.c_[np.arctan2(x[:, 1], x[:, 0]), x[:, 2]]

    known, fresh = (
        Transitions(
            observations=polar(data.observations),
            actions=data.actions,
            next_observations=polar(data.next_observations),
        )
        for data in (collect("Pendulum-v1", steps, seed=s) for s in (seed, seed + FRESH_SEED))
    )
    before, actions, after = fresh.flat()
    predicted = TransitionKernel(seed=seed).fit(known).outcome(before, actions, None)
    errors = predicted.next_observations[:, 0, 0] - after[:, 0]
    return float(Angle([0], -math.pi, math.tau).turn(errors).abs().mean())


def selling_return(seed: int) -> float:
    """The real mean return of the policy gradient's neutral plan from a random log."""
    agent = PolicyGradient(seed=seed).plan(TransitionKernel(seed=seed).fit(SELLING.draw(seed)))
    returns, _ = risk_study.play(agent.controller(), SELLING.truth(), risk_study.PLAYED_STEPS["pg"])
    return float(returns.mean())


def planned(task: str, averse: bool, figure: str, seed: int) -> float:
    """One figure of the policy gradient's plan in the risk study."""
    model = TransitionKernel(seed=seed).fit(risk_study.STUDIES[task].problem.draw(seed))
    return float(risk_study.trial(task, model, "pg", averse, seed)[figure])


def learned(env: str, steps: int, seed: int) -> float:
    """The policy gradient's mean return after so many real steps."""
    return float(evaluate(PolicyGradient(env, seed=seed).learn(steps), env).mean())

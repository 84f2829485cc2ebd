"""What neutral and risk-averse plans on each model really earn."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lcdrl import TransitionKernel
from lcdrl.agents.agent import Agent
from lcdrl.agents.catalogue import OWN_AGENTS
from lcdrl.checks import chosen
from lcdrl.data.spaces import Codec
from lcdrl.dynamics.model import StepFunction
from lcdrl.envs.tasks import Trading, TrueKernel
from lcdrl.experiments.baselines import MODELS, GaussianMixtureModel
from lcdrl.experiments.kernel_error import PROBLEMS, KnownKernel
from lcdrl.experiments.output import Row, slug
from lcdrl.experiments.resources import timed
from lcdrl.risk import CVaR, Mean

TRUTH = "True kernel"
KNOWN_REWARD = "lcdrl with reward_fn"
JUDGED = CVaR(0.2)
PLAYED_STEPS = {"dp": 200_000, "pg": 200_000, "mpc": 4000}  # MPC searches anew at each of them


@dataclass(frozen=True)
class Study:
    """A task, and the plans that are made for it.

    Attributes:
        objective: Arguments of the agents, apart from the risk.
        alpha: Of the averse plan's CVaR.
        static: Whether that CVaR is of the whole return, and not nested.
        reward_fn: If given, one more kernel of lcdrl has this in place of a learned reward.
    """

    problem: KnownKernel
    agents: tuple[str, ...]
    objective: dict[str, Any] = field(default_factory=dict)
    alpha: float = JUDGED.alpha
    static: bool = False
    reward_fn: StepFunction | None = None

    @property
    def models(self) -> tuple[str, ...]:
        """The names of those that are planned on."""
        return (TRUTH, *MODELS, *([KNOWN_REWARD] if self.reward_fn else []))

    def plans(self, seeds: range) -> Iterator[tuple[int, str, str, bool]]:
        """Each plan's seed, model and agent, and whether it is averse.

        Falls are compared with the same model's neutral plan. A CVaR is compared with the true
        kernel's, so there the other models need none. `MPC` takes too long on a network.
        """
        for seed, model, agent in product(seeds, self.models, self.agents):
            if (model == TRUTH and seed != 0) or (model != TRUTH and agent == "mpc"):
                continue
            if not self.static or model in (TRUTH, "lcdrl"):
                yield seed, model, agent, False
            yield seed, model, agent, True

    def agent(self, name: str, averse: bool, seed: int) -> Agent:
        """An agent that has yet to plan."""
        risk = CVaR(self.alpha) if averse else Mean()
        static = self.static and averse
        return OWN_AGENTS[name](risk=risk, static=static, seed=seed, **self.objective)


STUDIES = {
    "Inventory": Study(PROBLEMS["Inventory"], ("dp", "pg", "mpc"), {"horizon": 10}, static=True),
    "Trading": Study(
        PROBLEMS["Trading"],
        ("dp", "pg", "mpc"),
        {"horizon": 10},
        static=True,
        reward_fn=Trading.reward,
    ),
    "WetChicken": Study(PROBLEMS["WetChicken"], ("dp",), {"gamma": 0.95}, alpha=0.5),
    "Ledge": Study(KnownKernel("lcdrl/Ledge-v0", 10_000), ("pg",), {"gamma": 0.95}),
}


def play(act: Callable[..., Any], truth: TrueKernel, steps: int) -> tuple[Tensor, float]:
    """Real returns, and the falls in an episode: steps that end it, or lead back to the origin.

    The episodes run side by side through the task's own step, on the same noise for every `act`,
    which is an agent's controller.
    """
    assert truth.max_episode_steps is not None
    episodes = steps // truth.max_episode_steps
    generator = torch.Generator().manual_seed(10_000)
    states = truth.start_observations[torch.arange(episodes) % len(truth.start_observations)]
    returns = torch.zeros(episodes)
    falls = 0
    going = torch.ones(episodes, dtype=torch.bool)
    rewards = None
    for _ in range(truth.max_episode_steps):
        noise = torch.rand(episodes, 1, generator=generator).clamp(1e-6, 1 - 1e-6)
        out = truth.at(states, act(states, rewards), noise)
        states = out.next_observations[:, 0].where(going[:, None], states)
        rewards = out.rewards[:, 0] * going
        ended = out.terminated[:, 0].bool()
        falls += int((going & (ended | (states == 0).all(1))).sum())
        returns = returns + rewards
        going = going & ~ended
    return returns, falls / episodes


@cache
def yardsticks(task: str, steps: int) -> Row:
    """On those episodes: a random policy's mean, and the true kernel's plans by `RiskAverseDP`."""
    study = STUDIES[task]
    rng = np.random.default_rng(0)
    truth = study.problem.truth()
    actions = Codec(truth.action_space)
    random = play(lambda states, _: actions.draw(len(states), rng), truth, steps)[0]
    neutral, averse = (
        play(study.agent("dp", averse, 0).plan(truth).controller(), truth, steps)[0]
        for averse in (False, True)
    )
    return {
        "mean": (float(random.mean()), float(neutral.mean())),
        "cvar": (float(JUDGED(neutral)), float(JUDGED(averse))),
    }


@dataclass(frozen=True)
class Trial:
    """A `Job`: one agent plans on one model, and plays its plan."""

    task: str
    model: str
    agent: str
    averse: bool
    seed: int

    @property
    def name(self) -> str:
        return slug(" ".join(map(str, vars(self).values())))

    def run(self) -> Row:
        model, figures = _fit(self.task, self.model, self.seed)
        return vars(self) | figures | trial(self.task, model, self.agent, self.averse, self.seed)


def trials(seeds: range, tasks: tuple[str, ...], agents: tuple[str, ...]) -> list[Trial]:
    """Of these tasks and agents, or of all if there are none."""
    wanted = chosen("agent", agents, PLAYED_STEPS)
    return [
        Trial(task, model, agent, averse, seed)
        for task in chosen("task", tasks, STUDIES)
        for seed, model, agent, averse in STUDIES[task].plans(seeds)
        if agent in wanted
    ]


@cache
def _fit(task: str, name: str, seed: int) -> tuple[Any, Row]:
    """A model, and how near it is to the truth.

    The baselines are told what ends an episode, and have lcdrl's penalty for leaving the data.
    """
    problem = STUDIES[task].problem
    if name == TRUTH:
        return problem.truth(), {}
    data = problem.draw(seed)
    makers = MODELS | {KNOWN_REWARD: partial(TransitionKernel, reward_fn=STUDIES[task].reward_fn)}
    model, seconds = timed(makers[name](seed=seed).fit, data)
    if isinstance(model, GaussianMixtureModel):
        model.ends = problem.truth().task.ends
        model.borrow_novelty(_fit(task, "lcdrl", seed)[0])
    return model, problem.judge(model, data, seed) | {"fit_seconds": seconds}


def trial(task: str, model: Any, name: str, averse: bool, seed: int) -> Row:
    """Let the agent of this name plan on the model, and play its plan."""
    study = STUDIES[task]
    steps = PLAYED_STEPS[name]
    agent, seconds = timed(study.agent(name, averse, seed).plan, model)
    returns, falls = play(agent.controller(), study.problem.truth(), steps)
    row = {"mean": float(returns.mean()), "cvar": float(JUDGED(returns)), "falls": falls}
    if study.static:
        aim = "cvar" if averse else "mean"
        low, high = yardsticks(task, steps)[aim]
        row["share"] = (row[aim] - low) / (high - low)
    return row | {"plan_seconds": seconds}

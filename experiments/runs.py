"""One run of a benchmark. It needs no disk, so it can run on any machine."""

import hashlib
import json
import time
from dataclasses import asdict, dataclass
from typing import Any

import gymnasium as gym
import torch

from lcdrl.agents import Dyna, algorithms, catalogue
from lcdrl.agents.evaluation import evaluation_scalars
from lcdrl.data.environment import make_env
from lcdrl.experiments import model_free
from lcdrl.experiments.lagrangian import CostRecord, Lagrangian
from lcdrl.experiments.output import slug
from lcdrl.experiments.resources import peak_megabytes
from lcdrl.experiments.resuming import Result, versions
from lcdrl.experiments.tasks import task
from lcdrl.storage import FORMAT_VERSION

SCORE = "eval/mean_reward"
EVALUATED_COST = "eval/mean_cost"
LEARNING_COST = "rollout/total_cost"


@dataclass(frozen=True)
class BenchmarkRun:
    """A `Job`. With `stop_at`, a run ends on reaching that return."""

    env: str
    env_kwargs: dict[str, Any]
    agent: str
    seed: int
    steps: int
    episodes: int
    threads: int
    stop_at: float | None
    threshold: float | None = None

    def described(self) -> dict[str, Any]:
        """What decides its curve. The return that counts as solved does not."""
        return {name: value for name, value in vars(self).items() if name != "threshold"}

    @property
    def name(self) -> str:
        """A file name that no other job has."""
        digest = hashlib.sha256(json.dumps(self.described(), sort_keys=True).encode()).hexdigest()
        return f"{slug(self.env)}_{self.agent}_{self.seed}_{digest[:8]}"

    def run(self) -> Result:
        """Train and measure. Seconds leave out the time that evaluation takes."""
        return _measured(self)

    def make_env(self) -> gym.Env:
        """A new environment."""
        return model_free.as_seen_by(self.agent, make_env(self.env, **self.env_kwargs))

    def build(self, env: gym.Env) -> Any:
        """The untrained agent. One of lcdrl's chooses its history, as in `lcdrl train`."""
        if self.agent in model_free.RIVALS:
            return model_free.make_rival(self.agent, env, self.seed)
        limit = task(self.env).cost_limit
        return catalogue.make_agent(
            self.agent, env, seed=self.seed, history="auto", cost_limit=limit
        )


def _measured(job: BenchmarkRun) -> Result:
    torch.set_num_threads(job.threads)
    limit = task(job.env).cost_limit
    record = None if limit is None else CostRecord(job.make_env())
    agent = job.build(record or job.make_env())
    judged = job.make_env()
    curve: list[dict[str, float]] = []
    clock = time.perf_counter()
    cpu_clock = time.process_time()

    def check(real_steps: int, scalars: dict[str, float] | None = None) -> bool:
        nonlocal clock, cpu_clock
        spacing = task(job.env).spacing
        last = curve[-1]["real_steps"] if curve else 0
        if real_steps < min(last + spacing, job.steps):
            return True
        seconds = time.perf_counter() - clock
        cpu_seconds = time.process_time() - cpu_clock
        scores = evaluation_scalars(agent, judged, job.episodes)
        scores |= {LEARNING_COST: sum(record.costs)} if record else {}
        curve.append(
            {
                **(scalars or {}),
                "real_steps": real_steps,
                "seconds": seconds,
                "cpu_seconds": cpu_seconds,
                **scores,
            }
        )
        clock = time.perf_counter() - seconds
        cpu_clock = time.process_time() - cpu_seconds
        return job.stop_at is None or scores[SCORE] < job.stop_at

    if job.agent in model_free.RIVALS:
        settings = model_free.RIVALS[job.agent]
        pricing = [Lagrangian(record, limit)] if record and limit is not None else []
        model_free.learn(agent, job.steps, check, *pricing)
    else:
        settings = agent.settings() | {"kernel": asdict(agent.model.config)}
        if isinstance(agent, Dyna):
            chosen = algorithms.defaults(
                agent.algorithm.sb3_class, agent.sb3.action_space, agent.config.n_envs
            )
            settings["hyperparameters"] = json.loads(json.dumps(chosen, default=str))
        agent.learn(job.steps, on_round=lambda agent: check(agent.real_steps, agent.history[-1]))
    return {
        "version": FORMAT_VERSION,
        "job": job.described(),
        "threshold": job.threshold,
        "settings": settings,
        "versions": versions(),
        "peak_megabytes": peak_megabytes(),
        "curve": curve,
    }

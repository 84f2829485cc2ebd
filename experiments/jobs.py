"""One run of a benchmark. It needs no disk, so it can run on any machine."""

import hashlib
import json
import time
from dataclasses import asdict, dataclass
from typing import Any

import gymnasium as gym
import torch

from lcdrl.agents import Dyna
from lcdrl.agents.evaluation import evaluation_scalars
from lcdrl.agents.sb3 import algorithms
from lcdrl.data.environment import make_env
from lcdrl.experiments import catalogue, model_free
from lcdrl.experiments.lagrangian import CostRecord, Lagrangian
from lcdrl.experiments.output import slug
from lcdrl.experiments.resources import peak_megabytes
from lcdrl.experiments.tasks import task
from lcdrl.storage import FORMAT_VERSION

Result = dict[str, Any]
SCORE, EVALUATED_COST, LEARNING_COST = "eval/mean_reward", "eval/mean_cost", "rollout/total_cost"


@dataclass(frozen=True)
class Job:
    """Everything that decides a result. With `stop_at`, a run ends on reaching that return."""

    env: str
    env_kwargs: dict[str, Any]
    agent: str
    seed: int
    steps: int
    episodes: int
    threads: int
    stop_at: float | None

    @property
    def name(self) -> str:
        """A file name that no other job has."""
        digest = hashlib.sha256(json.dumps(asdict(self), sort_keys=True).encode()).hexdigest()
        return f"{slug(self.env)}_{self.agent}_{self.seed}_{digest[:8]}"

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


def run_job(job: Job) -> Result:
    """Train and measure. Seconds leave out the time that evaluation takes."""
    torch.set_num_threads(job.threads)
    limit = task(job.env).cost_limit
    record = None if limit is None else CostRecord(job.make_env())
    agent, judged = job.build(record or job.make_env()), job.make_env()
    curve: list[dict[str, float]] = []
    clock, cpu_clock = time.perf_counter(), time.process_time()

    def check(real_steps: int, scalars: dict[str, float] | None = None) -> bool:
        nonlocal clock, cpu_clock
        spacing, last = task(job.env).spacing, curve[-1]["real_steps"] if curve else 0
        if real_steps < min(last + spacing, job.steps):
            return True
        seconds, cpu_seconds = time.perf_counter() - clock, time.process_time() - cpu_clock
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
        clock, cpu_clock = time.perf_counter() - seconds, time.process_time() - cpu_seconds
        return job.stop_at is None or scores[SCORE] < job.stop_at

    if job.agent in model_free.RIVALS:
        settings = model_free.RIVALS[job.agent]
        pricing = [Lagrangian(record, limit)] if record and limit is not None else []
        model_free.learn(agent, job.steps, check, *pricing)
    else:
        settings = agent.settings() | {"kernel": asdict(agent.model.config)}
        if isinstance(agent, Dyna):
            chosen = algorithms.defaults(
                agent.algorithm, agent.sb3.action_space, agent.config.n_envs
            )
            settings["hyperparameters"] = json.loads(json.dumps(chosen, default=str))
        agent.learn(job.steps, on_round=lambda agent: check(agent.real_steps, agent.history[-1]))
    return {
        "version": FORMAT_VERSION,
        "job": asdict(job),
        "settings": settings,
        "versions": catalogue.versions(),
        "peak_megabytes": peak_megabytes(),
        "curve": curve,
    }

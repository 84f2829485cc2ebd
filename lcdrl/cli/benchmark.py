"""`lcdrl benchmark`."""

import os
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

from lcdrl.agents import catalogue
from lcdrl.checks import count
from lcdrl.cli import words
from lcdrl.cli.flags import BenchmarkFlags
from lcdrl.data.environment import make_env
from lcdrl.experiments import model_free, report, suite, workers
from lcdrl.experiments.resuming import Runner, finished, resume
from lcdrl.experiments.runs import BenchmarkRun
from lcdrl.experiments.tasks import BODIES, task

BODY_RIVAL = "sb3-sac-ln"
SEEDS = 5


class BenchmarkCommand(BenchmarkFlags):
    """Does what those flags ask."""

    def run(self) -> int:
        """Run what is missing, and report on everything in the folder."""
        available = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
        cpus = count("cpus", available if self.cpus is None else self.cpus)
        if count("threads", self.threads) > cpus and self.ray in (None, "local"):
            raise ValueError(f"Set --threads to at most the {cpus} cores in use.")
        run: Runner[BenchmarkRun] = partial(
            workers.run_locally, workers=max(1, cpus // self.threads)
        )
        if self.ray is not None:
            run = partial(workers.run_on_ray, address=self.ray, cpus=cpus, threads=self.threads)
        failures = resume(self.out / "runs", self._jobs(), run)
        report.write(self.out, finished(self.out / "runs"), failures, self.threshold)
        if failures:
            print(
                f"{len(failures)} runs failed. The same command tries them again.", file=sys.stderr
            )
        return 1 if failures else 0

    def _threshold(self, env: str) -> float | None:
        if self.threshold is not None:
            return self.threshold
        if (own := task(env).threshold) is not None:
            return own
        spec = make_env(env, **words.settings(self.env_kwargs)).spec
        return spec.reward_threshold if spec else None

    def _jobs(self) -> list[BenchmarkRun]:
        jobs: list[BenchmarkRun] = []
        for name in self.env:
            if name in suite.SUBSETS:
                envs, seeds = suite.SUBSETS[name]
                for env, entry in ((env, suite.SUITE[env]) for env in envs):
                    jobs += self._runs(env, ("auto",), entry.steps, seeds, entry.env_kwargs)
            else:
                agents = ("auto", BODY_RIVAL) if name == "bodies" else ("auto",)
                for env in BODIES if name == "bodies" else [name]:
                    jobs += self._runs(env, agents, task(env).steps, SEEDS, {})
        return jobs

    def _runs(
        self, env: str, agents: tuple[str, ...], steps: int, seeds: int, settings: dict[str, Any]
    ) -> Iterator[BenchmarkRun]:
        """The jobs of one environment. The arguments are defaults, which the flags replace."""
        settings = settings | words.settings(self.env_kwargs)
        steps = count("steps", steps if self.steps is None else self.steps, minimum=2)
        seeds = count("seeds", seeds if self.seeds is None else self.seeds)
        first = count("first-seed", self.first_seed, 0)
        episodes = count("episodes", self.episodes)
        real = make_env(env, **settings)
        threshold = self._threshold(env)
        stop_at = threshold if self.stop_when_solved else None
        for name in map(str.lower, self.agent or agents):
            agent = name if name in model_free.RIVALS else catalogue.choose_agent(name, real)
            for seed in range(first, first + seeds):
                yield BenchmarkRun(
                    env, settings, agent, seed, steps, episodes, self.threads, stop_at, threshold
                )

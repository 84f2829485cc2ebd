"""`lcdrl train`."""

import time
from contextlib import ExitStack
from dataclasses import asdict
from itertools import count as integers
from pathlib import Path
from typing import Any

import torch

from lcdrl import TransitionKernel, progress, storage
from lcdrl.agents import RiskAverseDP, catalogue, evaluate_with_costs, load_agent
from lcdrl.agents.agent import Agent
from lcdrl.checks import count
from lcdrl.cli import words
from lcdrl.cli.choosing import ChoosesAgent
from lcdrl.cli.evaluate import cost_lines, spread
from lcdrl.cli.flags import TrainFlags
from lcdrl.cli.folders import (
    claim,
    lock,
    resuming,
    run_config,
)
from lcdrl.data.environment import make_env
from lcdrl.dynamics import collect, diagnose
from lcdrl.dynamics.view import ModelView
from lcdrl.experiments import plots
from lcdrl.experiments.output import slug, write_json
from lcdrl.experiments.resuming import versions
from lcdrl.signals import Terminated

STEPS = 1000
RESUMING = ("resume", "env", "steps", "threads")  # the flags that go with --resume
PICTURES = ("learning_curve", "trajectories", "value", "policy", "returns")
RUN_FILES = (
    "agent.lcdrl",
    "model.lcdrl",
    "config.json",
    "episode.gif",
    "tensorboard/*/events.out.tfevents.*",
    *(f"{name}.png" for name in PICTURES),
)


class TrainCommand(TrainFlags, ChoosesAgent):
    """Does what those flags ask."""

    def run(self) -> int:
        """Train, saving after every round and every minute, and report."""
        count("eval-episodes", self.eval_episodes, minimum=0)
        torch.set_num_threads(count("threads", self.threads))
        with ExitStack() as held:
            run = self._begin(held) if self.resume is None else self._reopen(self.resume, held)
            return self._train(*run)

    def _train(self, agent: Agent, out: Path, config: dict[str, Any]) -> int:
        write_json(out / "config.json", config)
        name = config["env"]
        episodes = config["eval_episodes"]
        judged = make_env(name, **config["env_kwargs"]) if episodes else None
        began = time.perf_counter()
        try:
            _save(agent, out)
            if agent.real_steps >= config["steps"]:
                with progress.shown():
                    agent.finish_round()
            else:
                agent.learn(
                    config["steps"] - agent.real_steps,
                    eval_env=judged,
                    eval_episodes=episodes or 1,
                    on_round=lambda agent: _save(agent, out),
                    progress=True,
                    reset_num_timesteps=False,
                    checkpoint=out / "agent.lcdrl",
                )
        except (KeyboardInterrupt, Terminated) as stop:
            print(f"Interrupted after {agent.real_steps} real steps, which {out} keeps.")
            print(f"To go on: {resuming(name, out)}")
            return stop.args[0] if isinstance(stop, Terminated) else 130
        finally:
            _save(agent, out)
        spent = f"{agent.real_steps} real steps in {time.perf_counter() - began:.0f} s"
        print(f"{type(agent).__name__} learned {name} from {spent}.")
        _report(agent, name, judged, out)
        return 0

    def _begin(self, held: ExitStack) -> tuple[Agent, Path, dict[str, Any]]:
        """A new agent, its folder, and what config.json is to hold."""
        if self.env is None:
            raise ValueError("Name an environment, or give --resume a run.")
        steps = count("steps", STEPS if self.steps is None else self.steps, minimum=2)
        settings = words.settings(self.env_kwargs)
        env = make_env(self.env, **settings)
        for_dp = self._wanted == "auto" and self._objective
        name = catalogue.choose_agent("dp" if for_dp else self._wanted, env)
        folders = (Path("runs", f"{slug(self.env)}-{number}") for number in integers(1))
        out = self.out or next(folder for folder in folders if not folder.exists())
        agent = catalogue.make_agent(
            name,
            env,
            model=TransitionKernel(self.kernel, seed=self.seed, columns=words.kinds(self.columns)),
            tensorboard_log=out / "tensorboard",
            history=self.history,
            **self._agent_settings(name),
        )
        found = claim(out, RUN_FILES, self.overwrite)
        held.enter_context(lock(out))
        for earlier in found:
            earlier.unlink()
        described = {"agent": name, "env_kwargs": settings, "versions": versions()}
        config = {"version": storage.FORMAT_VERSION} | asdict(self) | described | {"steps": steps}
        return agent, out, config

    def _reopen(self, out: Path, held: ExitStack) -> tuple[Agent, Path, dict[str, Any]]:
        """The same for a run that has begun. Its `steps` count from its first."""
        usual = vars(TrainCommand())
        if given := [k for k, v in vars(self).items() if v != usual[k] and k not in RESUMING]:
            flag = given[0].replace("_", "-")
            raise ValueError(f"A run keeps its own settings. Leave out --{flag}, or --resume.")
        config = run_config(
            out, self.env, "name the environment too, as in lcdrl train {} --resume"
        )
        if self.env not in (None, config["env"]):
            raise ValueError(f"This run is of {config['env']}. Leave out {self.env}.")
        held.enter_context(lock(out))
        env = make_env(config["env"], **config["env_kwargs"])
        agent = load_agent(out / "agent.lcdrl", env, tensorboard_log=out / "tensorboard")
        if self.steps is not None:
            config["steps"] = agent.real_steps + count("steps", self.steps)
        elif config["steps"] <= agent.real_steps and not agent.interrupted:
            raise ValueError(f"This run has taken its {agent.real_steps} steps. Give --steps more.")
        return agent, out, config


def _report(agent: Agent, name: str, judged: Any, out: Path) -> None:
    assert agent.data is not None
    plots.learning_curve(out / "learning_curve.png", agent.history, name)
    if isinstance(agent, RiskAverseDP):
        plots.value_and_policy(out, agent)
        print(f"  Values settled to {agent.bellman_residual:.3g}, in units of return")
    if agent.history_length:
        print(f"  History           {agent.history_length} past steps")
    steps = agent.data
    if judged is not None:
        returns, costs = evaluate_with_costs(agent, judged)
        print(f"  Return            {spread(returns)} (20 episodes)")
        for line in cost_lines(agent, costs):
            print(f"  {line}")
        steps = collect(judged, 100, policy=agent, seed=agent.seed + 1)
    diagnosis = diagnose(agent.model, steps)
    plots.trajectories(out / "trajectories.png", diagnosis)
    if error := agent.model.metrics.get("held_out_error"):
        counted = ModelView(agent.model).counts is not None
        unit = "misses for each draw" if counted else "standard deviations of a step"
        print(f"  The model's error {error:.3g} {unit}, on steps it had not seen")
    print(f"  Saved in          {out}\nNext: lcdrl evaluate {out}, or tensorboard --logdir {out}")


def _save(agent: Agent, out: Path) -> None:
    agent.save(out / "agent.lcdrl")
    if agent.model.metrics:
        agent.model.save(out / "model.lcdrl")

"""`lcdrl plan`."""

import math
from dataclasses import asdict

import torch

from lcdrl import TransitionKernel, progress, storage
from lcdrl.agents import catalogue
from lcdrl.agents.agent import Agent
from lcdrl.agents.offline.api import judge_plan
from lcdrl.agents.offline.verdict import Verdict
from lcdrl.agents.uncertainty import offline_threshold
from lcdrl.checks import count
from lcdrl.cli import words
from lcdrl.cli.choosing import ChoosesAgent
from lcdrl.cli.flags import PlanFlags
from lcdrl.cli.folders import (
    VERDICT,
    claim,
    report_verdict,
)
from lcdrl.data.columns import find_angles
from lcdrl.dynamics.target import Target
from lcdrl.dynamics.view import ModelView
from lcdrl.envs.sampler import Sampler
from lcdrl.experiments import plots
from lcdrl.experiments.output import write_json
from lcdrl.experiments.resuming import versions

FILES = ("agent.lcdrl", "config.json", "imagined.png")
# That are imagined for the picture
RUNS = 16
LONGEST_RUN = 200


class PlanCommand(PlanFlags, ChoosesAgent):
    """Does what those flags ask."""

    @progress.shown()
    def run(self) -> None:
        """Plan, save the agent, and draw what it imagines."""
        torch.set_num_threads(count("threads", self.threads))
        claim(self.out, FILES + VERDICT, self.overwrite)
        view = ModelView(model := self._load())
        name = catalogue.choose_agent(self._wanted, model)
        agent = catalogue.make_agent(name, None, **self._agent_settings(name))
        print(f"Planning with {type(agent).__name__}. That can take a few minutes.", flush=True)
        agent.plan(model).save(self.out / "agent.lcdrl")
        described = {"agent": name, "env": None, "env_kwargs": {}, "versions": versions()}
        write_json(
            self.out / "config.json", {"version": storage.FORMAT_VERSION} | asdict(self) | described
        )

        sampler = Sampler(view, self.seed)
        steps = min(self.horizon or LONGEST_RUN, view.time_limit)
        with torch.no_grad():
            runs = sampler.rollout(agent.algorithm.policy(), sampler.reset(RUNS), steps)
        running = runs.alive > 0
        outside = running & (sampler.novelty(runs) > offline_threshold(view))
        plots.imagined_runs(self.out / "imagined.png", view, runs, running, outside)
        returns = runs.returns()
        print(
            f"In {RUNS} imagined runs of up to {len(running)} steps, the return is "
            f"{returns.mean():.3g} ± {returns.std():.2g}. {outside.any(0).sum()} leave the data."
        )
        for name, cost in agent.history[-1].items():
            if name.startswith(tag := "model/imagined_cost"):
                named = name.removeprefix(tag).lstrip("/") or "cost"
                print(f"The model expects an episode's {named} to be {cost:.3g}.")
        if outside.any():
            print("The model only guesses there. Log more steps where the picture is red.")
        if verdict := _beside_the_log(agent, model, self.seed):
            report_verdict(verdict, self.out)
        print(f"Saved in {self.out}: {', '.join(FILES + VERDICT if verdict else FILES)}")

    def _load(self) -> TransitionKernel:
        if self.target and self.reward:
            raise ValueError("Give --target or --reward, not both.")
        model = TransitionKernel.load(
            self.model / "model.lcdrl" if self.model.is_dir() else self.model,
            reward_fn=words.imported(self.reward),
            termination_fn=words.imported(self.termination),
        )
        if self.target:
            model.reward_fn = _target(ModelView(model), self.target)
        if not model.has_rewards:
            raise ValueError(
                "This model's log had no rewards. Give --target name=value or --reward "
                "module:function, or fit again with --rewards."
            )
        return model


def _target(view: ModelView, pairs: tuple[str, ...]) -> Target:
    """From words like level=1.5. Each miss counts in standard deviations of its column."""
    names = view.history.column_names()
    steps = view.fitted_steps()
    before, after = (view.visited(),) * 2 if steps is None else (steps[0], steps[2])
    spreads = torch.cat([before.std(0), (view.actions.high - view.actions.low) / math.sqrt(12)])
    wanted = [0.0] * len(spreads)
    weights = [0.0] * len(spreads)
    places = list(names)
    follows = []
    for place, target in words.targets(pairs, list(names.values())).items():
        if isinstance(target, int):
            follows.append((places[place], places[target]))
        else:
            wanted[places[place]] = target
        weights[places[place]] = 1 / (float(spreads[places[place]]) or 1.0)
    return Target(wanted, weights, list(find_angles(before, after, {})), follows)


def _beside_the_log(agent: Agent, model: TransitionKernel, seed: int) -> Verdict | None:
    """The verdict, if the model is of a table that can be replayed."""
    log = model.fitted.known_steps()
    if log is None or not log.schema.observations:
        return None
    try:
        return judge_plan(agent, model, log, seed)
    except ValueError as error:
        print(f"The policy cannot be compared with the logged one. {error}")
        return None

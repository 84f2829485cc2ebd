"""`lcdrl tables`: every benchmark of the manual, and the tables of its page."""

import re
import shutil
import sys
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from lcdrl.checks import chosen, count
from lcdrl.cli.flags import TablesFlags
from lcdrl.cli.main import parse
from lcdrl.cli.measure import MeasureCommand
from lcdrl.experiments import workers
from lcdrl.experiments.resuming import Result, resume
from lcdrl.storage import atomic

PENDULUMS = "lcdrl/BlindPendulum-v0 lcdrl/LatePendulum-v0 lcdrl/NoisyBlindPendulum-v0"
SMALL_BODIES = "InvertedDoublePendulum-v5 Reacher-v5"
# By the name that marks a table's place on the page, the commands that fill it.
TABLES = {
    "learning": [
        "benchmark --env Pendulum-v1 --agent pg sb3-sac-10 --steps 2000 --stop-when-solved",
    ],
    "classic": [
        "benchmark --env Pendulum-v1 --agent sac --seeds 3",
        "benchmark --env Pendulum-v1 --steps 400 --env-kwargs g=12 --seeds 3",
        "benchmark --env lcdrl/GustyPendulum-v0 --agent sac sb3-sac-10 --steps 2000 --seeds 3",
        "benchmark --env CartPole-v1 --agent dp pg ppo --seeds 3",
        "benchmark --env CartPole-v1 --agent sb3-ppo sb3-dqn --steps 30000 --stop-when-solved",
        "benchmark --env MountainCar-v0 MountainCarContinuous-v0 Acrobot-v1 --seeds 3",
    ],
    "suite": ["benchmark --env suite"],
    "finite": [
        "benchmark --env FrozenLake-v1 FrozenLake8x8-v1 CliffWalkingSlippery-v1 Taxi-v4"
        " --episodes 500",
    ],
    "bodies": [
        "benchmark --env HalfCheetah-v5 --seeds 12",
        f"benchmark --env {SMALL_BODIES} --seeds 3",
        f"benchmark --env HalfCheetah-v5 {SMALL_BODIES} --agent sb3-sac-ln --seeds 3",
        "benchmark --env LunarLander-v3 --seeds 1",
    ],
    "hidden": [
        f"benchmark --env {PENDULUMS} --agent pg sb3-sac-stacked --seeds 3",
        "benchmark --env lcdrl/BlindCartPole-v0 --agent pg sb3-dqn-stacked --seeds 3",
    ],
    "limits": [
        "benchmark --env lcdrl/SlowPendulum-v0 --agent pg sb3-sac-10 --seeds 3",
        "benchmark --env lcdrl/SlowCheetah-v0 --agent pg --seeds 3",
        "benchmark --env lcdrl/SlowCheetah-v0 --agent sb3-sac-ln --seeds 1",
    ],
    "chance": ["measure chance --seeds 3"],
    "kernels": ["measure kernels --seeds 3"],
    "columns": ["measure columns --seeds 3"],
    "hedge": ["measure hedge --seeds 3"],
    "ablation": ["measure ablation --seeds 3"],
    "plants": ["measure plants --seeds 3"],
    "swing-up": ["measure swing-up --seeds 3"],
    "verdicts": ["measure verdicts --seeds 1"],
    "speed": ["measure cost", "measure scaling"],
    "timing": ["measure timing"],
    "ledge": ["measure risk --task Ledge --seeds 3"],
    "tails": ["measure risk --task Inventory Trading --agent dp --seeds 3"],
    "selling": ["measure selling --seeds 3"],
    "newsvendor": ["measure newsvendor --seeds 3"],
}
PICTURES = {"learning": "learning_curves.png", "chance": "chance.png"}


class TablesCommand(TablesFlags):
    """Does what those flags ask."""

    def run(self) -> int:
        """A table is written as soon as all its commands have succeeded."""
        names = chosen("table", self.only, TABLES)
        cpus = count("cpus", self.cpus)
        for name in names:  # before hours of work
            filled(self.page.read_text(encoding="utf-8"), name, "")
        commands = {name: [self._command(name, words) for words in TABLES[name]] for name in names}
        studies = [
            own for each in commands.values() for own in each if isinstance(own, MeasureCommand)
        ]
        resume(
            self.out / "studies",
            map(_Measuring, studies),
            partial(workers.run_locally, workers=cpus),
        )
        failed = [name for name in names if not self._finish(name, commands[name])]
        if failed:
            print(f"Not written: {', '.join(failed)}. Run again to retry.", file=sys.stderr)
        return 1 if failed else 0

    def _command(self, name: str, words: str) -> Any:
        command = replace(parse(words.split()), out=self.out / name)
        own = {"data": self.data} if isinstance(command, MeasureCommand) else {"cpus": self.cpus}
        return replace(command, **own)

    def _finish(self, name: str, commands: list[Any]) -> bool:
        """Run the table's benchmarks, which resume themselves, and write it if nothing failed."""
        try:
            failures = [
                command.run() for command in commands if not isinstance(command, MeasureCommand)
            ]
        except (ValueError, ImportError) as error:  # such as a missing extra
            print(f"Failed: {name}: {error}", file=sys.stderr)
            return False
        files = list(dict.fromkeys(map(_table_of, commands)))
        if any(failures) or not all(file.exists() for file in files):
            return False
        script = "".join(f"lcdrl {words}\n" for words in TABLES[name])
        parts = [f"```sh\n{script}```\n", *(file.read_text(encoding="utf-8") for file in files)]
        text = filled(self.page.read_text(encoding="utf-8"), name, "\n".join(parts))
        with atomic(self.page) as scratch:
            scratch.write_text(text, encoding="utf-8")
        if name in PICTURES:
            with atomic(self.page.parent / "img" / PICTURES[name]) as scratch:
                shutil.copyfile(self.out / name / PICTURES[name], scratch)
        return True


def filled(page: str, name: str, contents: str) -> str:
    """The page with these contents between `<!-- table: name -->` and the next `<!-- end -->`."""
    opening = f"<!-- table: {name} -->"
    place = re.search(rf"{re.escape(opening)}.*?<!-- end -->", page, re.DOTALL)
    if place is None:
        raise ValueError(f"The page has no place for a table. Add {opening} and <!-- end -->.")
    return f"{page[: place.start()]}{opening}\n\n{contents}\n<!-- end -->{page[place.end() :]}"


def _table_of(command: Any) -> Path:
    if isinstance(command, MeasureCommand):
        return command.out / f"{command.what}.md"
    return command.out / ("suite.md" if command.env == ("suite",) else "summary.md")


@dataclass(frozen=True)
class _Measuring:
    """A `Job` that leaves its table in the command's own folder."""

    command: MeasureCommand

    @property
    def name(self) -> str:
        return f"{self.command.out.name}-{self.command.what}"

    def run(self) -> Result:
        torch.set_num_threads(1)
        self.command.run()
        return {"table": str(_table_of(self.command))}

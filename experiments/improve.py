"""`lcdrl improve` and `lcdrl judge`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from lcdrl import Transitions, storage
from lcdrl.agents import improve, judge, load_agent
from lcdrl.agents.offline.controller import Controller
from lcdrl.agents.offline.goal import RowReward
from lcdrl.agents.offline.log import Log
from lcdrl.agents.offline.training import UPDATES
from lcdrl.agents.offline.verdict import Verdict
from lcdrl.checks import count
from lcdrl.experiments import words
from lcdrl.experiments.log_flags import LogFlags
from lcdrl.experiments.output import claim

CONTROLLER, AGENT = "controller.lcdrl", "agent.lcdrl"
VERDICT = ("verdict.txt", "replay.png")


@dataclass(frozen=True, kw_only=True)
class GoalFlags(LogFlags):
    """What a controller is asked for."""

    target: tuple[str, ...] = ()
    """What to keep columns at, such as level=set_point or level=1.5."""
    reward: str | None = None
    """Or your own module:function of a row."""
    limit: tuple[str, ...] = ()
    """Limits on measurements, in quotes, such as 'level<16' 'room>floor'."""
    bounds: tuple[str, ...] = ()
    """Where the actuators stop, such as valve=0:100."""

    def _arguments(self) -> dict[str, Any]:
        """Those that `improve` and `judge` share."""
        torch.set_num_threads(count("threads", self.threads))
        if sum(map(bool, (self.target, self.reward))) != 1 and (self.target or not self.rewards):
            raise ValueError("Give either --target or --reward, or a column of --rewards.")
        given = {"limits": words.limits(self.limit), "bounds": words.ranges(self.bounds)}
        reward, log = words.imported(self.reward), self._read().with_history(self.history)
        reward = reward or self._tracking(log)
        return given | {"log": log, "reward": reward, "seed": self.seed, "progress": True}

    def _tracking(self, data: Transitions) -> RowReward | None:
        """Less the misses, in the first target's units. The others count by their deviations."""
        if not self.target:
            return None
        log = Log.of(data)
        targets, names = words.targets(self.target, log.names), log.names
        weights = (log.scale[next(iter(targets))] / log.scale).tolist()
        return lambda row: (
            -sum(
                weights[place]
                * abs(row[names[place]] - (row[names[to]] if isinstance(to, int) else to))
                for place, to in targets.items()
            )
        )


@dataclass(frozen=True, kw_only=True)
class Improve(GoalFlags):
    """Make a controller from a log of a plant under feedback, and judge it against the log."""

    rates: tuple[str, ...] = ()
    """The most that an action may change in a step: a number, or several such as valve=5."""
    move_price: tuple[str, ...] = ()
    """Likewise the reward that a unit of change costs. The default stops a valve's chatter."""
    updates: int = UPDATES
    """Gradient steps of the policy."""
    out: Path = Path("controller")
    """The folder for the controller, the verdict and the picture."""

    def run(self) -> None:
        """The controller is saved whatever the verdict."""
        claim(self.out, (CONTROLLER, *VERDICT), self.overwrite)
        result = improve(
            rates=words.numbers(self.rates, "--rates"),
            move_price=words.numbers(self.move_price, "--move-price"),
            updates=self.updates,
            **self._arguments(),
        )
        result.controller.save(self.out / CONTROLLER)
        report(result.verdict, self.out)
        print(f"Saved in {self.out}: {', '.join((CONTROLLER, *VERDICT))}")


@dataclass(frozen=True, kw_only=True)
class Judge(GoalFlags):
    """Say whether a controller would have done better than the logged one, on the same events."""

    controller: str
    """The folder or file of lcdrl improve, plan or train. Or module:name, which is an object with
    reset and step or with SB3's predict, or a class or function that gives one."""
    out: Path = Path("verdict")
    """The folder for the verdict and the picture."""

    def run(self) -> None:
        """Print the verdict, and save it with its picture."""
        claim(self.out, VERDICT, self.overwrite)
        report(judge(self._controller(), **self._arguments()), self.out)
        print(f"Saved in {self.out}: {', '.join(VERDICT)}")

    def _controller(self) -> Any:
        if Path(self.controller).exists() or ":" not in self.controller:
            return stored(Path(self.controller))
        found = words.imported(self.controller, "name")
        made = any(hasattr(found, name) for name in ("step", "predict"))
        return found() if callable(found) and (isinstance(found, type) or not made) else found


def stored(path: Path) -> Any:
    """The controller or the agent in this file, or in this folder of a command."""
    if path.is_dir():
        path = next(
            (path / name for name in (CONTROLLER, AGENT) if (path / name).exists()),
            path / CONTROLLER,
        )
    if path.suffix == ".zip":
        raise ValueError(
            f"SB3 unpickles {path.name}, so lcdrl does not open it. Load it in a function of "
            "your own, and give that as module:name."
        )
    return Controller.load(path) if storage.kind_of(path) == "Controller" else load_agent(path)


def report(verdict: Verdict, folder: Path) -> None:
    """Print the verdict, and write its two files."""
    print(verdict)
    with storage.atomic(folder / VERDICT[0]) as scratch:
        scratch.write_text(f"{verdict}\n", encoding="utf-8")
    verdict.plot(folder / VERDICT[1])

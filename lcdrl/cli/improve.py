"""`lcdrl improve`."""

from dataclasses import dataclass
from pathlib import Path

from lcdrl.agents import improve
from lcdrl.agents.offline.training import UPDATES
from lcdrl.cli import words
from lcdrl.cli.folders import (
    CONTROLLER,
    VERDICT,
    claim,
    report_verdict,
)
from lcdrl.cli.goal_flags import GoalFlags


@dataclass(frozen=True, kw_only=True)
class ImproveCommand(GoalFlags):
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
        report_verdict(result.verdict, self.out)
        print(f"Saved in {self.out}: {', '.join((CONTROLLER, *VERDICT))}")

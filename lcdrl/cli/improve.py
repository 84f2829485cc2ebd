"""`lcdrl improve`."""

from lcdrl.agents import improve
from lcdrl.cli import words
from lcdrl.cli.flags import ImproveFlags
from lcdrl.cli.folders import (
    CONTROLLER,
    VERDICT,
    claim,
    report_verdict,
)
from lcdrl.cli.goals import HasGoal


class ImproveCommand(ImproveFlags, HasGoal):
    """Does what those flags ask."""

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

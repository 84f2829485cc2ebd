"""`lcdrl judge`."""

from pathlib import Path
from typing import Any

from lcdrl.agents import judge
from lcdrl.cli import words
from lcdrl.cli.flags import JudgeFlags
from lcdrl.cli.folders import (
    VERDICT,
    claim,
    report_verdict,
    stored,
)
from lcdrl.cli.goals import HasGoal


class JudgeCommand(JudgeFlags, HasGoal):
    """Does what those flags ask."""

    def run(self) -> None:
        """Print the verdict, and save it with its picture."""
        claim(self.out, VERDICT, self.overwrite)
        report_verdict(judge(self._controller(), **self._arguments()), self.out)
        print(f"Saved in {self.out}: {', '.join(VERDICT)}")

    def _controller(self) -> Any:
        if Path(self.controller).exists() or ":" not in self.controller:
            return stored(Path(self.controller))
        found = words.imported(self.controller, "name")
        made = any(hasattr(found, name) for name in ("step", "predict"))
        return found() if callable(found) and (isinstance(found, type) or not made) else found

"""`lcdrl judge`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lcdrl.agents import judge
from lcdrl.cli import words
from lcdrl.cli.folders import (
    VERDICT,
    claim,
    report_verdict,
    stored,
)
from lcdrl.cli.goal_flags import GoalFlags


@dataclass(frozen=True, kw_only=True)
class JudgeCommand(GoalFlags):
    """Say whether a controller would have done better than the logged one, on the same events."""

    controller: str
    """The folder or file of lcdrl improve, plan or train. Or module:name, which is an object with
    reset and step or with SB3's predict, or a class or function that gives one."""
    out: Path = Path("verdict")
    """The folder for the verdict and the picture."""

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

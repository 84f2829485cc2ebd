"""The flags that read a log, which `lcdrl fit`, `lcdrl improve` and `lcdrl judge` share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from tyro.conf import Positional

from lcdrl import Transitions
from lcdrl.data.transitions import concatenate


@dataclass(frozen=True)
class LogFlags:
    """A log, and the roles of its columns."""

    log: Positional[tuple[Path, ...]]
    """Text, xlsx, Parquet or .mat, or an .npz as Transitions.to_npz writes it. Each is a run."""
    observations: tuple[str, ...] = ()
    """The columns that are measured, and that actions move. Without a header, give positions."""
    actions: tuple[str, ...] = ()
    """The columns that are set."""
    disturbances: tuple[str, ...] = ()
    """Measured columns that drive the plant, and that no action moves."""
    context: tuple[str, ...] = ()
    """Columns that only the reward and the controller read, such as set points and prices."""
    rewards: str | None = None
    """The column of rewards, if there is one."""
    episode: str | None = None
    """A column whose value changes when a new episode begins."""
    time: str | None = None
    """A column of numbers or dates, which orders the rows and splits runs at its gaps."""
    history: int | Literal["auto"] = 0
    """Past steps to add to each state. 'auto' chooses on held-out steps."""
    missing: Literal["error", "skip"] = "error"
    """With skip, a row that lacks a number is left out, and splits its run."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, if the file leaves it ambiguous."""
    encoding: str | None = None
    """The text encoding, if it is not found."""
    seed: int = 0
    """Fixes the result."""
    overwrite: bool = False
    """Replace results that are already in the folder."""
    threads: int = 1
    """Cores to use."""

    def _read(self, **columns: Any) -> Transitions:
        """The log, as yet without its history."""
        if self.log and all(path.suffix.lower() == ".npz" for path in self.log):
            return concatenate([Transitions.from_npz(path) for path in self.log])
        if not (self.log and self.observations and self.actions):
            raise ValueError("Give a log, and name its columns with --observations and --actions.")
        return Transitions.from_table(
            self.log,
            observations=self.observations,
            actions=self.actions,
            disturbances=self.disturbances,
            context=self.context,
            rewards=self.rewards,
            episode=self.episode,
            time=self.time,
            missing=self.missing,
            decimal=self.decimal,
            encoding=self.encoding,
            **columns,
        )

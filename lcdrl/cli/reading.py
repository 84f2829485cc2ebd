"""The log of `lcdrl fit`, `lcdrl improve` and `lcdrl judge`."""

from typing import Any

from lcdrl import Transitions
from lcdrl.cli.flags import LogFlags
from lcdrl.data.transitions import concatenate


class ReadsLog(LogFlags):
    """Reads the log that those flags name."""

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

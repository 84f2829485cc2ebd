"""`lcdrl export`."""

import glob
from dataclasses import dataclass
from pathlib import Path

from tyro.conf import Positional

from lcdrl.agents.export import export
from lcdrl.cli.folders import (
    claim,
    stored,
)


@dataclass(frozen=True)
class ExportCommand:
    """Write a controller or an agent's policy as ONNX, which runs without lcdrl."""

    folder: Positional[Path]
    """The folder of lcdrl improve, plan or train, or the .lcdrl file in it."""
    out: Path | None = None
    """The file to write; by default policy.onnx in that folder."""
    overwrite: bool = False
    """Replace that file."""

    def run(self) -> None:
        """The columns' names and the sample time go into the file's metadata, as JSON."""
        folder = self.folder if self.folder.is_dir() else self.folder.parent
        path = self.out or folder / "policy.onnx"
        claim(path.parent, [glob.escape(path.name)], self.overwrite)
        metadata = export(stored(self.folder), path)
        takes = ", ".join(metadata.observations)
        print(f"Saved {path}, which takes {takes} and gives {', '.join(metadata.actions)}.")

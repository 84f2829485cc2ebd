"""`lcdrl export`."""

import glob

from lcdrl.agents.export import export
from lcdrl.cli.flags import ExportFlags
from lcdrl.cli.folders import (
    claim,
    stored,
)


class ExportCommand(ExportFlags):
    """Does what those flags ask."""

    def run(self) -> None:
        """The columns' names and the sample time go into the file's metadata, as JSON."""
        folder = self.folder if self.folder.is_dir() else self.folder.parent
        path = self.out or folder / "policy.onnx"
        claim(path.parent, [glob.escape(path.name)], self.overwrite)
        metadata = export(stored(self.folder), path)
        takes = ", ".join(metadata.observations)
        print(f"Saved {path}, which takes {takes} and gives {', '.join(metadata.actions)}.")

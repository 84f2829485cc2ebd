"""Scalars for TensorBoard."""

from itertools import count
from pathlib import Path


class Journal:
    """Writes to one run, `<folder>/<name>_<n>`, which is new when the first scalars come."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.run: Path | None = None

    def write(self, folder: Path, step: int, scalars: dict[str, float]) -> None:
        """Add scalars at a step. They are on disk when this returns."""
        from torch.utils.tensorboard import SummaryWriter  # slow to import

        if self.run is None or self.run.parent != folder:
            candidates = (folder / f"{self.name}_{number}" for number in count(1))
            self.run = next(run for run in candidates if not run.exists())
        with SummaryWriter(self.run) as writer:
            for name, value in scalars.items():
                writer.add_scalar(name, value, step)

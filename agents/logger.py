"""Scalars for TensorBoard, and a line for the terminal."""

from itertools import count
from pathlib import Path

from tqdm.auto import tqdm

REPORTED = {
    "rollout/ep_rew_mean": "episodes return",
    "eval/mean_reward": "evaluation",
    "model/imagined_return": "the model expects",
    "kernel/held_out_error": "its error is",
}


class Logger:
    """Writes to one run, `<folder>/<name>_<n>`, which is chosen when the first scalars come.

    Args:
        continued: Take the latest run of this name, if there is one, and not a new one.
    """

    def __init__(self, name: str, continued: bool = False) -> None:
        self.name, self._continued = name, continued
        self.run: Path | None = None

    def write(self, folder: Path, step: int, scalars: dict[str, float]) -> None:
        """Add scalars at a step. They are on disk when this returns."""
        from torch.utils.tensorboard import SummaryWriter  # slow to import

        if self.run is None or not self.run.is_relative_to(folder):
            new = next(n for n in count(1) if not (folder / f"{self.name}_{n}").exists())
            self.run = folder / f"{self.name}_{max(1, new - self._continued)}"
        with SummaryWriter(self.run) as writer:
            for name, value in scalars.items():
                writer.add_scalar(name, value, step)


def report(steps: int, scalars: dict[str, float]) -> None:
    """Print how far an agent has come, above any progress bar."""
    said = [f"{words} {scalars[name]:.4g}" for name, words in REPORTED.items() if name in scalars]
    tqdm.write(f"{steps} real steps" + "".join(f" | {words}" for words in said))

"""Scalars for TensorBoard, and a line for the terminal."""

import time
from pathlib import Path

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from tqdm.auto import tqdm

from lcdrl.agents.limits import cost_tag
from lcdrl.data.collection import Collector

LOGGED_EPISODES = 100
REPORTED = {
    "rollout/ep_rew_mean": "episodes return",
    "eval/mean_reward": "evaluation",
    "model/imagined_return": "the model expects",
    "kernel/held_out_error": "its error is",
    "rollout/ep_cost_mean": "episodes cost",
    "train/cost_limit": "limit",
}
SHOWN = {
    "eval/mean_reward": "eval_return",
    "rollout/ep_cost_mean": "cost",
    "eval/mean_cost": "eval_cost",
    "train/cost_limit": "limit",
    "train/multiplier": "multiplier",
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
        if self.run is None or not self.run.is_relative_to(folder):
            self.run = self._choose_run(folder)
            # TensorBoard reads a run's files in the order of their names.
            self._file = self.run / f"events.out.tfevents.{time.time():.6f}"
        self.run.mkdir(parents=True, exist_ok=True)
        values = [Summary.Value(tag=name, simple_value=value) for name, value in scalars.items()]
        event = Event(wall_time=time.time(), step=step, summary=Summary(value=values))
        with self._file.open("ab") as file:
            writer = RecordWriter(file)
            if not file.tell():
                writer.write(Event(file_version="brain.Event:2").SerializeToString())
            writer.write(event.SerializeToString())

    def _choose_run(self, folder: Path) -> Path:
        names = (path.name.rpartition("_") for path in folder.glob("*"))
        numbers = [int(n) for name, _, n in names if name == self.name and n.isdecimal()]
        return folder / f"{self.name}_{max(1, max(numbers, default=0) + 1 - self._continued)}"


def episode_scalars(collector: Collector) -> dict[str, float]:
    """The mean return, length and costs of the latest real episodes, under names like SB3's."""
    if not collector.episodes:
        return {}
    returns, lengths = np.mean(collector.episodes[-LOGGED_EPISODES:], axis=0).tolist()
    spent = collector.episode_costs[-LOGGED_EPISODES:]
    return {"rollout/ep_rew_mean": returns, "rollout/ep_len_mean": lengths} | {
        cost_tag("rollout/ep_cost_mean", name): float(np.mean([own.get(name, 0) for own in spent]))
        for name in spent[-1]
    }


def brief(scalars: dict[str, float]) -> dict[str, str]:
    """What a progress bar shows. A named cost has its name after each word."""
    return {
        word + name.removeprefix(tag): f"{value:.4g}"
        for tag, word in SHOWN.items()
        for name, value in scalars.items()
        if name.startswith(tag)
    }


def report(steps: int, scalars: dict[str, float]) -> None:
    """Print how far an agent has come, above any progress bar."""
    said = [f"{words} {scalars[name]:.4g}" for name, words in REPORTED.items() if name in scalars]
    tqdm.write(f"{steps} real steps" + "".join(f" | {words}" for words in said))

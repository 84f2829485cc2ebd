"""Scalars for TensorBoard, and a line for the terminal."""

import weakref
from pathlib import Path
from typing import Any

import numpy as np
from torch.utils.tensorboard import SummaryWriter
from tqdm.auto import tqdm

from lcdrl.agents.limits import cost_tag
from lcdrl.data.collection import Collector
from lcdrl.storage import PathLike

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


class Board:
    """Writes to the TensorBoard run `<folder>/<name>_<n>`, chosen when its first scalars come."""

    def __init__(self, folder: PathLike | None, name: str) -> None:
        self._folder = None if folder is None else Path(folder)
        self._name = name
        self._continued = False
        self._run: Path | None = None
        self._writer: SummaryWriter | None = None

    def choose_run(self, name: str | None, reset: bool | None) -> None:
        """By `tb_log_name` and `reset_num_timesteps`, as `Agent.learn` describes them."""
        if reset or self._run is None or name not in (None, self._name):
            self._name = name or self._name
            self._continued = reset is False
            self._run = self._writer = None

    def write(self, step: int, scalars: dict[str, float]) -> None:
        """Add scalars at a step. They are on disk when this returns."""
        if self._folder is None or not scalars:
            return
        if self._writer is None:
            self._run = self._run or self._numbered(self._folder)
            self._writer = SummaryWriter(self._run)
            weakref.finalize(self, self._writer.close)
        for name, value in scalars.items():
            self._writer.add_scalar(name, value, step)
        self._writer.flush()

    def _numbered(self, folder: Path) -> Path:
        names = (path.name.rpartition("_") for path in folder.glob("*"))
        numbers = [int(n) for name, _, n in names if name == self._name and n.isdecimal()]
        return folder / f"{self._name}_{max(1, max(numbers, default=0) + 1 - self._continued)}"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_writer": None}  # it holds a thread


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

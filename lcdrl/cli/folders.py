"""The folders that commands write and read."""

import json
import os
import shlex
from collections.abc import Iterable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from lcdrl import storage
from lcdrl.agents import load_agent
from lcdrl.agents.offline.controller import Controller
from lcdrl.agents.offline.verdict import Verdict

CONTROLLER = "controller.lcdrl"
AGENT = "agent.lcdrl"
VERDICT = ("verdict.txt", "replay.png")


def claim(folder: Path, patterns: Iterable[str], overwrite: bool) -> list[Path]:
    """Refuse a folder that holds earlier results, unless told to overwrite. Return those files."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise ValueError(f"{nearest} is a file. Give --out a folder.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise PermissionError(f"Cannot write in {nearest}. Choose another --out.")
    found = [path for pattern in patterns for path in folder.glob(pattern)]
    if found and not overwrite:
        raise FileExistsError(f"{found[0]} exists. Choose another --out, or pass --overwrite.")
    return found


def lock(folder: Path) -> AbstractContextManager[Any]:
    """Hold a run's folder until the block, or the process, ends. Two writers would lose steps."""
    try:
        return FileLock(folder / ".lock").acquire(timeout=0)
    except Timeout:
        raise ValueError(f"Another process is training in {folder}. Stop it, or wait.") from None


def resuming(env: str, out: Path) -> str:
    """The command that goes on with a run. See `run_config` for why it may name the environment."""
    return shlex.join(["lcdrl", "train", *([env] if ":" in env else []), "--resume", str(out)])


def run_config(folder: Path, env: str | None, naming: str) -> dict[str, Any]:
    """A run's settings. Unless the user has named `env`, the run's own must be safe to make."""
    if not (path := folder / "config.json").is_file():
        raise FileNotFoundError(f"{folder} holds no run. Give the --out of lcdrl train.")
    try:
        config = json.loads(path.read_text(encoding="utf-8"))
        name = config["env"]
        _ = config["env_kwargs"]
    except (json.JSONDecodeError, KeyError, TypeError):
        raise ValueError(f"{path} was not written by lcdrl train. Give a run's folder.") from None
    if env is None and not isinstance(name, str):
        raise ValueError("This policy was planned with no environment. Evaluate it with --env.")
    if env is None and ":" in name:  # a copied run must not choose what is imported
        raise ValueError(f"This run imports a module. If you trust it, {naming.format(name)}.")
    return config


def stored(path: Path) -> Any:
    """The controller or the agent in this file, or in this folder of a command."""
    if path.is_dir():
        path = next(
            (path / name for name in (CONTROLLER, AGENT) if (path / name).exists()),
            path / CONTROLLER,
        )
    if path.suffix == ".zip":
        raise ValueError(
            f"SB3 unpickles {path.name}, so lcdrl does not open it. Load it in a function of "
            "your own, and give that as module:name."
        )
    return Controller.load(path) if storage.kind_of(path) == "Controller" else load_agent(path)


def report_verdict(verdict: Verdict, folder: Path) -> None:
    """Print the verdict, and write its two files."""
    print(verdict)
    with storage.atomic(folder / VERDICT[0]) as scratch:
        scratch.write_text(f"{verdict}\n", encoding="utf-8")
    verdict.plot(folder / VERDICT[1])

"""The one way to resume a study: each job's result is a file, and a job that has one is done."""

import json
import sys
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, Protocol, TypeVar

from tqdm.auto import tqdm

from lcdrl.experiments.output import write_json
from lcdrl.storage import FORMAT_VERSION

Result = dict[str, Any]


class Job(Protocol):
    """Everything that decides a result."""

    @property
    def name(self) -> str:
        """A file name that no other job has."""

    def run(self) -> Result:
        """Work the result out, as JSON values."""


J = TypeVar("J", bound=Job)
# Gives each job with its result or its error, as it ends.
Runner = Callable[[Sequence[J]], Iterable[tuple[J, Result | BaseException]]]


def one_by_one(jobs: Sequence[J]) -> Iterable[tuple[J, Result]]:
    """A `Runner` in this process, which an error ends."""
    return ((job, job.run()) for job in jobs)


def resume(folder: Path, jobs: Iterable[J], run: Runner[J] = one_by_one) -> list[tuple[J, str]]:
    """Run the jobs that the folder lacks, and give those that fail, each with its error."""
    wanted = {job.name: job for job in jobs}
    done = finished(folder)
    todo = [job for name, job in wanted.items() if name not in done]
    print(f"{len(wanted) - len(todo)} of {len(wanted)} runs are already finished.", flush=True)
    failures = []
    for job, outcome in tqdm(
        run(todo) if todo else [], "Runs", len(todo), unit="run", disable=None
    ):
        if isinstance(outcome, BaseException):
            failures.append((job, f"{type(outcome).__name__}: {outcome}"))
            tqdm.write(f"Failed: {job.name}: {failures[-1][1]}", sys.stderr)
        else:
            write_json(folder / f"{job.name}.json", outcome)
    return failures


def finished(folder: Path) -> dict[str, Result]:
    """All the results in the folder, by their jobs' names."""
    results = {}
    for path in sorted(folder.glob("*.json")):
        try:
            result = json.loads(path.read_text(encoding="utf-8"))
            newer = result.get("version", 0) > FORMAT_VERSION
        except (json.JSONDecodeError, AttributeError, TypeError):
            result = None
        if not result:
            raise ValueError(f"{path} is not a result. Remove it to run it again.")
        if newer:
            raise ValueError(f"{path} was written by a newer lcdrl. Upgrade lcdrl.")
        results[path.stem] = result
    return results


def versions() -> dict[str, str]:
    """Of the packages on which a result depends."""
    names = ("lcdrl", "torch", "numpy", "gymnasium", "stable-baselines3")
    return {name: version(name) for name in names}

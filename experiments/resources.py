"""Time and memory, for benchmarks."""

import multiprocessing
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")


def timed(function: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    """The result of a call, and its seconds."""
    began = time.perf_counter()
    return function(*arguments), time.perf_counter() - began


def median_seconds(function: Callable[[], Any], repeats: int) -> float:
    """Of several calls, after one that warms up."""
    function()
    return statistics.median(timed(function)[1] for _ in range(repeats))


def peak_megabytes() -> float:
    """The most memory that this process has held, or NaN where the system does not say."""
    if sys.platform == "win32":
        return float("nan")
    if (status := Path("/proc/self/status")).exists():  # getrusage would inherit the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def isolated(function: Callable[..., T], *arguments: Any) -> T:
    """Call in a new process, whose peak memory is then that call's own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()

"""Running jobs in local processes or on Ray. Either way, each gets a process of its own."""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, nullcontext, suppress
from importlib.util import find_spec
from typing import Any
from unittest.mock import patch

from lcdrl.experiments.resources import isolated
from lcdrl.experiments.resuming import J, Result

RETRIES = 2  # for a worker that is killed; a job that raises would only raise again
# On every system, the second keeps Ray's processes on the loopback address.
PRIVATE_RAY = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}


def run_locally(jobs: Sequence[J], workers: int) -> Iterator[tuple[J, Result | BaseException]]:
    """Yield each job with its result or its error, as it ends."""

    def attempt(job: J) -> Result:
        for _ in range(RETRIES):
            with suppress(BrokenProcessPool):
                return isolated(job.run)
        return isolated(job.run)

    pool = ThreadPoolExecutor(workers)
    try:
        futures = {pool.submit(attempt, job): job for job in jobs}
        for future in as_completed(futures):
            yield futures[future], future.exception() or future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@contextmanager
def private_ray() -> Iterator[None]:
    """Within this, a Ray that is started stays on loopback and contacts no other host."""
    with patch.dict(os.environ, PRIVATE_RAY):
        from ray._private import node, ray_constants

        # Even with the dashboard and usage statistics off, Ray starts an API server that asks
        # cloud metadata services where it runs. No setting stops that, and tasks do not need it.
        with (
            patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False),
            patch.object(node.Node, "start_api_server"),
        ):
            yield


def run_on_ray(
    jobs: Sequence[J], address: str, cpus: int, threads: int
) -> Iterator[tuple[J, Result | BaseException]]:
    """As `run_locally`, on the cluster at `address`, or on a private Ray if that is "local"."""
    if find_spec("ray") is None:
        raise ImportError("--ray needs the extra lcdrl[ray]. Install it, or leave --ray out.")
    with private_ray() if address == "local" else nullcontext():
        import ray

        if address == "local":
            ray.init(address, num_cpus=cpus, include_dashboard=False, _node_ip_address="127.0.0.1")
        else:
            ray.init(address)
    try:
        remote: Any = ray.remote(max_calls=1, max_retries=RETRIES)(_run)
        pending = {remote.options(num_cpus=threads).remote(job): job for job in jobs}
        while pending:
            (done,), _ = ray.wait(list(pending))
            try:
                outcome = ray.get(done)
            except ray.exceptions.RayError as error:
                outcome = getattr(error, "cause", None) or error
            yield pending.pop(done), outcome
    finally:
        ray.shutdown()


def _run(job: J) -> Result:
    return job.run()

"""Saving while an agent learns."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

from lcdrl.signals import unwinding
from lcdrl.storage import PathLike

CHECKPOINT_SECONDS = 60.0


@contextmanager
def checkpoints(
    write: Callable[[PathLike], None], path: PathLike | None
) -> Iterator[Callable[[], None]]:
    """Save at once and however the block ends, and yield a function that saves if it is due."""
    last = -CHECKPOINT_SECONDS

    def save(wait: float) -> None:
        nonlocal last
        if path is not None and time.monotonic() - last >= wait:
            write(path)
            last = time.monotonic()

    save(0)  # so that a path that cannot be written costs no real step
    try:
        with nullcontext() if path is None else unwinding():
            yield lambda: save(CHECKPOINT_SECONDS)
    finally:
        save(0)

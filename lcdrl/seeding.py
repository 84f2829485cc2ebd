"""Private random streams, so that a seed fixes a result and global state is left alone."""

import random
import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

from lcdrl.checks import count

DRAWS = ("kaiming_uniform_", "normal_", "rand", "randn", "uniform_")
_borrowing = threading.RLock()


def resolve_seed(seed: int | None) -> int:
    """Return the seed, or a fresh one in place of None."""
    return secrets.randbits(31) if seed is None else count("seed", seed, minimum=0)


def draw_seed(rng: np.random.Generator) -> int:
    """Draw a seed for another stream."""
    return int(rng.integers(2**31))


def torch_generator(rng: np.random.Generator) -> torch.Generator:
    """Start a PyTorch stream from a NumPy one."""
    return torch.Generator().manual_seed(draw_seed(rng))


class SeededWeights(TorchFunctionMode):
    """In this block, and only in this thread, new modules draw from a private generator."""

    def __init__(self, seed: int) -> None:
        super().__init__()
        self._generator = torch.Generator().manual_seed(seed)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if getattr(func, "__name__", "") in DRAWS and kwargs.get("generator") is None:
            kwargs = kwargs | {"generator": self._generator}
        return func(*args, **kwargs)


@contextmanager
def borrowed_global_state(seed: int) -> Iterator[None]:
    """Seed the global generators for code that takes no other, and restore them afterwards.

    Threads that borrow them take turns.
    """
    with _borrowing, torch.random.fork_rng(devices=[]):
        python_state = random.getstate()
        numpy_state = np.random.get_state()  # noqa: NPY002
        try:
            random.seed(seed)
            np.random.seed(seed % 2**32)  # noqa: NPY002
            torch.default_generator.manual_seed(seed)
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)  # noqa: NPY002

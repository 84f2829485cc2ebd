"""Private random streams, so that a seed fixes a result and global state is left alone."""

import random
import secrets
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from lcdrl.checks import count


def resolve_seed(seed: int | None) -> int:
    """Return the seed, or a fresh one in place of None."""
    return secrets.randbits(31) if seed is None else count("seed", seed, minimum=0)


def draw_seed(rng: np.random.Generator) -> int:
    """Draw a seed for another stream."""
    return int(rng.integers(2**31))


def torch_generator(rng: np.random.Generator) -> torch.Generator:
    """Start a PyTorch stream from a NumPy one."""
    return torch.Generator().manual_seed(draw_seed(rng))


@contextmanager
def borrowed_global_state(seed: int) -> Iterator[None]:
    """Seed the global generators for code that takes no other, and restore them afterwards."""
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        with torch.random.fork_rng(devices=[]):
            random.seed(seed)
            np.random.seed(seed % 2**32)  # noqa: NPY002
            torch.default_generator.manual_seed(seed)
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002

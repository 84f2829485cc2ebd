"""Numba's options and thread pool, and the scalar tricks that let its loops vectorise."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from numba import extending

OPTIONS: dict[str, Any] = {"cache": True, "fastmath": True, "error_model": "numpy"}
serial: Callable[[Callable[..., Any]], Any] = numba.njit(**OPTIONS)
threaded: Callable[[Callable[..., Any]], Any] = numba.njit(parallel=True, **OPTIONS)
intrinsic: Callable[[Callable[..., Any]], Any] = extending.intrinsic


def share_threads() -> int:
    """Give Numba as many threads as PyTorch has, and return that number."""
    threads = torch.get_num_threads()
    usable = min(threads, numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    numba.set_num_threads(usable)
    # Both can share one OpenMP runtime, whose thread count Numba resets when it starts.
    if torch.get_num_threads() != threads:
        torch.set_num_threads(threads)
    return usable


def _reinterpret(source: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return target(source), generate


@intrinsic
def to_bits(_context: Any, _value: Any) -> Any:
    """A float32's bits. Non-negative floats order as their bits do, and integer max vectorises."""
    return _reinterpret(numba.float32, numba.int32)


@intrinsic
def from_bits(_context: Any, _bits: Any) -> Any:
    """The float32 with these bits."""
    return _reinterpret(numba.int32, numba.float32)


@serial
def exp2(x: np.float32) -> np.float32:
    """2ˣ for x in [-126, 0], to a relative 4e-6. A call to libm would stop vectorisation."""
    f32 = np.float32
    whole = np.floor(x + f32(0.5))
    t = x - whole
    tail = f32(0.05550411) + t * (f32(0.00961813) + t * f32(0.00133336))
    power = f32(1) + t * (f32(0.69314718) + t * (f32(0.24022651) + t * tail))
    return power * from_bits(np.int32((np.int32(whole) + 127) << 23))

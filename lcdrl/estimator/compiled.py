"""Numba's options and thread pool, and the scalar tricks that let its loops vectorise."""

import functools
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numba
import numpy as np
import torch
from numba import extending

from lcdrl.signals import deferred

OPTIONS: dict[str, Any] = {"fastmath": True, "error_model": "numpy"}
intrinsic: Callable[[Callable[..., Any]], Any] = extending.intrinsic


def serial(loop: Callable[..., Any], parallel: bool = False) -> Any:
    """Compile a loop that other compiled ones call."""
    try:
        return numba.njit(loop, cache=True, parallel=parallel, **OPTIONS)
    except RuntimeError:  # there is no folder to cache in
        return numba.njit(loop, parallel=parallel, **OPTIONS)


def from_python(loop: Callable[..., Any], parallel: bool = False) -> Any:
    """Compile a loop that Python calls. Numba itself would turn a Ctrl-C into a SystemError."""
    compiled = serial(loop, parallel)

    @functools.wraps(loop)
    def call(*arguments: Any) -> Any:
        try:
            if compiled.signatures:
                return compiled(*arguments)
            with deferred():  # LLVM's callbacks drop any exception while a loop is loaded
                return compiled(*arguments)
        except SystemError as error:
            cause: BaseException | None = error
            while isinstance(cause, SystemError):
                cause = cause.__cause__
            raise cause or error from None

    return call


def threaded(loop: Any) -> Any:
    """As `from_python`, with `prange` shared among as many threads as PyTorch has.

    On one thread Numba's pool is never started, since a forked child could not use it.
    """
    twin = FunctionType(loop.__code__, loop.__globals__)
    twin.__qualname__ += "_in_parallel"  # the cache goes by names, and not by options
    alone = from_python(loop)
    together = from_python(twin, parallel=True)

    @functools.wraps(loop)
    def call(*arguments: Any) -> Any:
        if (threads := torch.get_num_threads()) == 1:
            return alone(*arguments)
        users = numba.get_num_threads()
        numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]
        try:
            return together(*arguments)
        finally:
            numba.set_num_threads(users)
            # Both can share one OpenMP runtime, whose thread count Numba resets when it starts.
            if torch.get_num_threads() != threads:
                torch.set_num_threads(threads)

    return call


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

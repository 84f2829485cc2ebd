"""lcdrl computes in float32 and may need gradients, whatever mode the user has PyTorch in."""

import functools
import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch

T = TypeVar("T")

_lock = threading.Lock()
_borrowers, _users_default = 0, torch.float32


@contextmanager
def _borrowed_default() -> Iterator[None]:
    """The default is the whole process's, so the last thread to leave restores it."""
    global _borrowers, _users_default
    with _lock:
        if not _borrowers:
            _users_default = torch.get_default_dtype()
        _borrowers += 1
        torch.set_default_dtype(torch.float32)
    try:
        yield
    finally:
        with _lock:
            _borrowers -= 1
            if not _borrowers:
                torch.set_default_dtype(_users_default)


def in_float32(door: T) -> T:
    """Make a function, or a class's constructor and public methods, run under a float32 default."""
    if not inspect.isclass(door):
        return _guarded(door)
    for name, member in list(vars(door).items()):
        if name.startswith("_") and name != "__init__":
            continue
        if isinstance(member, classmethod):
            setattr(door, name, classmethod(_guarded(member.__func__)))
        elif inspect.isfunction(member):
            setattr(door, name, _guarded(member))
    return door


def _guarded(function: Any) -> Any:
    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if torch.is_inference_mode_enabled():  # its tensors could never be trained
            with torch.inference_mode(False), torch.no_grad():
                return call(*args, **kwargs)
        if torch.is_autocast_enabled("cpu"):
            with torch.autocast("cpu", enabled=False):
                return call(*args, **kwargs)
        if torch.get_default_dtype() == torch.float32 and not _borrowers:
            return function(*args, **kwargs)
        with _borrowed_default():
            return function(*args, **kwargs)

    return call


def as_the_user(function: Callable[..., T], *args: Any, **kwargs: Any) -> T:
    """Call the user's own code from inside lcdrl, under the user's own default."""
    if not _borrowers:
        return function(*args, **kwargs)
    torch.set_default_dtype(_users_default)
    try:
        return function(*args, **kwargs)
    finally:
        torch.set_default_dtype(torch.float32)

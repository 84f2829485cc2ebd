"""lcdrl trains networks even if the user has PyTorch in `inference_mode` or `autocast`."""

import functools
import inspect
from typing import Any, TypeVar

import torch

T = TypeVar("T")


def in_plain_mode(door: T) -> T:
    """Make a function, or a class's constructor and public methods, run outside those modes."""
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
        return function(*args, **kwargs)

    return call

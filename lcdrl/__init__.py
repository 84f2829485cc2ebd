"""Model-based reinforcement learning on learned transition distributions."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lcdrl import registry

if TYPE_CHECKING:
    from lcdrl.dynamics import (
        DynamicsConfig,
        Model,
        Outcomes,
        TransitionKernel,
        Transitions,
        collect,
    )
    from lcdrl.estimator import ConditionalKernel, KernelConfig

__version__ = "0.1.0"
__all__ = [
    "ConditionalKernel",
    "DynamicsConfig",
    "KernelConfig",
    "Model",
    "Outcomes",
    "TransitionKernel",
    "Transitions",
    "collect",
]

registry.register()


def __getattr__(name: str) -> Any:
    """PyTorch takes seconds to import, so that waits until a name needs it."""
    if name in ("dynamics", "estimator", "risk", "storage"):
        return import_module(f"{__name__}.{name}")
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    layer = "estimator" if name in ("ConditionalKernel", "KernelConfig") else "dynamics"
    return getattr(import_module(f"{__name__}.{layer}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

"""Model-based reinforcement learning on learned transition distributions."""

from lcdrl import compat, registry
from lcdrl.dynamics import DynamicsConfig, Model, Outcomes, TransitionKernel, Transitions, collect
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
compat.register()

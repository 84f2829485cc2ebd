"""Transitions, and the kernel P(s, a) that is learned from them."""

from lcdrl.config import DynamicsConfig
from lcdrl.data.collection import collect
from lcdrl.data.transitions import Transitions
from lcdrl.dynamics.diagnostics import diagnose
from lcdrl.dynamics.kernel import TransitionKernel
from lcdrl.dynamics.model import Model, Outcomes

__all__ = [
    "DynamicsConfig",
    "Model",
    "Outcomes",
    "TransitionKernel",
    "Transitions",
    "collect",
    "diagnose",
]

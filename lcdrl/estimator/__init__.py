"""Estimators of the distribution of y given x. Nothing here knows of reinforcement learning."""

from lcdrl.estimator.config import KernelConfig
from lcdrl.estimator.kernel import ConditionalKernel
from lcdrl.estimator.raw import BoxKernel, NeighbourKernel

__all__ = ["BoxKernel", "ConditionalKernel", "KernelConfig", "NeighbourKernel"]

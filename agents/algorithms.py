"""The public home of `defaults`."""

from lcdrl.agents.sb3.algorithms import defaults

__all__ = ["defaults"]

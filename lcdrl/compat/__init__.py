"""What older files need. Only `storage` knows of this package."""

from lcdrl.compat import networks
from lcdrl.compat.migrations import upgrade
from lcdrl.dynamics import kernel

__all__ = ["upgrade"]

# An older network keeps its name when its kernel is saved again.
kernel.MODELS |= {model.name: model for model in networks.MODELS}

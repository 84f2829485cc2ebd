"""What older files need. It adds itself to the core's tables, and the core never imports it."""

from lcdrl import storage
from lcdrl.compat import migrations, networks
from lcdrl.dynamics import kernel


def register() -> None:
    """Let files of every earlier format load."""
    steps = (migrations.to_version_2, migrations.to_version_3, migrations.to_version_4)
    storage.MIGRATIONS.update(enumerate(steps, start=1))
    kernel.MODELS.update({model.name: model for model in networks.MODELS})

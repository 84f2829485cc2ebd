"""What older files need. The core names these tables, and imports them only for such a file."""

from lcdrl.compat import migrations, networks

# By format version: what changes a state of some kind, in place, into one of the next version.
MIGRATIONS = {
    1: migrations.to_version_2,
    2: migrations.to_version_3,
    3: migrations.to_version_4,
    4: migrations.to_version_5,
    5: migrations.to_version_6,
}
MODELS = {model.name: model for model in networks.MODELS}

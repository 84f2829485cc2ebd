"""The `lcdrl` command, with a file for each of its commands. Not a stable Python interface."""

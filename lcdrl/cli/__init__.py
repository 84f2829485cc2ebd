"""The `lcdrl` command, with a file for each of its commands. It is no Python interface."""

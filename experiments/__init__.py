"""The `lcdrl` command, the paper's studies and the benchmarks. Not a stable Python interface."""

"""The benchmarks, the paper's studies and the plots. Not a stable Python interface."""

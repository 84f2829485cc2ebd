"""The experiments of arXiv:2406.09375."""

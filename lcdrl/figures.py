"""Matplotlib figures with no global state."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure


def label(text: str) -> str:
    """Text that Matplotlib shows as it is, and not as mathematics."""
    return text.replace("$", r"\$")


def panels(rows: int, columns: int, width: float = 4.0, height: float = 3.0) -> tuple[Figure, Any]:
    """A figure, and its axes of shape (rows, columns)."""
    figure = Figure(figsize=(width * columns, height * rows), dpi=110, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False)
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def wrapped_panels(n: int, columns: int = 3) -> tuple[Figure, Any]:
    """A figure with n axes, `columns` to a row."""
    figure, axes = panels(int(np.ceil(n / columns)), min(n, columns))
    for spare in axes.flat[n:]:
        spare.remove()
    return figure, axes.flat[:n]

"""Numbers that loggers write in place of a missing reading, such as -9999."""

import re
import warnings

import numpy as np

from lcdrl.data.history import History
from lcdrl.data.transitions import Transitions

# Nines, the ends of 16-bit and 32-bit integers, and numbers too large for any measurement.
CODE = re.compile(r"9{2,}\d?(\.\d+)?|3276[78]|65535|214748364[78]|4294967295|.*e\+[2-9]\d+")
FAR = 10.0  # ranges of a column's other values; one is enough for a number that looks like a code
FEWEST_VALUES = 10
JUDGED_ROWS = 10**6


def warn_of_codes(data: Transitions) -> None:
    """Name a lone value that lies far outside its column, and recurs or looks like a code."""
    observations, actions, _ = (t.numpy() for t in data[:: len(data) // JUDGED_ROWS + 1].flat())
    schema = data.schema
    own = History.within(data).observations.dim
    for kind, columns, names in (
        ("observation", observations.T[:own], schema.observations),
        ("action", actions.T, schema.actions),
    ):
        for index, column in enumerate(columns):
            if (code := _code(column)) is not None:
                name = repr(names[index]) if names else index
                warnings.warn(
                    f"The {kind} column {name} holds {code:g}, far from all its other values. If "
                    "that stands for a missing reading, the model will be wrong: leave those rows "
                    "empty, or remove them.",
                    stacklevel=5,
                )


def _code(column: np.ndarray) -> float | None:
    values, counts = np.unique(column, return_counts=True)
    if len(values) < FEWEST_VALUES:
        return None
    span = float(values[-2]) - float(values[1])
    for end, neighbour in ((0, 1), (-1, -2)):
        value = float(values[end])
        gap = abs(value - float(values[neighbour]))
        known = CODE.fullmatch(f"{abs(value):.10g}")
        if gap > span if known else gap > FAR * span and counts[end] > 1:
            return value
    return None

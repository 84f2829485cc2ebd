"""Plain rows of text as columns, by PyArrow's parser if it is installed, and else by NumPy's."""

from contextlib import suppress

import numpy as np


def parse_block(
    block: str, delimiter: str, kinds: list[str], kept: list[int]
) -> dict[int, np.ndarray]:
    """The columns at the `kept` positions. A row that does not fit raises ValueError.

    Args:
        delimiter: A space stands for any run of blanks.
        kinds: The NumPy type of each column in a row.
    """
    if delimiter != " " and all(kinds[at] == "f8" for at in kept):
        with suppress(ImportError):
            return _floats_by_arrow(block, delimiter, len(kinds), kept)
    table = np.loadtxt(
        block.removesuffix("\n").split("\n"),
        [(str(at), kind) for at, kind in enumerate(kinds)],
        comments=None,
        delimiter=None if delimiter == " " else delimiter,
        quotechar='"',
        ndmin=1,
    )
    return {at: table[str(at)].copy() for at in kept}


def _floats_by_arrow(
    block: str, delimiter: str, width: int, kept: list[int]
) -> dict[int, np.ndarray]:
    import pyarrow
    from pyarrow import csv

    floats = {str(at): pyarrow.float64() for at in kept}
    table = csv.read_csv(
        pyarrow.BufferReader(block.encode()),
        csv.ReadOptions(use_threads=False, column_names=list(map(str, range(width)))),
        csv.ParseOptions(delimiter=delimiter),
        csv.ConvertOptions(column_types=floats, include_columns=list(floats), null_values=[]),
    )
    return {at: table[str(at)].to_numpy() for at in kept}

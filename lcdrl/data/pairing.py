"""Steps from rows that do not hold their successors."""

import warnings

import numpy as np

Fields = dict[str, np.ndarray]  # each has a row for each row, and rewards and flags are vectors


def pair_rows(fields: Fields, last: np.ndarray, source: str, rows: np.ndarray) -> Fields:
    """Make a step from each row to the next one of its episode.

    Args:
        last: Which rows end an episode, and so give only its final observation. Shape (rows,).
        source, rows: The name of the data, and the numbers of its rows, for messages.
    """
    begins = np.flatnonzero(~last)
    if not len(begins):
        raise ValueError(
            f"No episode in {source} has two rows. Give next_observations, or check what marks "
            "the episodes."
        )
    if len(alone := rows[last & np.roll(last, 1)]):
        message = f"{source}: rows {alone[:20].tolist()} are whole episodes, so give no transition."
        warnings.warn(message, stacklevel=3)
    steps = {field: values.take(begins, 0) for field, values in fields.items()}
    steps["next_observations"] = fields["observations"].take(begins + 1, 0)
    ends = last[begins + 1] & (fields["terminated"][begins + 1] == 1)
    steps["terminated"][ends] = 1
    steps["truncated"][last[begins + 1] & (steps["terminated"] == 0)] = 1
    if "costs" in steps:
        steps["costs"][ends] += np.nan_to_num(fields["costs"][begins + 1][ends])
    if "rewards" in steps and (paid := np.nan_to_num(fields["rewards"][begins + 1][ends])).any():
        steps["rewards"][ends] += paid
        warnings.warn(
            f"{source}: terminated rows have no successor, so each is taken as its episode's final "
            "state, and its reward is added to the step before. "
            "Give next_observations to avoid this.",
            stacklevel=3,
        )
    return steps

"""The one check of steps, on every way into a model, a diagnosis or a verdict."""

import warnings
from typing import NamedTuple

from lcdrl.data import resets
from lcdrl.data.codes import warn_of_codes
from lcdrl.data.history import ages
from lcdrl.data.time_limit import cut_off, hidden_limit
from lcdrl.data.transitions import Transitions


class Findings(NamedTuple):
    """How some steps misreport the ends of their episodes.

    Attributes:
        autoreset: How they record resets as steps, if they do.
        hidden_limit: A time limit that they report as termination.
    """

    autoreset: resets.Autoreset | None = None
    hidden_limit: int | None = None


def check(data: Transitions, known: Findings | None = None) -> tuple[Transitions, Findings]:
    """The rows that are steps, with their true endings, and what was found. Each finding is told.

    Args:
        known: Of the steps that these continue. A batch may begin within an episode, so its time
            limit is then left to the caller.
    """
    if not isinstance(data, Transitions):
        raise TypeError(f"Give Transitions, got a {type(data).__name__}. See collect().")
    warn_of_codes(data)
    autoreset = known.autoreset if known else None
    if autoreset is None and (autoreset := resets.find_autoreset(data)):
        warnings.warn(resets.ADVICE[autoreset], stacklevel=4)
    if autoreset == "next step":
        data = data[~resets.rows_after_ends(data)]
    if known is not None:
        return data, Findings(autoreset, known.hidden_limit)
    if limit := hidden_limit(data):
        warnings.warn(
            f"Episodes terminate after {limit} steps, and nothing in the state shows why. That is "
            "taken as a time limit. Report it as truncated, or, if it is part of the task, put the "
            "time in the observation.",
            stacklevel=4,
        )
        data = cut_off(data, 1 + ages(data.episode_starts()) == limit)
    return data, Findings(autoreset, limit)

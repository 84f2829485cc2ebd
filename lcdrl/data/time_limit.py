"""Finding a time limit that an environment reports as termination.

Nothing in the state foretells such an end, so a kernel would learn that any step may be the last.
"""

import numpy as np
import torch
from torch import Tensor

from lcdrl.data.history import ages
from lcdrl.data.spaces import Codec
from lcdrl.data.transitions import Transitions
from lcdrl.nn import Standardiser, evenly

FEWEST_EPISODES = 3
COINCIDENCE = 1e-3
JUDGED_ENDS = 100
JUDGED_ROWS = 50_000


def hidden_limit(data: Transitions) -> int | None:
    """The length at which all the longest episodes terminate, if their steps do not show why."""
    lengths = 1 + ages(data.episode_starts())
    last = lengths == lengths.max()
    ends = last & data.terminated
    going = ~last & ~data.terminated
    if ends.sum() < FEWEST_EPISODES or not going.any() or ends.sum() < last[:-1].sum():
        return None
    if data.terminated[~last].mean() ** ends.sum() > COINCIDENCE:
        return None
    _, actions, successors = data.flat()
    states = Codec(data.observation_space)
    acted = Codec(data.action_space, "actions")
    rows = (evenly(torch.from_numpy(np.flatnonzero(m)), JUDGED_ROWS) for m in (ends, going))
    steps = (
        torch.cat([states.features(successors[r]), acted.features(actions[r])], 1) for r in rows
    )
    return None if _stand_apart(*steps) else int(lengths.max())


def cut_off(data: Transitions, at_limit: np.ndarray) -> Transitions:
    """With the steps that terminate `at_limit`, shape (steps,), as truncated instead."""
    if not (cut := data.terminated & at_limit).any():
        return data
    return data.replace(terminated=data.terminated & ~cut, truncated=data.truncated | cut)


def _stand_apart(ends: Tensor, others: Tensor) -> bool:
    """Whether most of these rows lie beyond the others' range, or nearest to one another."""
    beyond = ((ends < others.amin(0)) | (ends > others.amax(0))).any(1)
    units = Standardiser(others.shape[1]).fit(others)
    some = evenly(ends, JUDGED_ENDS)
    to_ends = torch.cdist(units(some), units(ends), p=1).kthvalue(2).values
    together = to_ends < torch.cdist(units(some), units(others), p=1).amin(1)
    return bool(max(beyond.float().mean(), together.float().mean()) > 0.5)

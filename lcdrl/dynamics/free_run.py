"""Free runs: a model is given a run's first state and all its actions, and fed its own outputs."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from lcdrl.data.history import ages
from lcdrl.data.roles import Roles
from lcdrl.data.transitions import Transitions

FARTHEST = 1e15  # an unstable run stops growing here, so that its squares stay finite
STEPPED_ROWS = 4096  # at once, which bounds the memory
Step = Callable[[Tensor, Tensor], Tensor]  # from flat observations and actions to the next ones


def given_rows(data: Transitions) -> np.ndarray:
    """The steps that begin an episode, or follow one whose history was not yet full."""
    return data.episode_starts() | np.roll(data._padded(), 1)


def even_levels(rows: int, samples: int, rng: np.random.Generator) -> Tensor:
    """Uniform levels for one `Step` of a free run, shape (rows,).

    Each run's samples share them out evenly, in a new order, so their mean has little noise.
    """
    shares = np.arange(samples)[:, None] + rng.random((samples, rows // samples))
    return torch.from_numpy(rng.permuted(shares / samples, axis=0).ravel())


@torch.no_grad()
def free_run(
    step: Step,
    observations: Tensor,
    actions: Tensor,
    given: np.ndarray,
    samples: int,
    replay: tuple[Roles, Tensor] | None = None,
) -> Tensor:
    """Simulated next observations, shape (samples, steps, obs_dim).

    Args:
        observations, actions: Of the logged steps, flat.
        given: The steps that begin from their logged observation. Shape (steps,).
        replay: Which columns are not forecast, and the logged next observations that give them.
    """
    age, paths = ages(given), observations.new_empty(samples, *observations.shape)
    order = torch.from_numpy(np.argsort(age, kind="stable"))
    for since, alike in enumerate(order.split(np.bincount(age).tolist())):  # runs side by side
        for rows in alike.split(max(1, STEPPED_ROWS // samples)):
            states = paths[:, rows - 1] if since else observations[rows].expand(samples, -1, -1)
            reached = step(states.flatten(0, 1), actions[rows].repeat(samples, 1))
            reached = reached.clamp(-FARTHEST, FARTHEST).reshape_as(states).to(paths)
            paths[:, rows] = replay[0].replayed(reached, replay[1][rows]) if replay else reached
    return paths

"""Free runs: a model is given a run's first state and all its actions, and fed its own outputs."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from lcdrl.data.history import ages
from lcdrl.data.transitions import Transitions
from lcdrl.dynamics.model import Outcomes

FARTHEST = 1e15  # an unstable run stops growing here, so that its squares stay finite
STEPPED_ROWS = 4096  # at once, which bounds the memory
# From flat observations, actions and the logged next observations to the simulated ones.
Step = Callable[[Tensor, Tensor, Tensor], Tensor]


def given_rows(data: Transitions) -> np.ndarray:
    """The steps that begin an episode, or follow one whose history was not yet full."""
    return data.episode_starts() | np.roll(data.padded(), 1)


def paths_step(draw: Callable[..., Outcomes], samples: int, rng: np.random.Generator) -> Step:
    """From a function like `ModelView.outcome`.

    Each run's samples share out the levels evenly, in a new order, so their mean has little noise.
    """

    def step(observations: Tensor, actions: Tensor, logged: Tensor) -> Tensor:
        runs = len(actions) // samples
        shares = np.arange(samples)[:, None] + rng.random((samples, runs))
        levels = torch.from_numpy(rng.permuted(shares / samples, axis=0).ravel())
        paths = torch.arange(samples).repeat_interleave(runs)
        device = actions.device
        out = draw(observations, actions, levels.to(device), True, paths.to(device), logged)
        return out.next_observations[:, 0]

    return step


@torch.no_grad()
def free_run(
    step: Step,
    observations: Tensor,
    actions: Tensor,
    logged: Tensor,
    given: np.ndarray,
    samples: int,
) -> Tensor:
    """Simulated next observations, shape (samples, steps, obs_dim).

    Args:
        observations, actions, logged: Of the logged steps, flat.
        given: The steps that begin from their logged observation. Shape (steps,).
    """
    age = ages(given)
    paths = observations.new_empty(samples, *observations.shape)
    order = torch.from_numpy(np.argsort(age, kind="stable"))
    for since, alike in enumerate(order.split(np.bincount(age).tolist())):  # runs side by side
        for rows in alike.split(max(1, STEPPED_ROWS // samples)):
            states = paths[:, rows - 1] if since else observations[rows].expand(samples, -1, -1)
            reached = step(
                states.flatten(0, 1), *(t[rows].repeat(samples, 1) for t in (actions, logged))
            )
            paths[:, rows] = reached.clamp(-FARTHEST, FARTHEST).reshape_as(states).to(paths)
    return paths

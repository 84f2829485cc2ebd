"""Episodes inside a model: the state that every learned environment shares."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from lcdrl.checks import count
from lcdrl.dynamics import Model
from lcdrl.envs.simulator import Simulator, Steps
from lcdrl.storage import PathLike

MAX_NOVELTY = 3.0


class Episodes:
    """n episodes that advance together, and are cut off at a time limit or far from the data."""

    def __init__(
        self,
        model: Model | PathLike,
        n: int,
        max_episode_steps: int | None,
        max_novelty: float | None,
        start_anywhere: bool,
        seed: int | None = None,
        novelty_terminates: bool = False,
    ) -> None:
        if max_novelty is not None and not max_novelty > 0:
            raise ValueError(f"Set max_novelty above 0, or to None; got {max_novelty}.")
        self.simulator = Simulator(model, seed=seed)
        self.states, self.actions = self.simulator.view.observations, self.simulator.view.actions
        limit = self.simulator.view.time_limit if max_episode_steps is None else max_episode_steps
        self.time_limit = count("max_episode_steps", limit)
        self.max_novelty, self.start_anywhere = max_novelty, start_anywhere
        self.novelty_terminates = novelty_terminates
        self.ages = np.zeros(n, dtype=np.int64)
        self.observations: Tensor | None = None

    def restart(self, which: np.ndarray | None = None) -> Tensor:
        """Begin new episodes where `which` (n,) is true, or everywhere. Return all observations."""
        if which is None or self.observations is None:
            self.observations = self.simulator.reset(len(self.ages), anywhere=self.start_anywhere)
            self.ages[:] = 0
        elif which.any():
            starts = self.simulator.reset(int(which.sum()), anywhere=self.start_anywhere)
            self.observations = self.observations.index_put((torch.from_numpy(which),), starts)
            self.ages[which] = 0
        return self.observations

    @torch.no_grad()
    def step(self, actions: Any) -> tuple[Steps, np.ndarray, np.ndarray]:
        """Advance every episode. Return the steps, and which terminated and were truncated."""
        if self.observations is None:
            raise RuntimeError("Call reset() before step().")
        steps = self.simulator.step(self.observations, actions)
        self.observations = steps.next_observations
        self.ages += 1
        terminated, truncated = steps.terminated.numpy() > 0, self.ages >= self.time_limit
        if self.max_novelty is not None:
            novelty = self.simulator.novelty(steps).numpy()
            # Gymnasium allows no truncation on an episode's first step.
            ending = terminated if self.novelty_terminates else truncated
            ending |= (novelty > self.max_novelty) & (self.ages > 1)
        return steps, terminated, truncated

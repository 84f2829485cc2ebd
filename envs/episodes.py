"""Episodes inside a model: the state that every learned environment shares."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lcdrl.checks import count
from lcdrl.data.costs import as_info
from lcdrl.dynamics import Model
from lcdrl.envs.sampler import Sampler, Steps
from lcdrl.envs.simulator import open_model, usable_actions
from lcdrl.modes import in_plain_mode
from lcdrl.seeding import resolve_seed
from lcdrl.storage import PathLike

MAX_NOVELTY = 3.0


@in_plain_mode
class Episodes:
    """n episodes that advance together, and are cut off at a time limit or far from the data.

    They show what the model's data showed. So an agent's memory is hidden, unless `shows_history`.
    With disturbances or context, each begins at some step of the log and replays them from there.
    """

    def __init__(
        self,
        model: Model | PathLike,
        n: int,
        max_episode_steps: int | None,
        max_novelty: float | None,
        start_anywhere: bool,
        seed: int | None = None,
        novelty_terminates: bool = False,
        shows_history: bool = False,
    ) -> None:
        if max_novelty is not None and not max_novelty > 0:
            raise ValueError(f"Set max_novelty above 0, or to None; got {max_novelty}.")
        view = open_model(model)
        self.sampler = Sampler(view, resolve_seed(seed))
        self.states = view.observations if shows_history else view.history.shown
        self.actions = view.actions
        limit = view.time_limit if max_episode_steps is None else max_episode_steps
        self.time_limit = count("max_episode_steps", limit)
        self.max_novelty = max_novelty
        self.start_anywhere = start_anywhere
        self.novelty_terminates = novelty_terminates
        self.ages = np.zeros(n, dtype=np.int64)
        self.observations: Tensor | None = None
        self._log = view.logged_steps
        self._rows = torch.zeros(n, dtype=torch.long)

    def seed(self, seed: int) -> None:
        """Restart the private random stream."""
        self.sampler.generator.manual_seed(resolve_seed(seed))

    def restart(self, which: np.ndarray | None = None) -> Tensor:
        """Begin new episodes where `which` (n,) is true, or everywhere. Return all observations."""
        if which is None or self.observations is None:
            self.observations = self._starts(np.ones(len(self.ages), bool))
            self.ages[:] = 0
        elif which.any():
            starts = self._starts(which)
            self.observations = self.observations.index_put((torch.from_numpy(which),), starts)
            self.ages[which] = 0
        return self.observations[:, : self.states.dim]

    def _starts(self, which: np.ndarray) -> Tensor:
        n = int(which.sum())
        if self._log is None:
            return self.sampler.reset(n, anywhere=self.start_anywhere)
        rows = torch.randint(len(self._log[0]), (n,), generator=self.sampler.generator)
        self._rows[which] = rows
        return self._log[0][rows].to(self.sampler.view.observations.dtype)

    def costs(self, steps: Steps) -> dict[str, np.ndarray]:
        """What the steps' `info` holds, with a value for each episode."""
        names = self.sampler.view.cost_names
        return {} if steps.costs is None else as_info(names, steps.costs.double().numpy())

    @torch.no_grad()
    def step(self, actions: Tensor) -> tuple[Steps, np.ndarray, np.ndarray]:
        """Take flat actions. Return the steps, and which terminated and were truncated."""
        if self.observations is None:
            raise RuntimeError("Call reset() before step().")
        actions = usable_actions(self.sampler.view, actions, len(self.ages))
        logged = None
        if self._log:  # after the log's last step comes its first
            logged = self._log[2][self._rows]
            self._rows = (self._rows + 1) % len(self._log[0])
        steps = self.sampler.step(self.observations, actions, logged)
        self.observations = steps.next_observations
        self.ages += 1
        terminated = steps.terminated.numpy() > 0
        truncated = self.ages >= self.time_limit
        if self.max_novelty is not None:
            novelty = self.sampler.novelty(steps, floor=self.max_novelty).numpy()
            # Gymnasium allows no truncation on an episode's first step.
            ending = terminated if self.novelty_terminates else truncated
            ending |= (novelty > np.float32(self.max_novelty)) & (self.ages > 1)
        shown = steps.next_observations[:, : self.states.dim]
        return replace(steps, next_observations=shown), terminated, truncated

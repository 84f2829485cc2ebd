"""What a kernel remembers of its data's episodes."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from lcdrl.data.check import Findings
from lcdrl.data.resets import Autoreset
from lcdrl.data.time_limit import cut_off
from lcdrl.data.transitions import Transitions
from lcdrl.dynamics.dataset import KEPT_ROWS
from lcdrl.nn import evenly


@dataclass(frozen=True)
class EpisodeRecord:
    """Where episodes began and how long they were, updated without the earlier steps.

    Attributes:
        starts: Flat first observations, shape (n, obs_dim).
        declared_limit: The time limit, if the data gave one.
        longest, longest_cut: The length of the longest episode, and of the longest truncated one.
        open_end: The last observation if its episode goes on, shape (obs_dim,).
        open_length: That episode's steps so far.
        hidden_limit: A time limit that the data reports as termination.
        autoreset: How the data records resets as steps, if it does.
    """

    starts: Tensor
    declared_limit: int | None = None
    longest: int = 0
    longest_cut: int = 0
    open_end: Tensor | None = None
    open_length: int = 0
    hidden_limit: int | None = None
    autoreset: Autoreset | None = None

    @property
    def time_limit(self) -> int | None:
        """The declared one, or else the length of the longest episode if that was cut off."""
        return self.declared_limit or (
            self.longest if self.longest_cut == self.longest > 1 else None
        )

    @property
    def findings(self) -> Findings:
        """What `check` has found of the data."""
        return Findings(self.autoreset, self.hidden_limit)

    def lengths(self, data: Transitions) -> np.ndarray:
        """Of each new step's episode, up to and with that step. Shape (steps,)."""
        begins = data.episode_starts()
        rows = np.arange(len(data))
        begins[0] = self.open_end is None or not self.open_end.equal(data[:1].flat()[0][0])
        return 1 + rows - np.maximum.accumulate(np.where(begins, rows, -self.open_length))

    def corrected(self, data: Transitions) -> Transitions:
        """New steps, with those at the hidden limit as truncated and not terminated."""
        if self.hidden_limit is None or self.longest > self.hidden_limit:
            return data
        return cut_off(data, self.lengths(data) == self.hidden_limit)

    def after(self, data: Transitions) -> Self:
        """The record with these steps added."""
        (observations, _, successors) = data.flat()
        lengths = self.lengths(data)
        over = data.terminated[-1] or data.truncated[-1]
        return replace(
            self,
            starts=evenly(torch.cat([self.starts, observations[lengths == 1]]), KEPT_ROWS),
            declared_limit=data.max_episode_steps or self.declared_limit,
            longest=int(lengths.max(initial=self.longest)),
            longest_cut=int(lengths[data.truncated].max(initial=self.longest_cut)),
            open_end=None if over else successors[-1].clone(),
            open_length=int(lengths[-1]),
        )

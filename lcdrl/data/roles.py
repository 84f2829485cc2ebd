"""Columns of a log that no action moves.

An observation holds the plant's *outputs*, then its *disturbances*, which drive it, and then any
*context*, such as set points, which the plant does not feel.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lcdrl.data.memory import Memory


@dataclass(frozen=True)
class Roles:
    """The places of those columns in a state, which may hold a history."""

    memory: Memory

    @cached_property
    def given(self) -> slice:
        """The present disturbances and context."""
        schema, own = self.memory.schema, self.memory.observations.dim
        return slice(own - len(schema.disturbances) - len(schema.context), own)

    @cached_property
    def _context(self) -> Tensor:
        first, own = self.given.stop - len(self.memory.schema.context), self.given.stop
        return torch.tensor([first <= place < own for place, _ in self.memory.columns])

    def felt(self, states: Tensor) -> Tensor:
        """States (..., state_dim) as the plant feels them: with 0 for any context."""
        return states.masked_fill(self._context.to(states.device), 0)

    def replayed(self, states: Tensor, logged: Tensor) -> Tensor:
        """States (..., state_dim) with the given columns of these logged ones."""
        states = states.clone()
        states[..., self.given] = logged[..., self.given].to(states)
        return states

    def held(self, states: Tensor, actions: Tensor, reached: Tensor) -> Tensor:
        """Next states (B, ..., state_dim) with the outputs of `reached`, and the rest unchanged."""
        rest = torch.cat([states[:, self.given], self.memory.remember(states, actions)], 1)
        rest = rest.view(len(rest), *[1] * (reached.ndim - 2), -1).to(reached)
        return torch.cat(
            [reached[..., : self.given.start], rest.expand(*reached.shape[:-1], -1)], -1
        )

"""What a kernel keeps of a log with disturbances or context.

Agents' rollouts forecast those columns. Free runs and learned environments replay them instead.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

from torch import Tensor

from lcdrl import storage
from lcdrl.data.memory import Memory
from lcdrl.data.roles import Roles
from lcdrl.data.transitions import Transitions
from lcdrl.dynamics.dataset import KEPT_ROWS


@dataclass(frozen=True)
class Given:
    """The latest steps of the log."""

    log: Transitions

    @classmethod
    def of(cls, data: Transitions) -> Self | None:
        """None if every column is an output."""
        return None if data._schema.outputs == data._schema.observations else cls(data[-KEPT_ROWS:])

    @cached_property
    def roles(self) -> Roles:
        """The places of the given columns."""
        return Roles(Memory.of_data(self.log))

    @cached_property
    def steps(self) -> tuple[Tensor, Tensor, Tensor]:
        """The log's flat observations, actions and next observations."""
        return self.log.flat()

    def to_state(self) -> storage.State:
        """In terms that `storage.save` takes."""
        return {"log": self.log.to_state()}

    @classmethod
    def from_state(cls, state: storage.State) -> Self:
        """The inverse of `to_state`."""
        return cls(Transitions.from_state(state["log"]))

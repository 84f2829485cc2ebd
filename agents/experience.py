"""An agent's real steps, and which of them its kernel has learned."""

from typing import Any

from torch import Tensor

from lcdrl.data.collection import Behaviour, Collector
from lcdrl.data.memory import Memory
from lcdrl.data.transitions import concatenate
from lcdrl.dynamics import TransitionKernel, Transitions
from lcdrl.dynamics.resets import find_autoreset
from lcdrl.dynamics.time_limit import hidden_limit


def learns_online(kernel: Any) -> bool:
    """Whether a kernel has `update`. One of the user's own may only have `fit`."""
    return hasattr(kernel, "update")


class Experience:
    """Holds the steps in parts, which are joined only when all of them are asked for.

    Attributes:
        learned: How many of the first steps the kernel has learned.
    """

    def __init__(self, data: Transitions | None = None, learned: int = 0) -> None:
        self._parts = [] if data is None else [data]
        self._gathered, self.learned = len(data or ()), learned
        self._collector: Collector | None = None  # may hold steps that are in no part yet

    def __len__(self) -> int:
        return self._gathered + (self._collector.held if self._collector else 0)

    @property
    def data(self) -> Transitions | None:
        """All the steps, in order."""
        self._gather()
        if len(self._parts) > 1:
            self._parts = [concatenate(self._parts)]
        return self._parts[0] if self._parts else None

    def take_step(self, collector: Collector, behaviour: Behaviour) -> None:
        """Take one real step as `Collector.step` does, and keep it."""
        if collector is not self._collector:
            self._gather()
            collector.take()  # steps from before the data was replaced
            self._collector = collector
        collector.step(behaviour)

    def teach(self, kernel: Any, memory: Memory) -> int:
        """Bring the kernel up to date, and return how many steps were new to it."""
        self._gather()
        learned, new = self.learned, len(self) - self.learned
        if not new:
            return 0
        self.learned = 0  # if this is interrupted, the next call fits to all the steps
        if not (learned and learns_online(kernel)) or self._outdates(kernel):
            assert self.data is not None
            kernel.fit(memory.stacked(self.data))
        else:
            kernel.update(memory.stacked(self._latest(new + memory.length))[-new:])
        self.learned = len(self)
        return new

    def past(self, memory: Memory) -> Tensor | None:
        """What the memory holds after the last step, shape (1, past_dim)."""
        if not (memory.length and len(self)):
            return None
        last = memory.stacked(self._latest(memory.length))[-1:].flat()[2]
        return last[:, memory.observations.dim :]

    def _latest(self, steps: int) -> Transitions:
        """At most so many of the last steps. Only the parts that hold them are joined."""
        self._gather()
        first, held = len(self._parts), 0
        while first and held < steps:
            first -= 1
            held += len(self._parts[first])
        parts = [self._parts[first][max(0, held - steps) :], *self._parts[first + 1 :]]
        return concatenate(parts) if len(parts) > 1 else parts[0]

    def _outdates(self, kernel: Any) -> bool:
        """Whether the latest steps call for a new fit: they have a new cost, or show false ends."""
        offered = self._parts[-1].cost_names
        new_cost = not set(offered) <= set(getattr(kernel, "cost_names", offered))
        return new_cost or self._shows_false_ends(kernel)

    def _shows_false_ends(self, kernel: Any) -> bool:
        """Whether the latest steps show that the kernel has learned false ends of episodes."""
        latest = self._parts[-1]
        ended = (latest.terminated | latest.truncated).any()
        if not (ended and isinstance(kernel, TransitionKernel) and (data := self.data)):
            return False
        known = kernel._fitted.episodes
        limited = latest.terminated.any() and not known.hidden_limit and hidden_limit(data)
        return bool(limited or (not known.autoreset and find_autoreset(data)))

    def _gather(self) -> None:
        if self._collector is not None and (new := self._collector.take()) is not None:
            self._parts.append(new)
            self._gathered += len(new)

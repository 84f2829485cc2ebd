"""An agent's real steps, and which of them its kernel has learned."""

from typing import Any

from lcdrl.dynamics import Transitions
from lcdrl.dynamics.data.collection import Behaviour, Collector
from lcdrl.dynamics.data.transitions import concatenate


class Experience:
    """Holds the steps in parts, which are joined only when all of them are asked for.

    Attributes:
        learned: How many of the first steps the kernel has learned.
    """

    def __init__(self, data: Transitions | None = None, learned: int = 0) -> None:
        self._parts = [] if data is None else [data]
        self._length, self.learned = len(data or ()), learned
        self._collector: Collector | None = None  # may hold steps that are in no part yet

    def __len__(self) -> int:
        return self._length

    @property
    def data(self) -> Transitions | None:
        """All the steps, in order."""
        self._gather()
        if len(self._parts) > 1:
            self._parts = [concatenate(self._parts)]
        return self._parts[0] if self._parts else None

    def take_step(self, collector: Collector, behaviour: Behaviour, abandon: bool = False) -> None:
        """Take one real step as `Collector.step` does, and keep it."""
        if collector is not self._collector:
            self._gather()
            collector.take()  # steps from before the data was replaced
            self._collector = collector
        collector.step(behaviour, abandon)
        self._length += 1

    def teach(self, kernel: Any) -> int:
        """Bring the kernel up to date, and return how many steps were new to it."""
        self._gather()
        learned, new = self.learned, self._length - self.learned
        self.learned = 0  # if this is interrupted, the next call fits to all the steps
        if not (learned and hasattr(kernel, "update")):
            kernel.fit(self.data)
        elif len(self._parts[-1]) == new:
            kernel.update(self._parts[-1])
        else:
            assert self.data is not None
            kernel.update(self.data[learned:])
        self.learned = self._length
        return new

    def _gather(self) -> None:
        if self._collector is not None and (new := self._collector.take()) is not None:
            self._parts.append(new)

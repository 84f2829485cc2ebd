"""An agent's real steps, and which of them its kernel has learned."""

from typing import Any

import gymnasium as gym
from torch import Tensor

from lcdrl.data.collection import Collector
from lcdrl.data.history import History
from lcdrl.data.resets import find_autoreset
from lcdrl.data.time_limit import hidden_limit
from lcdrl.data.transitions import concatenate
from lcdrl.dynamics import TransitionKernel, Transitions


class Experience:
    """Holds the steps in parts, which are joined only when all of them are asked for.

    Attributes:
        learned: How many of the first steps the kernel has learned.
    """

    def __init__(self, kernel: Any) -> None:
        self.kernel = kernel
        self.learned = 0
        self._parts: list[Transitions] = []
        self._gathered = 0
        self._collector: Collector | None = None  # may hold steps that are in no part yet

    def __len__(self) -> int:
        return self._gathered + (self._collector.held if self._collector else 0)

    @property
    def env(self) -> gym.Env | None:
        """In which the next steps are taken."""
        return self._collector.env if self._collector else None

    @property
    def learns_online(self) -> bool:
        """Whether the kernel has `update`. One of the user's own may only have `fit`."""
        return hasattr(self.kernel, "update")

    @property
    def data(self) -> Transitions | None:
        """All the steps, in order."""
        self._gather()
        if len(self._parts) > 1:
            self._parts = [concatenate(self._parts)]
        return self._parts[0] if self._parts else None

    @data.setter
    def data(self, data: Transitions | None) -> None:
        self._gather()
        self._parts = [] if data is None else [data]
        self._gathered = len(data or ())
        self.learned = 0

    def use(self, collector: Collector) -> None:
        """Keep the steps that this collector takes from now on."""
        self._gather()
        self._collector = collector

    def ready(self) -> Collector:
        """The collector, if its steps can join those so far."""
        if (collector := self._collector) is None:
            raise ValueError("learn needs an environment. Pass env, or call plan(model).")
        if (log := self.data) is None:
            return collector
        spaces = collector.env.observation_space, collector.env.action_space
        if log.rewards is None or (log.observation_space, log.action_space) != spaces:
            raise ValueError(f"Give agent.data rewards and the environment's spaces; it is {log}.")
        ordered = log.in_order_of(collector.states.space, collector.actions.space)
        if ordered is not log:
            self.data = ordered
        return collector

    def teach(self, history: History) -> int:
        """Bring the kernel up to date, and return how many steps were new to it."""
        self._gather()
        learned = self.learned
        if not (new := len(self) - learned):
            return 0
        self.learned = 0  # if this is interrupted, the next call fits to all the steps
        if not (learned and self.learns_online) or self._outdates_kernel():
            assert self.data is not None
            self.kernel.fit(self.data.aligned(history))
        else:
            self.kernel.update(self._latest(new + history.length).aligned(history)[-new:])
        self.learned = len(self)
        return new

    def past(self, history: History) -> Tensor | None:
        """That of the state after the last step, shape (1, past_size)."""
        if not (history.length and len(self)):
            return None
        last = self._latest(history.length).aligned(history)[-1:].flat()[2]
        return last[:, history.observations.dim :]

    def _latest(self, steps: int) -> Transitions:
        """At most so many of the last steps. Only the parts that hold them are joined."""
        self._gather()
        first = len(self._parts)
        held = 0
        while first and held < steps:
            first -= 1
            held += len(self._parts[first])
        parts = [self._parts[first][max(0, held - steps) :], *self._parts[first + 1 :]]
        return concatenate(parts) if len(parts) > 1 else parts[0]

    def _outdates_kernel(self) -> bool:
        """Whether the latest steps call for a new fit: they have a new cost, or show false ends."""
        latest = self._parts[-1]
        offered = set(latest.cost_names)
        if not offered <= set(getattr(self.kernel, "cost_names", offered)):
            return True
        ended = (latest.terminated | latest.truncated).any()
        if not (ended and isinstance(self.kernel, TransitionKernel) and (data := self.data)):
            return False
        known = self.kernel.fitted.episodes
        limited = latest.terminated.any() and not known.hidden_limit and hidden_limit(data)
        return bool(limited or (not known.autoreset and find_autoreset(data)))

    def _gather(self) -> None:
        if self._collector is not None and (new := self._collector.take()) is not None:
            self._parts.append(new)
            self._gathered += len(new)

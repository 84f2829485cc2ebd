"""One round of an SB3 agent's training, as a part of a longer one."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple


class Span(NamedTuple):
    """Over `steps` model steps from `began`, training goes from the share `first` to `last`."""

    began: int
    steps: int
    first: float
    last: float


@cache
def scheduled(algorithm: Any) -> Any:
    """A subclass whose schedules can span several calls of `learn`.

    SB3 saves an agent's attributes and not its class, so its files load as the algorithm itself.
    """

    class Scheduled(algorithm):
        span: Span | None = None

        def _update_current_progress_remaining(self, steps: int, total: int) -> None:
            if (span := self.span) is None:
                return super()._update_current_progress_remaining(steps, total)
            share = min(1.0, (steps - span.began) / span.steps)  # whole rollouts may overrun
            self._current_progress_remaining = 1 - span.first - share * (span.last - span.first)

        def _excluded_save_params(self) -> list[str]:
            # In a round the action noise has a copy for each rollout, which suits no other use.
            noise = [] if self.span is None else ["action_noise"]
            return [*super()._excluded_save_params(), "span", *noise]

        def __reduce__(self) -> tuple[Any, ...]:
            return _blank, (algorithm,), vars(self)

    Scheduled.__name__ = Scheduled.__qualname__ = algorithm.__name__
    return Scheduled


def _blank(algorithm: Any) -> Any:
    """What a pickle is read into, since it cannot name a class that a function makes."""
    return object.__new__(scheduled(algorithm))


@contextmanager
def one_round(agent: Any, steps: int, first: float, last: float) -> Iterator[None]:
    """Let a `scheduled` agent's next `steps` model steps go from the share `first` to `last`."""
    agent.span = Span(agent.num_timesteps, steps, first, last)
    noise = agent.action_noise
    agent._update_current_progress_remaining(agent.num_timesteps, steps)
    try:
        yield
    finally:
        agent.span = None
        agent.action_noise = noise

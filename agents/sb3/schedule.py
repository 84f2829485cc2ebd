"""One round of an SB3 agent's training, as a part of a longer one."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

REPLACED = ("_update_current_progress_remaining", "_excluded_save_params")


@contextmanager
def one_round(agent: Any, steps: int, first: float, last: float) -> Iterator[None]:
    """Let schedules see the next `steps` model steps go from the share `first` of all to `last`.

    SB3 also gives action noise a copy for each rollout, which would not suit one environment. A
    file that is saved meanwhile holds neither that nor these methods.
    """
    began, noise, excluded = agent.num_timesteps, agent.action_noise, agent._excluded_save_params()

    def update(num_timesteps: int, _: int) -> None:
        share = min(1.0, (num_timesteps - began) / steps)  # whole rollouts may overrun
        agent._current_progress_remaining = 1 - (first + share * (last - first))

    agent._update_current_progress_remaining = update
    agent._excluded_save_params = lambda: [*excluded, *REPLACED, "action_noise"]
    update(began, steps)
    try:
        yield
    finally:
        agent.action_noise = noise
        for name in REPLACED:
            delattr(agent, name)

"""Saving and loading agents."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import TypeVar

import gymnasium as gym

from lcdrl import storage
from lcdrl.agents.base import BaseAgent
from lcdrl.agents.experience import Experience
from lcdrl.agents.limits import saved_arguments
from lcdrl.data.memory import Memory
from lcdrl.data.schema import Schema
from lcdrl.data.spaces import Codec, space_from_state, space_to_state
from lcdrl.dynamics import TransitionKernel, Transitions
from lcdrl.dynamics.kernel import FUNCTIONS
from lcdrl.signals import unwinding

CHECKPOINT_SECONDS = 60.0
A = TypeVar("A", bound=BaseAgent)


def to_state(agent: BaseAgent) -> storage.State:
    """The policy, the kernel and the real steps, in terms that `storage.save` takes."""
    kernel = agent.model if isinstance(agent.model, TransitionKernel) else agent._kernel
    stored = isinstance(kernel, TransitionKernel)
    if not isinstance(agent.model, TransitionKernel):
        warnings.warn(
            f"The file holds the policy but not its model, a {type(agent.model).__name__}, which "
            "is your own code. Keep that yourself, to plan on it again.",
            stacklevel=2,
        )
    return {
        "settings": agent.settings(),
        "seed": agent.seed,
        "rng": agent.rng.bit_generator.state,
        "wanted_history": agent._wanted_history,
        "limits": agent._limits and agent._limits.to_state(),
        "spaces": agent._bound and [space_to_state(codec.space) for codec in agent._spaces],
        "schema": agent._bound and vars(agent._bound.schema),
        "policy": agent._policy_state() if agent._bound else None,
        "planned": agent.planned,
        "kernel": kernel.to_state() if stored else None,
        "data": agent.data and agent.data.to_state(),
        "learned": agent._experience.learned if stored and kernel is agent._kernel else 0,
        "real_steps": agent.real_steps,
        "history": agent.history,
    }


def from_state(
    kind: type[A], state: storage.State, env: str | gym.Env | None, settings: storage.State
) -> A:
    """The inverse of `to_state`. The `settings` replace saved ones."""
    functions = {name: value for name, value in settings.items() if name in FUNCTIONS}
    if "cost_fn" not in (state["kernel"] or {}).get("functions", ()):
        functions.pop("cost_fn", None)  # it is the agent's
    settings = {name: value for name, value in settings.items() if name not in functions}
    kernel = state["kernel"] and TransitionKernel.from_state(state["kernel"], **functions)
    shared: storage.State = {"env": None, "model": kernel, "seed": state["seed"]}
    shared["history"] = state["wanted_history"]
    if settings.get("cost_limit", True) is not None:
        shared |= saved_arguments(state["limits"])
    try:
        agent = kind(**kind._arguments(state["settings"], settings) | shared | settings)
        if state["spaces"]:
            states, actions = map(space_from_state, state["spaces"])
            schema = Schema(**state["schema"])
            agent._adopt(Memory(Codec(states), Codec(actions, "actions"), schema))
            agent._restore_policy(state["policy"])
    except (TypeError, RuntimeError) as error:
        if not settings:
            raise
        raise ValueError(f"This agent cannot be loaded with {[*settings]}: {error}") from error
    if (
        agent._bound
        and "history" in settings
        and settings["history"] not in ("auto", agent.history_length)
    ):
        raise ValueError(
            f"This agent's policy has a history of {agent.history_length}. For another, make a new "
            "agent and give it this one's data."
        )
    if agent._limits and state["limits"]:
        agent._limits.restore(state["limits"])
    agent.rng.bit_generator.state = state["rng"]
    data = state["data"] and Transitions.from_state(state["data"])
    agent._experience = Experience(data, state["learned"] if agent._kernel is kernel else 0)
    agent.planned, agent.history = state["planned"], state["history"]
    agent.real_steps = state["real_steps"]
    if env is not None:
        agent.set_env(env)
    return agent


@contextmanager
def checkpoints(
    write: Callable[[storage.PathLike], None], path: storage.PathLike | None
) -> Iterator[Callable[[], None]]:
    """Save at once and however the block ends, and yield a function that saves if it is due."""
    last = -CHECKPOINT_SECONDS

    def save(wait: float) -> None:
        nonlocal last
        if path is not None and time.monotonic() - last >= wait:
            write(path)
            last = time.monotonic()

    save(0)  # so that a path that cannot be written costs no real step
    try:
        with nullcontext() if path is None else unwinding():
            yield lambda: save(CHECKPOINT_SECONDS)
    finally:
        save(0)

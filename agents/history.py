"""How long a history an agent takes, and a model that has one."""

from typing import Any, Literal

from lcdrl.checks import count
from lcdrl.data.history_length import choose_memory
from lcdrl.data.memory import Memory
from lcdrl.data.spaces import Codec
from lcdrl.data.transitions import Transitions
from lcdrl.dynamics import Model, TransitionKernel
from lcdrl.dynamics.view import ModelView

History = int | Literal["auto"]


def checked_history(history: Any) -> History:
    """An agent's argument `history`."""
    if not isinstance(history, str):
        return count("history", history, minimum=0)
    if history != "auto":
        raise ValueError(f'Set history to a number of past steps or to "auto", got {history!r}.')
    return "auto"


def memory_needed(data: Transitions, memory: Memory) -> Memory:
    """This memory, or a longer one if these steps between its observations call for that."""
    current = memory.length, memory.depth
    if Codec(data.observation_space).dim != memory.observations.dim:  # the environment stacks them
        return memory
    if (chosen := choose_memory(data._features(), current)) == current:
        return memory
    return Memory.of(memory.observations, memory.actions, *chosen)


def with_history(model: Model, wanted: History) -> Model:
    """The model, or else a kernel like it that is fitted to its steps with the wanted history."""
    view = ModelView(model)
    if not wanted or wanted == view.memory.length or (wanted == "auto" and view.memory.length):
        return model
    kernel = model if isinstance(model, TransitionKernel) and not view.memory.length else None
    if kernel is None or (data := kernel._known_steps()) is None:
        if wanted == "auto":
            return model
        raise ValueError(
            f"This model has a history of {view.memory.length}, and cannot be given another. "
            f'Fit a TransitionKernel to data.with_history({wanted}), or pass history="auto".'
        )
    spaces = view.observations, view.actions
    memory = memory_needed(data, view.memory) if wanted == "auto" else Memory.of(*spaces, wanted)
    if not memory.length:
        return model
    refitted = TransitionKernel(
        kernel.config,
        seed=kernel.seed,
        reward_fn=kernel.reward_fn,
        termination_fn=kernel.termination_fn,
        cost_fn=kernel.cost_fn,
        device=kernel.device,
    )
    return refitted.fit(memory.stacked(data))

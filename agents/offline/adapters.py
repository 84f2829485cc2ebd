"""Run any kind of controller on a batch of replays."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from lcdrl.agents.offline.controller import Controller
from lcdrl.agents.offline.log import Log
from lcdrl.agents.offline.rows import Row
from lcdrl.data.spaces import Codec
from lcdrl.precision import as_the_user

PROBED_STEPS = 50


class Act(Protocol):
    """From readings (batch, readings) to actions (batch, actions)."""

    def __call__(self, readings: Tensor, actuators: Tensor | None) -> Tensor:
        """`actuators` says where those stand if a run begins, and is None otherwise."""


def batched(controller: Any, log: Log, batch: int) -> tuple[Act, int]:
    """The controller as an `Act`, and how many replays, up to `batch`, it can run at once."""
    if isinstance(controller, Controller) and type(controller).step is Controller.step:
        if (controller.readings, controller.actions) == (
            log.schema.observations,
            log.schema.actions,
        ):
            return _own(controller), batch
        controller = copy.deepcopy(controller)
    if hasattr(controller, "predict"):
        return _predicting(controller, log), batch
    if not all(callable(getattr(controller, name, None)) for name in ("reset", "step")):
        raise TypeError(
            "Give a controller with reset() and step(row), or an agent with predict as in "
            f"Stable-Baselines3; got a {type(controller).__name__}."
        )
    copies = _independent_copies(controller, log, batch)
    return _stepping(copies, log), len(copies)


def _own(controller: Controller) -> Act:
    policy, memory = controller._policy, torch.empty(0)

    def act(readings: Tensor, actuators: Tensor | None) -> Tensor:
        nonlocal memory
        memory = memory if actuators is None else policy.start(readings, actuators)
        actions, memory = policy.act(readings, memory)
        return actions

    return act


def _predicting(agent: Any, log: Log) -> Act:
    """It is shown the readings, with the log's history if it was trained on that."""
    memory, state, past = log.memory, None, None
    shown = Codec(getattr(agent, "observation_space", None) or memory.states.space)
    if shown.dim not in (memory.observations.dim, memory.states.dim):
        raise ValueError(
            f"The agent observes {shown.dim} numbers, and the log has {memory.states.dim}. Read "
            "the log with the columns and the history that the agent was trained on."
        )

    def act(readings: Tensor, actuators: Tensor | None) -> Tensor:
        nonlocal state, past
        state, past = (state, past) if actuators is None else (None, None)
        states, begins = (
            memory.recall(readings, past),
            np.full(len(readings), actuators is not None),
        )
        seen = shown.unflatten(states[:, : shown.dim].to(shown.dtype))
        chosen, state = as_the_user(agent.predict, seen, state, begins, deterministic=True)
        actions = _finite(np.reshape(chosen, (len(readings), -1)), log)
        past = memory.remember(states, actions)
        return actions

    return act


def _stepping(controllers: Sequence[Any], log: Log) -> Act:
    def one(controller: Any, values: list[float], begins: bool) -> list[Any]:
        if begins:
            controller.reset()
        given = controller.step(Row(zip(log.schema.observations, values, strict=True)))
        try:
            return [float(Row(given)[name]) for name in log.schema.actions]
        except (KeyError, TypeError, ValueError):
            raise ValueError(
                f"step must return a number for each of {list(log.schema.actions)}, in a dict; "
                f"got {given!r}."
            ) from None

    def act(readings: Tensor, actuators: Tensor | None) -> Tensor:
        pairs = zip(controllers, readings.tolist(), strict=True)
        return _finite(
            as_the_user(list, (one(*pair, actuators is not None) for pair in pairs)), log
        )

    return act


def _independent_copies(controller: Any, log: Log, n: int) -> list[Any]:
    """n copies, or the controller alone if it cannot be copied or its copies share a state."""

    def answers(act: Callable[..., Tensor], batch: int) -> Tensor:
        rows = log.readings[:PROBED_STEPS, None].expand(-1, batch, -1)
        return torch.cat([act(row, None if at else log.actions) for at, row in enumerate(rows)], 1)

    try:
        copies = [copy.deepcopy(controller) for _ in range(n)]
    except Exception:  # it may hold a file, a socket or a compiled session
        return [controller]
    alone, together = (answers(_stepping(copies[:k], log), k) for k in (1, 2))
    return copies if (together == alone).all() else [controller]


def _finite(actions: Any, log: Log) -> Tensor:
    values, names = torch.from_numpy(np.array(actions, dtype=np.float64)), list(log.schema.actions)
    if values.shape[1] != len(names) or not values.isfinite().all():
        raise ValueError(f"Give a finite number for each of {names}; got {values.tolist()[0]}.")
    return values

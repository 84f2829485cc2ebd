"""Any kind of controller as a `Policy` of a log's readings.

To `begin`, each is given the readings and then where the actuators stand.
"""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lcdrl.agents.offline.controller import Controller
from lcdrl.agents.offline.log import Log
from lcdrl.agents.offline.rows import NamedRow
from lcdrl.data.collection import predicting
from lcdrl.data.spaces import Codec
from lcdrl.envs.policy import Policy

PROBED_STEPS = 50


def as_policy(controller: Any, log: Log, batch: int) -> tuple[Policy, int]:
    """The controller, and how many replays, up to `batch`, it can run at once."""
    if isinstance(controller, Controller) and type(controller).step is Controller.step:
        if controller.readings + controller.actions == log.names:
            return controller.policy_in(torch.float64), batch
        controller = copy.deepcopy(controller)
    if hasattr(controller, "predict"):
        return _Predicting(controller, log, batch), batch
    if not all(callable(getattr(controller, name, None)) for name in ("reset", "step")):
        raise TypeError(
            "Give a controller with reset() and step(row), or an agent with predict as in "
            f"Stable-Baselines3; got a {type(controller).__name__}."
        )
    copies = _independent_copies(controller, log, batch)
    return _Stepping(copies, log), len(copies)


class _Predicting(Policy):
    """An agent is shown the readings, with the log's history if it was trained on that.

    It carries that past, or nothing as an episode begins.
    """

    def __init__(self, agent: Any, log: Log, batch: int) -> None:
        super().__init__()
        states = log.history.states
        self._shown = Codec(getattr(agent, "observation_space", None) or states.space)
        if self._shown.dim not in (log.history.observations.dim, states.dim):
            raise ValueError(
                f"The agent observes {self._shown.dim} numbers, and the log has {states.dim}. Read "
                "the log with the columns and the history that the agent was trained on."
            )
        self._predict = predicting(agent, deterministic=True, normalised=False, rows=batch)
        self._history = log.history

    def begin(self, states: Tensor) -> tuple[()]:
        return ()

    def act(self, states: Tensor, carry: Any, mask: Tensor | None = None) -> tuple[Tensor, Any]:
        states = torch.cat([states, *carry], 1) if carry else self._history.first(states)
        seen = self._shown.unflatten(states[:, : self._shown.dim].to(self._shown.dtype))
        chosen = self._predict(seen, 0.0 if carry else None)
        actions = _finite(np.reshape(chosen, (len(states), -1)), self._history.schema.actions)
        return actions, (self._history.remember(states, actions),)


class _Stepping(Policy):
    """Objects with `reset` and `step`, one for each row. They keep their own memory."""

    def __init__(self, controllers: Sequence[Any], log: Log) -> None:
        super().__init__()
        self._controllers = controllers
        self._schema = log.schema

    def begin(self, states: Tensor) -> Tensor:
        for controller in self._controllers:
            controller.reset()
        return super().begin(states)

    def act(self, states: Tensor, carry: Tensor, mask: Tensor | None = None) -> tuple[Tensor, Any]:
        actions = [
            self._step(*pair) for pair in zip(self._controllers, states.tolist(), strict=True)
        ]
        return _finite(actions, self._schema.actions), carry

    def _step(self, controller: Any, readings: list[float]) -> list[float]:
        given = controller.step(NamedRow(zip(self._schema.observations, readings, strict=True)))
        try:
            return [float(NamedRow(given)[name]) for name in self._schema.actions]
        except (KeyError, TypeError, ValueError):
            raise ValueError(
                f"step must return a number for each of {list(self._schema.actions)}, in a dict; "
                f"got {given!r}."
            ) from None


def _independent_copies(controller: Any, log: Log, n: int) -> list[Any]:
    """n copies, or the controller alone if it cannot be copied or its copies share a state."""

    def answers(batch: int) -> Tensor:
        policy = _Stepping(copies[:batch], log)
        rows = log.readings[:PROBED_STEPS, None].expand(-1, batch, -1)
        carry = policy.begin(rows[0])
        return torch.cat([policy.act(row, carry)[0] for row in rows], 1)

    try:
        copies = [copy.deepcopy(controller) for _ in range(n)]
    except Exception:  # it may hold a file, a socket or a compiled session
        return [controller]
    return copies if (answers(1) == answers(2)).all() else [controller]


def _finite(actions: Any, names: Sequence[str]) -> Tensor:
    values = torch.from_numpy(np.array(actions, dtype=np.float64))
    if values.shape[1] != len(names) or not values.isfinite().all():
        raise ValueError(f"Give a finite number for each of {[*names]}; got {values.tolist()[0]}.")
    return values

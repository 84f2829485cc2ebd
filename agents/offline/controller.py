"""A controller to deploy, which takes and gives named values."""

import copy
import math
import warnings
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import nn

from lcdrl import storage
from lcdrl.agents.offline.goal import Gaps
from lcdrl.agents.offline.policy import ControlPolicy
from lcdrl.agents.offline.rows import column
from lcdrl.data.schema import Schema
from lcdrl.modes import in_plain_mode


class Controller:
    """What `improve` makes. Call `step` once in each sample time of the log."""

    def __init__(self, policy: ControlPolicy, schema: Schema) -> None:
        self._policy = policy.double().requires_grad_(False).eval()
        self.schema = schema
        self.reset()

    @property
    def readings(self) -> tuple[str, ...]:
        """The columns that `step` needs."""
        return self.schema.observations

    @property
    def actions(self) -> tuple[str, ...]:
        """The columns that `step` gives."""
        return self.schema.actions

    @property
    def sample_time(self) -> float | None:
        """In seconds if the log had dates, and else in the unit of its `time`, if it had any."""
        return self.schema.period

    @property
    def policy(self) -> nn.Module:
        """A copy in float32, which `torch.export` and ONNX take. See `lcdrl export`."""
        return self.policy_in(torch.float32)

    def policy_in(self, dtype: torch.dtype) -> ControlPolicy:
        """A copy in this precision. `step` computes in float64."""
        return copy.deepcopy(self._policy).to(dtype)

    def reset(self) -> None:
        """Forget the past, so that the next step takes over a plant anew."""
        self._memory = torch.zeros(1, self._policy.memory_size, dtype=torch.float64)

    def step(self, row: Mapping[str, Any]) -> dict[str, float]:
        """The actions for these readings.

        The first step after `reset` leaves the actuators where `row` says that they stand, or else
        where the log had them at such readings. If a reading is absent or is no finite number, the
        last actions are held, with a warning.
        """
        if not hasattr(row, "keys"):
            raise TypeError(f"Give step a dict with the readings {list(self.readings)}.")
        given = {str(name): row[name] for name in row.keys()}  # noqa: SIM118 (a Series has no other way)
        names = list(given)
        cells = list(given.values())
        places = (column(name, names) for name in self.readings + self.actions)
        values = [math.nan if place is None else _number(cells[place]) for place in places]
        pairs = zip(self.readings, values, strict=False)
        if missing := [name for name, value in pairs if not math.isfinite(value)]:
            warnings.warn(
                f"There is no reading of {missing}, so the actions are held.", stacklevel=2
            )
        seen = torch.tensor([values], dtype=torch.float64)
        actions, self._memory = self._policy(seen, self._memory, torch.tensor([False]))
        return dict(zip(self.actions, actions[0].tolist(), strict=True))

    def save(self, path: storage.PathLike) -> None:
        """Write the controller, atomically, without the past of its present run."""
        policy = self._policy
        state = {
            "schema": vars(self.schema),
            "felt": policy.drivers,
            "gaps": [len(policy.errors), len(policy.excess)],
            "weights": policy.state_dict(),
        }
        storage.save(path, "Controller", state)

    @classmethod
    @in_plain_mode
    def load(cls, path: storage.PathLike) -> Self:
        """Read what `save` wrote. Nothing is unpickled."""
        return storage.load(path, {"Controller": cls._from_state})

    @classmethod
    def _from_state(cls, state: storage.State) -> Self:
        schema = Schema(**state["schema"])
        sizes = len(schema.observations), len(schema.actions)
        with torch.random.fork_rng(devices=[]):
            policy = ControlPolicy(
                *sizes, state["felt"], *(Gaps(sizes[0], n) for n in state["gaps"])
            )
        policy.double().load_state_dict(state["weights"])
        return cls(policy, schema)


def load_controller(path: storage.PathLike) -> Controller:
    """Read a controller that `Controller.save` or `lcdrl improve` wrote. Nothing is unpickled.

    Examples:
        >>> import numpy as np
        >>> from lcdrl import Transitions
        >>> valve = np.random.default_rng(0).uniform(0, 1, 300)
        >>> table = {"valve": valve, "flow": 2 * np.roll(valve, 1)}
        >>> log = Transitions.from_table(table, observations=["flow"], actions=["valve"])
        >>> from lcdrl.agents import improve
        >>> improve(log, lambda row: row["flow"], updates=1).controller.save("valve.lcdrl")
        >>> load_controller("valve.lcdrl").step({"flow": 1.0, "valve": 0.5})
        {'valve': 0.5}
    """
    return Controller.load(path)


def _number(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return math.nan

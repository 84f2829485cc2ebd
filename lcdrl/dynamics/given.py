"""What a kernel keeps of a log with disturbances or context, which it does not forecast.

Its networks never see the context, so they cannot learn that a set point moves the plant. In a
step, both kinds of column stay as they are. Free runs and episodes then take them from the log.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from torch import Tensor

from lcdrl import storage
from lcdrl.data.memory import Memory
from lcdrl.data.roles import Roles
from lcdrl.data.transitions import Transitions
from lcdrl.dynamics.dataset import KEPT_ROWS
from lcdrl.dynamics.model import Outcomes, StepFunction
from lcdrl.dynamics.regression import LoggedReward, Regression


@dataclass(frozen=True)
class Given:
    """The latest steps of the log.

    Attributes:
        reward: Of a log that has rewards and context, which the kernel's own reward cannot read.
    """

    log: Transitions
    reward: LoggedReward | None

    @classmethod
    def of(cls, data: Transitions, seed: int) -> Self | None:
        """None if every column is an output."""
        if data._schema.outputs == data._schema.observations:
            return None
        log, paid = data[-KEPT_ROWS:], data.rewards is not None and data._schema.context
        return cls(log, LoggedReward.fit(log, np.random.default_rng(seed)) if paid else None)

    @cached_property
    def roles(self) -> Roles:
        """The places of the given columns."""
        return Roles(Memory.of_data(self.log))

    @cached_property
    def steps(self) -> tuple[Tensor, Tensor, Tensor]:
        """The log's flat observations, actions and next observations."""
        return self.log.flat()

    def felt(self, data: Transitions) -> Transitions:
        """These steps as the networks learn them."""
        before, _, after = data.flat()
        blanked = {
            "observations": self.roles.felt(before),
            "next_observations": self.roles.felt(after),
        }
        return data._with(data._arrays() | blanked)

    def completed(
        self, observations: Tensor, actions: Tensor, out: Outcomes, ends: StepFunction | None
    ) -> Outcomes:
        """The networks' outcomes with the given columns held, and any known ending."""
        steps = observations, actions, self.roles.held(observations, actions, out.next_observations)
        ended = ends(*steps) if ends else out.terminated
        return replace(out, next_observations=steps[2], terminated=ended)

    def to_state(self) -> storage.State:
        """In terms that `storage.save` takes."""
        regression = self.reward and self.reward.regression
        reward = regression and {"sizes": regression.sizes, "weights": regression.state_dict()}
        return {"log": self.log.to_state(), "reward": reward}

    @classmethod
    def from_state(cls, state: storage.State) -> Self:
        """The inverse of `to_state`."""
        log, reward = Transitions.from_state(state["log"]), state["reward"]
        if reward is None:
            return cls(log, None)
        regression = Regression(*reward["sizes"])
        regression.load_state_dict(reward["weights"])
        return cls(log, LoggedReward(regression))

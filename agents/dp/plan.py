"""A solved policy, which no longer needs the model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lcdrl.agents.dp.grid import Grid, GridFunction
from lcdrl.agents.dp.network import NetworkFunction
from lcdrl.data.spaces import Codec

Function = GridFunction | NetworkFunction
FUNCTION_LISTS = ("policies", "baselines")


@dataclass(frozen=True)
class Plan:
    """The result of value iteration.

    Attributes:
        actions: The flat actions to choose from, shape (A, action_dim).
        policies: Scores of each action and channel, for each step; one if the horizon is infinite.
        value: The channels' values at the first step.
        residual: The last Bellman residual, in units of return.
        converged: Whether `error` is within the tolerance.
        budgets: For static CVaR, each channel's budget.
        first_budget: For static CVaR, the budget that an episode begins with.
        error: A bound on the values' error, apart from that of the model and of interpolation.
        baselines: Neutral values for each step, from which a static plan's `budgets` count. A
            neutral plan on a grid holds its own.
    """

    actions: Tensor
    policies: Sequence[Function]
    value: Function
    residual: float
    converged: bool
    budgets: Tensor | None = None
    first_budget: float = 0.0
    error: float = 0.0
    baselines: Sequence[Function] = ()

    @torch.no_grad()
    def act(
        self, observations: Tensor, step: int = 0, budget: Any = 0.0, bars: Tensor | None = None
    ) -> Tensor:
        """The best flat actions, with one budget or one for each row. `bars` add to the scores."""
        scores = at_step(self.policies, step)(observations).unflatten(1, (len(self.actions), -1))
        if self.budgets is not None:
            budgets = torch.as_tensor(budget).float().expand(len(scores))[:, None]
            left = budgets - self.baseline(observations, step)
            scores = _at(self.budgets, scores, left[:, None])
        actions = self.actions.to(scores.device)
        return actions[(scores[..., 0] if bars is None else scores[..., 0] + bars).argmax(1)]

    def baseline(self, observations: Tensor, step: int = 0) -> Tensor:
        """What the budgets count from, shape (batch, 1)."""
        if not self.baselines:
            return observations.new_zeros(len(observations), 1, dtype=torch.float32)
        return at_step(self.baselines, step)(observations)

    def best_budget(self, starts: Tensor, alpha: float) -> float:
        """The b that maximises b - E W(s, b) / α. The start is random too, so W is averaged."""
        assert self.budgets is not None
        baselines = self.baseline(starts)
        tried = self.budgets + baselines.mean()
        utilities = _at(self.budgets, self.value(starts), tried - baselines).mean(0)
        return float(tried[(tried + utilities / alpha).argmax()])

    def to_state(self) -> dict[str, Any]:
        """In terms that `storage.save` takes."""
        lists = {name: [f.to_state() for f in getattr(self, name)] for name in FUNCTION_LISTS}
        return vars(self) | lists | {"value": self.value.to_state()}

    @classmethod
    def from_state(cls, state: dict[str, Any], states: Codec) -> "Plan":
        """The inverse of `to_state`."""

        def function(saved: dict[str, Any]) -> Function:
            if "grid" in saved:
                return GridFunction(Grid(**saved["grid"]), saved["values"])
            network = NetworkFunction(states, len(saved["weights"]["centre"]))
            network.load_state_dict(saved["weights"])
            return network

        built: dict[str, Any] = {"value": function(state["value"])}
        built |= {name: list(map(function, state[name])) for name in FUNCTION_LISTS}
        return cls(**state | built)


def at_step(functions: Sequence[Function], step: int) -> Function:
    """This step's function. The last one goes on for ever, so one serves an infinite horizon."""
    return functions[min(step, len(functions) - 1)]


def _at(budgets: Tensor, channels: Tensor, wanted: Tensor) -> Tensor:
    """Interpolate channels (..., C), one for each budget, at the wanted ones (..., n)."""
    cell = torch.bucketize(wanted.contiguous(), budgets[1:-1])
    share = ((wanted - budgets[cell]) / budgets.diff()[cell]).clamp(0, 1)
    return channels.take_along_dim(cell, -1).lerp(channels.take_along_dim(cell + 1, -1), share)

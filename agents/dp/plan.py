"""A solved policy, which no longer needs the model."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lcdrl.agents.dp.fitted import NetworkFunction
from lcdrl.agents.dp.grid import Grid, GridFunction
from lcdrl.dynamics.spaces import Codec

Function = GridFunction | NetworkFunction


@dataclass(frozen=True)
class Plan:
    """The result of value iteration.

    Attributes:
        actions: The flat actions to choose from, shape (A, action_dim).
        policies: Scores of each action and channel, for each step; one if the horizon is infinite.
        value: The channels' values at the first step.
        residual: The last Bellman residual, in units of return.
        converged: Whether it was within the tolerance.
        budgets: For static CVaR, each channel's budget.
        first_budget: For static CVaR, the budget that an episode begins with.
    """

    actions: Tensor
    policies: list[Function]
    value: Function
    residual: float
    converged: bool
    budgets: Tensor | None = None
    first_budget: float = 0.0

    @torch.no_grad()
    def act(self, observations: Tensor, step: int = 0, budget: Any = 0.0) -> Tensor:
        """The best flat actions, with one budget or one for each row.

        Past a finite horizon, the last step's policy goes on.
        """
        policy = self.policies[min(step, len(self.policies) - 1)]
        scores = policy(observations).unflatten(1, (len(self.actions), -1))
        if self.budgets is None:
            return self.actions[scores[..., 0].argmax(1)]
        left = torch.as_tensor(budget).float().expand(len(scores)).contiguous()
        cell = torch.searchsorted(self.budgets, left).clamp(1, len(self.budgets) - 1)
        low, high, rows = self.budgets[cell - 1], self.budgets[cell], torch.arange(len(scores))
        share = ((left - low) / (high - low)).clamp(0, 1)[:, None]
        return self.actions[scores[rows, :, cell - 1].lerp(scores[rows, :, cell], share).argmax(1)]

    def to_state(self) -> dict[str, Any]:
        """In terms that `storage.save` takes."""
        policies = [policy.to_state() for policy in self.policies]
        return vars(self) | {"policies": policies, "value": self.value.to_state()}

    @classmethod
    def from_state(cls, state: dict[str, Any], states: Codec) -> "Plan":
        """The inverse of `to_state`."""

        def function(saved: dict[str, Any]) -> Function:
            if "grid" in saved:
                return GridFunction(Grid(**saved["grid"]), saved["values"])
            network = NetworkFunction(states, len(saved["weights"]["centre"]))
            network.load_state_dict(saved["weights"])
            return network

        policies = list(map(function, state["policies"]))
        functions: dict[str, Any] = {"policies": policies, "value": function(state["value"])}
        return cls(**state | functions)

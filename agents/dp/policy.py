"""Acting by plans."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from lcdrl.agents.dp.plan import Plan
from lcdrl.agents.objective import Objective
from lcdrl.data.spaces import Codec
from lcdrl.envs.policy import Policy

STEP, BUDGET, FOLLOWED = range(3)  # the columns of a mixture's carry


class Mixture(Policy):
    """Each episode follows one of some plans. One plan with no horizon or budget carries nothing.

    Attributes:
        plans: The safest first.
        chances: That an episode follows each.
    """

    def __init__(
        self,
        plans: Sequence[Plan],
        chances: Sequence[float],
        actions: Codec,
        objective: Objective,
        rng: np.random.Generator | None,
    ) -> None:
        super().__init__()
        self.plans = plans
        self.chances = chances
        self._actions = actions
        self._objective = objective
        self._rng = rng if len(plans) > 1 else None
        self._carries = len(plans) > 1 or not objective.reactive
        scores = [function for plan in plans for function in plan.policies]
        self._networks = nn.ModuleList(own for own in scores if isinstance(own, nn.Module))

    @classmethod
    def of(cls, plan: Plan, actions: Codec, objective: Objective) -> Self:
        """With only one plan."""
        return cls([plan], [1.0], actions, objective, None)

    def begin(self, states: Tensor) -> Tensor:
        if not self._carries:
            return super().begin(states)
        carry = states.new_zeros(len(states), 3, dtype=torch.float32)
        carry[:, BUDGET] = self.plans[0].first_budget
        if self._rng is not None:
            drawn = self._rng.choice(len(self.plans), len(states), p=self.chances)
            carry[:, FOLLOWED] = torch.from_numpy(drawn)
        return carry

    def act(self, states: Tensor, carry: Tensor, mask: Tensor | None = None) -> tuple[Tensor, Any]:
        bars = barred(self._actions, self.plans[0].actions, mask)
        if not self._carries:
            return self.plans[0].act(states, bars=bars), carry
        actions = states.new_empty(len(states), self._actions.dim, dtype=self._actions.dtype)
        groups = carry[:, STEP].long() * len(self.plans) + carry[:, FOLLOWED].long()
        for group in groups.unique().tolist():
            step, followed = divmod(group, len(self.plans))
            rows = groups == group
            own = None if bars is None else bars.expand(len(states), -1)[rows]
            actions[rows] = self.plans[followed].act(states[rows], step, carry[rows, BUDGET], own)
        return actions, carry.select_scatter(carry[:, STEP] + 1, 1, STEP)

    def paid(self, carry: Tensor, rewards: Tensor) -> Tensor:
        if not self._objective.static:
            return carry
        budgets = self._objective.spend(carry[:, BUDGET], rewards.to(carry))
        return carry.select_scatter(budgets, 1, BUDGET)


class Dithered(Policy):
    """A policy, with a random action in a share of the steps."""

    def __init__(
        self, policy: Policy, actions: Codec, share: float, rng: np.random.Generator
    ) -> None:
        super().__init__()
        self._policy = policy
        self._actions = actions
        self._share = share
        self._rng = rng

    def begin(self, states: Tensor) -> Tensor:
        return self._policy.begin(states)

    def act(self, states: Tensor, carry: Tensor, mask: Tensor | None = None) -> tuple[Tensor, Any]:
        actions, carry = self._policy.act(states, carry, mask)
        if self._rng.random() < self._share:
            drawn = self._actions.draw(len(states), self._rng)
            actions = self._actions.allowed(drawn, mask, self._rng)
        return actions, carry

    def paid(self, carry: Tensor, rewards: Tensor) -> Tensor:
        return self._policy.paid(carry, rewards)


def barred(actions: Codec, candidates: Tensor, mask: Tensor | None) -> Tensor | None:
    """From what is added to each category's score, the same for flat candidates (A, action_dim)."""
    if mask is None:
        return None
    return mask @ actions.features(candidates)[:, actions.n_continuous :].to(mask).T

"""What a policy must remember beside the observation: the steps left, and a budget.

Under static CVaR, a step that takes the budget b to b′ pays u(b - r) - u(b) in place of its reward
r, where u is `Objective.utility`. Since u(b - r) = γ u(b′), those payments add up to
u(b - G) - u(b). So for each first budget, the task is neutral to risk.
"""

from dataclasses import replace

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from lcdrl.agents.objective import Objective
from lcdrl.data.spaces import Codec
from lcdrl.dynamics import Outcomes
from lcdrl.dynamics.law import Paths
from lcdrl.dynamics.view import ModelView

BUDGETS = 17  # first budgets that are trained for, and compared
BUDGET_REACH = 2.0  # a budget stays within this many times the largest first one


class Augmentation(nn.Module):
    """Columns that follow the observation's: the steps left if there is a horizon, then a budget.

    An objective with neither has no columns, and then nothing here changes anything.

    Attributes:
        budgets: First budgets that span the returns, shape (BUDGETS,).
        best: The first budget with which an episode is played.
    """

    budgets: Tensor
    best: Tensor

    def __init__(self, objective: Objective) -> None:
        super().__init__()
        self.objective = objective
        self.columns = (objective.horizon is not None) + objective.static
        self.register_buffer(
            "budgets", torch.zeros(BUDGETS, dtype=torch.float32), persistent=objective.static
        )
        self.register_buffer(
            "best", torch.zeros((), dtype=torch.float32), persistent=objective.static
        )

    def widen(self, states: Codec) -> Codec:
        """The codec of an observation together with these columns."""
        if not self.columns:
            return states
        return Codec(spaces.Tuple([states.space, spaces.Box(-np.inf, np.inf, (self.columns,))]))

    def first(self, budgets: Tensor) -> Tensor:
        """The columns (n, columns) with which episodes of these budgets (n,) begin."""
        both = torch.stack([torch.full_like(budgets, self.objective.horizon or 0), budgets], 1)
        return both[:, int(self.objective.horizon is None) : 1 + self.objective.static]

    def spend(self, budgets: Tensor, rewards: Tensor) -> Tensor:
        """b′. Far from 0 its size no longer matters, and it would grow without bound."""
        reach = (BUDGET_REACH * self.budgets.abs().max()).to(budgets.device)
        return self.objective.spend(budgets, rewards).clamp(-reach, reach)

    def widened(self, columns: Tensor, out: Outcomes, paid: bool) -> Outcomes:
        """Widen the outcomes of steps that began with these columns, (batch, columns).

        Unless the rewards are to stay as `paid`, those of static CVaR take their place.
        """
        objective = self.objective
        rewards = out.rewards
        terminated = out.terminated
        following = [out.next_observations]
        if objective.horizon:
            left = (columns[:, :1] - 1).expand_as(rewards)
            terminated = terminated.masked_fill(left <= 0, 1)
            following.append(left[..., None])
        if objective.static:
            budgets = columns[:, -1:]
            following.append(self.spend(budgets, rewards)[..., None])
            if not paid:
                rewards = objective.utility(budgets - rewards) - objective.utility(budgets)
        successors = torch.cat(following, -1)
        return replace(out, next_observations=successors, rewards=rewards, terminated=terminated)


class AugmentedView(ModelView):
    """A view whose observations end in the columns of an `Augmentation`.

    Args:
        reached: Widened observations that episodes pass through, (n, columns). They count as
            visited, and lend their columns to the data's own states.
        paid: As in `Augmentation.widened`.
    """

    def __init__(
        self,
        view: ModelView,
        augmentation: Augmentation,
        reached: Tensor | None = None,
        paid: bool = False,
    ) -> None:
        super().__init__(view.model)
        self._view = view
        self._augmentation = augmentation
        self._paid = paid
        self._own = view.observations.dim
        self.observations = augmentation.widen(view.observations)
        self.time_limit = augmentation.objective.horizon or view.time_limit
        self._visited = self.starts()
        if reached is not None:
            states = view.visited()
            lent = reached[torch.arange(len(states)) % len(reached), self._own :]
            self._visited = torch.cat([reached, torch.cat([states, lent], 1)])

    def starts(self) -> Tensor:
        states = self._view.starts()
        columns = self._augmentation.first(self._augmentation.best.expand(len(states)))
        return torch.cat([states, columns], 1)

    def visited(self) -> Tensor:
        return self._visited

    def steps_left(self, observations: Tensor) -> Tensor:
        left = self._view.steps_left(observations[..., : self._own])
        if self._augmentation.objective.horizon is None:
            return left
        return left.minimum(observations[..., self._own].detach())

    def novelty(self, observations: Tensor, actions: Tensor, floor: float = 0.0) -> Tensor:
        return self._view.novelty(observations[:, : self._own], actions, floor)

    def atoms(self, observations: Tensor, actions: Tensor) -> Outcomes:
        own, columns = observations.tensor_split([self._own], 1)
        return self._augmentation.widened(columns, self._view.atoms(own, actions), self._paid)

    def outcome(
        self,
        observations: Tensor,
        actions: Tensor,
        levels: Tensor | None,
        smooth: bool = False,
        paths: Paths = None,
        logged: Tensor | None = None,
    ) -> Outcomes:
        own, columns = observations.tensor_split([self._own], 1)
        # A budget must meet the whole of a bonus or none of it.
        smooth = smooth and not self._augmentation.objective.static
        out = self._view.outcome(own, actions, levels, smooth, paths, logged)
        return self._augmentation.widened(columns, out, self._paid)

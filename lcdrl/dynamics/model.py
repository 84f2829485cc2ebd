"""What simulators and agents need of a model, so that any model can stand in for the kernel."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import torch
from gymnasium import Space
from torch import Tensor

# From flat observations, actions and next observations, each (n, columns), to shape (n,).
StepFunction = Callable[[Tensor, Tensor, Tensor], Tensor]
CostFunction = StepFunction | Mapping[str, StepFunction] | None  # several go by their names


@dataclass(frozen=True)
class Outcomes:
    """N outcomes of each of B steps, equally likely unless they have weights. Fields are paired.

    Attributes:
        next_observations: Flat observations, shape (B, N, obs_dim).
        rewards: Shape (B, N).
        terminated: 1 where the outcome ends the episode and 0 where not, shape (B, N). A fraction
            is the probability of that.
        log_weights: Optional, shape (B, N). The log-probability of any discrete choice behind
            the outcome. Only its gradient is used, which the outcome's own gradient lacks.
        weights: Optional, shape (B, N). The outcomes' probabilities.
        costs: Optional, shape (B, N, n_costs), or (B, N) for one. None is below 0.

    Examples:
        >>> coin = Outcomes(torch.zeros(1, 2, 1), torch.tensor([[0.0, 1.0]]), torch.zeros(1, 2))
        >>> coin.at(torch.tensor([[0.9]])).rewards
        tensor([[1.]])
    """

    next_observations: Tensor
    rewards: Tensor
    terminated: Tensor
    log_weights: Tensor | None = None
    weights: Tensor | None = None
    costs: Tensor | None = None

    def to(self, device: torch.device) -> "Outcomes":
        """The same outcomes on a device."""
        if self.rewards.device == device:
            return self
        moved = {name: part.to(device) for name, part in vars(self).items() if part is not None}
        return Outcomes(**moved)

    def select(self, index: Tensor) -> "Outcomes":
        """The atoms at `index`, shape (B, n), as equally likely ones."""
        return Outcomes(
            self.next_observations.take_along_dim(index[..., None], dim=1),
            self.rewards.gather(1, index),
            self.terminated.gather(1, index),
            None if self.log_weights is None else self.log_weights.gather(1, index),
            costs=None
            if self.costs is None
            else torch.atleast_3d(self.costs).take_along_dim(index[..., None], 1),
        )

    def at(self, levels: Tensor) -> "Outcomes":
        """The atoms at which the cumulative probability passes `levels` (B, n), in [0, 1)."""
        return self.select(self._index(levels))

    def _index(self, levels: Tensor) -> Tensor:
        if self.weights is None:
            return (levels * self.rewards.shape[1]).long()
        below = self.weights.detach().double().cumsum(1)
        levels = levels.to(below) * below[:, -1:]
        return torch.searchsorted(below, levels, right=True)

    def thinned(self, levels: Tensor) -> "Outcomes":
        """n outcomes that stand for these, from even levels (B, n). Rare ones keep a weight."""
        if self.weights is None:
            return self.at(levels)
        shares = self.weights.detach() ** (1 / 3)
        index = replace(self, weights=shares)._index(levels)
        weights = shares.gather(1, index).square()
        return replace(self.select(index), weights=weights / weights.sum(1, keepdim=True))

    def equally_likely(self, n: int) -> "Outcomes":
        """These outcomes if they have no weights, and otherwise n that stand for them."""
        levels = (torch.arange(n, dtype=torch.float32).expand(len(self.rewards), -1) + 0.5) / n
        return self if self.weights is None else self.at(levels)


@runtime_checkable
class Model(Protocol):
    """Spaces, and the distribution of one step as atoms.

    These members are optional:

    - `start_observations`: flat observations at which episodes begin.
    - `visited_observations`: flat observations that cover where the model is valid.
    - `max_episode_steps`: the time limit.
    - `novelty(observations, actions)`: shape (B,); above 1 where the model is ignorant.
    - `deterministic`: True if the atoms' spread is only the model's own error.
    - `cost_names`: of the columns of its outcomes' `costs`; "cost" by default.
    - `outcome(observations, actions, levels, smooth)`: a quicker way to one atom of each row.

    Examples:
        >>> from gymnasium.spaces import Box
        >>> from lcdrl.envs import Simulator
        >>> class Slide:
        ...     observation_space, action_space = Box(-5, 5), Box(-1, 1)
        ...
        ...     def atoms(self, observations, actions):
        ...         moved = (observations + actions)[:, None]
        ...         return Outcomes(moved, -moved[..., 0].abs(), torch.zeros(len(moved), 1))
        >>> Simulator(Slide()).step([[2.0]], [[-0.5]]).rewards
        tensor([-1.5000])
    """

    @property
    def observation_space(self) -> Space: ...

    @property
    def action_space(self) -> Space: ...

    def atoms(self, observations: Any, actions: Any) -> Outcomes:
        """The outcomes at flat observations (B, obs_dim) and flat actions (B, action_dim)."""

"""The Lagrange multipliers of limits: an agent maximises its reward less Σ price · cost.

A multiplier counts in typical rewards for a typical cost, so that one rule suits any units.
"""

import numpy as np
import torch
from torch import Tensor

FIRST_MULTIPLIER = 5.0
MULTIPLIER_RANGE = (1e-3, 1e3)
FULL_ERROR = 0.2
PROPORTIONAL_GAIN = 0.25
# The integral gains, for an excess and for a margin. Online a policy changes slowly, and real steps
# pay for any mistake.
OFFLINE_GAINS = (0.4, 0.4)
ONLINE_GAINS = (0.12, 0.03)


class Multipliers:
    """One for each of these bounds on an episode's costs. Every attribute has shape (n_costs,).

    Attributes:
        values: The multipliers themselves.
        sizes: A typical cost above 0.
        unit: The price of each cost at a multiplier of 1.
    """

    def __init__(self, bounds: np.ndarray) -> None:
        self._bounds = bounds
        self.values = np.full(len(bounds), FIRST_MULTIPLIER)
        self.sizes, self.unit = torch.ones(2, len(bounds), dtype=torch.float32)
        self._errors = np.zeros(len(bounds))
        self._seen = np.zeros(len(bounds), bool)

    @property
    def prices(self) -> Tensor:
        """In reward for each unit of cost."""
        return torch.from_numpy(self.values).float() * self.unit

    def take_units(self, reward_size: float, costs: Tensor) -> None:
        """From a typical reward, and the costs of some steps, shape (steps, n_costs)."""
        costs = costs.float().nan_to_num(0, 0, 0)
        self._seen |= (shown := costs.any(0)).numpy()
        self.sizes = (costs.sum(0) / costs.count_nonzero(0)).where(shown, self.sizes)
        self.unit = reward_size / self.sizes

    def adapt(self, costs: np.ndarray, online: bool, steps: float = 1.0) -> None:
        """Follow the training policy's costs, by as much as `steps` such measurements would.

        The error is (cost - bound) / (cost + bound), as a share of `FULL_ERROR` and within ±1.
        ln(multiplier) is the output of a PI controller on it, as in Stooke et al. (2020). That
        waits until the cost has been met at all.
        """
        self._seen |= costs > 0
        total = (costs + self._bounds).clip(min=np.finfo(float).tiny)
        errors = self._seen * ((costs - self._bounds) / total / FULL_ERROR).clip(-1, 1)
        gains = np.where(errors > 0, *(ONLINE_GAINS if online else OFFLINE_GAINS))
        change = steps * gains * errors + PROPORTIONAL_GAIN * (errors - self._errors)
        self._errors = errors
        self.values = (self.values * np.exp(change)).clip(*MULTIPLIER_RANGE)

"""The agent that plans by dynamic programming."""

import warnings
from typing import Any

from torch import Tensor

from lcdrl.agents.agent import Agent
from lcdrl.agents.dp.algorithm import DynamicProgramming
from lcdrl.agents.dp.network import NetworkFunction
from lcdrl.config import DPConfig


class RiskAverseDP(Agent):
    """Value iteration under a risk measure.

    It takes the arguments of `Agent`. A `risk` is applied at every step (nested), unless `static`.
    `gamma` is 0.99 by default.

    Examples:
        >>> from lcdrl import TransitionKernel, collect
        >>> model = TransitionKernel(seed=0).fit(collect("FrozenLake-v1", 2000, seed=0))
        >>> neutral = RiskAverseDP(gamma=0.9).plan(model)
        >>> averse = RiskAverseDP(risk="cvar:0.8", gamma=0.9).plan(model)
        >>> bool(averse.value([0]) < neutral.value([0]))
        True
    """

    config_class = DPConfig
    make_algorithm = DynamicProgramming
    algorithm: DynamicProgramming

    @property
    def bellman_residual(self) -> float:
        """How far a backup moves the values. It is 0 for a finite horizon."""
        return self.algorithm.plan.residual

    def value(self, observations: Any) -> Tensor:
        """The planned risk of the return from each observation, at step 0. Shape (batch,).

        A network's values can be rough although its policy is good. This then warns.
        """
        states = self.spaces.first(self.spaces.read(observations)[0])
        plan = self.algorithm.plan
        if not plan.converged and isinstance(plan.value, NetworkFunction):
            message = f"These values may be off by about {plan.error:.3g}."
            warnings.warn(f"{message} Judge the policy by its returns.", stacklevel=2)
        return self.algorithm.value(states)

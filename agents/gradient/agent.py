"""The agent that improves its policy by gradients through the model."""

from typing import Any

from torch import Tensor

from lcdrl.agents.agent import Agent
from lcdrl.agents.gradient.algorithm import ActorCritic
from lcdrl.config import PolicyGradientConfig


class PolicyGradient(Agent):
    """Ascends the returns of short rollouts through the model, with critics for what follows.

    It learns as it acts: the model and the policy are updated every ten real steps. Actions may be
    continuous, discrete or both.

    It takes the arguments of `Agent`. A `risk` is applied at every step (nested), unless `static`.
    `gamma` replaces the config's, and is 0.99 by default with `static`. The config's `horizon` is
    another thing than the agent's: the length of a rollout.

    Examples:
        >>> agent = PolicyGradient("Pendulum-v1", seed=0).learn(200)
        >>> action, _ = agent.predict([1.0, 0.0, 0.5], deterministic=True)
        >>> action.shape
        (1,)
    """

    config_class = PolicyGradientConfig
    make_algorithm = ActorCritic
    algorithm: ActorCritic

    def value(self, observations: Any) -> Tensor:
        """The critics' estimate of the return's risk from each observation, at step 0: (batch,).

        It is rougher than `RiskAverseDP.value`, and includes a bonus for the policy's entropy.
        """
        states = self.spaces.first(self.spaces.read(observations)[0])
        return self.algorithm.value(states)

"""Agents that learn a model from few real steps, and plan inside it."""

from functools import partial
from typing import Any

import gymnasium as gym

from lcdrl import storage
from lcdrl.agents.agent import Agent
from lcdrl.agents.dp import DPConfig, RiskAverseDP
from lcdrl.agents.evaluation import evaluate, evaluate_with_costs
from lcdrl.agents.gradient.agent import PolicyGradient
from lcdrl.agents.mpc.agent import MPC
from lcdrl.agents.offline.api import improve, judge
from lcdrl.agents.offline.controller import load_controller
from lcdrl.agents.replay import MixedDictReplayBuffer, MixedReplayBuffer, ModelRollouts
from lcdrl.agents.sb3.dyna import Dyna
from lcdrl.config import DynaConfig, MPCConfig, PolicyGradientConfig

__all__ = [
    "MPC",
    "DPConfig",
    "Dyna",
    "DynaConfig",
    "MPCConfig",
    "MixedDictReplayBuffer",
    "MixedReplayBuffer",
    "ModelRollouts",
    "PolicyGradient",
    "PolicyGradientConfig",
    "RiskAverseDP",
    "evaluate",
    "evaluate_with_costs",
    "improve",
    "judge",
    "load_agent",
    "load_controller",
]


def load_agent(path: storage.PathLike, env: str | gym.Env | None = None, **settings: Any) -> Agent:
    """Load whichever agent a file holds, as its class's `load` would.

    Examples:
        >>> from lcdrl import TransitionKernel, collect
        >>> model = TransitionKernel(seed=0).fit(collect("FrozenLake-v1", 2000, seed=0))
        >>> RiskAverseDP().plan(model).save("lake.lcdrl")
        >>> type(load_agent("lake.lcdrl")).__name__
        'RiskAverseDP'
    """
    kinds: tuple[type[Agent], ...] = (PolicyGradient, Dyna, RiskAverseDP, MPC)
    return storage.load(
        path, {k.__name__: partial(k.from_state, env=env, **settings) for k in kinds}
    )

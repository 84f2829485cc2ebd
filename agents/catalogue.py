"""Agents by their short names, and the choice of one for some spaces."""

from typing import Any

import gymnasium as gym

from lcdrl.agents import MPC, Dyna, PolicyGradient, RiskAverseDP, algorithms
from lcdrl.agents.agent import Agent
from lcdrl.agents.dp.sizes import uses_grid
from lcdrl.config import DPConfig
from lcdrl.data.spaces import Codec
from lcdrl.dynamics import Model

OWN_AGENTS: dict[str, Any] = {"pg": PolicyGradient, "dp": RiskAverseDP, "mpc": MPC}
AGENTS = ("auto", *OWN_AGENTS, *algorithms.NAMES)
# With Discrete actions, the network solver does well on so many numbers of a state. In more, values
# over the whole space are too rough, and the policy gradient needs them only where it goes.
SOLVED_FEATURES = 6


def choose_agent(name: str, env: gym.Env | Model) -> str:
    """Resolve "auto": dynamic programming where the states are few or small, else gradients."""
    if name not in AGENTS:
        raise ValueError(f"Unknown agent {name!r}. Choose from {', '.join(AGENTS)}.")
    if name != "auto":
        return name
    states = Codec(env.observation_space)
    actions = Codec(env.action_space, "actions")
    on_grid = uses_grid(states, DPConfig()) and actions.dim <= 2
    small = states.n_features <= SOLVED_FEATURES or not states.n_continuous
    return "dp" if on_grid or (small and isinstance(actions.space, gym.spaces.Discrete)) else "pg"


def make_agent(name: str, env: gym.Env | None, **settings: Any) -> Agent:
    """Build the agent with a resolved name."""
    return OWN_AGENTS[name](env, **settings) if name in OWN_AGENTS else Dyna(name, env, **settings)


def title(name: str) -> str:
    """What tables and curves call the agent with a resolved name, or a rival."""
    if name in OWN_AGENTS:
        return OWN_AGENTS[name].__name__
    return f"Dyna({algorithms.class_name(name)})" if name in algorithms.NAMES else name

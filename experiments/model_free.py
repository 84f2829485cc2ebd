"""Plain Stable-Baselines3 agents, as rivals in the benchmark."""

from collections.abc import Callable
from copy import deepcopy
from itertools import pairwise
from typing import Any, cast

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import ContinuousCritic
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize
from stable_baselines3.sac.policies import SACPolicy
from torch import Tensor, nn

from lcdrl.agents import algorithms
from lcdrl.data.history import History
from lcdrl.data.lags import Differences
from lcdrl.data.spaces import Codec

_SAC = {
    "learning_rate": 2e-3,
    "learning_starts": 100,
    "gamma": 0.98,
    "tau": 0.02,
    "ent_coef": "auto_0.1",
    "policy_kwargs": {"net_arch": [64, 64]},
}
# Higher rates and more updates than SB3's defaults, which are meant for far more steps.
RIVALS: dict[str, dict[str, Any]] = {
    "sb3-sac": _SAC,
    "sb3-sac-10": _SAC | {"gradient_steps": 10},
    "sb3-sac-ln": {
        "learning_rate": 1e-3,
        "learning_starts": 500,
        "gradient_steps": 5,
        "tau": 0.03,
        "ent_coef": "auto_0.1",
        "policy_kwargs": {"net_arch": [128, 128]},
    },
    "sb3-ppo": {
        "learning_rate": 1e-3,
        "n_steps": 256,
        "n_epochs": 20,
        "batch_size": 256,
        "gamma": 0.98,
        "gae_lambda": 0.8,
    },
    "sb3-dqn": {
        "learning_rate": 2e-3,
        "batch_size": 128,
        "learning_starts": 200,
        "train_freq": 1,
        "target_update_interval": 50,
        "gamma": 0.98,
        "exploration_fraction": 0.2,
        "policy_kwargs": {"net_arch": [64, 64]},
    },
}
RIVALS |= {
    "sb3-sac-stacked": RIVALS["sb3-sac-10"],
    "sb3-dqn-stacked": RIVALS["sb3-dqn"],
    "sb3-recurrentppo": RIVALS["sb3-ppo"]
    | {
        "n_steps": 128,
        "batch_size": 128,
        "n_epochs": 10,
        "gae_lambda": 0.9,
        "policy_kwargs": {"lstm_hidden_size": 32, "net_arch": [64]},
    },
}
STACKED_STEPS = 3


class Stacked(gym.Wrapper):
    """Shows the last three steps too, as an agent of lcdrl reads them: actions and differences."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        codecs = Codec(env.observation_space), Codec(env.action_space, "actions")
        self._history = history = History.of(*codecs, STACKED_STEPS)
        own = codecs[0].dim
        step = codecs[0].dim + codecs[1].dim
        firsts = [0, *range(own, history.states.dim, step)]
        lags = [(old + i, new + i) for new, old in pairwise(firsts) for i in range(own)]
        self._differences = Differences(history.states.dim).set(lags, ())
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (history.states.dim,))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return self._show(observation, None), info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        past = self._history.remember(self._state, self._history.actions.flatten(action))
        observation, reward, terminated, truncated, info = self.env.step(action)
        return self._show(observation, past), reward, terminated, truncated, info

    def _show(self, observation: Any, past: Tensor | None) -> np.ndarray:
        flat = self._history.read(observation)[0]
        self._state = self._history.first(flat) if past is None else torch.cat([flat, past], 1)
        return self._differences(self._state)[0].float().numpy()


class LayerNormPolicy(SACPolicy):
    """SAC's policy with layer normalisation in the critics, which lets them take more updates."""

    def make_critic(self, features_extractor: Any = None) -> ContinuousCritic:
        critic = super().make_critic(features_extractor)
        for network in critic.q_networks:
            assert isinstance(network, nn.Sequential)
            for position in reversed(range(len(network) - 1)):
                if isinstance(layer := network[position], nn.Linear):
                    network.insert(position + 1, nn.LayerNorm(layer.out_features))
        return critic


def as_seen_by(name: str, env: gym.Env) -> gym.Env:
    """The environment as the agent of this name is shown it."""
    return Stacked(env) if name.endswith("-stacked") else env


def make_rival(name: str, env: gym.Env, seed: int) -> BaseAlgorithm:
    """Build a rival. SB3 seeds the global generators."""
    settings = deepcopy(RIVALS[name])
    policy = cast(Any, "MlpPolicy")
    seen = cast(Any, env)
    if name == "sb3-recurrentppo":
        algorithm = algorithms.contributed("RecurrentPPO")
        policy = "MlpLstmPolicy"
    else:
        algorithm = algorithms.resolve(name.split("-")[1])
    if name.endswith(("-ln", "-stacked", "recurrentppo")):  # these standardise, as lcdrl does
        seen = VecNormalize(DummyVecEnv([lambda: env]), norm_reward=name.endswith("ppo"))
    if name == "sb3-sac-ln":  # and this one tunes its entropy as lcdrl does
        policy = LayerNormPolicy
        settings["target_entropy"] = -Codec(env.action_space, "actions").dim / 2
    try:
        return algorithm(policy, seen, seed=seed, device="cpu", **settings)
    except AssertionError as error:
        raise ValueError(f"{name} cannot be used here: {error}. Choose another agent.") from None


def learn(
    agent: BaseAlgorithm, steps: int, check: Callable[[int], bool], *others: BaseCallback
) -> None:
    """Take `steps` real steps, passing the count to `check` now and then. False stops early."""
    agent.learn(steps, [*others, _Checkpoints(steps, check)])


class _Checkpoints(BaseCallback):
    def __init__(self, steps: int, check: Callable[[int], bool]) -> None:
        super().__init__()
        self._steps = steps
        self._check = check
        self._due = 200

    def _on_step(self) -> bool:
        if self.num_timesteps < min(self._due, self._steps):
            return True
        self._due += max(200, 100 * (self._due // 500))
        return self._check(self.num_timesteps) and self.num_timesteps < self._steps

"""Plain Stable-Baselines3 agents, as rivals in the benchmark."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import gymnasium as gym
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import ContinuousCritic
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize
from stable_baselines3.sac.policies import SACPolicy
from torch import nn

from lcdrl.agents.sb3 import algorithms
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


def make_rival(name: str, env: gym.Env, seed: int) -> BaseAlgorithm:
    """Build a rival. SB3 seeds the global generators."""
    algorithm: Any = algorithms.resolve(name.split("-")[1])
    settings = deepcopy(RIVALS[name])
    arguments: tuple[Any, Any] = ("MlpPolicy", env)
    if name == "sb3-sac-ln":  # it standardises observations and tunes its entropy as lcdrl does
        arguments = LayerNormPolicy, VecNormalize(DummyVecEnv([lambda: env]), norm_reward=False)
        settings["target_entropy"] = -Codec(env.action_space, "actions").dim / 2
    try:
        return algorithm(*arguments, seed=seed, device="cpu", **settings)
    except AssertionError as error:
        raise ValueError(f"{name} cannot be used here: {error}. Choose another agent.") from None


def policy_of(agent: BaseAlgorithm) -> Any:
    """What `evaluate` takes for a rival, which may need its observations standardised."""
    if (normaliser := agent.get_vec_normalize_env()) is None:
        return agent
    return lambda seen: agent.predict(normaliser.normalize_obs(seen), deterministic=True)[0]


def learn(agent: BaseAlgorithm, steps: int, check: Callable[[int], bool]) -> None:
    """Take `steps` real steps, passing the count to `check` now and then. False stops early."""
    agent.learn(steps, _Checkpoints(steps, check))


class _Checkpoints(BaseCallback):
    def __init__(self, steps: int, check: Callable[[int], bool]) -> None:
        super().__init__()
        self._steps, self._check, self._due = steps, check, 200

    def _on_step(self) -> bool:
        if self.num_timesteps < min(self._due, self._steps):
            return True
        self._due += max(200, 100 * (self._due // 500))
        return self._check(self.num_timesteps) and self.num_timesteps < self._steps

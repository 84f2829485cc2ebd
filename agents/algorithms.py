"""Stable-Baselines3 algorithms by name, with their defaults in a model and settings as JSON."""

import importlib
import inspect
from typing import Any

import numpy as np
import stable_baselines3
import torch
from gymnasium import Space, spaces
from stable_baselines3 import TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy

from lcdrl.settings import plain

NAMES = ("ppo", "a2c", "dqn", "sac", "td3", "ddpg", "tqc", "crossq")
CONTRIBUTED = {"tqc": "TQC", "crossq": "CrossQ"}
# A file may name classes from these modules only, so loading it runs no code of its choosing.
CLASS_MODULES = (
    "torch.nn",
    "torch.optim",
    "stable_baselines3",
    "stable_baselines3.common.torch_layers",
    "sb3_contrib",
)


def class_name(name: str) -> str:
    """Of the algorithm that one of `NAMES` stands for."""
    return CONTRIBUTED.get(name.lower(), name.upper())


def contributed(name: str) -> Any:
    """The class of this name in sb3-contrib, which is optional."""
    try:
        return getattr(importlib.import_module("sb3_contrib"), name)
    except ImportError:
        raise ValueError(f"{name} needs `pip install sb3-contrib`.") from None


def resolve(algorithm: str | type[BaseAlgorithm]) -> type[BaseAlgorithm]:
    """Return the class, if `Dyna` can train it."""
    if isinstance(algorithm, str):
        if algorithm.lower() not in NAMES:
            raise ValueError(f"Unknown algorithm {algorithm!r}. Choose from {', '.join(NAMES)}.")
        if algorithm.lower() in CONTRIBUTED:
            return contributed(class_name(algorithm))
        return getattr(stable_baselines3, class_name(algorithm))
    if not (
        inspect.isclass(algorithm) and issubclass(algorithm, OffPolicyAlgorithm | OnPolicyAlgorithm)
    ):
        raise TypeError(f"Pass an SB3 algorithm's class, such as SAC, got {algorithm!r}.")
    if "MlpPolicy" not in algorithm.policy_aliases or "Maskable" in algorithm.__name__:
        raise ValueError(f"Dyna cannot train recurrent or masked policies. Use one of {NAMES}.")
    return algorithm


def refuse_unmixable(hyperparameters: dict[str, Any]) -> None:
    """Refuse off-policy settings under which real and model steps cannot be mixed truthfully."""
    defaults = {
        "optimize_memory_usage": False,
        "replay_buffer_class": None,
        "replay_buffer_kwargs": None,
        "n_steps": 1,
    }
    for name, default in defaults.items():
        if hyperparameters.get(name, default) != default:
            raise ValueError(
                f"Dyna mixes single steps in a replay buffer of its own. Leave out {name}."
            )


def defaults(algorithm: type[BaseAlgorithm], actions: Space, n_envs: int) -> dict[str, Any]:
    """Hyperparameters for many cheap parallel steps, where SB3's suit one dear step at a time."""
    accepted = inspect.signature(algorithm).parameters
    if issubclass(algorithm, OnPolicyAlgorithm):
        chosen: dict[str, Any] = {"learning_rate": 1e-3, "gamma": 0.98}
        if "n_epochs" in accepted:
            chosen |= {"n_steps": 64, "batch_size": 8 * n_envs, "n_epochs": 8, "gae_lambda": 0.9}
    else:
        chosen = {
            "learning_rate": 2e-3,
            "gamma": 0.98,
            "buffer_size": 50_000,
            "learning_starts": 0,
            "batch_size": 256,
            "train_freq": 1,
            "gradient_steps": 4,
            "policy_kwargs": {"net_arch": [64, 64]},
        }
        if "exploration_final_eps" in accepted:
            chosen |= {
                "target_update_interval": 16 * n_envs,
                "exploration_final_eps": 0.1,
                "gradient_steps": 2,
                "batch_size": 128,
                "policy_kwargs": {"net_arch": [256, 256]},
            }
        else:
            chosen |= {"tau": 0.02, "ent_coef": "auto_0.1"}
        if issubclass(algorithm, TD3) and isinstance(actions, spaces.Box):
            chosen["action_noise"] = NormalActionNoise(
                np.zeros(actions.shape), np.full(actions.shape, 0.2)
            )
    open_ended = any(p.kind is p.VAR_KEYWORD for p in accepted.values())
    common = ("learning_rate", "gamma", "buffer_size", "learning_starts", "gradient_steps")
    return {k: v for k, v in chosen.items() if k in accepted or (open_ended and k in common)}


def centre_actions(agent: BaseAlgorithm) -> None:
    """Begin an on-policy agent's Gaussian in the middle of a Box. SB3 begins it at 0."""
    space = agent.action_space
    policy = agent.policy
    if (
        isinstance(policy, ActorCriticPolicy)
        and isinstance(space, spaces.Box)
        and not policy.squash_output
    ):
        middle = torch.as_tensor((space.low + space.high).ravel() / 2)
        policy.get_parameter("action_net.bias").data.copy_(middle)


def encode(value: Any) -> Any:
    """A setting as JSON. Raises TypeError for one that holds the user's own code."""
    if isinstance(value, dict):
        return {key: encode(item) for key, item in value.items()}
    if isinstance(value, list):
        return [encode(item) for item in value]
    if isinstance(value, tuple):
        return {"$tuple": encode(list(value))}
    if isinstance(plain(value), bool | int | float | str | None):
        return plain(value)
    for module in CLASS_MODULES if inspect.isclass(value) else ():
        if value.__module__.startswith(module) and _exported(module, value.__name__) is value:
            return {"$class": [module, value.__name__]}
    raise TypeError(f"Cannot store {value!r} without pickling it.")


def decode(value: Any) -> Any:
    """The inverse of `encode`."""
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "$tuple" in value:
        return tuple(decode(value["$tuple"]))
    if "$class" not in value:
        return {key: decode(item) for key, item in value.items()}
    module, name = value["$class"]
    if module not in CLASS_MODULES or not inspect.isclass(found := _exported(module, name)):
        raise ValueError(f"The file names {module}.{name}, which lcdrl does not load.")
    return found


def _exported(module: str, name: str) -> Any:
    return getattr(importlib.import_module(module), name, None)

"""Other libraries' environments as Gymnasium's. They are known by their members, not imported."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

WATCHING_ONLY = ("VecMonitor", "VecCheckNan")  # wrappers that change nothing that an agent sees


def as_gymnasium(env: Any) -> gym.Env:
    """The environment itself, the only one of a `VecEnv`, or an old Gym one in today's spaces."""
    if isinstance(env, gym.Env):
        return env
    if hasattr(env, "env_method"):
        return _only_one(env)
    members = ("reset", "step", "observation_space", "action_space")
    if isinstance(env, gym.vector.VectorEnv | type) or not all(hasattr(env, m) for m in members):
        raise TypeError(
            f"Pass an id, one gymnasium.Env or a VecEnv of SB3, got a {type(env).__name__}."
        )
    return _Foreign(env)


def _only_one(venv: Any) -> gym.Env:
    if venv.num_envs > 1:
        raise ValueError(
            "lcdrl learns from each real step before long, so it takes them in one environment. "
            f"Give this {type(venv).__name__} n_envs=1, not {venv.num_envs}."
        )
    while type(venv).__name__ in WATCHING_ONLY:
        venv = venv.venv
    if "envs" in vars(venv):
        return venv.envs[0]
    if "remotes" in vars(venv):
        return _Remote(venv)
    if getattr(normaliser(venv), "training", False):
        raise ValueError(
            "VecNormalize changes its units as it trains, so its steps cannot be learned together. "
            "Pass the environment inside it: lcdrl standardises by itself."
        )
    return _Wrapped(venv)


class _Foreign(gym.Env):
    """Passes calls on as they are, since `RealEnv` reads the old API."""

    def __init__(self, inner: Any) -> None:
        self.inner = inner
        self.observation_space = _modern(inner.observation_space)
        self.action_space = _modern(inner.action_space)
        for name in ("reset", "seed", "action_masks"):
            if hasattr(inner, name):
                setattr(self, name, getattr(inner, name))

    @property
    def unwrapped(self) -> Any:
        return getattr(self.inner, "unwrapped", self.inner)

    def step(self, action: Any) -> Any:
        return self.inner.step(action)


def _modern(space: Any) -> Any:
    if isinstance(space, spaces.Space):
        return space
    match type(space).__name__:
        case "Box":
            return spaces.Box(space.low, space.high, dtype=space.dtype)
        case "Discrete":
            return spaces.Discrete(space.n, start=getattr(space, "start", 0))
        case "MultiDiscrete":
            return spaces.MultiDiscrete(space.nvec)
        case "MultiBinary":
            return spaces.MultiBinary(space.n)
        case "Tuple":
            return spaces.Tuple(map(_modern, space.spaces))
        case "Dict":
            return spaces.Dict([(key, _modern(part)) for key, part in space.spaces.items()])
    return space  # `Codec` refuses it by name


class _OfVecEnv(gym.Env):
    def __init__(self, venv: Any) -> None:
        self.venv = venv
        self.observation_space = venv.observation_space
        self.action_space = venv.action_space
        self.spec = venv.get_attr("spec", 0)[0] if venv.has_attr("spec") else None
        if venv.has_attr("action_masks"):
            self.action_masks = lambda: venv.env_method("action_masks", indices=0)[0]

    @property
    def unwrapped(self) -> Any:
        return self.venv.unwrapped


class _Remote(_OfVecEnv):
    """The environment of a `SubprocVecEnv`."""

    def reset(self, **options: Any) -> Any:
        return self.venv.env_method("reset", indices=0, **options)[0]

    def step(self, action: Any) -> Any:
        return self.venv.env_method("step", action, indices=0)[0]


class _Wrapped(_OfVecEnv):
    """A `VecEnv` of one, through its wrappers. It resets itself, so an end is read from `info`."""

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        self.venv.seed(seed)
        return _first(self.venv.reset()), self.unwrapped.reset_infos[0]

    def step(self, action: Any) -> Any:
        batch = np.array([action], dtype=object if isinstance(action, dict | tuple) else None)
        observations, rewards, dones, (info,) = self.venv.step(batch)
        if scaler := normaliser(self):
            rewards = scaler.get_original_reward()
        return _first(observations), rewards[0], dones[0], info


def normaliser(env: Any) -> Any:
    """The `VecNormalize` through which this environment is seen, or None."""
    if env is None or hasattr(type(env), "normalize_obs"):
        return env
    return normaliser(getattr(env, "__dict__", {}).get("venv"))


def _first(batch: Any) -> Any:
    if isinstance(batch, dict):
        return {key: part[0] for key, part in batch.items()}
    return tuple(part[0] for part in batch) if isinstance(batch, tuple) else batch[0]

"""Environments as users bring them: by name, vectorised, or written for the old Gym."""

import warnings
from collections.abc import Iterator, Mapping
from importlib.util import find_spec
from pkgutil import resolve_name
from typing import Any

import gymnasium as gym
import numpy as np
from torch import Tensor

from lcdrl.checks import takes
from lcdrl.data.adapters import as_gymnasium
from lcdrl.data.costs import COST
from lcdrl.data.spaces import Codec

# Where an environment that resets itself keeps its last observation: SB3's name, and Gymnasium's.
LAST_OBSERVATION = ("terminal_observation", "final_obs", "final_observation")
EPISODE_OWNER = "lcdrl_episode"  # the attribute by which a `RealEnv` marks the episode as its own


def make_env(env: Any, **settings: Any) -> gym.Env:
    """One Gymnasium environment with supported spaces.

    `env` is an id, 'module:Class', an environment, or a `VecEnv` of one.
    """
    env = as_gymnasium(_named(env, settings) if isinstance(env, str) else env)
    Codec(env.observation_space), Codec(env.action_space, "actions")
    return env


def _named(name: str, settings: dict[str, Any]) -> Any:
    try:
        if name.startswith("dm_control/"):
            return _control_suite(name, **settings)
        return _own_class(name, settings) or gym.make(name, **settings)
    except gym.error.DependencyNotInstalled as error:
        raise ValueError(
            f"Cannot make the environment {name!r}: {error}. The extras `mujoco`, `box2d` and "
            "`control` install the simulators: in the folder of lcdrl, run for example "
            '`pip install ".[mujoco]"`.'
        ) from None
    except (gym.error.Error, ModuleNotFoundError) as error:
        raise ValueError(
            f"Cannot make the environment {name!r}: {error} Give a registered Gymnasium id, or "
            "'module:Class'. 'module:Name-v0' imports your module first."
        ) from None
    except TypeError as error:
        if not settings:
            raise
        raise ValueError(f"Check the settings {settings} for {name}: {error}") from None


def _control_suite(name: str, action_repeat: int = 1, **settings: Any) -> gym.Env:
    """A task of the DeepMind Control Suite, which holds each action for `action_repeat` steps."""
    if not (find_spec("shimmy") and find_spec("dm_control")):
        raise gym.error.DependencyNotInstalled("it needs dm_control and shimmy")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="glfw")  # it looks for a screen as it is imported
        env = gym.make(f"shimmy:{name}", **settings)
    return env if action_repeat == 1 else gym.wrappers.RepeatAction(env, action_repeat)


def _own_class(name: str, settings: dict[str, Any]) -> Any:
    """What 'module:Class' or 'module:function' makes, or None for an id."""
    module, _, attribute = name.partition(":")
    if not attribute.isidentifier():
        return None
    make = getattr(resolve_name(module), attribute, None)
    if not callable(make) or attribute in gym.registry:
        return None
    env = make(**{key: value for key, value in settings.items() if key != "max_episode_steps"})
    limit = settings.get("max_episode_steps")
    return env if limit is None else gym.wrappers.TimeLimit(as_gymnasium(env), limit)


def layers(env: gym.Env) -> Iterator[gym.Env]:
    """The environment's wrappers from the outside in, and then the environment."""
    yield env
    if isinstance(env, gym.Wrapper):
        yield from layers(env.env)


def disown(env: Any) -> None:
    """Note that other code is moving this environment, so that its episode does not go on."""
    setattr(env.unwrapped, EPISODE_OWNER, None)


class RealEnv:
    """Resets and steps an environment of either API, and checks what it returns.

    Attributes:
        info: From the last call.
    """

    def __init__(self, env: gym.Env) -> None:
        self.env = env
        self.info = dict[str, Any]()
        self._left_at: Any = None
        self._actions = Codec(env.action_space, "actions")
        for layer in layers(env):
            if getattr(layer, "update_running_mean", False):
                warnings.warn(
                    f"{type(layer).__name__} changes its units at every step, so early steps do "
                    "not agree with later ones. Leave it out, since lcdrl standardises by itself, "
                    "or set its update_running_mean to False.",
                    stacklevel=2,
                )

    @property
    def time_limit(self) -> int | None:
        """The shortest that the environment or a wrapper declares."""
        limits = (getattr(layer.spec, "max_episode_steps", None) for layer in layers(self.env))
        return min(filter(None, limits), default=None)

    @property
    def moved(self) -> bool:
        """Whether anything else has moved the environment since this object's last step.

        As in SB3, nothing should. But lcdrl marks its own episodes, and most other resets show in
        the environment's random generator.
        """
        owner = getattr(self.env.unwrapped, EPISODE_OWNER, None)
        return owner != id(self) or self._random_state() != self._left_at

    def _random_state(self) -> Any:
        generator = getattr(self.env.unwrapped, "np_random", None)
        if not isinstance(generator, np.random.Generator):
            return None
        return str(generator.bit_generator.state)

    def reset(self, seed: int) -> Any:
        """The first observation."""
        setattr(self.env.unwrapped, EPISODE_OWNER, id(self))
        if takes(self.env.reset, "seed"):
            result: Any = self.env.reset(seed=seed)
        else:
            getattr(self.env, "seed", lambda _: None)(seed)
            result = self.env.reset()
        with_info = isinstance(result, tuple) and len(result) == 2
        observation, self.info = (
            result if with_info and isinstance(result[1], Mapping) else (result, {})
        )
        return observation

    def step(self, action: Any) -> tuple[Any, float, bool, bool]:
        """The next observation, the reward, and whether the episode terminated or was truncated."""
        result: Any = self.env.step(action)
        if not isinstance(result, tuple | list) or len(result) not in (4, 5, 6):
            raise ValueError("step must return (observation, reward, terminated, truncated, info).")
        self._left_at = self._random_state()
        observation, reward, *ends, info = result
        self.info = info or {}
        if len(ends) == 3:  # Safety-Gymnasium's cost comes first
            self.info = {**self.info, COST: ends.pop(0)}
        if len(ends) == 1:  # the old API's `done`
            cut = bool(ends[0] and self.info.get("TimeLimit.truncated"))
            ends = [ends[0] and not cut, cut]
        if any(ends):
            kept = (self.info.get(name) for name in LAST_OBSERVATION)
            observation = next((last for last in kept if last is not None), observation)
        return observation, _one_number(reward), bool(ends[0]), bool(ends[1])

    def mask(self) -> Any:
        """Whether each category of each discrete action is allowed now, if the environment says."""
        if not self._actions.sizes:
            return None
        mask = self.info.get("action_mask")
        if self.env.has_wrapper_attr("action_masks"):
            mask = self.env.get_wrapper_attr("action_masks")()
        if mask is None:
            return None
        try:
            return self._actions.by_key(self._actions.flags(mask).flatten().numpy())
        except ValueError as error:
            warnings.warn(f"The action mask is ignored. {error}", stacklevel=2)
            return None


def one_observation(states: Codec, observation: Any) -> Tensor:
    """A copy of what an environment showed, since it may reuse its array. Shape (1, obs_dim)."""
    try:
        flat = states.flatten(observation)
        if len(flat) != 1:
            raise ValueError(f"it has the shape of {len(flat)} observations")
        states.require_held(flat)
    except ValueError as error:
        cause = str(error).partition(" in row")[0].rstrip(".")
        raise ValueError(
            f"The environment gave an observation that its observation_space, {states.space}, "
            f"cannot hold: {cause}. Correct the environment or its space."
        ) from None
    return flat.clone()


def _one_number(reward: Any) -> float:
    try:
        paid = float(reward.item() if hasattr(reward, "item") else np.asarray(reward).item())
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"Make each reward one number. The environment paid {reward!r}.") from None
    if not np.isfinite(paid):
        raise ValueError(f"The environment paid the reward {paid}. Make its rewards finite.")
    return paid

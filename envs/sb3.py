"""A model as a Stable-Baselines3 `VecEnv`."""

from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium import Space, spaces
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn
from torch import Tensor

from lcdrl.checks import count
from lcdrl.data.spaces import Codec
from lcdrl.dynamics import Model
from lcdrl.envs.episodes import MAX_NOVELTY, Episodes
from lcdrl.storage import PathLike


class SB3Codec:
    """Converts flat values to and from the nearest space that SB3 handles correctly.

    SB3 ignores a discrete space's start, so categories count from 0. It takes no Tuple, no nested
    Dict and no Dict of actions, so those become one vector. It would round integer actions down,
    and divide by a constant action's range, so those are floats with some room.
    """

    def __init__(self, codec: Codec) -> None:
        self.offset = torch.where(codec.discrete, codec.low, 0).to(codec.dtype)
        acts = codec.name == "actions"
        self.space = _sb3_space(codec.space, allow_dict=not acts)
        if acts and isinstance(self.space, spaces.Box):
            self.space = _with_room(self.space)
        self._own = codec
        self._codec = Codec(self.space, codec.name)

    def to_sb3(self, flat: Tensor) -> Any:
        """Flat rows (batch, dim) as SB3's batch."""
        return self._codec.unflatten(flat - self.offset)

    def from_sb3(self, values: Any) -> Tensor:
        """SB3's batch of actions as flat rows (batch, dim)."""
        return self.from_flat(self._codec.flatten(values))

    def from_flat(self, flat: Tensor) -> Tensor:
        """The same, for actions that are flat already."""
        flat = flat.to(self.offset.dtype) + self.offset.to(flat.device)
        own = self._own
        return own.clip(flat).where((own.whole | (own.low == own.high)).to(flat.device), flat)


def _with_room(space: Any) -> spaces.Box:
    dtype = space.dtype.type if space.dtype.kind == "f" else np.float32
    low, high = space.low.astype(dtype), space.high.astype(dtype)
    room = np.where(low == high, 1 + np.abs(low), 0).astype(dtype)
    return spaces.Box(low - room, high + room, dtype=dtype)


def _sb3_space(space: Space, allow_dict: bool) -> Space:
    if isinstance(space, spaces.Box) or (
        isinstance(space, spaces.MultiBinary) and len(space.shape) == 1
    ):
        return deepcopy(space)
    if isinstance(space, spaces.Discrete):
        return spaces.Discrete(int(space.n))
    if isinstance(space, spaces.Dict) and allow_dict:
        return spaces.Dict([(key, _sb3_space(part, False)) for key, part in space.items()])
    codec = Codec(space)
    if codec.discrete.all():
        return spaces.MultiDiscrete(codec.sizes)
    offset = torch.where(codec.discrete, codec.low, 0)
    low, high = ((bound - offset).to(codec.dtype).numpy() for bound in (codec.low, codec.high))
    return spaces.Box(low, high, dtype=low.dtype.type)


class LearnedVecEnv(VecEnv):
    """`n_envs` copies of `LearnedEnv` that step in one call. Add `VecMonitor` to log returns.

    Its spaces are the model's, apart from the changes that `SB3Codec` lists.

    Args:
        novelty_terminates: Terminate, not truncate, on leaving the data. An agent then expects
            nothing from there, which keeps it inside if rewards are positive.

    Examples:
        >>> from stable_baselines3 import A2C
        >>> from lcdrl import TransitionKernel, collect
        >>> model = TransitionKernel(seed=0).fit(collect("FrozenLake-v1", 2000, seed=0))
        >>> A2C("MlpPolicy", LearnedVecEnv(model, n_envs=8)).learn(80).num_timesteps
        80
    """

    _shows_history = False

    def __init__(
        self,
        model: Model | PathLike,
        n_envs: int = 1,
        *,
        max_episode_steps: int | None = None,
        max_novelty: float | None = MAX_NOVELTY,
        start_anywhere: bool = False,
        novelty_terminates: bool = False,
        seed: int | None = None,
    ) -> None:
        n_envs = count("n_envs", n_envs)
        self._episodes = Episodes(
            model,
            n_envs,
            max_episode_steps,
            max_novelty,
            start_anywhere,
            seed,
            novelty_terminates,
            self._shows_history,
        )
        self._states = SB3Codec(self._episodes.states)
        self._actions = SB3Codec(self._episodes.actions)
        # The base constructor asks for these
        self.render_mode = None
        self.num_envs = n_envs
        super().__init__(n_envs, self._states.space, self._actions.space)

    def reset(self) -> Any:
        if self._seeds[0] is not None:
            self._episodes.seed(self._seeds[0])
        self._reset_seeds()
        self._reset_options()
        return self._states.to_sb3(self._episodes.restart())

    def step_async(self, actions: np.ndarray) -> None:
        self._pending = self._actions.from_sb3(actions)

    def step_wait(self) -> VecEnvStepReturn:
        steps, terminated, truncated = self._episodes.step(self._pending)
        dones = terminated | truncated
        infos: list[dict[str, Any]] = [
            {"TimeLimit.truncated": cut} for cut in (truncated & ~terminated).tolist()
        ]
        for name, costs in self._episodes.costs(steps).items():
            for info, cost in zip(infos, costs.tolist(), strict=True):
                info[name] = cost
        if dones.any():
            final = self._states.to_sb3(steps.next_observations)
            for row in np.flatnonzero(dones).tolist():
                infos[row]["terminal_observation"] = (
                    {key: part[row] for key, part in final.items()}
                    if isinstance(final, dict)
                    else final[row]
                )
        observations = self._states.to_sb3(self._episodes.restart(dones))
        return observations, steps.rewards.numpy().astype(np.float32), dones, infos

    def close(self) -> None:
        """There is nothing to release."""

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set an attribute, which all the environments share."""
        setattr(self, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        raise AttributeError(
            f"A LearnedVecEnv holds no separate environments to call {method_name!r} on. "
            "Use a DummyVecEnv of LearnedEnv."
        )

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

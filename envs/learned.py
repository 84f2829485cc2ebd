"""A model as a Gymnasium environment, single or vectorised."""

from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from lcdrl.checks import count
from lcdrl.dynamics import Model
from lcdrl.envs.episodes import MAX_NOVELTY, Episodes
from lcdrl.seeding import draw_seed
from lcdrl.storage import PathLike

Info = dict[str, Any]


class CannotRenderError(TypeError, ValueError):
    """SB3's `make_vec_env` asks for pictures first, and does without after a TypeError."""


def _refuse_rendering(render_mode: str | None) -> None:
    if render_mode is not None:
        raise CannotRenderError("A learned environment cannot render. Leave render_mode as None.")


class LearnedEnv(gym.Env):
    """A `gymnasium.Env` whose steps are drawn from a model. Any costs are in `info`.

    Args:
        model: Any `Model`, or the path of a saved `TransitionKernel`.
        max_episode_steps: The time limit; the model's own, or else 1,000, if None.
        max_novelty: Truncate after a step whose novelty is above this; never if None.
        start_anywhere: Begin at any state of the data, not only where its episodes began.

    Examples:
        >>> from lcdrl import TransitionKernel, collect
        >>> model = TransitionKernel(seed=0).fit(collect("FrozenLake-v1", 2000, seed=0))
        >>> env = LearnedEnv(model)
        >>> observation, _ = env.reset(seed=0)
        >>> int(env.step(1)[0]) in (0, 1, 4)  # the ice is slippery
        True
    """

    def __init__(
        self,
        model: Model | PathLike,
        *,
        max_episode_steps: int | None = None,
        max_novelty: float | None = MAX_NOVELTY,
        start_anywhere: bool = False,
        render_mode: None = None,
    ) -> None:
        _refuse_rendering(render_mode)
        self._episodes = Episodes(model, 1, max_episode_steps, max_novelty, start_anywhere)
        self.observation_space = deepcopy(self._episodes.states.space)
        self.action_space = deepcopy(self._episodes.actions.space)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        super().reset(seed=seed)
        self._episodes.seed(draw_seed(self.np_random))
        return self._episodes.states.unflatten(self._episodes.restart(), single=True), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, Info]:
        steps, terminated, truncated = self._episodes.step(self._episodes.actions.flatten(action))
        observation = self._episodes.states.unflatten(steps.next_observations, single=True)
        info = {name: float(costs[0]) for name, costs in self._episodes.costs(steps).items()}
        return observation, float(steps.rewards), bool(terminated[0]), bool(truncated[0]), info


def made(model: Model | PathLike, time_limit: int | None = None, **options: Any) -> LearnedEnv:
    """The entry point of `gymnasium.make`.

    Gymnasium keeps `max_episode_steps` for a `TimeLimit` around the result, which can only shorten
    episodes. So here `time_limit` replaces the model's own.
    """
    options.setdefault("max_episode_steps", time_limit)
    return LearnedEnv(model, **options)


class LearnedVectorEnv(VectorEnv):
    """`num_envs` copies of `LearnedEnv` that step in one call, with next-step autoreset.

    Examples:
        >>> from lcdrl import TransitionKernel, collect
        >>> model = TransitionKernel(seed=0).fit(collect("FrozenLake-v1", 2000, seed=0))
        >>> LearnedVectorEnv(model, 4).reset(seed=0)[0]
        array([0, 0, 0, 0])
    """

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        model: Model | PathLike,
        num_envs: int = 1,
        *,
        max_episode_steps: int | None = None,
        max_novelty: float | None = MAX_NOVELTY,
        start_anywhere: bool = False,
        render_mode: None = None,
    ) -> None:
        _refuse_rendering(render_mode)
        self.num_envs = count("num_envs", num_envs)
        self._episodes = Episodes(model, num_envs, max_episode_steps, max_novelty, start_anywhere)
        self.single_observation_space = deepcopy(self._episodes.states.space)
        self.single_action_space = deepcopy(self._episodes.actions.space)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._ended = np.zeros(self.num_envs, dtype=bool)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        super().reset(seed=seed)
        self._episodes.seed(draw_seed(self.np_random))
        which = (options or {}).get("reset_mask")
        self._ended[slice(None) if which is None else which] = False
        return self._episodes.states.unflatten(self._episodes.restart(which)), {}

    def step(self, actions: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, Info]:
        steps, terminated, truncated = self._episodes.step(self._episodes.actions.flatten(actions))
        observations = self._episodes.states.unflatten(self._episodes.restart(self._ended))
        running = ~self._ended
        self._ended = (terminated | truncated) & running
        rewards = np.where(running, steps.rewards.double().numpy(), 0.0)
        info = {name: costs * running for name, costs in self._episodes.costs(steps).items()}
        info |= {f"_{name}": running.copy() for name in info}
        return observations, rewards, terminated & running, truncated & running, info

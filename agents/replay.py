"""Mixing model rollouts into the replay of an off-policy Stable-Baselines3 agent, as in MBPO.

Files that SB3 has saved name this module, so it must not move.
"""

from functools import partial
from typing import Any

import numpy as np
import torch
from gymnasium import Space, spaces
from stable_baselines3.common.buffers import DictReplayBuffer, ReplayBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.vec_env import VecNormalize
from torch import Tensor

from lcdrl.agents.rollout import within_data
from lcdrl.agents.uncertainty import THRESHOLD
from lcdrl.checks import count
from lcdrl.data.readers import check_replay_buffer, oldest_first
from lcdrl.data.spaces import Codec
from lcdrl.dynamics import TransitionKernel, Transitions
from lcdrl.dynamics.view import ModelView, functions_of
from lcdrl.envs.policy import Reactive
from lcdrl.envs.sampler import Sampler
from lcdrl.envs.sb3 import SB3Codec
from lcdrl.seeding import draw_seed, resolve_seed

ACTION_NOISE = 0.05  # of each action's range


class MixedReplayBuffer(ReplayBuffer):
    """A replay buffer with a second store, `extra`, from which a share of each batch is drawn.

    `add` takes the steps of the agent's own environment as usual, and `extend` fills `extra`.
    For an agent in a real environment, `ModelRollouts` does that with model steps.

    Args:
        extra_share: The share of each batch that comes from `extra`, once it has any steps.
        extra_size: Its capacity. The oldest steps make room.

    Examples:
        >>> from lcdrl import collect
        >>> data = collect("Pendulum-v1", 50, seed=0)
        >>> buffer = MixedReplayBuffer(1000, data.observation_space, data.action_space)
        >>> buffer.extend(data)
        >>> buffer.extra.size()
        50
    """

    _store: type[ReplayBuffer] = ReplayBuffer

    def __init__(
        self,
        buffer_size: int,
        observation_space: Space,
        action_space: Space,
        device: torch.device | str = "auto",
        n_envs: int = 1,
        optimize_memory_usage: bool = False,
        handle_timeout_termination: bool = True,
        extra_share: float = 0.9,
        extra_size: int = 20_000,
    ) -> None:
        if not 0 <= extra_share <= 1:
            raise ValueError(f"Set extra_share between 0 and 1, got {extra_share}.")
        if isinstance(observation_space, spaces.Dict) and self._store is ReplayBuffer:
            raise ValueError("Use MixedDictReplayBuffer for Dict observations.")
        layout = (observation_space, action_space, device)
        super().__init__(
            buffer_size, *layout, n_envs, optimize_memory_usage, handle_timeout_termination
        )
        check_replay_buffer(self)
        self.extra = self._store(count("extra_size", extra_size), *layout)
        self.extra_share = extra_share

    def extend(self, data: Transitions) -> None:
        """Store steps in `extra`. They are raw: neither normalised nor scaled."""
        if data.rewards is None:
            raise ValueError("These transitions have no rewards, so an agent cannot replay them.")
        extra = self.extra
        data = data[-self.extra.buffer_size :]
        states = SB3Codec(Codec(data.observation_space))
        observations, flat_actions, successors = data.flat()
        actions = SB3Codec(Codec(data.action_space, "actions")).to_sb3(flat_actions)
        if isinstance(space := self.action_space, spaces.Box):  # SB3 replays them in [-1, 1]
            actions = 2 * (actions - space.low) / (space.high - space.low) - 1
        rows = (extra.pos + np.arange(len(data))) % extra.buffer_size

        def store(target: Any, values: Any) -> None:
            if isinstance(target, dict):
                for key in target:
                    store(target[key], values[key])
            else:
                target[rows] = values.reshape(len(rows), *target.shape[1:])

        store(extra.observations, states.to_sb3(observations))
        store(extra.next_observations, states.to_sb3(successors))
        store(extra.actions, actions)
        store(extra.rewards, data.rewards)
        store(extra.dones, data.terminated)
        extra.full |= extra.pos + len(data) >= extra.buffer_size
        extra.pos = int(rows[-1] + 1) % extra.buffer_size

    def sample(self, batch_size: int, env: VecNormalize | None = None) -> Any:
        from_extra = round(self.extra_share * batch_size) if self.extra.size() else 0
        if from_extra == 0:
            return super().sample(batch_size, env)
        if from_extra == batch_size or not self.size():
            return self.extra.sample(batch_size, env)
        own = super().sample(batch_size - from_extra, env)
        return type(own)(*map(_join, own, self.extra.sample(from_extra, env)))


class MixedDictReplayBuffer(MixedReplayBuffer, DictReplayBuffer):  # type: ignore[misc]
    """`MixedReplayBuffer` for Dict observations.

    Examples:
        >>> from gymnasium.spaces import Box, Dict
        >>> buffer = MixedDictReplayBuffer(1000, Dict(level=Box(0, 1)), Box(-1, 1))
        >>> list(buffer.extra.observations)
        ['level']
    """

    _store = DictReplayBuffer


def _join(first: Any, second: Any) -> Any:
    if isinstance(first, dict):
        return {key: torch.cat([first[key], second[key]]) for key in first}
    return None if first is None else torch.cat([first, second])


class ModelRollouts(BaseCallback):
    """Fits a kernel to the agent's real steps, and fills its `MixedReplayBuffer` from it.

    Args:
        kernel: The kernel to fit; one with default settings if None.
        refit_every: Real steps between fits.
        rollout_every: Real steps between batches of rollouts.
        rollouts: Rollouts in each batch. They begin at real states and follow the agent's policy.
        horizon: Their length, unless they terminate or leave the data first.

    Examples:
        >>> from stable_baselines3 import SAC
        >>> sac = SAC("MlpPolicy", "Pendulum-v1", replay_buffer_class=MixedReplayBuffer, seed=0)
        >>> sac.learn(210, ModelRollouts(seed=0)).replay_buffer.extra.size() > 0
        True
    """

    def __init__(
        self,
        kernel: TransitionKernel | None = None,
        *,
        refit_every: int = 200,
        rollout_every: int = 10,
        rollouts: int = 256,
        horizon: int = 5,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        self._rng = np.random.default_rng(resolve_seed(seed))
        self.kernel = kernel or TransitionKernel(seed=draw_seed(self._rng))
        self.refit_every = count("refit_every", refit_every, minimum=2)
        self.rollout_every = count("rollout_every", rollout_every)
        self.rollouts = count("rollouts", rollouts)
        self.horizon = count("horizon", horizon)
        self._since_fit = self._since_rollout = 0
        self._sampler: Sampler | None = None

    def _init_callback(self) -> None:
        buffer = getattr(self.model, "replay_buffer", None)
        if not isinstance(self.model, OffPolicyAlgorithm) or not isinstance(
            buffer, MixedReplayBuffer
        ):
            raise ValueError(
                "ModelRollouts needs an off-policy agent made with "
                "replay_buffer_class=MixedReplayBuffer. For PPO or A2C, use Dyna."
            )
        self._buffer = buffer
        Codec(buffer.observation_space), Codec(buffer.action_space, "actions")

    def _on_step(self) -> bool:
        self._since_fit += self.model.n_envs
        self._since_rollout += self.model.n_envs
        return True

    def _on_rollout_end(self) -> None:
        # Unlike in `_on_step`, the latest step is in the buffer by now.
        if self._since_fit >= self.refit_every:
            self.kernel.fit(Transitions.from_replay_buffer(self._buffer))
            self._sampler = Sampler(ModelView(self.kernel), draw_seed(self._rng))
            self._since_fit = 0
            for name, value in self.kernel.metrics.items():
                self.logger.record(f"kernel/{name}", value)
        if self._sampler is not None and self._since_rollout >= self.rollout_every:
            self._roll_out(self._sampler)
            self._repay(self._sampler.view)
            self._since_rollout = 0

    def _repay(self, view: ModelView) -> None:
        """Let the real steps follow the kernel's own functions too."""
        if not any(functions_of(self.kernel)):
            return
        buffer = self._buffer
        data = view.relabelled(Transitions.from_replay_buffer(buffer))
        rows = oldest_first(buffer)
        stored = (buffer.rewards, buffer.dones, buffer.timeouts)
        ends = data.terminated | data.truncated, data.truncated & ~data.terminated
        for target, values in zip(stored, (data.rewards, *ends), strict=True):
            target[rows] = np.asarray(values).reshape(buffer.n_envs, -1).T

    @torch.no_grad()
    def _roll_out(self, sampler: Sampler) -> None:
        view = sampler.view
        starts = sampler.reset(self.rollouts, anywhere=True)
        steps = sampler.rollout(Reactive(partial(self._explore, sampler)), starts, self.horizon)
        kept = within_data(sampler, steps, THRESHOLD) & (steps.alive > 0)
        if kept.any():
            names = ("observations", "actions", "rewards", "next_observations", "terminated")
            fields = {name: getattr(steps, name)[kept] for name in names}
            data = Transitions(
                **fields, observation_space=view.observations.space, action_space=view.actions.space
            )
            self._buffer.extend(data)

    def _explore(self, sampler: Sampler, states: Tensor) -> Tensor:
        observations = sampler.view.observations.unflatten(states)
        if (normaliser := self.model.get_vec_normalize_env()) is not None:
            observations = normaliser.normalize_obs(observations)
        chosen = sampler.view.actions.flatten(self.model.policy.predict(observations)[0])
        return explore(self.model, chosen, sampler.view.actions, self._rng)


def explore(agent: Any, actions: Tensor, codec: Codec, rng: np.random.Generator) -> Tensor:
    """Add the exploration that an SB3 agent's policy lacks, to flat actions (batch, action_dim)."""
    if hasattr(agent, "exploration_final_eps"):  # a coin for each row: DQN flips one for all
        rate = max(agent.exploration_rate, agent.exploration_final_eps)
        random = torch.from_numpy(rng.random((len(actions), 1)) < rate)
        return codec.draw(len(actions), rng).where(random, actions)
    if hasattr(agent, "target_policy_noise"):  # the deterministic actors of TD3 and DDPG
        noise = torch.from_numpy(rng.normal(0, ACTION_NOISE, actions.shape)) * (
            codec.high - codec.low
        )
        return codec.clip(actions + noise.to(actions))
    return actions

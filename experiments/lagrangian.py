"""The Lagrangian form of a model-free rival: its rewards pay for their costs."""

from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm

from lcdrl.agents.multipliers import Multipliers
from lcdrl.agents.uncertainty import RewardScale

REPRICE_EVERY = 50  # real steps


class CostRecord(gym.Wrapper):
    """Keeps the reward and the cost of every step."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.rewards: list[float] = []
        self.costs: list[float] = []

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self.rewards.append(float(reward))
        self.costs.append(info["cost"])
        return observation, reward, terminated, truncated, info


class Lagrangian(BaseCallback):
    """Charges every step in the replay buffer at the latest multiplier.

    That follows the rule of lcdrl's agents, on the cost of the last episode's worth of real steps.
    """

    def __init__(self, record: CostRecord, limit: float) -> None:
        super().__init__()
        self._record = record
        self.multipliers = Multipliers(np.array([limit]))
        self._episode = (record.spec and record.spec.max_episode_steps) or REPRICE_EVERY

    def _on_step(self) -> bool:
        return True

    def _on_rollout_end(self) -> None:
        if not (isinstance(self.model, OffPolicyAlgorithm) and self.model.replay_buffer):
            raise ValueError("Only an off-policy rival can keep a limit. Choose another agent.")
        rewards = np.array(self._record.rewards)
        costs = np.array(self._record.costs)
        if len(costs) % REPRICE_EVERY == 0:
            size = RewardScale.of(torch.from_numpy(rewards)).size
            self.multipliers.take_units(size, torch.from_numpy(costs)[:, None])
            recent = self._episode * costs[-self._episode :].mean(keepdims=True)
            self.multipliers.adapt(recent, online=True, steps=REPRICE_EVERY / self._episode)
        price = float(self.multipliers.prices)
        self.model.replay_buffer.rewards[: len(costs), 0] = rewards - price * costs

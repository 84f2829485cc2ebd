"""Stochastic tasks whose true kernels are known.

Each task states its step once, as a function of uniform noise. The environment draws that noise
at random; `env.unwrapped.true_kernel()` puts it on an even grid, which gives atoms.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import gymnasium as gym
import numpy as np
import torch
import torch.nn.functional as F
from gymnasium import spaces
from torch import Tensor
from torch.special import ndtri

from lcdrl.checks import count
from lcdrl.data.spaces import Codec
from lcdrl.dynamics.model import Outcomes
from lcdrl.registry import TIME_LIMITS


def _box(low: list[float], high: list[float]) -> spaces.Box:
    return spaces.Box(np.float32(low), np.float32(high))  # type: ignore[arg-type]


class StochasticTask(gym.Env, ABC):
    """A task whose observation is its whole state."""

    @abstractmethod
    def transition(self, state: Tensor, action: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Next states (..., obs_dim) and rewards (...), for noise (...) uniform on (0, 1)."""

    @abstractmethod
    def draw_start(self, rng: np.random.Generator) -> list[float]:
        """A first state."""

    def ends(self, state: Tensor) -> Tensor:
        """Whether reaching these states (..., obs_dim) ends the episode. Shape (...)."""
        return torch.zeros(state.shape[:-1], dtype=torch.bool)

    def true_kernel(self, n_atoms: int = 64) -> "TrueKernel":
        """The task's own kernel, as a model."""
        return TrueKernel(self, n_atoms)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._state = torch.tensor(self.draw_start(self.np_random), dtype=torch.float32)
        return self._state.numpy().copy(), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        chosen = torch.tensor(np.asarray(action, np.float32).reshape(self.action_space.shape or -1))
        noise = torch.tensor(self.np_random.uniform(1e-6, 1 - 1e-6), dtype=torch.float32)
        self._state, reward = self.transition(self._state, chosen, noise)
        return self._state.numpy().copy(), float(reward), bool(self.ends(self._state)), False, {}


class TrueKernel:
    """A task's step at the midpoints of `n_atoms` equal shares of its noise."""

    def __init__(self, task: StochasticTask, n_atoms: int) -> None:
        self.task = task
        self.max_episode_steps = TIME_LIMITS.get(type(task).__name__)
        self.observation_space = task.observation_space
        self.action_space = task.action_space
        self._codecs = Codec(self.observation_space), Codec(self.action_space, "actions")
        self._levels = (torch.arange(count("n_atoms", n_atoms)) + 0.5) / n_atoms
        rng = np.random.default_rng(0)
        self.start_observations = torch.tensor([task.draw_start(rng) for _ in range(256)]).float()

    def atoms(self, observations: Any, actions: Any) -> Outcomes:
        """The true outcomes, differentiable wherever the task is."""
        return self.at(observations, actions, self._levels)

    def outcome(
        self, observations: Any, actions: Any, levels: Tensor | None, smooth: bool = False
    ) -> Outcomes:
        """Only atom ⌊n_atoms · level⌋ of each step, or the middle one if there are no levels."""
        levels = torch.tensor([0.5], dtype=torch.float32) if levels is None else levels
        slots = (levels[:, None] * len(self._levels)).long()
        return self.at(observations, actions, self._levels[slots])

    def at(self, observations: Any, actions: Any, noise: Tensor) -> Outcomes:
        """The outcomes under given uniform noise, shape (N,) or (B, N)."""
        states = self._codecs[0].flatten(observations)
        chosen = self._codecs[1].flatten(actions)
        noise = noise.expand(len(states), -1)
        successors, rewards = self.task.transition(states[:, None], chosen[:, None], noise)
        return Outcomes(
            successors, rewards.expand_as(noise), self.task.ends(successors).to(rewards)
        )


def _stack(*columns: Tensor) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*columns), -1)


class GustyPendulum(StochasticTask):
    """Pendulum-v1 with 2 (ξ + 0.15 Z) added to the clipped torque: ξ is a fair sign, Z normal.

    The observation is (cos θ, sin θ, θ̇), and the reward -(θ² + 0.1 θ̇² + 0.001 torque²).
    """

    def __init__(self, g: float = 10.0) -> None:
        self.g = g
        self.observation_space = _box([-1, -1, -8], [1, 1, 8])
        self.action_space = _box([-2], [2])

    def draw_start(self, rng: np.random.Generator) -> list[float]:
        angle, speed = rng.uniform([-math.pi, -1], [math.pi, 1])
        return [math.cos(angle), math.sin(angle), speed]

    def gust(self, noise: Tensor) -> Tensor:
        """The added torque. Each half of the noise's range gives one sign and a whole normal."""
        normal = ndtri((2 * noise % 1).clamp(1e-6, 1 - 1e-6))
        return 2 * (torch.where(noise < 0.5, -1, 1) + 0.15 * normal)

    def transition(self, state: Tensor, action: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        angle = torch.atan2(state[..., 1], state[..., 0])
        speed = state[..., 2]
        torque = action[..., 0].clamp(-2, 2)
        reward = -(angle**2 + 0.1 * speed**2 + 0.001 * torque**2)
        speed = (
            speed + 0.05 * (1.5 * self.g * angle.sin() + 3 * (torque + self.gust(noise)))
        ).clamp(-8, 8)
        angle = angle + 0.05 * speed
        return _stack(angle.cos(), angle.sin(), speed), reward


class WetChicken(StochasticTask):
    """Paddle near a waterfall at x = 5 without going over it, which sends the canoe to (0, 0).

    With v = 0.6 y, X = x + 1.5 aₓ - 0.5 + v + (3.5 - v) U(-1, 1). The reward is the next x.
    """

    def __init__(self) -> None:
        self.observation_space = _box([0, 0], [5, 5])
        self.action_space = _box([-1, -1], [1, 1])

    def draw_start(self, rng: np.random.Generator) -> list[float]:
        return [0.0, 0.0]

    def transition(self, state: Tensor, action: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        (x, y) = state.unbind(-1)
        (along, across) = action.clamp(-1, 1).unbind(-1)
        x = x + 1.5 * along - 0.5 + 0.6 * y + (3.5 - 0.6 * y) * (2 * noise - 1)
        successor = _stack(x.clamp(min=0), (y + across).clamp(0, 5)) * (x <= 5)[..., None]
        return successor, successor[..., 0]


class Inventory(StochasticTask):
    """Order perishable stock for ten periods of log-normal demand (median 5, log-spread 0.8).

    An order arrives at once, up to a shelf of 20, and costs 2 a unit. A sale brings 5, unmet
    demand is lost, and half of what is left spoils. The observation is the stock.
    """

    def __init__(self) -> None:
        self.observation_space = _box([0], [10])
        self.action_space = _box([0], [20])

    def draw_start(self, rng: np.random.Generator) -> list[float]:
        return [0.0]

    def transition(self, state: Tensor, action: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        order = action[..., 0].clamp(0, 20)
        shelf = (state[..., 0] + order).clamp(max=20)
        sold = shelf.minimum(5 * (0.8 * ndtri(noise)).exp())
        return _stack((shelf - sold) / 2), 5 * sold - 2 * order


class Trading(StochasticTask):
    """Hold a position in [-1, 1], for ten periods, in a price that reverts to 0 and crashes.

    The price moves by -0.2 price + 0.25 Z + 0.15, less 2.4 with probability 1/16, within ±4. The
    action is the new position. It earns the move, and costs 0.05 for each unit traded. The
    observation is (price, position).
    """

    def __init__(self) -> None:
        self.observation_space = _box([-4, -1], [4, 1])
        self.action_space = _box([-1], [1])

    def draw_start(self, rng: np.random.Generator) -> list[float]:
        return [0.0, 0.0]

    def transition(self, state: Tensor, action: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        price = state[..., 0]
        position = action[..., 0].clamp(-1, 1)
        crash = noise < 1 / 16
        normal = ndtri(torch.where(crash, 16 * noise, (16 * noise - 1) / 15).clamp(1e-6, 1 - 1e-6))
        moved = (0.8 * price + 0.25 * normal + 0.15 - 2.4 * crash.to(price)).clamp(-4, 4)
        successor = _stack(moved, position)
        return successor, self.reward(state, action, successor)

    @staticmethod
    def reward(state: Tensor, action: Tensor, successor: Tensor) -> Tensor:
        """What these steps earn, as a `reward_fn`."""
        (price, held) = state.unbind(-1)
        position = action[..., 0].clamp(-1, 1)
        return position * (successor[..., 0] - price) - 0.05 * (position - held).abs()


class Selling(StochasticTask):
    """Sell a stock of 1 within twenty steps, at a price that begins at 1 and drifts.

    The action is the share of the remaining stock to sell, and the last step sells all of it.
    Selling q earns q (price - 0.3 q). The price then moves by 0.002 + 0.03 Z. The observation is
    (steps left, stock, price), and the episode ends with the steps.
    """

    def __init__(self) -> None:
        self.observation_space = _box([0, 0, 0], [20, 1, 2])
        self.action_space = _box([0], [1])

    def draw_start(self, rng: np.random.Generator) -> list[float]:
        return [20.0, 1.0, 1.0]

    def transition(self, state: Tensor, action: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        left, stock, price = state.unbind(-1)
        sold = stock * action[..., 0].clamp(0, 1).masked_fill(left < 1.5, 1)
        moved = (price + 0.002 + 0.03 * ndtri(noise)).clamp(0, 2)
        return _stack((left - 1).clamp(min=0), stock - sold, moved), sold * (price - 0.3 * sold)

    def ends(self, state: Tensor) -> Tensor:
        return state[..., 0] < 0.5


class Reservoir(StochasticTask):
    """Hold a reservoir's level high, below a crest at 1 that floods may carry it over.

    Half the water leaves in a step, and the action adds to what is left, which is the reward. With
    probability 0.15 a flood then adds an exponential amount of mean 0.3.
    """

    def __init__(self) -> None:
        self.observation_space = _box([-3], [5])
        self.action_space = _box([-1], [1])

    def draw_start(self, rng: np.random.Generator) -> list[float]:
        return [rng.uniform(-0.5, 0.5)]

    def transition(self, state: Tensor, action: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        held = state[..., 0] / 2 + action[..., 0].clamp(-1, 1)
        flood = 0.02 * ndtri(noise) - 0.3 * ((1 - noise) / 0.15).log().clamp(max=0)
        return (held + flood).clamp(-3, 5)[..., None], held + 0 * flood


class Ledge(StochasticTask):
    """Keep a train of five carts near a ledge at x = 0, without any of them going over it.

    Springs join the carts, and the actions push the first, third and fifth. With probability 1/16 a
    gust adds 0.14 to 0.26 to every speed, always towards the ledge. A step pays exp(1.5 · mean x),
    and a fall ends the episode. The observation is the five places, and then the five speeds.
    """

    def __init__(self) -> None:
        self.observation_space = _box([-3.0] * 5 + [-1.0] * 5, [1.0] * 10)
        self.action_space = _box([-1, -1, -1], [1, 1, 1])

    def draw_start(self, rng: np.random.Generator) -> list[float]:
        return [*(rng.uniform(-1.5, -0.5) + rng.uniform(-0.1, 0.1, 5)), *[0.0] * 5]

    def transition(self, state: Tensor, action: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        places, speeds = state.chunk(2, -1)
        stretch = F.pad(places.diff(dim=-1), (1, 1)).diff(dim=-1)
        pushes = action.clamp(-1, 1) @ torch.eye(5, dtype=torch.float32)[::2]
        gust = torch.where(noise < 1 / 16, 0.14 + 0.12 * 16 * noise, 0)[..., None]
        speeds = (0.6 * speeds + 0.3 * stretch + 0.06 * pushes - 0.01 + gust).clamp(-1, 1)
        places = (places + speeds).clamp(-3, 1)
        return torch.cat([places, speeds], -1), (1.5 * places.mean(-1)).exp()

    def ends(self, state: Tensor) -> Tensor:
        return state[..., :5].amax(-1) > 0

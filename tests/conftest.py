import gc
import os
import random
from dataclasses import dataclass, field

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import settings

from lcdrl import DynamicsConfig, Outcomes, TransitionKernel, collect
from lcdrl.agents.offline import judging, training

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)  # the tests themselves run side by side
os.environ["OMP_NUM_THREADS"] = "1"


def pytest_collection_finish():
    gc.freeze()  # or every collection walks through all the libraries' objects


class Corridor(gym.Env):
    """Walk to 0 on a line. The best return from x is about -|x| · (1 + |x| / 0.3) / 2."""

    def __init__(self, actions=None):
        self.observation_space = spaces.Box(-2, 2, (1,))
        self.action_space = actions or spaces.Box(0, 10, (1,))
        self.steps = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(-1.5, 1.5, 1).astype(np.float32)
        return self.x, {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.steps += 1
        box = isinstance(self.action_space, spaces.Box)
        push = action[0] / 5 - 1 if box else action - self.action_space.start - 1
        self.x[:] = np.clip(self.x + 0.3 * push, -2, 2)  # reuses its array, as real ones do
        return self.x, -float(abs(self.x[0])), False, False, {}


gym.register("Corridor-v0", Corridor, max_episode_steps=20, disable_env_checker=True)


@dataclass
class FunctionModel:
    """A model from a function of (B, 1, columns) tensors that gives its three fields."""

    observation_space: gym.Space
    action_space: gym.Space
    function: object
    start_observations: list = field(default_factory=lambda: [[0.0]])

    def atoms(self, observations, actions):
        states, rewards, ends = self.function(observations[:, None], actions[:, None])
        fields = (states[..., 0], *map(torch.as_tensor, (rewards, ends)))
        first, rewards, ends = torch.broadcast_tensors(*fields)
        return Outcomes(states.expand(*first.shape, -1), rewards, ends)


@pytest.fixture(scope="session")
def function_model():
    return FunctionModel


@pytest.fixture(scope="session")
def quick_kernel():
    return lambda steps=40, **options: TransitionKernel(
        DynamicsConfig(steps=steps), seed=0, **options
    )


@pytest.fixture(scope="session")
def pendulum_data():
    return collect("Pendulum-v1", 2000, seed=0)


@pytest.fixture(scope="session")
def pendulum(pendulum_data):
    return TransitionKernel(seed=0).fit(pendulum_data)


@pytest.fixture(scope="session")
def cartpole():
    return TransitionKernel(seed=0).fit(collect("CartPole-v1", 800, seed=0))


@pytest.fixture(scope="session")
def corridor(quick_kernel):
    return quick_kernel(1000).fit(collect("Corridor-v0", 400, seed=0))


@pytest.fixture
def few_members(monkeypatch):
    """Makes `improve` and `judge` brief, for a test that does not rely on a verdict's interval."""
    monkeypatch.setattr(judging, "MEMBERS", 2)
    monkeypatch.setattr(judging, "KERNELS", 1)
    monkeypatch.setattr(training, "CLONING_STEPS", 50)


@pytest.fixture
def untouched_global_state():
    def state():
        numpy_state = np.random.get_state()  # noqa: NPY002
        return (
            random.getstate(),
            numpy_state[1].tolist(),
            numpy_state[2],
            torch.get_rng_state().tolist(),
        )

    before = state()
    yield
    assert state() == before

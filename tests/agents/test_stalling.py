import gymnasium as gym
import numpy as np
import pytest
import torch

from lcdrl.agents import PolicyGradient, PolicyGradientConfig
from lcdrl.agents.stalling import settled, stalled
from lcdrl.data.collection import Collector

STEPS = torch.arange(200.0)[:, None]
JIGGLE = torch.randn(200, 3, generator=torch.Generator().manual_seed(0))


class Pit(gym.Env):
    """A step pays 1, except in the second episode, which lies in a pit."""

    observation_space = gym.spaces.Box(-9, 9, (1,))
    action_space = gym.spaces.Box(-1, 1, (1,))
    resets = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.resets += 1
        return self.np_random.uniform(0, 1, 1).astype(np.float32), {}

    def step(self, action):
        fallen = self.resets == 2
        position = self.np_random.uniform(0, 1, 1).astype(np.float32) - 5 * fallen
        return position, float(not fallen), False, False, {}


@pytest.mark.parametrize(
    ("column", "expected"),
    [(0 * STEPS, True), (STEPS.sin(), True), (STEPS, False), ((-STEPS / 100).exp(), False)],
    ids=["constant", "gait", "clock", "slow approach"],
)
def test_one_column_that_goes_somewhere_is_progress(column, expected):
    assert settled(torch.cat([JIGGLE, column], 1)) == expected


@pytest.mark.parametrize(("paid", "expected"), [(-3.0, True), (-1.1, False), (4.0, False)])
def test_a_settled_episode_stalls_only_if_a_new_one_promises_clearly_more(paid, expected):
    assert stalled(JIGGLE, torch.full((200,), paid), promised=-1, typical=1) == expected


def test_an_abandoned_episode_is_truncated_and_projected_to_the_time_limit():
    collector = Collector(gym.make("Corridor-v0"), np.random.default_rng(0))
    for step in range(25):
        collector.step(collector.random_action, abandon=step in (4, 24))
    assert collector.take().truncated.nonzero()[0].tolist() == [4, 24]
    (short, _), whole = collector.episodes
    assert collector.projected(2) == [(pytest.approx(4 * short), 20), whole]
    assert collector.projected(1) == [whole]


@pytest.mark.parametrize(("finish", "ends"), [(False, [300, 510]), (True, [300])])
def test_the_policy_gradient_leaves_a_pit_unless_told_to_stay(quick_kernel, finish, ends):
    env = gym.make(gym.envs.registration.EnvSpec("Pit-v0", Pit, max_episode_steps=300))
    config = PolicyGradientConfig(updates=3, finish_episodes=finish)
    agent = PolicyGradient(env, config, model=quick_kernel(100), seed=0).learn(550)
    assert (agent.data.truncated.nonzero()[0] + 1).tolist() == ends

"""Environments as users write them. The tank's level becomes 0.8 · level + inflow."""

import copy
import pickle
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack, VecMonitor, VecNormalize

from lcdrl import TransitionKernel, Transitions, collect
from lcdrl.data.collection import Collector
from lcdrl.data.time_limit import hidden_limit


class Tank(gym.Env):
    observation_space, action_space = spaces.Box(0, 5), spaces.Box(0, 1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level, self.age = self.np_random.uniform(0, 5, 1).astype(np.float32), 0
        return self.level, {}

    def step(self, action):
        self.level, self.age = 0.8 * self.level + action, self.age + 1
        return self.level, torch.tensor([2.0]), False, self.age == 6, {}


class OldTank:
    """No Gymnasium environment at all, and with spaces of another library."""

    observation_space = type("Box", (SimpleNamespace,), {})(**vars(spaces.Box(0, 5)))
    action_space = Tank.action_space

    def seed(self, seed):
        self.inner, self.next_seed = Tank(), seed

    def reset(self):
        return self.inner.reset(seed=self.next_seed)[0]

    def step(self, action):
        level, reward, _, over, _ = self.inner.step(action)
        return level, reward, over, {"TimeLimit.truncated": over}


def assert_true_steps(data):
    expected = 0.8 * data.observations[:, -1] + data.actions[:, 0]
    np.testing.assert_allclose(data.next_observations[:, -1], expected, atol=1e-5)


@pytest.mark.parametrize(
    "make",
    [
        OldTank,
        lambda: VecMonitor(make_vec_env(Tank, 1).unwrapped),
        lambda: make_vec_env(
            Tank, 1, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": "fork"}
        ),
        lambda: VecFrameStack(make_vec_env(Tank, 1), 2),
    ],
)
@pytest.mark.filterwarnings("ignore:The environment is already wrapped")
def test_every_form_of_an_environment_gives_the_same_steps(make):
    plain, env = collect(Tank(), 14, seed=3), make()
    data = collect(env, 14, seed=3)
    getattr(env, "close", list)()
    np.testing.assert_allclose(data.next_observations[:, -1:], plain.next_observations)
    assert (data.truncated.nonzero()[0].tolist(), data.terminated.any()) == ([5, 11], False)
    assert set(data.rewards) == {2}


def test_what_cannot_be_read_truly_is_refused():
    with pytest.raises(ValueError, match="inside it"):
        collect(VecNormalize(make_vec_env(Tank, 1)), 5)
    with pytest.raises(ValueError, match="one number"):
        collect(gym.wrappers.TransformReward(Tank(), lambda _: [1, 2]), 5)


def test_a_class_is_made_by_its_name():
    data = collect("gymnasium.envs.classic_control:CartPoleEnv", 30, seed=0)
    np.testing.assert_array_equal(
        data.observations, collect("CartPole-v1", 30, seed=0).observations
    )


@pytest.mark.parametrize(
    ("meddle", "starts"),
    [
        (lambda env: None, [0]),
        (lambda env: copy.deepcopy(env).step(np.ones(1)), [0]),
        (lambda env: setattr(env.unwrapped, "difficulty", 2), [0]),
        (lambda env: env.action_space.sample(), [0]),
        (lambda env: env.unwrapped.reset(), [0, 2]),
        (lambda env: collect(env, 1), [0, 2]),
    ],
)
def test_an_episode_goes_on_only_if_nothing_else_has_moved_the_environment(meddle, starts):
    collector = Collector(env := gym.Wrapper(Tank()), np.random.default_rng(0))
    for step in range(4):
        collector.step(collector.random_action)
        if step == 1:
            meddle(env)
    assert_true_steps(data := collector.take())
    assert data.episode_starts().nonzero()[0].tolist() == starts


def test_an_environment_keeps_its_methods_and_pickles_without_lcdrl():
    collector = Collector(gym.make("CartPole-v1"), np.random.default_rng(0))
    collector.step(collector.random_action)
    assert not {"step", "reset"} & vars(collector.env.unwrapped).keys()
    assert b"lcdrl." not in pickle.dumps(collector.env)


def test_a_failed_step_is_not_merged_into_the_next():
    failures = iter([0, np.nan, 0, 0])
    env = gym.wrappers.TransformReward(Tank(), lambda _: next(failures))
    collector = Collector(env, np.random.default_rng(0))
    collector.step(collector.random_action)
    with pytest.raises(ValueError, match="finite"):
        collector.step(collector.random_action)
    collector.step(collector.random_action)
    assert_true_steps(collector.take())


def test_random_actions_are_uniform_among_those_allowed():
    env = Tank()
    env.action_space = spaces.MultiDiscrete([3, 2], start=[1, 0])
    env.step = lambda action: (env.level, 0.0, False, False, {})
    env.action_masks = lambda: [True, False, True, False, True]
    actions = collect(env, 300, seed=0).actions
    assert np.bincount(actions[:, 0]) / 300 == pytest.approx([0, 0.5, 0, 0.5], abs=0.07)
    assert actions[:, 1].all()


def test_a_bound_that_the_data_passes_is_not_kept(quick_kernel, tmp_path):
    env = Tank()
    env.observation_space = spaces.Box(0, 2)
    with pytest.warns(UserWarning, match="outside their space"):
        quick_kernel().fit(collect(env, 100, seed=0)).save(tmp_path / "model")
    reached = TransitionKernel.load(tmp_path / "model").atoms([[4.0], [-9.0]], [[0.5], [0.5]])
    assert reached.next_observations.mean(1)[:, 0].tolist() == pytest.approx([3.7, 0], abs=1e-3)


def test_a_time_limit_that_is_reported_as_termination_is_a_time_limit(quick_kernel):
    data = collect(Tank(), 300, seed=0)
    data.terminated, data.truncated = data.truncated, data.terminated
    with pytest.warns(UserWarning, match="after 6 steps"):
        model = quick_kernel().fit(data[:280])
    assert model.update(data[280:]).max_episode_steps == 6
    assert not model.atoms(data.observations, data.actions).terminated.any()


@pytest.mark.parametrize(
    "task", ["CartPole-v1", "FrozenLake-v1", "Blackjack-v1", "lcdrl/Selling-v0", "lcdrl/Ledge-v0"]
)
def test_true_endings_are_not_taken_for_a_time_limit(task):
    data = collect(task, 600, seed=0)
    assert {hidden_limit(data[:rows]) for rows in range(20, 600, 20)} == {None}


def test_dict_parts_are_matched_by_key(quick_kernel):
    def steps(keys, seed):
        x = np.random.default_rng(seed).random((60, 1), np.float32)
        return Transitions(
            observations={"a": x, "b": x + 5},
            actions=x,
            next_observations={"a": x / 2, "b": x + 6},
            observation_space=spaces.Dict([(key, spaces.Box(0, 9)) for key in keys]),
            action_space=spaces.Box(0, 1),
        )

    assert ((steps("ab", 0) + steps("ba", 1)).observations > 2).mean(0).tolist() == [0, 1]
    model = quick_kernel().fit(steps("ab", 0)).update(steps("ba", 1))
    assert (model.visited_observations > 2).float().mean(0).tolist() == [0, 1]


@pytest.mark.parametrize(
    "reward_fn",
    [
        lambda s, a, after: np.sum(np.sin(after) * a, axis=1),
        lambda s, a, after: (np.sin(after.detach().numpy()) * a.detach().numpy())[:, 0],
    ],
)
def test_a_reward_in_numpy_has_the_gradient_of_its_twin_in_pytorch(quick_kernel, reward_fn):
    model, found = quick_kernel().fit(collect(Tank(), 60, seed=0)), []
    for model.reward_fn in (reward_fn, lambda s, a, after: (after.sin() * a)[:, 0]):
        actions = torch.tensor([[0.2], [0.9]], requires_grad=True)
        rewards = model.atoms([[1.0], [3.0]], actions).rewards.mean(1)
        found.append(torch.stack([rewards, *torch.autograd.grad(rewards.sum(), actions)[0].T]))
    torch.testing.assert_close(*found, atol=1e-3, rtol=0)

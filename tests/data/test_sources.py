"""Steps from arrays, buffers and environments keep their units, and none is made up."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from stable_baselines3 import A2C
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from lcdrl import Transitions, collect
from lcdrl.agents import evaluate
from lcdrl.data.resets import find_autoreset, rows_after_ends

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Bath(gym.Env):
    """Its temperature T becomes 0.7 T + 12 + 3 · tap. An episode has eight steps."""

    observation_space, action_space = spaces.Box(0, 100), spaces.Box(0, 2)

    def __init__(self, show=lambda heat: np.float32([heat]), space=None):
        self.show, self.observation_space = show, space or self.observation_space

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.heat, self.age = self.np_random.uniform(10, 20), 0
        return self.show(self.heat), {}

    def step(self, action):
        self.heat, self.age = 0.7 * self.heat + 12 + 3 * float(action[0]), self.age + 1
        return self.show(self.heat), self.heat, False, self.age == 8, {}


class SelfResetting(gym.Wrapper):
    def __init__(self, env, key):
        super().__init__(env)
        self.key = key

    def step(self, action):
        last, *middle, truncated, _ = self.env.step(action)
        if truncated:
            return self.env.reset()[0], *middle, True, {self.key: last}
        return last, *middle, False, {}


def worst_miss(observations, actions, successors):
    return np.abs(0.7 * observations + 12 + 3 * actions - np.asarray(successors)).max()


def assert_true_steps(data):
    assert worst_miss(data.observations[:, :1], data.actions, data.next_observations[:, :1]) < 1e-4


def assert_knows_the_bath(kernel):
    fresh = collect(Bath(), 40, seed=9)
    atoms = kernel.atoms(fresh.observations, fresh.actions).next_observations[..., 0]
    assert worst_miss(fresh.observations, fresh.actions, atoms) < 0.01


@pytest.mark.parametrize("key", ["terminal_observation", "final_obs"])
def test_the_last_observation_is_taken_from_the_info(key):
    assert_true_steps(collect(SelfResetting(Bath(), key), 30, seed=0))


def test_a_last_observation_that_is_lost_is_not_learned(quick_kernel):
    data = collect(SelfResetting(Bath(), "unknown"), 200, seed=0)
    with pytest.warns(UserWarning, match="reset itself"):
        kernel = quick_kernel().fit(data[:160])
    assert_knows_the_bath(kernel.update(data[160:168]))


def interleaved(envs, actions):
    """Every row that a vector environment gives for these actions, and which rows are resets."""
    now, ended, rows = envs.reset(seed=0)[0], np.zeros(envs.num_envs, bool), []
    for action in actions.astype(np.float32):
        then, rewards, _, cut, _ = envs.step(action)
        rows, now, ended = [*rows, (now, action, then, rewards, cut, ended)], then, cut
    *columns, resets = map(np.concatenate, zip(*rows, strict=True))
    names = ("observations", "actions", "next_observations", "rewards", "truncated")
    return dict(zip(names, columns, strict=True)), resets


def test_reset_rows_of_interleaved_environments_are_left_out(quick_kernel):
    taps = np.random.default_rng(0).uniform(0, 2, (45, 3, 1))
    data = Transitions(**interleaved(gym.vector.SyncVectorEnv([Bath] * 3), taps)[0])
    with pytest.warns(UserWarning, match="seems to be a reset"):
        kernel = quick_kernel().fit(data)
    assert_knows_the_bath(kernel)
    assert len(kernel.visited_observations) == 3 * 5 * 8


@pytest.mark.parametrize("env", ["CartPole-v1", "lcdrl/WetChicken-v0", "lcdrl/Inventory-v0"])
def test_true_endings_are_not_taken_for_resets(env, quick_kernel):
    assert len(quick_kernel(2).fit(collect(env, 620, seed=0)).visited_observations) == 620


def test_a_batch_that_begins_within_an_episode_does_not_pass_goals_for_starts():
    def swing(observation):
        return 2 * int(observation[1] > 0)

    data = collect("MountainCar-v0", 700, policy=swing, seed=0)
    assert data.terminated.sum() >= 4
    assert {find_autoreset(data[first : first + 400]) for first in range(0, 300, 5)} == {None}


def test_steps_from_a_wall_where_episodes_end_are_no_resets():
    data = collect("Corridor-v0", 400, policy=lambda _: np.float32([2]), seed=0)
    assert (data.next_observations[data.truncated] == -2).all()
    assert find_autoreset(data) is None


@pytest.mark.parametrize("copies", [1, 3])
def test_reset_rows_are_told_from_other_steps_that_leave_a_wall(copies):
    columns, resets = interleaved(gym.make_vec("Corridor-v0", copies), np.zeros((100, copies, 1)))
    data = Transitions(**columns | {"rewards": None})
    assert find_autoreset(data) == "next step"
    np.testing.assert_array_equal(rows_after_ends(data), resets)


def test_reset_rows_are_found_in_shuffled_steps():
    order, x = np.random.default_rng(0).permutation(30), np.arange(31.0)[:, None]
    data = Transitions(
        observations=x[order], actions=x[order], next_observations=x[order + 1],
        truncated=order % 10 == 4,
    )  # fmt: skip
    np.testing.assert_array_equal(rows_after_ends(data), order % 10 == 5)


def test_an_axis_of_episodes_is_unrolled():
    data = collect(Bath(), 40, seed=0)
    names = ("observations", "actions", "next_observations")
    folded = Transitions(**{name: getattr(data, name).reshape(5, 8, 1) for name in names})
    np.testing.assert_array_equal(folded.next_observations, data.next_observations)


def filled(taps, space):
    buffer, zero = ReplayBuffer(20, Bath.observation_space, space), np.zeros(1)
    for tap in taps:
        buffer.add(zero[None], zero[None] + 1, np.array([[tap]]), zero, zero, [{}])
    return buffer


def test_a_buffers_actions_are_unscaled_only_if_they_were_scaled():
    space = spaces.Box(4, 8)
    read = Transitions.from_replay_buffer
    assert read(filled([-1, 0, 0.5], space)).actions.ravel().tolist() == [4, 6, 7]
    with pytest.warns(UserWarning, match="taken as they are"):
        assert read(filled([4, 6, 7], space)).actions.ravel().tolist() == [4, 6, 7]
    with pytest.raises(ValueError, match="neither"):
        read(filled([2, 6], space))
    with pytest.raises(ValueError, match="as integers"):
        read(filled([-1, 0], spaces.Box(4, 8, dtype=int)))


@pytest.mark.parametrize(
    ("show", "space", "cause"),
    [
        (lambda heat: np.array([heat]), spaces.Box(0, 100, dtype=np.int32), "dtype"),
        (lambda heat: np.array([300]), spaces.Box(0, 100, dtype=np.uint8), "dtype"),
        (lambda heat: np.float32([[heat]] * 4), None, "shape"),
        (lambda heat: np.float32([np.inf]), None, "finite|inf"),
    ],
)
def test_an_observation_that_its_space_cannot_hold_is_the_environments_fault(show, space, cause):
    with pytest.raises(ValueError, match=f"The environment gave.*({cause})"):
        collect(Bath(show, space), 5, seed=0)


def test_a_list_stands_for_a_tuple():
    space = spaces.Tuple([spaces.Box(0, 100), spaces.Discrete(4)])
    data = collect(Bath(lambda heat: [np.float32([heat]), 3], space), 12, seed=0)
    assert_true_steps(data)
    assert set(data.observations[:, 1]) == {3}


@pytest.mark.parametrize("name", ["NormalizeObservation", "NormalizeReward"])
def test_a_wrapper_whose_units_drift_is_named(name):
    env = getattr(gym.wrappers, name)(Bath())
    with pytest.warns(UserWarning, match=name):
        collect(gym.wrappers.TimeLimit(env, 8), 5, seed=0)
    env.update_running_mean = False
    assert len(collect(env, 5, seed=0)) == 5


def test_a_normalised_agent_is_scored_in_the_environments_units():
    venv = VecNormalize(DummyVecEnv([Bath]))
    agent = A2C("MlpPolicy", venv, learning_rate=0.01, seed=0).learn(60)
    venv.training = False
    by_hand = evaluate(lambda x: agent.predict(venv.normalize_obs(x), None, None, True)[0], Bath())
    for env in (Bath(), venv):
        np.testing.assert_allclose(evaluate(agent, env), by_hand, rtol=1e-5)


def test_only_an_episode_with_no_limit_is_cut_off(monkeypatch):
    monkeypatch.setattr("lcdrl.agents.evaluation.MAX_EPISODE_STEPS", 5)
    paid_by_the_step = gym.wrappers.TransformReward(Bath(), lambda _: 1.0)
    with pytest.warns(UserWarning, match="not ended after 5 steps"):
        assert evaluate(lambda _: [0.0], paid_by_the_step, 1).tolist() == [5]
    limited = gym.wrappers.TimeLimit(paid_by_the_step, 7)
    assert evaluate(lambda _: [0.0], limited, 1).tolist() == [7]


def test_the_limit_that_ends_episodes_is_the_one_that_is_kept(quick_kernel):
    inner = gym.make("Corridor-v0", max_episode_steps=6)
    for env in (gym.wrappers.TimeLimit(inner, 90), gym.wrappers.TimeLimit(inner.unwrapped, 6)):
        assert quick_kernel(2).fit(collect(env, 20, seed=0)).max_episode_steps == 6


def test_too_many_steps_are_refused_before_the_first():
    with pytest.raises(ValueError, match="The limit is 20,000,000"):
        collect(Bath(show=pytest.fail), 10**8)

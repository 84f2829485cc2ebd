import gymnasium as gym
import minari
import numpy as np
import pytest
from minari.data_collector import EpisodeBuffer
from stable_baselines3 import SAC
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.env_util import make_vec_env

from lcdrl import Transitions, collect


def assert_corridor_steps(data):
    moved = np.clip(data.observations + 0.3 * (data.actions / 5 - 1), -2, 2)
    np.testing.assert_allclose(data.next_observations, moved, atol=1e-5)
    np.testing.assert_allclose(data.rewards, -np.abs(moved[:, 0]), atol=1e-5)
    assert not data.terminated.any()


@pytest.mark.usefixtures("untouched_global_state")
def test_collect_takes_exactly_the_steps_asked():
    env = gym.make("Corridor-v0")
    data = collect(env, 50, seed=0)
    assert_corridor_steps(data)
    assert len(data) == env.unwrapped.steps == 50
    assert np.flatnonzero(data.episode_starts()).tolist() == [0, 20, 40]
    np.testing.assert_array_equal(data.actions, collect(env, 50, seed=0).actions)
    assert (collect(env, 5, policy=lambda _: [99.0]).actions == 10).all()


def test_replay_buffer_is_read_oldest_first_in_real_units():
    agent = SAC(
        "MlpPolicy", make_vec_env("Corridor-v0", 2), buffer_size=60, learning_starts=999, seed=0
    )
    data = Transitions.from_replay_buffer(agent.learn(90).replay_buffer)
    assert_corridor_steps(data)
    assert np.flatnonzero(data.truncated).tolist() == [4, 24, 34, 54]
    assert np.flatnonzero(data.episode_starts()).tolist() == [0, 5, 25, 30, 35, 55]


def test_buffer_that_hides_time_outs_is_refused():
    box = gym.spaces.Box(0, 1)
    buffer = ReplayBuffer(9, box, box, optimize_memory_usage=True, handle_timeout_termination=False)
    with pytest.raises(ValueError, match="truthfully"):
        Transitions.from_replay_buffer(buffer)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_minari(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = gym.make("Pendulum-v1", max_episode_steps=20)
    direct = collect(env, 40, seed=0)
    episodes = [
        EpisodeBuffer(
            observations=np.vstack([part.observations, part.next_observations[-1:]]),
            actions=part.actions,
            rewards=part.rewards,
            terminations=part.terminated,
            truncations=part.truncated,
        )
        for part in (direct[:20], direct[20:])
    ]
    minari.create_dataset_from_buffers("test/random-v0", episodes, env=env)
    data = Transitions.from_minari("test/random-v0")
    for field in ("observations", "actions", "rewards", "next_observations"):
        np.testing.assert_array_equal(getattr(data, field), getattr(direct, field))
    assert np.flatnonzero(data.truncated).tolist() == [19, 39]


def test_history_stays_within_episodes():
    data = Transitions(
        observations=[1.0, 2, 7], actions=[10.0, 20, 70], next_observations=[2.0, 3, 8]
    ).with_history(1)
    assert data.observations.tolist() == [[1, 1, 10], [2, 1, 10], [7, 7, 10]]
    assert data.next_observations.tolist() == [[2, 1, 10], [3, 2, 20], [8, 7, 70]]


def test_npz_from_elsewhere(tmp_path):
    path, x = tmp_path / "log.npz", np.ones((3, 2))
    np.savez(path, observations=x, actions=[4, 5, 4], next_observations=x)
    assert Transitions.from_npz(path).action_space == gym.spaces.Discrete(2, start=4)
    np.savez(path, observations=np.array([{}]), actions=[0], next_observations=x)
    with pytest.raises(ValueError, match="Cannot read"):
        Transitions.from_npz(path)
    np.savez(path, obs=x)
    with pytest.raises(ValueError, match="needs arrays named"):
        Transitions.from_npz(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rewards": [1]}, "one row for each step"),
        ({"rewards": [1, np.inf]}, "rewards has the non-finite value inf in row 1"),
        ({"terminated": [0, 2]}, "true or false"),
        ({"action_space": gym.spaces.Discrete(2, start=1)}, "value 0 in row 0"),
        ({"next_observations": np.ones((2, 3))}, "next_observations must have shape"),
        ({"observations": []}, "empty"),
    ],
)
def test_bad_input(change, message):
    fields = {
        "observations": np.ones((2, 2)),
        "actions": [0, 1],
        "next_observations": np.ones((2, 2)),
    }
    with pytest.raises(ValueError, match=message):
        Transitions(**fields | change)

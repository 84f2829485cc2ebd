from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_checker import check_env as check_sb3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import SubprocVecEnv, VecMonitor, VecNormalize

from lcdrl import collect
from lcdrl.envs import LearnedEnv, LearnedVecEnv, Simulator

pytestmark = pytest.mark.filterwarnings("ignore:.*(Box|symmetric):UserWarning")
CLASSIC = ["CartPole-v1", "Pendulum-v1", "MountainCar-v0", "MountainCarContinuous-v0", "Acrobot-v1"]


@pytest.fixture
def counter(function_model):
    """Counts up by the action, 1 or 2, and terminates at 4."""

    def step(x, a):
        return x + a, a[..., 0], (x + a)[..., 0] >= 4

    return function_model(spaces.Box(0, 9, (1,)), spaces.Discrete(2, start=1), step)


def test_rollout_gradient_matches_finite_differences(pendulum):
    def total(gains):
        starts = torch.tensor([[0.0, 1, 0.5], [-0.6, 0.8, -1]])
        return (
            Simulator(pendulum, seed=0)
            .rollout(lambda s: (s @ gains).tanh(), starts, 6)
            .returns(0.9)
            .sum()
        )

    gains = torch.tensor([0.3, -0.5, 0.2], requires_grad=True)
    differences = torch.stack(
        [(total(gains + h) - total(gains - h)) / 0.04 for h in 0.02 * torch.eye(3)]
    )
    torch.testing.assert_close(
        torch.autograd.grad(total(gains), gains)[0], differences, rtol=0.03, atol=0.003
    )


def test_samples_follow_the_true_environment():
    env = gym.make("lcdrl/WetChicken-v0").unwrapped
    steps = Simulator(env.true_kernel(700), seed=0).step(
        torch.tensor([[4.0, 0]] * 4000), torch.zeros(4000, 2)
    )
    # X = 3.5 + 3.5 U falls with probability 2/7, and is otherwise uniform on [0, 5].
    assert (steps.rewards == 0).float().mean() == pytest.approx(2 / 7, abs=0.02)
    assert steps.rewards.mean() == pytest.approx(2.5 * 5 / 7, abs=0.07)


def test_returns_stop_at_termination(counter):
    assert Simulator(counter).rollout(lambda x: 2 + 0 * x, [[0.0]], 5).returns().item() == 4


@pytest.mark.parametrize("name", CLASSIC)
def test_classic_control_passes_both_checkers(quick_kernel, name, tmp_path):
    quick_kernel().fit(collect(name, 200, seed=0)).save(tmp_path / "model")
    env = gym.make("lcdrl/Learned-v0", model=tmp_path / "model").unwrapped
    assert env.observation_space == gym.make(name).observation_space
    check_env(env)
    check_sb3(env)
    agent = PPO("MlpPolicy", LearnedVecEnv(tmp_path / "model", 2, max_episode_steps=5))
    assert (
        max(evaluate_policy(agent, VecMonitor(agent.env), 2, return_episode_rewards=True)[1]) <= 5
    )


def test_vec_env_keeps_endings_apart(counter):
    env = LearnedVecEnv(counter, 2, max_episode_steps=2)
    assert env.action_space == spaces.Discrete(2)  # SB3 would ignore the start
    first = env.reset()
    second = env.step(np.array([0, 1]))[0]
    third, _, dones, infos = env.step(np.array([0, 1]))
    assert [o[:, 0].tolist() for o in (first, second, third)] == [[0, 0], [1, 2], [0, 0]]
    assert dones.all()
    assert [(i["terminal_observation"][0], i["TimeLimit.truncated"]) for i in infos] == [
        (2, True),
        (4, False),
    ]


def test_vector_env_matches_gymnasiums_own(counter):
    ours, theirs = (
        gym.make_vec("lcdrl/Learned-v0", 3, vectorization_mode=mode, model=counter)
        for mode in ("vector_entry_point", "sync")
    )
    np.testing.assert_equal(ours.reset(seed=0), theirs.reset(seed=0))
    for actions in np.random.default_rng(0).integers(1, 3, (12, 3)):
        np.testing.assert_equal(ours.step(actions), theirs.step(actions))


@pytest.mark.usefixtures("untouched_global_state")
def test_vec_env_seed_applies_once(pendulum):
    env = LearnedVecEnv(pendulum, 8, start_anywhere=True)
    env.seed(1)
    first, second = env.reset(), env.reset()
    env.seed(1)
    np.testing.assert_array_equal(env.reset(), first)
    assert not np.array_equal(first, second)


def test_leaving_the_data_truncates(counter):
    counter.novelty = lambda x, a: 100.0 * (x[:, 0] >= 2)
    env = LearnedEnv(counter)
    env.reset()
    assert [env.step(1)[2:4] for _ in range(3)] == [(False, False), (False, False), (False, True)]


def test_sb3_wrappers(quick_kernel):
    """An untrained policy walks into the left wall, so the data must show that."""
    rng = np.random.default_rng(0)
    data = collect("Corridor-v0", 400, policy=lambda _: rng.uniform(0, 6, 1), seed=0)
    corridor = quick_kernel(300).fit(data)

    def wrapped(**options):
        return VecNormalize(
            VecMonitor(LearnedVecEnv(corridor, 4, max_novelty=None, seed=0)), **options
        )

    callback = EvalCallback(wrapped(training=False, norm_reward=False), eval_freq=32, verbose=0)
    agent = PPO("MlpPolicy", wrapped(), n_steps=32, seed=0).learn(256, callback)
    real = VecNormalize(make_vec_env("Corridor-v0", 20, seed=0), training=False, norm_reward=False)
    real.obs_rms = agent.get_vec_normalize_env().obs_rms
    imagined = evaluate_policy(agent, callback.eval_env, 200)[0]
    assert imagined == pytest.approx(evaluate_policy(agent, real, 200)[0], rel=0.2)
    assert callback.n_calls == 64
    assert {episode["l"] for episode in agent.ep_info_buffer} == {20}


def test_subprocesses_step_as_this_one(corridor):
    remote, local = SubprocVecEnv([partial(LearnedEnv, corridor)]), LearnedEnv(corridor)
    remote.seed(0)
    remote.reset(), local.reset(seed=0)
    np.testing.assert_array_equal(remote.step(np.array([[3.0]]))[0][0], local.step([3.0])[0])
    remote.close()


def test_both_libraries_vectorise_the_learned_environment(counter):
    theirs = make_vec_env("lcdrl/Learned-v0", 2, env_kwargs={"model": counter})
    ours = gym.make_vec("lcdrl/Learned-v0", 2, model=counter, render_mode=None)
    theirs.reset(), ours.reset()
    assert theirs.step([1, 1])[0].tolist() == ours.step([1, 1])[0].tolist() == [[1], [1]]

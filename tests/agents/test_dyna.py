import itertools
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from sb3_contrib import TQC
from stable_baselines3 import A2C, DDPG, DQN, PPO, SAC, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from lcdrl import Transitions, collect
from lcdrl.agents import Dyna, DynaConfig, MixedReplayBuffer, ModelRollouts, evaluate
from lcdrl.agents.algorithms import decode
from lcdrl.agents.replay import explore
from lcdrl.agents.rollout import Imagined
from lcdrl.agents.uncertainty import ShapedModel, Shaping
from lcdrl.data.spaces import Codec
from lcdrl.dynamics.view import ModelView
from lcdrl.envs import Simulator

TINY = DynaConfig(model_steps=64)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "steps"),
    [(PPO, 5000), (A2C, 4000), (SAC, 400), (TD3, 600), (DDPG, 400), (TQC, 400)],
)
def test_algorithms_learn_from_a_model_alone(corridor, algorithm, steps):
    agent = Dyna(algorithm, config=DynaConfig(model_steps=steps), seed=0).plan(corridor)
    assert evaluate(agent, "Corridor-v0").mean() > -5  # random actions get -17


@pytest.mark.slow
def test_dqn_learns_actions_that_start_at_five(quick_kernel):
    env = gym.make("Corridor-v0", actions=spaces.Discrete(3, start=5))
    agent = Dyna(DQN, env, DynaConfig(model_steps=3000), model=quick_kernel(200), seed=0).learn(200)
    assert evaluate(agent, env).mean() > -5
    assert agent.sb3.replay_buffer.extra.size() == 200


def test_dqn_goes_on_from_its_last_weights_but_acts_on_its_best(quick_kernel, monkeypatch):
    scores = itertools.count(step=-1)  # so the first policy that is measured stays the best
    monkeypatch.setattr(
        "lcdrl.agents.sb3.training.imagined_episodes",
        lambda *_: Imagined.of_returns(np.array([[next(scores)]])),
    )
    agent = Dyna(DQN, "CartPole-v1", DynaConfig(model_steps=256), model=quick_kernel(), seed=0)
    best, trained = [], []

    def weights():
        return next(agent.sb3.q_net.parameters()).sum().item()

    agent.learn(
        400,
        callback=lambda *_: trained.append(weights()) or True,
        on_round=lambda _: best.append(weights()),
    )
    assert best[0] == best[1] != trained[len(trained) // 2]


def test_dict_observations_off_policy(quick_kernel):
    env = gym.make("Corridor-v0")
    env = gym.wrappers.TransformObservation(
        env, lambda x: {"x": x}, spaces.Dict(x=env.observation_space)
    )
    agent = Dyna(SAC, env, TINY, model=quick_kernel(), seed=0).learn(50)
    assert agent.sb3.replay_buffer.sample(20).observations["x"].shape == (20, 1)


def test_settings_and_callbacks_go_through_and_files_load(quick_kernel, tmp_path):
    policy = {"net_arch": [7], "activation_fn": torch.nn.Tanh}
    agent = Dyna(
        SAC, "Corridor-v0", TINY, model=quick_kernel(), policy_kwargs=policy, gamma=0.5, seed=0
    )
    assert agent.learn(1000, callback=lambda *_: False).real_steps == 200
    agent.save(tmp_path / "agent")
    loaded = Dyna.load(tmp_path / "agent").sb3
    assert (loaded.gamma, str(loaded.actor.latent_pi[1]), loaded.actor.mu.in_features) == (
        0.5,
        "Tanh()",
        7,
    )

    agent.sb3.save(tmp_path / "plain")
    code = (
        "import sys; sys.modules['lcdrl'] = None; from stable_baselines3 import SAC;"
        "import warnings; warnings.simplefilter('error', UserWarning);"
        "print(SAC.load(sys.argv[1]).predict([0.5], deterministic=True)[0][0])"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path / "plain"])
    assert float(printed) == pytest.approx(agent.predict([0.5], deterministic=True)[0][0])


def test_code_is_never_stored_or_loaded(tmp_path):
    class Own(torch.nn.Tanh): ...

    Dyna(PPO, "Corridor-v0", policy_kwargs={"activation_fn": Own}).save(tmp_path / "agent")
    with pytest.raises(ValueError, match="your own code"):
        Dyna.load(tmp_path / "agent")
    assert (
        Dyna.load(tmp_path / "agent", policy_kwargs={"activation_fn": Own}).sb3.policy.activation_fn
        is Own
    )
    with pytest.raises(ValueError, match="does not load"):
        decode({"$class": ["pathlib", "Path"]})


@pytest.mark.parametrize(
    ("algorithm", "settings", "message"),
    [
        (DQN, {}, "Use SAC for Box"),
        (SAC, {"optimize_memory_usage": True}, "Leave out"),
        (SAC, {"n_steps": 3}, "Leave out"),
        ("sarsa", {}, "Choose from"),
    ],
)
def test_wrong_pairings_cost_no_step(algorithm, settings, message):
    env = gym.make("Corridor-v0")
    with pytest.raises(ValueError, match=message):
        Dyna(algorithm, env, **settings).learn(10)
    assert env.unwrapped.steps == 0


def test_buffer_mixes_scales_and_keeps_truncation_alive():
    data = collect("Corridor-v0", 40, seed=0)
    buffer = MixedReplayBuffer(
        9, data.observation_space, data.action_space, "cpu", extra_share=0.75, extra_size=30
    )
    buffer.add(*np.zeros((3, 1, 1)), np.array([7.0]), np.array([True]), [{}])
    assert (buffer.sample(8).rewards == 7).all()
    buffer.extend(data[:25]), buffer.extend(data[25:])
    batch = buffer.sample(400)
    assert (batch.rewards == 7).sum() == batch.dones.sum() == 100
    np.testing.assert_allclose(
        Transitions.from_replay_buffer(buffer.extra).actions, data.actions[10:], atol=1e-5
    )
    assert buffer.extra.actions.min() < -0.5 < 0.5 < buffer.extra.actions.max() <= 1


def test_callback_stores_raw_model_steps_under_vec_normalize(quick_kernel):
    env = VecNormalize(make_vec_env("Corridor-v0"))
    agent = SAC(
        "MlpPolicy",
        env,
        replay_buffer_class=MixedReplayBuffer,
        policy_kwargs={"net_arch": [8]},
        seed=0,
    )
    agent.learn(120, ModelRollouts(quick_kernel(200), refit_every=100, seed=0))
    imagined = Transitions.from_replay_buffer(agent.replay_buffer.extra)
    assert agent.replay_buffer.size() == 120 < len(imagined)
    moved = imagined.observations + 0.3 * (imagined.actions / 5 - 1)
    assert np.median(np.abs(moved.clip(-2, 2) - imagined.next_observations)) < 0.02
    with pytest.raises(ValueError, match="MixedReplayBuffer"):
        SAC("MlpPolicy", env).learn(1, ModelRollouts())


def test_curiosity_is_paid_only_beyond_the_data(quick_kernel):
    data = collect("Corridor-v0", 100, seed=0)
    model = quick_kernel().fit(data)
    states, actions = torch.tensor(data.observations[:2]), torch.tensor(data.actions[:2])
    states[1] += 100
    curious, plain = (
        Simulator(m, seed=0).step(states, actions).rewards
        for m in (ShapedModel(ModelView(model), Shaping(np.inf, bonus=2.0)), model)
    )
    np.testing.assert_allclose(curious - plain, [0, 2 * np.log(21)], atol=1e-3)


def test_dqn_explores_row_by_row():
    agent = DQN("MlpPolicy", "CartPole-v1", exploration_final_eps=0.5, buffer_size=9)
    actions = explore(
        agent, torch.zeros(2000, 1), Codec(agent.action_space), np.random.default_rng(0)
    )
    assert actions.mean() == pytest.approx(0.25, abs=0.03)

"""What a user of Stable-Baselines3 expects of every agent."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium import spaces
from stable_baselines3 import DQN, TD3
from stable_baselines3.common import callbacks
from stable_baselines3.common.env_util import make_vec_env
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from lcdrl import Transitions, collect
from lcdrl.agents import (
    MPC,
    DPConfig,
    Dyna,
    DynaConfig,
    MixedReplayBuffer,
    ModelRollouts,
    MPCConfig,
    PolicyGradient,
    PolicyGradientConfig,
    RiskAverseDP,
    evaluate,
    load_agent,
)

GEARS, VALVE = spaces.Discrete(3, start=4), spaces.Box(0, 10, (1,))


@pytest.fixture
def small(quick_kernel):
    def make(kind, env=None, **options):
        options = {"model": quick_kernel(10), "seed": 0} | options
        if kind == "pg":
            return PolicyGradient(env, PolicyGradientConfig(updates=2), **options)
        if kind == "dp":
            return RiskAverseDP(env, DPConfig(grid_points=9), gamma=0.5, **options)
        if kind == "mpc":
            return MPC(env, MPCConfig(horizon=2, candidates=8, updates=0), **options)
        return Dyna(kind, env, DynaConfig(model_steps=64, n_envs=4), **options)

    return make


def corridor(actions=VALVE):
    return gym.make("Corridor-v0", actions=actions)


@pytest.mark.parametrize("kind", ["pg", "dp"])
def test_callbacks_count_real_steps_and_their_files_load(small, kind, tmp_path, capsys):
    judge = callbacks.EvalCallback(
        make_vec_env(corridor), eval_freq=15, n_eval_episodes=1, best_model_save_path=tmp_path
    )
    watching = [judge, callbacks.CheckpointCallback(25, tmp_path)]
    agent = small(kind, make_vec_env(corridor), tensorboard_log=tmp_path, verbose=1)
    agent.learn(total_timesteps=3e1, callback=watching, tb_log_name="trial", progress_bar=True)
    agent.learn(500, [*watching, callbacks.StopTrainingOnMaxEpisodes(2)], reset_num_timesteps=False)
    assert agent.real_steps == len(agent.data) == 60
    assert "60 real steps" in capsys.readouterr().out
    assert load_agent(tmp_path / "rl_model_50_steps.zip").real_steps == 50
    assert load_agent(tmp_path / "best_model.zip").real_steps % 15 == 0
    logged = EventAccumulator(str(tmp_path / "trial_1")).Reload().Scalars("eval/mean_reward")
    assert sorted(event.step for event in logged) == [15, 30, 45, 60]
    agent.learn(25, callbacks.CheckpointCallback(25, tmp_path), reset_num_timesteps=True)
    assert load_agent(tmp_path / "rl_model_25_steps.zip").real_steps == 85
    assert (tmp_path / "trial_2").exists()


@pytest.mark.parametrize("kind", ["pg", "dp", "mpc", "sac"])
def test_every_agent_takes_a_device_and_counts_its_timesteps(small, kind):
    agent = small(kind, corridor(), device="cpu", model=None).learn(4)
    assert (agent.model.device.type, agent.num_timesteps) == ("cpu", 4)
    assert agent.learn(2, reset_num_timesteps=True).num_timesteps == 2
    with pytest.raises(ValueError, match="Cannot use device"):
        small(kind, device="abacus")


@pytest.mark.parametrize("rate", [1e-2, 1e-4])
def test_the_learning_rate_is_the_size_of_adam_s_first_step(quick_kernel, rate):
    config = PolicyGradientConfig(updates=10)  # one update for 20 steps
    agent = PolicyGradient(corridor(), config, learning_rate=rate, model=quick_kernel(5), seed=0)
    before = agent.algorithm.networks.actor.body[-1].bias.clone()
    moved = agent.learn(20).algorithm.networks.actor.body[-1].bias - before
    assert moved.abs().max().item() == pytest.approx(rate, rel=0.02)
    assert Dyna("sac", corridor(), learning_rate=rate).sb3.learning_rate == rate
    assert MPC(learning_rate=rate).config.learning_rate == rate


def test_habits_that_do_not_carry_over_are_told_what_to_write():
    with pytest.raises(TypeError, match="Leave out 'MlpPolicy'"):
        PolicyGradient("MlpPolicy", corridor())
    with pytest.raises(TypeError, match="no learning_rate"):
        RiskAverseDP(learning_rate=0.1)
    with pytest.raises(ValueError, match="n_envs=1, not 4"):
        PolicyGradient(make_vec_env(corridor, 4))


@pytest.mark.parametrize("kind", ["pg", "sac"])
def test_an_evaluation_in_the_training_environment_stores_no_false_step(small, kind):
    class Belt(gym.Env):
        """It moves by 1 from 0, and draws no random number that would show a reset."""

        observation_space, action_space = spaces.Box(0, 99), VALVE

        def reset(self, **_):
            self.place = 0
            return np.float32([0]), {}

        def step(self, action):
            self.place += 1
            return np.float32([self.place]), 0.0, False, self.place == 9, {}

    env = Belt()
    judge = callbacks.EvalCallback(env, eval_freq=4, n_eval_episodes=1, verbose=0, warn=False)
    data = small(kind, env).learn(12, judge).learn(12, judge).data
    assert set((data.next_observations - data.observations).flat) == {1}


def test_dyna_is_evaluated_in_the_environment_s_own_actions(small):
    judge = callbacks.EvalCallback(make_vec_env(lambda: corridor(GEARS)), eval_freq=8, verbose=0)
    small("dqn", corridor(GEARS)).learn(30, callbacks.CallbackList([judge]))
    assert -40 <= judge.last_mean_reward < 0  # the corridor refuses any other action
    assert judge.eval_env.action_space == GEARS


@pytest.mark.parametrize(
    ("kind", "actions"),
    [
        *((kind, GEARS) for kind in ("pg", "dp", "dqn", "a2c")),
        *((kind, VALVE) for kind in ("pg", "td3", "crossq")),
        ("ppo", spaces.Box(0, 10, (1,), np.int64)),
    ],
)
def test_an_exported_policy_acts_as_predict_does(small, kind, actions):
    agent, seen = small(kind, corridor(actions)).learn(30), torch.linspace(-2, 2, 9)[:, None]
    batch = ({0: torch.export.Dim("batch")},)
    exported = torch.export.export(agent.policy, (seen[:2].clone(),), dynamic_shapes=batch)
    expected = agent.predict(seen.numpy(), deterministic=True)[0].reshape(9, 1)
    np.testing.assert_allclose(exported.module()(seen), expected, atol=1e-4)


@pytest.mark.parametrize(("kind", "actions"), [("pg", GEARS), ("dp", VALVE), ("tqc", VALVE)])
def test_a_policy_runs_in_onnxruntime(small, kind, actions, tmp_path):
    agent, seen = small(kind, corridor(actions)).learn(30), torch.linspace(-2, 2, 9)[:, None]
    torch.onnx.export(
        agent.policy, (0 * seen,), tmp_path / "p.onnx", input_names=["x"], dynamo=True
    )
    (found,) = onnxruntime.InferenceSession(tmp_path / "p.onnx").run(None, {"x": seen.numpy()})
    expected = agent.predict(seen.numpy(), deterministic=True)[0].reshape(9, 1)
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_policy_with_a_memory_is_not_exported(small):
    for agent in (small("mpc", corridor()), small("pg", corridor(), horizon=3)):
        with pytest.raises(ValueError, match=r"controller|PolicyGradient"):
            _ = agent.policy


class NoWayBack(gym.Wrapper):
    """Forbids the step towards 0, which is the best."""

    def action_masks(self):
        return [self.unwrapped.x[0] <= 0, True, self.unwrapped.x[0] > 0]

    def step(self, action):
        assert self.action_masks()[action - 4]
        return super().step(action)


@pytest.mark.parametrize("kind", ["pg", "dp", "mpc", "dqn"])
def test_masks_are_honoured(small, kind):
    agent = small(kind, NoWayBack(corridor(GEARS))).learn(30).learn(20)
    assert len(agent.data) == 50
    assert evaluate(agent, NoWayBack(corridor(GEARS)), 1)[0] < 0
    assert agent.controller()(np.float32([1]), None, [False, False, True]) == 6


def test_actions_of_sb3_reach_integer_bounds_and_keep_constants(small):
    env = gym.Env()
    env.observation_space = spaces.Box(-1, 1)
    for space, best in (
        (spaces.Box(0, 3, (2,), int), [3, 3]),
        (spaces.Box(np.float32([0, 2]), 2), [2, 2]),
    ):
        env.action_space = space
        agent = small("td3", env)
        agent.sb3.actor.mu[-2].bias.data.fill_(4)  # just short of the upper bound
        assert agent.predict([0.0], deterministic=True)[0] == pytest.approx(best, abs=0.01)


def test_schedules_span_a_call_and_a_seed_fixes_exploration(small):
    def rates():
        seen = []

        def note(local, _):
            seen.append((local["self"].exploration_rate, *local["actions"]))
            return True

        options = {"exploration_fraction": 1.0, "policy_kwargs": {"net_arch": [8]}}
        small(DQN, corridor(GEARS), **options).learn(400, note)
        return np.array(seen)

    first = rates()
    np.testing.assert_allclose(first[1:, 0], np.linspace(1, 0.1, 33)[1:-1], atol=1e-6)
    np.testing.assert_array_equal(first, rates())


def test_files_of_td3_go_on_in_one_environment(small, tmp_path):
    agent = small(TD3, corridor()).learn(30, callbacks.CheckpointCallback(16, tmp_path))
    agent.sb3.save(tmp_path / "end.zip")
    for name in ("end.zip", "rl_model_64_steps.zip"):
        loaded = TD3.load(tmp_path / name, corridor())
        assert "_excluded_save_params" not in vars(loaded)
        assert loaded.learn(3).num_timesteps == 3


def test_replayed_real_steps_follow_the_kernel_s_functions(small, quick_kernel):
    functions = {
        "reward_fn": lambda s, a, _: 7 + s[:, 0],
        "termination_fn": lambda s, *_: s[:, 0] > 0,
    }
    dyna = small("td3", corridor(), model=quick_kernel(10, **functions)).learn(60)
    own = TD3(
        "MlpPolicy", corridor(), replay_buffer_class=MixedReplayBuffer, buffer_size=99, seed=0
    )
    own.learn(60, ModelRollouts(quick_kernel(10, **functions), refit_every=50, seed=0))
    for real in (dyna.sb3.replay_buffer.extra, own.replay_buffer):
        data = Transitions.from_replay_buffer(real)
        np.testing.assert_allclose(data.rewards, 7 + data.observations[:, 0], atol=1e-5)
        np.testing.assert_array_equal(data.terminated, data.observations[:, 0] > 0)


def test_a_policy_of_another_library_keeps_its_state():
    class Counting:
        def predict(self, observation, state, episode_start, deterministic):
            age = 0 if episode_start[0] else state + 1
            return [age / 2], age

    assert collect(corridor(), 23, policy=Counting()).actions[17:, 0].tolist() == [
        8.5,
        9,
        9.5,
        0,
        0.5,
        1,
    ]


def test_a_controller_stacks_the_history_of_its_model(small, quick_kernel):
    log = collect(corridor(), 60, seed=0)
    agent = small("pg").plan(quick_kernel(10).fit(log.with_history(2)))
    steady = SimpleNamespace(predict=None, controller=lambda **_: agent.controller())
    data = collect(corridor(), 30, policy=steady)
    stacked = data.with_history(2).observations
    stacked[[0, 20], 2] = stacked[[0, 1, 20, 21], 4] = np.median(log.actions[::20])
    expected = agent.predict(stacked, deterministic=True)[0]
    np.testing.assert_allclose(data.actions, expected, atol=1e-4)


def test_an_agent_takes_its_model_s_order_of_keys(small, function_model):
    parts, env = [("decoy", spaces.Box(-1, 1)), ("sign", spaces.Box(-1, 1))], gym.Env()
    env.observation_space, env.action_space = spaces.Dict(parts[::-1]), spaces.Discrete(2)
    model = function_model(
        spaces.Dict(parts), env.action_space, lambda s, a: (s, s[..., 1] * a[..., 0], 1.0), [[0, 0]]
    )
    agent = small("dp", env).plan(model)
    assert agent.predict({"sign": [[1], [-1]], "decoy": [[-1], [1]]})[0].tolist() == [1, 0]


def test_learning_finds_a_time_limit_once_three_episodes_show_it(small):
    class Misreported(gym.Wrapper):
        def step(self, action):
            observation, reward, _, over, info = super().step(action)
            return observation, reward, over, False, info

    agent = small("pg", Misreported(corridor())).learn(45)
    with pytest.warns(UserWarning, match="time limit"):
        agent.learn(60)
    assert not agent.model.atoms(agent.data.observations, agent.data.actions).terminated.any()


@pytest.mark.parametrize("kind", ["pg", "dp", "mpc", "sac"])
def test_a_default_of_float64_is_the_user_s_alone(small, kind):
    def actions():
        env = gym.wrappers.TransformReward(corridor(), lambda r: seen.add(torch.ones(1).dtype) or r)
        return small(kind, env).learn(30).predict([[-1.0], [1.0]], deterministic=True)[0]

    seen = set()
    usual = actions()
    seen.clear()
    torch.set_default_dtype(torch.float64)
    try:
        found = actions()
        assert found.dtype == usual.dtype
        assert kind == "sac" or (found == usual).all()  # SB3 draws its weights in the default dtype
        assert seen == {torch.get_default_dtype()} == {torch.float64}
    finally:
        torch.set_default_dtype(torch.float32)

"""Agents under the habits of PyTorch, Gymnasium, SB3 and TensorBoard."""

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium import spaces
from stable_baselines3 import TD3
from stable_baselines3.common.callbacks import LogEveryNTimesteps
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from lcdrl import collect
from lcdrl.agents import (
    MPC,
    DPConfig,
    Dyna,
    DynaConfig,
    MPCConfig,
    PolicyGradient,
    PolicyGradientConfig,
    RiskAverseDP,
    load_agent,
)
from lcdrl.agents.logging import Board
from lcdrl.data.spaces import Codec

BRIEF = PolicyGradientConfig(updates=2)
PLACES = torch.linspace(-1.5, 1.5, 6)[:, None]


def scalars(run, tag):
    events = EventAccumulator(str(run), purge_orphaned_data=False).Reload().Scalars(tag)
    return [event.step for event in events]


def test_a_run_follows_the_highest_and_keeps_its_order(tmp_path):
    (tmp_path / "Own_7").mkdir()
    board = Board(tmp_path, "Own")
    for step in range(25):
        board.write(step, {"height": 1.0})
    assert scalars(tmp_path / "Own_8", "height") == list(range(25))


def test_a_callback_can_ask_for_the_logs(tmp_path, quick_kernel):
    agent = PolicyGradient("Corridor-v0", BRIEF, model=quick_kernel(2), tensorboard_log=tmp_path)
    agent.learn(50, LogEveryNTimesteps(22))
    assert scalars(tmp_path / "PolicyGradient_1", "rollout/ep_len_mean") == [22, 44, 50]


def test_dyna_heeds_a_stop_at_its_last_model_step(quick_kernel):
    answers, config = iter([True, False]), DynaConfig(model_steps=8, n_envs=4)
    agent = Dyna(TD3, "Corridor-v0", config, model=quick_kernel(2), seed=0)
    assert agent.learn(600, lambda *_: next(answers)).real_steps == 200


def test_every_layout_of_a_mask_gives_the_same_flags():
    parts = [("fan", spaces.Discrete(3)), ("door", spaces.Discrete(3))]
    codec, fan, door = Codec(spaces.Dict(parts), "actions"), [1, 0, 0], [0, 1, 1]
    for mask in (fan + door, np.array([fan, door]), (fan, door), {"door": door, "fan": fan}):
        assert codec.flags(mask).int().tolist() == fan + door
    turned = Codec(spaces.Dict(parts[::-1]), "actions")
    assert turned.flags(codec.by_key(np.array(fan + door))).int().tolist() == door + fan


@pytest.mark.parametrize(("limit", "length"), [(None, 20), (4, 4), (33, 33)])
def test_gymnasium_make_sets_the_time_limit(limit, length, corridor):
    env = gym.make("lcdrl/Learned-v0", time_limit=limit, model=corridor, max_novelty=None)
    env.reset(seed=0)
    cuts = [env.step(np.float32([5]))[3] for _ in range(length)]
    assert cuts == [False] * (length - 1) + [True]


@pytest.mark.parametrize(
    "agent",
    [
        lambda: PolicyGradient(config=BRIEF, seed=0),
        lambda: RiskAverseDP(config=DPConfig(grid_points=9), gamma=0.5, seed=0),
        lambda: Dyna(TD3, config=DynaConfig(model_steps=32), seed=0),
    ],
)
def test_a_loaded_policy_exports_moves_and_still_works(agent, corridor, tmp_path):
    agent().plan(corridor).save(tmp_path / "agent.lcdrl")
    loaded = load_agent(tmp_path / "agent.lcdrl")
    policy, wanted = loaded.policy, loaded.predict(PLACES.numpy(), deterministic=True)[0]
    options = {"input_names": ["x"], "dynamic_shapes": ({0: "batch"},), "verbose": False}
    program = torch.onnx.export(policy, (PLACES[:2].clone(),), **options)
    runtime = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    np.testing.assert_allclose(runtime.run(None, {"x": PLACES.numpy()})[0], wanted, atol=1e-4)
    np.testing.assert_allclose(policy(PLACES).detach(), wanted, atol=1e-5)
    assert policy.to("meta")(PLACES.to("meta")).is_meta


@pytest.mark.parametrize(
    "mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
def test_pytorchs_mode_changes_nothing_that_is_learned(mode, quick_kernel):
    def learned():
        agent = PolicyGradient("Corridor-v0", BRIEF, model=quick_kernel(5), seed=0).learn(30)
        return agent.predict(PLACES.numpy(), deterministic=True)[0]

    with mode():
        inside = learned()
    np.testing.assert_array_equal(inside, learned())


def test_a_reward_fn_may_change_its_arguments(quick_kernel):
    data = collect("Corridor-v0", 60, seed=0)
    kernel, pushes = quick_kernel(5).fit(data), data.actions.copy()
    plain = kernel.atoms(data.observations, data.actions).next_observations
    kernel.reward_fn = lambda x, a, y: y.mul_(3).add_(a.zero_())[:, 0]
    out = kernel.atoms(data.observations, data.actions)
    torch.testing.assert_close(out.next_observations, plain)
    torch.testing.assert_close(out.rewards.float(), 3 * plain[..., 0])
    np.testing.assert_array_equal(data.actions, pushes)


def test_a_reward_that_is_not_finite_is_avoided_or_named(function_model):
    line, push = spaces.Box(-9, 9), spaces.Box(-1, 1)
    model = function_model(line, push, lambda x, a: (x, (-a[..., 0]).log(), 0))
    searching = MPC(config=MPCConfig(horizon=1, method="mppi"), seed=0).plan(model)
    assert -1 <= searching.predict([0.0], deterministic=True)[0] < -0.5
    with pytest.raises(ValueError, match="reward or ending is not finite"):
        PolicyGradient(config=BRIEF, seed=0).plan(model)

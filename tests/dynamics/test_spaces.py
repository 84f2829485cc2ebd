import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given, settings
from hypothesis import strategies as st

from lcdrl import TransitionKernel, Transitions, collect
from lcdrl.agents import Dyna, DynaConfig, PolicyGradient, PolicyGradientConfig
from lcdrl.data.spaces import Codec, space_from_state, space_to_state
from lcdrl.envs import LearnedEnv

LEAVES = [
    spaces.Discrete(3, start=5),
    spaces.MultiDiscrete([2, 3], start=[-1, 4]),
    spaces.MultiBinary(2),
    spaces.MultiBinary((2, 2)),
    spaces.Box(0, 10, (2, 1)),
    spaces.Box(-1, 1, ()),
    spaces.Box(-np.inf, np.inf, (2,)),
    spaces.Box(-1, 1, (1,), np.float64),
    spaces.Box(0, 9, (2,), np.int64),
]
SPACES = st.recursive(
    st.sampled_from(LEAVES),
    lambda parts: st.lists(parts, min_size=1, max_size=2).flatmap(
        lambda p: st.sampled_from([spaces.Tuple(p), spaces.Dict(list(zip("za", p, strict=False)))])
    ),
    max_leaves=3,
)


class Noise(gym.Env):
    def __init__(self, observations, actions):
        self.observation_space, self.action_space = observations, actions
        observations.seed(0)

    def reset(self, *, seed=None, options=None):
        return self.observation_space.sample(), {}

    def step(self, action):
        assert self.action_space.contains(action)
        return self.observation_space.sample(), 1.0, False, False, {}


@given(SPACES)
def test_forms_agree_with_gymnasium(space):
    space.seed(0)
    codec, value = Codec(space), space.sample()
    flat = codec.flatten(value)
    assert codec.is_single(value)
    assert codec.n_features == spaces.flatdim(space) or "MultiBinary" in str(space)
    back = codec.unflatten(codec.from_features(codec.features(flat)), single=True)
    assert space.contains(back)
    np.testing.assert_array_equal(spaces.flatten(space, back), spaces.flatten(space, value))
    assert space_from_state(space_to_state(space)) == space


@settings(max_examples=15)
@given(SPACES, SPACES)
def test_any_spaces_fit_save_and_step(quick_kernel, tmp_path_factory, observations, actions):
    folder, data = (
        tmp_path_factory.mktemp("model"),
        collect(Noise(observations, actions), 30, seed=0),
    )
    data.to_npz(folder / "data.npz")
    model = quick_kernel(5).fit(Transitions.from_npz(folder / "data.npz"))
    model.save(folder / "model")
    step = (data.observations, data.actions)
    loaded = TransitionKernel.load(folder / "model")
    assert loaded.atoms(*step).next_observations.equal(model.atoms(*step).next_observations)
    env = LearnedEnv(loaded)
    assert observations.contains(env.reset(seed=0)[0])
    assert observations.contains(env.step(actions.sample())[0])


@pytest.mark.parametrize("agent", ["pg", "ppo"])
@pytest.mark.parametrize(
    "space",
    [
        *LEAVES[:3],
        LEAVES[4],
        LEAVES[7],
        spaces.Dict(a=LEAVES[0], b=LEAVES[4]),
        spaces.Tuple(LEAVES[:5:4]),
    ],
    ids=str,
)
def test_agents_act_within_any_space(quick_kernel, agent, space):
    env, options = Noise(space, space), {"model": quick_kernel(5), "seed": 0}
    if agent == "pg":
        learner = PolicyGradient(env, PolicyGradientConfig(updates=1), **options)
    else:
        learner = Dyna(
            "ppo", env, DynaConfig(model_steps=8, n_envs=2), n_steps=4, batch_size=8, **options
        )
    env.spec = gym.envs.registration.EnvSpec("Noise-v0", max_episode_steps=5)
    assert space.contains(learner.learn(20).learn(5).predict(space.sample())[0])


@pytest.mark.parametrize(
    ("space", "message"),
    [
        (spaces.Box(0, 255, (84, 84, 3), np.uint8), "images"),
        (spaces.Dict(camera=spaces.Box(0, 1, (3, 16, 16))), "images"),
        (spaces.Text(5), "unsupported"),
        (spaces.Discrete(10**9), "limit"),
    ],
)
def test_unsupported_spaces_are_refused(space, message):
    with pytest.raises(ValueError, match=message):
        collect(Noise(space, spaces.Discrete(2)), 1)


def test_unit_features_reach_bounds_that_single_precision_lacks():
    box = spaces.Box(-0.3, 0.1, dtype=np.float64)
    codec = Codec(spaces.Tuple([spaces.Discrete(2, start=3), box]))
    flat = codec.from_unit(torch.tensor([[-1.0, 0.2, 0.1], [0, 0, 1], [1.5, 1, 0]]))
    np.testing.assert_allclose(flat, [[3, -0.3], [4, -0.1], [3, 0.1]], atol=1e-7)
    assert all(box.contains(row[1:].numpy()) for row in flat)

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st

from lcdrl import TransitionKernel, Transitions, collect
from lcdrl.agents import (
    MPC,
    Dyna,
    DynaConfig,
    MPCConfig,
    PolicyGradient,
    PolicyGradientConfig,
    RiskAverseDP,
    evaluate,
)
from lcdrl.dynamics import diagnose
from lcdrl.envs import Simulator
from lcdrl.risk import CVaR


def arms(*payments):
    """A log of one-step episodes, in which each action paid these rewards."""
    actions = np.repeat(np.arange(len(payments)), list(map(len, payments)))
    return Transitions(
        observations=0 * actions,
        actions=actions,
        next_observations=0 * actions,
        rewards=np.concatenate(payments),
        terminated=np.ones(len(actions), bool),
        action_space=spaces.Discrete(len(payments)),
    )


@pytest.fixture(scope="module")
def lake():
    return TransitionKernel(seed=0).fit(collect("FrozenLake-v1", 8000, seed=0))


def test_probabilities_are_those_of_the_true_kernel(lake):
    truth = gym.make("FrozenLake-v1").unwrapped.P
    for state, action in [(0, 0), (0, 1), (4, 2), (1, 3)]:
        chances, successors, _, _ = zip(*truth[state][action], strict=True)
        out = lake.atoms(state, action, weighted=True)
        reached = out.next_observations.flatten().long()
        found = reached.bincount(out.weights[0], 16).numpy()
        np.testing.assert_allclose(found, np.bincount(successors, chances, 16), atol=0.06)
        assert out.terminated[0].bool().equal(torch.isin(reached, torch.tensor([5, 7, 11, 12])))


def test_a_state_where_episodes_only_end_is_worth_nothing(lake):
    holes = [5, 7, 11, 12]
    assert RiskAverseDP().plan(lake).value(holes).tolist() == [0] * 4
    assert lake.atoms(holes, [0, 1, 2, 3]).terminated.all()


def test_a_rare_outcome_keeps_its_weight():
    model = TransitionKernel().fit(arms([1.0] * 999 + [-2000.0], [0.5] * 1000))
    agent = RiskAverseDP(horizon=1).plan(model)
    assert (agent.predict(0)[0], agent.value(0)) == (1, 0.5)
    out = model.atoms(0, 0, weighted=True)
    assert CVaR(0.002)(out.rewards, out.weights).item() == pytest.approx(-999.5)
    rewards = Simulator(model, seed=0).step(torch.zeros(200_000), torch.zeros(200_000)).rewards
    assert (rewards < 0).float().mean().item() == pytest.approx(0.001, rel=0.2)
    assert model.atoms(0, 0).rewards.equal(torch.ones(1, 64))


def test_many_rewards_are_binned_with_their_mean_and_their_tail():
    rewards = np.append(np.random.default_rng(0).normal(size=9999), -500)
    model = TransitionKernel().fit(arms(rewards[:5000])).update(arms(rewards[5000:]))
    out = model.atoms(0, 0, weighted=True)
    assert out.rewards.shape[1] < 80
    for risk in map(CVaR, (1, 0.25, 1e-4)):
        assert risk(out.rewards, out.weights).item() == pytest.approx(
            risk(rewards).item(), abs=0.01
        )


@given(st.integers(0, 1000), st.integers(2, 59))
def test_updates_and_files_give_the_counts_of_one_fit(tmp_path_factory, seed, split):
    space = spaces.Tuple([spaces.Discrete(2, start=-1), spaces.MultiDiscrete([2, 3], start=[4, 0])])
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("counts") / "model"
    observations, successors = rng.integers([-1, 4, 0], [1, 6, 3], size=(2, 60, 3))
    data = Transitions(
        observations=observations,
        actions=rng.integers(2, size=60),
        next_observations=successors,
        rewards=rng.integers(3, size=60),
        observation_space=space,
        action_space=spaces.Discrete(2),
    )
    TransitionKernel().fit(data[:split]).save(path)
    whole, parts = (
        model.atoms(data.observations, data.actions, weighted=True)
        for model in (
            TransitionKernel().fit(data),
            TransitionKernel.load(path).update(data[split:]),
        )
    )
    torch.testing.assert_close(vars(parts), vars(whole))
    own = (whole.next_observations == torch.tensor(successors)[:, None]).all(2)
    assert ((own * whole.weights).sum(1) > 0).all()


def test_an_untried_action_is_novel_and_borrows_from_the_others():
    model = TransitionKernel().fit(arms([1.0] * 30 + [3.0] * 10, []))
    assert model.novelty([0, 0], [0, 1]).tolist() == pytest.approx([12 / 41, 12])
    assert model.atoms(0, 1).rewards.mean() == 1.5


def test_one_try_is_enough_where_nothing_is_random():
    data = collect(gym.make("FrozenLake-v1", is_slippery=False), 600, seed=0)
    model = TransitionKernel().fit(data)
    assert model.deterministic
    assert model.novelty(data.observations, data.actions).max() < 1


def test_a_plan_distrusts_a_lucky_try():
    noisy = [0.0, 2.0] * 100
    choices = [
        RiskAverseDP(horizon=1).plan(TransitionKernel().fit(arms([4.0] * n, noisy))).predict(0)[0]
        for n in (1, 10)
    ]
    assert choices == [1, 0]


@pytest.mark.slow
def test_optimism_solves_the_slippery_lake():
    agent = RiskAverseDP("FrozenLake-v1", seed=100).learn(2000)
    assert evaluate(agent, "FrozenLake-v1", 200).mean() > 0.55


def test_functions_replace_what_was_counted():
    model = TransitionKernel(
        reward_fn=lambda s, a, following: following[:, 0] == 3,
        termination_fn=lambda s, a, following: following[:, 0] == 3,
    ).fit(collect(gym.make("FrozenLake-v1", is_slippery=False), 2000, seed=0))
    assert RiskAverseDP(gamma=0.5).plan(model).value(0) == 0.25


def test_every_agent_and_the_diagnosis_take_counts(lake):
    model = TransitionKernel().fit(arms([1.0] * 98 + [-50.0] * 2, [0.5] * 100, [-1.0, 3.0] * 50))
    gradient = PolicyGradient(config=PolicyGradientConfig(updates=60), risk="cvar:0.5", seed=0)
    assert gradient.plan(model).predict(0, deterministic=True)[0] == 1
    assert (
        MPC(config=MPCConfig(horizon=1, outcomes=100), seed=0)
        .plan(model)
        .predict(0, deterministic=True)[0]
        == 2
    )
    dyna = Dyna("dqn", "FrozenLake-v1", DynaConfig(model_steps=64), seed=0)
    assert dyna.learn(20).model.metrics["held_out_error"] > 0
    diagnosis = diagnose(lake, collect("FrozenLake-v1", 1000, seed=1))
    assert diagnosis.coverage(0.1)[0] == pytest.approx(0.1, abs=0.03)

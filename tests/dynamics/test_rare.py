"""Rare outcomes, against the log that holds them and the law that made it."""

import numpy as np
import pytest
import torch
from gymnasium import spaces

from lcdrl import Outcomes, TransitionKernel, Transitions
from lcdrl.agents import DPConfig, RiskAverseDP
from lcdrl.dynamics.levels import happens
from lcdrl.dynamics.tail import Tail
from lcdrl.envs import LearnedVectorEnv, Simulator
from lcdrl.risk import CVaR

ROWS, CHANCE, LOSS = 8000, 0.005, 50.0
COARSE = DPConfig(grid_points=11, action_points=11, budget_points=401)


def insured(reward, actions=None, **fields):
    """A state that wanders, and a reward from it, the action and whether a shock struck."""
    rng = np.random.default_rng(0)
    x, cover = rng.uniform(-1, 1, (ROWS, 1)), rng.uniform(0, 1, (ROWS, 1))
    cover = cover if actions is None else rng.integers(actions, size=(ROWS, 1))
    struck, noise = rng.random(ROWS) < CHANCE, 0.1 * rng.normal(size=ROWS)
    return Transitions(
        observations=x,
        actions=cover if actions is None else cover[:, 0],
        next_observations=x / 2 + 0.2 * rng.normal(size=x.shape),
        rewards=reward(x[:, 0], cover[:, 0], struck) + noise,
        action_space=spaces.Box(0, 1, (1,), np.float64) if actions is None else None,
        max_episode_steps=10,
        **fields,
    )


def chance_below(model, x, action, level):
    out = model.atoms([[x]], [[action]], weighted=True)
    return float(out.weights[out.rewards < level].sum())


@pytest.fixture(scope="module")
def covered(quick_kernel):
    """Cover costs 0.4 a step, which is more than the loss does on average."""
    data = insured(lambda x, cover, struck: -0.4 * cover - LOSS * struck * (1 - cover))
    return quick_kernel(400).fit(data), data


def test_a_rare_loss_is_as_frequent_and_as_large_as_in_the_log(covered):
    model, data = covered
    logged = data.rewards[data.rewards < -5]
    before, actions, _ = data[::2].flat()
    weighted = model.atoms(before, actions, weighted=True)
    drawn = Simulator(model, seed=0).step(before.repeat(30, 1), actions.repeat(30, 1)).rewards
    for rewards, weights in (
        (weighted.rewards, weighted.weights),
        (model.atoms(before, actions).rewards, None),
        (drawn, None),
    ):
        weights = torch.ones_like(rewards) if weights is None else weights
        weights, lost = weights / weights.sum(), rewards < -5
        assert weights[lost].sum() == pytest.approx(len(logged) / ROWS, rel=0.25)
        assert (weights * rewards)[lost].sum() == pytest.approx(logged.sum() / ROWS, rel=0.25)


def test_an_action_wards_the_loss_off(covered):
    out = covered[0].atoms(np.zeros((3, 1)), [[0.0], [0.5], [1.0]], weighted=True)
    tails = CVaR(CHANCE / 2)(out.rewards, out.weights)
    np.testing.assert_allclose(tails, [-LOSS, -LOSS / 2, -0.5], atol=0.15 * LOSS)
    assert not covered[0].deterministic


@pytest.mark.parametrize("objective", [{"gamma": 0.5}, {"horizon": 3, "static": True}])
def test_an_averse_plan_buys_the_cover_that_a_neutral_one_does_not(covered, objective):
    averse = RiskAverseDP(config=COARSE, risk=CVaR(0.05), seed=0, **objective).plan(covered[0])
    assert averse.controller()(np.zeros(1), None)[0] > 0.85
    neutral = RiskAverseDP(config=COARSE, gamma=0.5, seed=0).plan(covered[0])
    assert neutral.predict(np.zeros(1))[0][0] < 0.5


def test_a_learned_environment_pays_the_loss_even_from_a_file(covered, tmp_path):
    covered[0].save(tmp_path / "model")
    env = LearnedVectorEnv(TransitionKernel.load(tmp_path / "model"), 4000)
    env.reset(seed=0)
    rewards = np.concatenate([env.step(np.zeros((4000, 1)))[1] for _ in range(8)])
    logged = (covered[1].rewards < -1.5).mean()
    assert (rewards < -5).mean() == pytest.approx(logged, rel=0.35)


def test_the_chance_follows_the_state_and_a_discrete_action(quick_kernel):
    data = insured(lambda x, risky, struck: -LOSS * struck * risky * (x > 0), actions=2)
    model, level = quick_kernel(200).fit(data), -LOSS / 2
    exposed = (data.actions == 1) & (data.observations[:, 0] > 0)
    logged = (data.rewards[exposed] < level).mean()
    assert chance_below(model, 0.6, 1, level) == pytest.approx(logged, rel=0.4)
    assert chance_below(model, 0.6, 0, level) < logged / 4
    assert chance_below(model, -0.8, 1, level) < logged / 2


def test_updates_take_in_shocks_that_the_fit_never_saw(quick_kernel):
    late = np.arange(ROWS) >= 2000
    data = insured(lambda x, cover, struck: -LOSS * struck * late)[:4000]
    model = quick_kernel(100).fit(data[:2000])
    assert chance_below(model, 0, 0.5, -LOSS / 2) == 0
    for first in range(2000, 4000, 100):
        model.update(data[first : first + 100])
    logged = (data.rewards < -LOSS / 2).mean()
    assert chance_below(model, 0, 0.5, -LOSS / 2) == pytest.approx(logged, rel=0.4)


def test_one_small_update_takes_in_a_first_shock(quick_kernel):
    data = insured(lambda *_: -LOSS * (np.arange(ROWS) == 1005))
    model = quick_kernel(100).fit(data[:1000]).update(data[1000:1010])
    assert chance_below(model, 0, 0.5, -LOSS / 2) == pytest.approx(1 / 1010, rel=0.5)


def test_a_rare_ending_and_a_rare_cost_keep_their_chances(quick_kernel):
    ended, costly = np.random.default_rng(1).random((2, ROWS)) < CHANCE
    data = insured(lambda x, *_: -LOSS * ended, terminated=ended, costs=3.0 * costly)
    out = quick_kernel(300).fit(data).atoms(*data[:500].flat()[:2], weighted=True)
    assert (out.weights * out.terminated).sum(1).mean() == pytest.approx(ended.mean(), rel=0.35)
    assert (out.weights * out.costs[..., 0]).sum(1).mean() == pytest.approx(
        3 * costly.mean(), rel=0.35
    )
    assert out.terminated.any(1).float().mean() > 0.9
    np.testing.assert_allclose(out.rewards, -LOSS * out.terminated, atol=2)


def test_the_weights_of_an_event_sum_to_its_chance():
    chances = torch.tensor([[0.0], [0.003], [0.2], [0.9], [1.0]]).expand(-1, 64)
    coins = ((torch.arange(64) + 0.5) / 64).expand(5, -1)
    happened, weights = happens(chances, coins, torch.full((5, 64), 1 / 64))
    torch.testing.assert_close((weights * happened).sum(1), chances[:, 0])
    torch.testing.assert_close(weights.sum(1), torch.ones(5))


def test_fewer_outcomes_keep_a_rare_one_and_about_its_weight():
    weights = torch.cat([torch.full((64,), 0.99 / 64), torch.full((32,), 0.01 / 32)])[None]
    rewards = -(torch.arange(96) >= 64).float()[None]
    few = Outcomes(rewards[..., None], rewards, 0 * rewards, weights=weights).thinned(
        (torch.arange(32)[None] + 0.5) / 32
    )
    assert (few.weights * few.rewards).sum() == pytest.approx(-0.01, rel=0.15)


def test_a_tail_ignores_inputs_that_do_not_matter_and_stands_for_all_its_steps():
    generator = torch.Generator().manual_seed(0)
    x, residuals = torch.randn(20_000, 3, generator=generator), torch.empty(20_000, 1)
    rare, tail = torch.rand(20_000, generator=generator) < 0.05, Tail(3, 1)
    tail.fit(x, residuals.exponential_(generator=generator), 0 * rare.long(), rare, torch.ones(1))
    np.testing.assert_allclose(tail.chance(x[:100]), rare.float().mean(), rtol=0.1)
    means = tail.size(x[:100]) * (tail.log_shares(x[:100]).exp() @ tail.residuals[:, 0])
    assert float(means.mean()) == pytest.approx(float(residuals[rare].mean()), rel=0.05)
    assert means.std() < 0.15

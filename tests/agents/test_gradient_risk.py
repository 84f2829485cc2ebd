import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces

from lcdrl import Outcomes
from lcdrl.agents import PolicyGradient, PolicyGradientConfig, RiskAverseDP, evaluate, load_agent
from lcdrl.agents.gradient.augmentation import Augmentation
from lcdrl.agents.gradient.premium import premium
from lcdrl.agents.objective import TIE_BREAK, Objective
from lcdrl.experiments.risk_study import play
from lcdrl.risk import CVaR, Entropic, EVaR, MeanSemideviation, Wang

COIN = torch.tensor([0.0, 1.0])


def levels(n):
    return (torch.arange(n) + 0.5) / n


def planned(model, updates, **objective):
    config = PolicyGradientConfig(updates=updates // 5)
    return PolicyGradient(config=config, seed=0, **objective).plan(model)


@pytest.mark.slow
def test_a_neutral_plan_stakes_on_the_sign_of_a_gain(function_model):
    """The best stake is a bound. Where little is gained, the entropy holds it back somewhat."""
    line = spaces.Box(-1, 1)
    model = function_model(line, line, lambda x, a: (x, (x * a)[..., 0], 1))
    model.start_observations = torch.linspace(-1, 1, 101)[:, None]
    stakes = planned(model, 500).predict([[-0.9], [0.9], [-0.15], [0.15]], deterministic=True)[0]
    np.testing.assert_allclose(stakes[:2, 0], [-1, 1], atol=0.1)
    np.testing.assert_allclose(stakes[2:, 0], [-1, 1], atol=0.5)


@pytest.mark.parametrize("gamma", [1, 0.8])
def test_what_a_budget_is_paid_adds_up_to_its_shortfall(gamma):
    memory = Augmentation(Objective(risk=CVaR(0.5), gamma=gamma, horizon=6, static=True))
    memory.budgets.fill_(1e3)
    generator = torch.Generator().manual_seed(0)
    first, *rewards = torch.randn(7, 100, 1, generator=generator)
    columns, paid = memory.first(first[:, 0]), 0
    for step, reward in enumerate(rewards):
        out = memory.widened(columns, Outcomes(torch.zeros(100, 1, 0), reward, 0 * reward), False)
        columns, paid = out.next_observations[:, 0], paid + gamma**step * out.rewards
        assert (out.terminated == (step == 5)).all()
    whole = sum(gamma**step * reward for step, reward in enumerate(rewards))
    expected = ((first.relu() - (first - whole).relu()) / 0.5).lerp(whole, TIE_BREAK)
    torch.testing.assert_close(paid, expected)


@pytest.mark.parametrize("risk", [CVaR(0.5), Wang(1), Entropic(1), EVaR(0.5), MeanSemideviation()])
@pytest.mark.parametrize("through", ["terminated", "log_weights"])
def test_a_premium_feels_a_change_of_probability(risk, through):
    """A fall, of chance ¼, loses a future worth 2. The oracle is a finite difference."""

    def exact(p):
        return 2 * (1 - p) - risk(torch.tensor([0.0, 2.0]).double(), [p, 1 - p]).item()

    p, fell = torch.tensor(0.25, requires_grad=True), torch.tensor([[True, False, False, False]])
    states, rewards = torch.zeros(1, 4, 1), torch.zeros(1, 4)
    if through == "terminated":
        atoms = Outcomes(states, rewards, p.expand(1, 4))
    else:
        atoms = Outcomes(states, rewards, fell.float(), torch.where(fell, p, 1 - p).log())
    found = premium(risk, atoms, futures=rewards + 2)
    found.backward()
    assert found.item() == pytest.approx(exact(0.25), abs=1e-5)
    assert p.grad.item() == pytest.approx((exact(0.251) - exact(0.249)) / 0.002, abs=5e-3)


@pytest.mark.parametrize(("alpha", "static"), [(0.5, False), (0.2, True)])
def test_newsvendor(function_model, alpha, static):
    def step(x, q):
        return x, 8 * q[..., 0].minimum(100 * levels(40)) - 4 * q[..., 0], 1

    model = function_model(spaces.Discrete(1), spaces.Box(0, 100), step)
    agent = planned(model, 600, risk=CVaR(alpha), horizon=1, static=static)
    assert agent.controller()(0, None)[0] == pytest.approx(50 * alpha, abs=3)


@pytest.mark.slow
def test_linear_exponential_quadratic_gaussian(function_model):
    """With these numbers the Riccati recursion gives a gain of 0.715, and 0.588 with no risk."""
    noise = 0.5 * torch.special.ndtri(levels(24))[:, None]
    model = function_model(
        spaces.Box(-4, 4),
        spaces.Box(-4, 4),
        lambda x, u: (x + u + noise, -(x**2 + u**2)[..., 0], 0),
    )
    model.visited_observations = torch.special.ndtri(levels(100))[:, None]
    agent = planned(model, 500, risk=Entropic(0.5), gamma=0.9)
    left, right = agent.predict([[-1.0], [1.0]], deterministic=True)[0][:, 0]
    assert (left - right) / 2 == pytest.approx(0.715, abs=0.05)
    assert (agent.value([1.0]) - agent.value([0.0])).item() == pytest.approx(-1.715, rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(("gamma", "horizon"), [(1, 2), (0.5, None)])
def test_static_differs_from_nested(function_model, gamma, horizon, tmp_path):
    """Step one pays 0 or 4. Step two is safe (0), or risky (-2 or 4), over γ."""

    def step(x, a):
        first = x[..., 0] == 0
        return 1 + 0 * x, torch.where(first, 4 * COIN, a[..., 0] * (6 * COIN - 2) / gamma), ~first

    model = function_model(spaces.Discrete(2), spaces.Discrete(2), step)
    objective = {"risk": CVaR(0.5), "gamma": gamma, "horizon": horizon}
    nested = planned(model, 200, **objective)
    assert nested.predict(1, nested.predict(0)[1], deterministic=True)[0] == 0
    planned(model, 600, **objective, static=True).save(tmp_path / "agent")
    static = load_agent(tmp_path / "agent")
    act = static.controller()
    for first_reward, second_action in [(0, 1), (4, 0), (0, 1)]:
        act(0, None)
        assert act(1, first_reward) == second_action
    with pytest.raises(RuntimeError, match="controller"):
        static.predict(0)


@pytest.mark.slow
def test_a_static_plan_is_near_that_of_dynamic_programming():
    truth = gym.make("lcdrl/Inventory-v0").unwrapped.true_kernel()
    truth.max_episode_steps, risk = 3, CVaR(0.2)
    objective = {"risk": risk, "static": True, "horizon": 3}
    neutral, best, found = (
        risk(play(agent.controller(), truth, 30_000)[0])
        for agent in (
            RiskAverseDP(horizon=3).plan(truth),
            RiskAverseDP(**objective).plan(truth),
            planned(truth, 800, **objective),
        )
    )
    assert (found - neutral) / (best - neutral) > 0.8


@pytest.mark.slow
def test_predict_counts_the_steps_to_the_horizon(function_model):
    """Sowing costs 1 and reaps 3 a step later, so it pays on every step but the last."""
    model = function_model(
        spaces.Discrete(2), spaces.Discrete(2), lambda x, a: (a, (3 * x - a)[..., 0], 0)
    )
    agent, state, actions = planned(model, 400, horizon=3), None, []
    for begins in (True, False, False, False, True):
        action, state = agent.predict(1, state, [begins], deterministic=True)
        actions.append(action)
    assert actions == [1, 1, 0, 0, 1]


@pytest.mark.parametrize(
    "objective", [{}, {"static": True, "horizon": 3}], ids=["nested", "static"]
)
def test_learning_online_saving_and_going_on(quick_kernel, objective, tmp_path):
    env, config = "lcdrl/Trading-v0", PolicyGradientConfig(updates=20)
    agent = PolicyGradient(env, config, risk="cvar:0.2", model=quick_kernel(), seed=0, **objective)
    agent.learn(60).learn(20).save(tmp_path / "agent")
    loaded = load_agent(tmp_path / "agent", env)
    assert (loaded.risk, loaded.settings()) == (CVaR(0.2), agent.settings())
    np.testing.assert_array_equal(*(evaluate(a, env, 2) for a in (agent, loaded)))
    assert loaded.learn(10).real_steps == 90


def test_bad_objectives_are_refused_at_once():
    for objective, message in [
        ({"gamma": 1}, "needs a horizon"),
        ({"static": True}, "needs risk=CVaR"),
        ({"horizon": 0}, "horizon"),
    ]:
        with pytest.raises(ValueError, match=message):
            PolicyGradient(**objective)

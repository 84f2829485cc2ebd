import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces

from lcdrl import collect
from lcdrl.agents import DPConfig, RiskAverseDP, evaluate
from lcdrl.agents.dp.axes import Extent
from lcdrl.dynamics.view import ModelView
from lcdrl.experiments.risk_study import play
from lcdrl.risk import CVaR, Entropic

COIN = torch.tensor([0.0, 1.0])
LINE = spaces.Box(0, 1, (1,))


def levels(n):
    return (torch.arange(n) + 0.5) / n


@pytest.mark.parametrize("horizon", [10, None])
@pytest.mark.parametrize("beta", [0, 0.25, 0.5])
def test_linear_exponential_quadratic_gaussian(function_model, beta, horizon):
    p = c = 0
    for _ in range(horizon or 500):  # the Riccati recursion, with a = b = q = r = 1 and σ = ½
        d = 1 - 2 * beta * 0.9 * 0.25 * p
        m = 0.9 * p / d
        c = 0.9 * c - np.log(d) / (2 * beta) if beta else 0.9 * (c + 0.25 * p)
        p, gain = 1 + m / (1 + m), m / (1 + m)
    noise = 0.5 * torch.special.ndtri(levels(256))[:, None]
    model = function_model(
        spaces.Box(-4, 4),
        spaces.Box(-3, 3),
        lambda x, u: (x + u + noise, -(x**2 + u**2)[..., 0], 0),
    )
    config = DPConfig(grid_points=81, action_points=121)
    agent = RiskAverseDP(config=config, risk=Entropic(beta), gamma=0.9, horizon=horizon).plan(model)
    assert agent.value([0.0]).item() == pytest.approx(-c, rel=0.04)
    assert (agent.value([1.0]) - agent.value([0.0])).item() == pytest.approx(-p, rel=0.02)
    assert agent.predict([2.0])[0][0] == pytest.approx(-2 * gain, abs=0.05)


@pytest.mark.parametrize("static", [False, True])
@pytest.mark.parametrize("alpha", [1, 0.5, 0.2])
def test_newsvendor(function_model, alpha, static):
    def step(x, q):
        return x, 8 * q[..., 0].minimum(100 * levels(1000)) - 4 * q[..., 0], 1

    model = function_model(spaces.Discrete(1), spaces.Box(0, 100), step)
    config = DPConfig(budget_points=1001)  # the value has a kink at the best budget
    agent = RiskAverseDP(config=config, risk=CVaR(alpha), horizon=1, static=static).plan(model)
    assert agent.controller()(0, None)[0] == pytest.approx(50 * alpha, abs=1.3)
    assert agent.value(0).item() == pytest.approx(100 * alpha, rel=0.01)


def two_steps(function_model, gamma):
    """Step one pays 0 or 4. Step two is safe (0), or risky (-2 or 4), over γ."""

    def step(x, a):
        first = x[..., 0] == 0
        return 1 + 0 * x, torch.where(first, 4 * COIN, a[..., 0] * (6 * COIN - 2) / gamma), ~first

    return function_model(spaces.Discrete(2), spaces.Discrete(2), step)


@pytest.mark.parametrize(("gamma", "horizon"), [(1, 2), (0.5, 2), (0.5, None)])
def test_static_differs_from_nested(function_model, gamma, horizon, tmp_path):
    model, objective = (
        two_steps(function_model, gamma),
        {"risk": CVaR(0.5), "gamma": gamma, "horizon": horizon},
    )
    nested = RiskAverseDP(**objective).plan(model)
    assert (nested.value(0), nested.predict(1)[0]) == (0, 0)
    RiskAverseDP(**objective, static=True).plan(model).save(tmp_path / "agent")
    static = RiskAverseDP.load(tmp_path / "agent")
    assert static.value(0).item() == pytest.approx(1, abs=2e-3)
    act = static.controller()
    for first_reward, second_action in [(0, 1), (4, 0), (0, 1)]:
        act(0, None)
        assert act(1, first_reward) == second_action
    with pytest.raises(RuntimeError, match="controller"):
        static.predict(0)


def test_the_risk_level_trap(function_model):
    """A coin leads to a sure 2 or to the safe-or-risky choice. Tracking α would report 0.5."""

    def step(x, a):
        x = x[..., 0]
        return (
            (1 + COIN + 0 * x)[..., None],
            2 * (x == 1) + (x == 2) * a[..., 0] * (6 * COIN - 2),
            x > 0,
        )

    model = function_model(spaces.Discrete(3), spaces.Discrete(2), step)
    assert RiskAverseDP(risk=CVaR(0.5), horizon=2, static=True).plan(model).value(
        0
    ).item() == pytest.approx(0, abs=2e-3)


def test_static_with_no_termination_avoids_the_false_fixed_point(function_model):
    model = function_model(
        spaces.Discrete(1), spaces.Discrete(1), lambda x, a: (x, 1 + 0 * x[..., 0], 0)
    )
    agent = RiskAverseDP(risk=CVaR(0.5), gamma=0.5, static=True).plan(model)
    assert agent.value(0).item() == pytest.approx(2, abs=0.01)


def test_a_chance_of_ending_is_two_outcomes(function_model):
    model = function_model(LINE, spaces.Discrete(1), lambda x, a: (x, 1 + 0 * x[..., 0], 0.25))
    # The worst half ends or goes on equally often, so V = 1 + 0.9 V / 2.
    assert RiskAverseDP(risk=CVaR(0.5), gamma=0.9).plan(model).value([0.5]).item() == pytest.approx(
        1 / 0.55, 1e-4
    )


def test_own_risk_function_and_finite_horizon_state(function_model, tmp_path):
    """Action 1 pays 1 and ends the episode; action 0 pays 0.6 at worst and goes on."""
    model = function_model(
        LINE,
        spaces.Discrete(2),
        lambda x, a: (x, torch.where(a[..., 0] > 0, 1, 0.6 + COIN), a[..., 0]),
    )
    RiskAverseDP(risk=lambda values: values.amin(-1), horizon=2).plan(model).save(
        tmp_path / "agent"
    )
    agent = RiskAverseDP.load(tmp_path / "agent")
    assert agent.value([0.5]).item() == pytest.approx(1.6)
    first, state = agent.predict([[0.5], [0.5]])
    assert [first.tolist(), agent.predict([[0.5], [0.5]], state, [False, True])[0].tolist()] == [
        [0, 0],
        [1, 0],
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    "objective", [{"gamma": 0.8}, {"horizon": 3, "static": True}], ids=["nested", "static"]
)
def test_fitted_values_match_the_grid(objective):
    truth, states = gym.make("lcdrl/Inventory-v0").unwrapped.true_kernel(8), np.linspace(0, 8, 9)
    grid, fitted = (
        RiskAverseDP(
            config=DPConfig(**solver, action_points=9, budget_points=61),
            risk=CVaR(0.5),
            seed=0,
            **objective,
        ).plan(truth)
        for solver in ({"solver": "grid"}, {"solver": "fitted", "states": 256, "iterations": 20})
    )
    torch.testing.assert_close(fitted.value(states), grid.value(states), rtol=0.07, atol=0)


@pytest.mark.slow
def test_among_safe_actions_the_network_backs_away_from_the_brink(function_model):
    def ledge(x, action):
        moved = x + 0.2 * action - 0.1
        return moved, torch.ones_like(moved[..., 0]), (moved[..., 0].abs() > 1).float()

    model = function_model(spaces.Box(-1, 1), spaces.Discrete(2), ledge)
    config = DPConfig(solver="fitted", states=256, iterations=8)
    agent = RiskAverseDP(config=config, gamma=0.9, seed=0).plan(model)
    assert agent.predict([[-0.78], [-0.7], [0.7], [0.78]])[0].tolist() == [1, 1, 0, 0]
    middle, brink = agent.value([[0.0], [0.98]]).tolist()
    assert brink + 0.5 < middle == pytest.approx(1 / (1 - 0.9), rel=0.03)


def test_risk_costs_nothing_on_deterministic_dynamics(corridor):
    neutral, averse = (
        RiskAverseDP(risk=risk, gamma=0.9).plan(corridor) for risk in ("mean", "cvar:0.05")
    )
    assert min(evaluate(agent, "Corridor-v0").mean() for agent in (neutral, averse)) > -1
    states = np.linspace(-1.5, 1.5, 31)[:, None]
    np.testing.assert_allclose(averse.value(states), neutral.value(states), atol=1e-3)


def test_planning_on_a_log_stays_near_it(quick_kernel):
    """The log never pushes right, so the model only guesses that it would help."""
    rng = np.random.default_rng(0)
    model = quick_kernel(200).fit(
        collect("Corridor-v0", 400, policy=lambda _: rng.uniform(0, 5, 1), seed=0)
    )
    bold, cautious = (
        RiskAverseDP(config=DPConfig(caution=c), gamma=0.9).plan(model).predict([-1.0])[0]
        for c in (0, 1)
    )
    assert cautious < 6.5 < bold


@pytest.mark.slow
def test_optimism_finds_the_mountain_top():
    agent = RiskAverseDP("MountainCar-v0", DPConfig(grid_points=80), seed=0).learn(1400)
    assert evaluate(agent, "MountainCar-v0", 5).mean() > -130


def test_no_convergence_warns(corridor):
    with pytest.warns(UserWarning, match="not converged"):
        assert RiskAverseDP(config=DPConfig(iterations=1)).plan(corridor).bellman_residual > 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"config": DPConfig(grid_points=10_000)}, "GiB"),
        ({"config": DPConfig(grid_points=(5, 5))}, "each of the 4"),
        ({"gamma": 1}, "needs a horizon"),
        ({"static": True}, "CVaR"),
    ],
)
def test_bad_settings_are_refused_at_once(options, message):
    with pytest.raises(ValueError, match=message):
        RiskAverseDP("CartPole-v1", **options)


def test_a_clock_is_solved_level_by_level_and_the_tail_improves(tmp_path):
    truth = gym.make("lcdrl/Selling-v0").unwrapped.true_kernel(16)
    neutral = RiskAverseDP(horizon=20).plan(truth)
    RiskAverseDP(risk=CVaR(0.5), static=True, horizon=20).plan(truth).save(tmp_path / "agent")
    averse = RiskAverseDP.load(tmp_path / "agent")
    means, tails = (play(agent.controller(), truth, 100_000)[0] for agent in (neutral, averse))
    # Selling a twentieth at each step earns 1 + 0.002 · 9.5 - 0.3 / 20.
    assert means.mean() == pytest.approx(1.004, abs=0.005)
    assert CVaR(0.5)(tails) > CVaR(0.5)(means) + 0.005
    assert averse.value([20.0, 1, 1]).item() == pytest.approx(CVaR(0.5)(tails).item(), abs=0.01)
    assert neutral.value([1.0, 1, 1]).item() == pytest.approx(0.7, abs=0.005)


def test_levels_are_found_in_data_and_points_go_where_it_is(function_model):
    rng = np.random.default_rng(0)
    model = function_model(spaces.Box(-9, 9, (3,)), spaces.Discrete(2), None)
    model.visited_observations = np.float32(
        [rng.integers(0, 5, 2000) / 10, rng.choice([0, 0.37, 1], 2000), rng.exponential(size=2000)]
    ).T
    view = ModelView(model)
    grid = Extent.of(view, None).grid(view.observations, 11, [view.visited()])
    assert grid.exact == [True, False, False]
    np.testing.assert_allclose(grid.axes[0], np.arange(-1, 6) / 10, atol=1e-6)
    gaps = grid.axes[2].diff()
    assert gaps[-1] > 2 * gaps.min()
    assert -0.5 < grid.axes[2][gaps.argmin()] < 1.5


def test_the_network_solver_learns_from_real_steps():
    env = gym.make("Corridor-v0", actions=spaces.Discrete(3))
    config = DPConfig(solver="fitted", states=256, iterations=15)
    agent = RiskAverseDP(env, config, gamma=0.7, seed=0).learn(200)
    best = evaluate(lambda x: 1 - int(np.sign(x[0])) * (abs(x[0]) > 0.15), env)
    assert evaluate(agent, env).mean() == pytest.approx(best.mean(), rel=0.05)

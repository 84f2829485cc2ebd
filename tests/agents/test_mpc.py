import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from scipy import optimize
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

from lcdrl import TransitionKernel
from lcdrl.agents import MPC, MPCConfig, evaluate, load_agent
from lcdrl.agents.algorithm import Stage
from lcdrl.agents.mpc.search import coloured_noise, resized
from lcdrl.agents.policy import WithHistory, controller
from lcdrl.dynamics.view import ModelView
from lcdrl.risk import CVaR, Entropic

LINE, PUSH = spaces.Box(-9, 9), spaces.Box(-1, 1)
LEVELS = (torch.arange(200) + 0.5) / 200
STATES = np.linspace(-1.5, 1.5, 5, dtype=np.float32)[:, None]


def first_action(model, observation=(0.0,), risk=None, gamma=None, **settings):
    agent = MPC(config=MPCConfig(**settings), risk=risk, gamma=gamma, seed=0).plan(model)
    return agent.predict(np.array(observation), deterministic=True)[0]


def test_coloured_noise_is_standard_and_slow():
    noise = coloured_noise((20_000, 30, 1), torch.Generator().manual_seed(0))[..., 0]
    np.testing.assert_allclose(noise.std(0), 1, atol=0.03)
    assert (noise[:, 1:] * noise[:, :-1]).mean() > 0.8


@pytest.mark.parametrize(("horizon", "expected"), [(3, [1, 2, 2]), (4, [1, 2, 2, 2]), (1, [1])])
def test_a_plan_moves_on_by_a_step(horizon, expected):
    assert resized(torch.arange(3.0).view(1, 3, 1)[:, 1:], horizon).flatten().tolist() == expected


@pytest.mark.parametrize("method", ["icem", "mppi"])
@pytest.mark.parametrize("start", [1.0, 5.0])
def test_a_bounded_regulator_matches_scipy(function_model, method, start):
    def cost(pushes):
        return ((start + pushes.cumsum()) ** 2 + 2 * pushes**2).sum()

    best = optimize.minimize(cost, np.zeros(4), bounds=[(-1, 1)] * 4).x[0]
    model = function_model(LINE, PUSH, lambda x, a: (x + a, -((x + a) ** 2 + 2 * a**2)[..., 0], 0))
    found = first_action(model, [start], gamma=1, horizon=4, iterations=20, method=method)
    assert PUSH.contains(found)
    assert found[0] == pytest.approx(best, abs=0.08)


@pytest.mark.parametrize(("risk", "order"), [(None, 50), (CVaR(0.5), 25), ("cvar:0.2", 10)])
def test_the_newsvendor(function_model, risk, order):
    def step(x, q):
        return x, 8 * q[..., 0].minimum(100 * LEVELS) - 4 * q[..., 0], 1

    model = function_model(LINE, spaces.Box(0, 100), step)
    found = first_action(model, risk=risk, horizon=1, outcomes=200, iterations=4)
    assert found[0] == pytest.approx(order, abs=1)


def test_an_entropic_investor(function_model):
    """A stake a in N(μ, σ²) is worth aμ - βa²σ² / 2, which is greatest at μ / βσ²."""
    gains = 1 + torch.special.ndtri(LEVELS)
    model = function_model(LINE, PUSH, lambda x, a: (x, a[..., 0] * gains, 1))
    found = first_action(model, risk=Entropic(2), horizon=1, outcomes=200, iterations=4)
    assert found[0] == pytest.approx(0.5, abs=0.03)


def test_plans_meet_the_same_luck(function_model):
    """The noise is a million times the difference between the actions."""
    model = function_model(
        LINE,
        spaces.Discrete(3, start=4),
        lambda x, a: (x, 1e3 * LEVELS + 1e-3 * (a[..., 0] == 5), 0),
    )
    assert first_action(model, horizon=1, outcomes=2) == 5


@pytest.mark.parametrize(("horizon", "cashes_in"), [(2, True), (6, False)])
def test_nothing_is_earned_after_the_end(function_model, horizon, cashes_in):
    """A step pays 1. Cashing in ends the episode, and on the first step it pays 3."""

    def step(x, a):
        return x + 1, (1 + 2 * a * (x == 0))[..., 0], a[..., 0]

    model = function_model(LINE, spaces.Discrete(2), step)
    assert first_action(model, horizon=horizon) == cashes_in


def test_discrete_and_continuous_actions_together(function_model):
    def step(x, a):
        gear, throttle = a.unbind(-1)
        return x, (gear == 2).float() - (throttle - gear / 4).square(), 0.0

    model = function_model(LINE, spaces.Tuple([spaces.Discrete(3, start=1), PUSH]), step)
    gear, throttle = first_action(model, horizon=1, iterations=4)
    assert (gear, throttle[0]) == (2, pytest.approx(0.5, abs=0.05))


def test_promises_beyond_the_data_are_not_believed(function_model):
    model = function_model(LINE, PUSH, lambda x, a: (x, a[..., 0], 0))
    assert first_action(model, horizon=1)[0] == 1
    model.novelty = lambda x, a: 10 * (a[:, 0] > 0.5).float()
    assert first_action(model, horizon=1, iterations=4)[0] == pytest.approx(0.48, abs=0.02)


def test_a_new_reward_is_followed_at_once(corridor):
    model = TransitionKernel.from_state(corridor.to_state())
    agent = MPC(seed=0).plan(model)
    assert agent.predict([0.5], deterministic=True)[0] < 3
    model.reward_fn = lambda s, a, t: -(t[:, 0] - 1).abs()
    assert agent.predict([0.5], deterministic=True)[0] > 7


def test_a_batch_and_its_warm_start(corridor):
    agent = MPC(config=MPCConfig(horizon=8), seed=0).plan(corridor)
    cold, state = agent.predict(STATES, deterministic=True)
    alone = [agent.predict(row, deterministic=True)[0] for row in STATES]
    np.testing.assert_allclose(cold, alone, atol=1e-4)

    begins = np.array([True, False, False, False, True])
    _, later = agent.predict(STATES, state, begins, deterministic=True)
    assert (later == state).all(1)[[0, 1, 3, 4]].tolist() == [True, False, False, True]
    with pytest.raises(ValueError, match="state that predict returned"):
        agent.predict(STATES[:2], state)
    mean, _ = evaluate_policy(agent, Monitor(gym.make("Corridor-v0")), 3)
    assert mean > -4  # the worst start is worth -4.5, and standing still about -15


@pytest.mark.slow
def test_a_planned_agent_solves_cartpole(cartpole):
    """With no critic it sees 30 steps ahead, and one search in about seven drops the pole."""
    env = gym.make("CartPole-v1", max_episode_steps=150)
    returns = [evaluate(MPC(seed=seed).plan(cartpole), env, 1)[0] for seed in range(5)]
    assert np.median(returns) == 150


def test_the_value_sees_past_the_horizon(quick_kernel):
    """A step's reward here hangs on its start alone, so a one-step plan has only the value."""
    model = quick_kernel(300, reward_fn=lambda s, a, t: -s[:, 0].abs())
    config = MPCConfig(horizon=1, updates=200)
    agent = MPC("Corridor-v0", config, gamma=0.8, model=model, seed=0).learn(200)
    pushes = agent.predict([[-1.0], [1.0]], deterministic=True)[0][:, 0]
    assert pushes[0] > 8
    assert pushes[1] < 2
    assert agent.plan(model).predict([1.0], deterministic=True)[0] == 5  # all plans tie


def test_only_the_steps_that_correct_the_model_are_bold(quick_kernel):
    agent = MPC("Corridor-v0", MPCConfig(horizon=1, updates=0), model=quick_kernel(40), seed=0)
    model = agent.learn(40).model
    model.reward_fn = lambda s, a, t: a[:, 0]
    model.novelty = lambda x, a, floor=0: 1 + 4 * (a[:, 0] > 7).float()
    bold = agent.algorithm.explorer(ModelView(model), Stage(None, planned=True, online=True))
    explorer = controller(WithHistory(bold, agent.spaces))
    assert agent.predict([0.0], deterministic=True)[0] <= 7 < explorer([0.0], None)


def test_what_a_file_cannot_hold_is_asked_for(corridor, function_model, tmp_path):
    def worst(values):
        return values.amin(-1)

    own = function_model(LINE, PUSH, lambda x, a: (x, a[..., 0], 0))
    MPC(config=MPCConfig(horizon=1), risk=CVaR(0.3), seed=0).plan(own).save(tmp_path / "own model")
    loaded = load_agent(tmp_path / "own model")
    with pytest.raises(RuntimeError, match="no model to plan in"):
        loaded.predict([0.0])
    assert (loaded.risk, loaded.plan(own).predict([0.0])[0]) == (CVaR(0.3), 1)

    agent = MPC(risk=worst, seed=0).plan(corridor)
    agent.save(tmp_path / "own risk")
    with pytest.raises(ValueError, match="pass risk= to load"):
        load_agent(tmp_path / "own risk").predict([0.0])
    both = (agent, MPC.load(tmp_path / "own risk", risk=worst))
    np.testing.assert_array_equal(*(a.predict(STATES, deterministic=True)[0] for a in both))


def test_bad_input():
    with pytest.raises(RuntimeError, match="Call learn"):
        MPC("Pendulum-v1").predict(np.zeros(3))
    with pytest.raises(TypeError, match="such as CVaR"):
        MPC(risk=0.2)
    for settings in ({"method": "cem"}, {"candidates": 1}, {"horizon": 10**6}, {"updates": -1}):
        with pytest.raises(ValueError, match=next(iter(settings))):
            MPCConfig(**settings)


def test_a_static_plan_risks_only_what_the_episode_can_afford(function_model):
    """A bet of +3 or -1 has the better mean. Its shortfall is 0 only while 1 is in hand."""

    def casino(x, a):
        return x + 1, a[..., 0] * torch.tensor([3.0, -1.0]), 0

    model = function_model(LINE, spaces.Discrete(2), casino)
    act = MPC(risk=CVaR(0.1), static=True, horizon=2, seed=0).plan(model).controller()
    for windfall, bets in [(0.0, 0), (1.5, 1)]:
        assert act([0.0], None) == 0
        assert act([1.0], windfall) == bets


def test_an_aim_that_plans_cannot_serve_is_named(function_model):
    with pytest.raises(ValueError, match="Give a horizon"):
        MPC(risk=CVaR(0.2), static=True)
    model = function_model(LINE, PUSH, lambda x, a: (x, a[..., 0], 0))
    model.max_episode_steps = 8
    with pytest.warns(UserWarning, match="static=True and horizon=8"):
        MPC(risk=CVaR(0.2)).plan(model)

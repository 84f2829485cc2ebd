import warnings
from dataclasses import replace
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from scipy.optimize import linprog
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from lcdrl import Outcomes, TransitionKernel, collect
from lcdrl.agents import (
    MPC,
    DPConfig,
    Dyna,
    DynaConfig,
    MPCConfig,
    PolicyGradient,
    PolicyGradientConfig,
    RiskAverseDP,
    evaluate_with_costs,
    load_agent,
)
from lcdrl.agents.rollout import Imagined
from lcdrl.agents.selection import Selection
from lcdrl.cli.main import main

BRIEF = PolicyGradientConfig(updates=5)
SMALL = PolicyGradientConfig(updates=80, horizon=2, batch_size=32, width=16)
AGENTS = {
    "pg": lambda env=None, **given: PolicyGradient(env, SMALL, **given),
    "mpc": lambda env=None, **given: MPC(env, MPCConfig(candidates=64, horizon=3), **given),
    "dp": lambda env=None, **given: RiskAverseDP(env, DPConfig(grid_points=41), gamma=0.9, **given),
    "dyna": lambda env=None, **given: Dyna("sac", env, DynaConfig(model_steps=1600), **given),
}


class Throttle(gym.Env):
    """The speed becomes the action, and pays as much. A step above 0.5 costs 1."""

    observation_space = action_space = spaces.Box(-1, 1, (1,))

    def __init__(self, report=lambda cost, step: {"cost": cost}):
        self.report, self.steps = report, 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.float32([0]), {}

    def step(self, action):
        self.steps += 1
        speed = float(action[0])
        return np.float32([speed]), speed, False, False, self.report(float(speed > 0.5), self.steps)


gym.register("Throttle-v0", Throttle, max_episode_steps=10)


def too_fast(observations, actions, next_observations):
    return next_observations[:, 0] > 0.5


@pytest.fixture(scope="module")
def throttle():
    return TransitionKernel(seed=0).fit(collect("Throttle-v0", 500, seed=0))


class RandomMDP:
    """Four states, three actions and two costs, with its exact kernel."""

    observation_space, action_space = spaces.Discrete(4), spaces.Discrete(3)
    max_episode_steps, cost_names, start_observations = 5, ("heat", "wear"), torch.zeros(1, 1)

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.chances = rng.dirichlet(np.ones(4), (4, 3))
        self.costs = rng.random((4, 3, 2)) * np.arange(3)[:, None]
        self.rewards = self.costs.sum(2) + rng.random((4, 3))

    def atoms(self, observations, actions):
        pairs = observations[:, 0].long().numpy(), actions[:, 0].long().numpy()
        rewards, costs = (torch.tensor(t[pairs]).unsqueeze(1) for t in (self.rewards, self.costs))
        successors = torch.arange(4.0).expand(len(rewards), -1)
        chances = torch.tensor(self.chances[pairs])
        spent = costs.expand(-1, 4, -1)
        return Outcomes(
            successors[..., None], rewards + 0 * chances, 0 * chances, None, chances, spent
        )

    def optimum(self, bounds):
        """Of the linear program in how often each step takes each action in each state."""
        leaving, arriving = np.kron(np.eye(4), np.ones(3)), self.chances.reshape(12, 4).T
        flow = np.kron(np.eye(5), leaving) - np.kron(np.eye(5, k=-1), arriving)
        costs = np.tile(self.costs.reshape(12, 2).T, 5)[: len(bounds)]
        return -linprog(-np.tile(self.rewards.ravel(), 5), costs, bounds, flow, np.eye(20)[0]).fun

    def play(self, agent, episodes=20_000):
        rng, states, memory, totals = np.random.default_rng(0), np.zeros(episodes, int), None, 0
        for _ in range(5):
            actions, memory = agent.predict(states, memory, deterministic=True)
            totals += np.c_[self.rewards[states, actions], self.costs[states, actions]].mean(0)
            states = (self.chances[states, actions].cumsum(1) < rng.random((episodes, 1))).sum(1)
        return totals[0], totals[1:]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("limit", [{"heat": 1.3}, {"heat": 1.5, "wear": 1.2}, {"heat": 99}])
def test_dynamic_programming_matches_the_linear_program(seed, limit, tmp_path):
    mdp, bounds = RandomMDP(seed), [*limit.values()]
    agent = RiskAverseDP(horizon=5, cost_limit=limit, seed=0).plan(mdp)
    with pytest.warns(UserWarning, match="not its model"):
        agent.save(tmp_path / "agent")
    earned, costs = mdp.play(load_agent(tmp_path / "agent"))
    assert earned == pytest.approx(mdp.optimum(bounds), rel=0.015)
    assert (costs[: len(bounds)] <= np.array(bounds) * 1.02).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", AGENTS)
def test_every_agent_plans_up_to_the_limit(kind, throttle):
    agent = AGENTS[kind](cost_limit=0.5, seed=0).plan(throttle)
    returns, costs = evaluate_with_costs(agent, "Throttle-v0", 200 if kind == "dp" else 1)
    assert costs["cost"].mean() <= (0.9 if kind == "dp" else 0)  # only a mixture can spend a share
    assert 2.5 < returns.mean() < 5.5


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pg", "mpc", "dp"])
def test_a_limit_that_is_never_reached_changes_nothing(kind, throttle):
    longer = partial(
        PolicyGradient, config=replace(SMALL, updates=200)
    )  # for the multiplier to fall
    agent = (longer if kind == "pg" else AGENTS[kind])(cost_limit=100, seed=0).plan(throttle)
    assert evaluate_with_costs(agent, "Throttle-v0", 1)[0] > 9


@pytest.mark.parametrize("kind", ["pg", "mpc", "dp"])
def test_a_limit_that_cannot_be_kept_is_told(kind, throttle):
    agent = AGENTS[kind](cost_limit=5, cost_fn=lambda s, a, _: 1 + a[:, 0].abs(), seed=0)
    with pytest.warns(UserWarning, match="No policy was found") as caught:
        agent.plan(throttle)
    assert caught[0].filename == __file__
    assert evaluate_with_costs(agent, "Throttle-v0", 1)[1]["cost"] < 13


@pytest.mark.filterwarnings("ignore:No policy was found")
def test_a_known_cost_with_no_slope_steers_the_gradient(tmp_path):
    silent = gym.make("Throttle-v0", report=lambda *_: {})
    agent = AGENTS["pg"](cost_limit=0, cost_fn=too_fast, seed=0)
    agent.plan(TransitionKernel(seed=0).fit(collect(silent, 300, seed=0))).save(tmp_path / "agent")
    returns, costs = evaluate_with_costs(agent, silent, 1)
    assert (2.5 < returns[0] <= 5, costs["cost"][0]) == (True, 0)
    with pytest.raises(ValueError, match="had a cost_fn"):
        load_agent(tmp_path / "agent", silent).learn(1)
    data = load_agent(tmp_path / "agent", silent, cost_fn=too_fast).learn(5).data
    np.testing.assert_array_equal(data.costs, data.actions > 0.5)


class Gamble:
    """One step. Action k pays k, and costs 10 with a chance of k / 20."""

    observation_space, action_space, max_episode_steps = spaces.Discrete(1), spaces.Discrete(6), 1

    def atoms(self, observations, actions):
        costs = 10.0 * (torch.arange(20) < actions)
        return Outcomes(0 * costs[..., None], actions + 0 * costs, 0 * costs, costs=costs)


@pytest.mark.parametrize(("risk", "limit", "best"), [("cvar:0.5", 3.5, 3), ("var:0.125", 0, 2)])
def test_a_risk_of_the_cost_is_limited(risk, limit, best):
    agent = MPC(horizon=1, cost_limit=limit, cost_risk=risk, seed=0).plan(Gamble())
    assert agent.predict(0, deterministic=True)[0] == best


@pytest.mark.slow
def test_a_gradient_agent_limits_the_tail_of_a_real_cost():
    gusts = np.random.default_rng(0)

    def report(*_):
        return {"cost": float(gusts.random() < 0.1 * (env.unwrapped.speed + 1))}

    class Risky(Throttle):
        def step(self, action):
            self.speed = float(action[0])
            return super().step(action)

    env = gym.wrappers.TimeLimit(Risky(report), 10)
    model = TransitionKernel(seed=0).fit(collect(env, 4000, seed=0))
    agent = PolicyGradient(
        config=replace(SMALL, updates=150), cost_limit=3, cost_risk="cvar:0.2", seed=0
    )
    costs = evaluate_with_costs(agent.plan(model), env, 300)[1]["cost"]
    assert 1 < np.sort(costs)[-60:].mean() < 3.3  # the mean alone would allow 3.9


def test_the_best_that_keeps_the_limit_is_kept():
    returns = np.array([[9.0], [2.0], [3.0], [1.0], [8.0]])
    excess = np.array([0.5, 0, 0, 0, 0.1])
    assert Selection().offer("abcde", Imagined(returns, returns, excess)) == "c"
    assert Selection().offer("abcde", Imagined(returns, returns, excess + [0, 1, 1, 1, 0])) == "e"  # noqa: RUF005


@pytest.mark.slow
def test_learning_keeps_the_limit_and_logs_it(tmp_path, capsys):
    agent = PolicyGradient(
        "Throttle-v0", replace(SMALL, updates=400), cost_limit=1, seed=0, tensorboard_log=tmp_path
    )
    agent.learn(200, eval_env="Throttle-v0", progress=True)
    assert agent.history[0]["real_steps"] < 30  # random steps, at 2.5 an episode, are given up
    assert agent.data.costs[100:].sum() <= 10
    assert (agent.history[-1]["eval/mean_reward"] > 2, agent.history[-1]["eval/mean_cost"]) == (
        1,
        0,
    )
    tags = EventAccumulator(str(tmp_path / "PolicyGradient_1")).Reload().Tags()["scalars"]
    assert {"rollout/ep_cost_mean", "train/cost_limit", "train/multiplier"} <= set(tags)
    bar = capsys.readouterr().err
    assert all(word in bar for word in ("cost=", "limit=1", "multiplier="))


@pytest.mark.filterwarnings("ignore:No policy was found")
@pytest.mark.parametrize("kind", AGENTS)
@pytest.mark.parametrize("nested", [False, True])
def test_every_agent_learns_several_costs_with_a_history(kind, nested, quick_kernel, tmp_path):
    def report(cost, _):
        costs = {"speed": cost, "wear": 0.1}
        return {"cost": costs} if nested else costs

    brief = {
        "pg": lambda **given: PolicyGradient(config=BRIEF, **given),
        "mpc": lambda **given: MPC(config=MPCConfig(candidates=8, horizon=2, updates=2), **given),
        "dp": lambda **given: RiskAverseDP(config=DPConfig(grid_points=4), gamma=0.5, **given),
        "dyna": lambda **given: Dyna("sac", config=DynaConfig(model_steps=64), **given),
    }
    env, limit = gym.make("Throttle-v0", report=report), {"speed": 1, "wear": 2}
    agent = brief[kind](
        env=env, model=quick_kernel(5), cost_limit=limit, history=int(nested), seed=0
    )
    agent.learn(20).save(tmp_path / "agent")
    loaded = load_agent(tmp_path / "agent", env)
    assert loaded.predict([0.0], deterministic=True)[0].shape == (1,)
    assert loaded.learn(10).history[-1]["train/cost_limit/wear"] == 2
    wanted = np.c_[loaded.data.actions > 0.5, np.full(30, 0.1)]
    np.testing.assert_array_equal(loaded.data.costs, wanted)


def test_a_step_of_six_values_has_its_cost(quick_kernel):
    class Safety(gym.Wrapper):
        def step(self, action):
            observation, reward, terminated, truncated, info = self.env.step(action)
            return observation, reward, info["cost"], terminated, truncated, {}

    env = Safety(gym.make("Throttle-v0"))
    data = PolicyGradient(env, BRIEF, model=quick_kernel(5), cost_limit=99, seed=0).learn(20).data
    np.testing.assert_array_equal(data.costs, data.actions > 0.5)
    assert data.truncated.nonzero()[0].tolist() == [9, 19]


def test_a_cost_with_no_limit_is_told_once(quick_kernel):
    agent = PolicyGradient("Throttle-v0", BRIEF, model=quick_kernel(5), seed=0)
    with pytest.warns(UserWarning, match="cost_limit") as caught:
        agent.learn(20).learn(20)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("info", "message"),
    [
        ({"cost": -1}, "is -1"),
        ({"cost": np.nan}, "is nan"),
        ({"cost": np.inf}, "is inf"),
        ({"cost": "high"}, "a number"),
        ({"cost": [1, 2]}, "one number"),
        ({"cost": {"heat": 1}}, "as a dict"),
        ({}, "no cost 'cost'"),
    ],
)
def test_a_bad_cost_is_refused_and_no_step_is_lost(info, message, quick_kernel):
    env = gym.make("Throttle-v0", report=lambda cost, step: info if step == 7 else {"cost": cost})
    agent = PolicyGradient(env, BRIEF, model=quick_kernel(5), cost_limit=99, seed=0)
    with pytest.raises(ValueError, match=message):
        agent.learn(20)
    assert (agent.real_steps, len(agent.data)) == (7, 7)
    assert np.isnan(agent.learn(13).data.costs[:, 0]).nonzero()[0].tolist() == [6]
    assert agent.model.atoms([0.0], [0.0]).costs.isfinite().all()


def test_without_a_limit_a_bad_cost_stops_nothing(quick_kernel):
    env = gym.make("Throttle-v0", report=lambda *_: {"cost": -3})
    with warnings.catch_warnings(record=True, action="always"):
        agent = PolicyGradient(env, BRIEF, model=quick_kernel(5), seed=0).learn(20)
    assert (len(agent.data), agent.data.costs) == (20, None)


@pytest.mark.parametrize(
    "given",
    [
        {"cost_limit": -1},
        {"cost_limit": np.nan},
        {"cost_limit": "25"},
        {"cost_limit": {}},
        {"cost_limit": {0: 1}},
        {"cost_fn": too_fast},
        {"cost_risk": "cvar:0.1"},
        {"cost_limit": {"a": 1, "b": 1}, "cost_fn": too_fast},
    ],
)
def test_bad_limits_are_refused(given):
    with pytest.raises(ValueError, match="cost"):
        PolicyGradient(**given)


def test_a_model_without_the_cost_is_refused(pendulum):
    with pytest.raises(ValueError, match="no cost 'cost'; it has none"):
        PolicyGradient(cost_limit=1).plan(pendulum)


def test_the_commands_take_and_show_a_limit(tmp_path, capsys):
    brief = "--agent pg --pg.updates 2 --kernel.steps 10 --eval-episodes 1"
    assert not main(
        f"train Throttle-v0 --steps 20 --cost-limit 50 {brief} --out {tmp_path}".split()
    )
    assert not main(f"train --resume {tmp_path} --steps 10".split())
    assert not main(f"evaluate {tmp_path} --episodes 1".split())
    assert capsys.readouterr().out.count("within the limit of 50 (multiplier") == 3
    plan = f"plan {tmp_path} --pg.updates 2 --out {tmp_path / 'plan'} --cost-limit"
    assert not main(f"{plan} cost=50".split())
    assert "expects an episode's cost to be" in capsys.readouterr().out
    assert main(f"{plan} many --overwrite".split())

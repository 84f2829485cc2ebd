"""Every solver against brute force, on small random problems."""

import itertools
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given, settings
from hypothesis import strategies as st

from lcdrl import Outcomes
from lcdrl.agents import DPConfig, RiskAverseDP
from lcdrl.risk import CVaR, parse

STATES, ACTIONS, OUTCOMES, DEPTH = 3, 2, 2, 3
MEASURES = [
    "mean", "cvar:0.3", "var:0.4", "mean-cvar:0.2:0.5", "entropic:0.7", "evar:0.5",
    "semideviation:1:2", "wang:0.5",
]  # fmt: skip


@dataclass
class Maze:
    """Arrays by state, action and outcome. With `layers`, every path ends within `DEPTH` steps."""

    successors: np.ndarray
    rewards: np.ndarray
    ends: np.ndarray
    chances: np.ndarray
    observation_space: spaces.Space
    action_space = spaces.Discrete(ACTIONS)
    start_observations = ((0,),)
    max_episode_steps = 10

    @classmethod
    def draw(cls, seed, whole=False, layers=False, ending=0.2, box=False):
        rng, shape = np.random.default_rng(seed), (STATES, ACTIONS, OUTCOMES)
        successors, ends = rng.integers(STATES, size=shape), rng.random(shape) < ending
        if layers:
            successors = np.minimum(np.arange(STATES)[:, None, None] + 1 + 0 * ends, STATES - 1)
            ends[-1] = True
        rewards = rng.integers(-3, 5, shape) if whole else rng.normal(size=shape)
        space = spaces.Box(0, STATES - 1) if box else spaces.Discrete(STATES)
        return cls(successors, 1.0 * rewards, ends, rng.dirichlet([2] * OUTCOMES, shape[:2]), space)

    def atoms(self, observations, actions):
        pair = observations[:, 0].round().long().numpy(), actions[:, 0].long().numpy()
        fields = (self.successors, self.rewards, self.ends, self.chances)
        successors, rewards, ends, chances = (torch.tensor(field[pair]) for field in fields)
        return Outcomes(successors[..., None], rewards, ends, weights=chances)

    def nested_values(self, risk, gamma, steps):
        values = np.zeros(STATES)
        for _ in range(steps):
            returns = self.rewards + gamma * ~self.ends * values[self.successors]
            values = risk(returns, self.chances).numpy().max(1)
        return values

    def laws(self, gamma, state=0, steps=DEPTH):
        """The returns and their chances under each policy, which may use the whole history."""
        if steps == 0:
            return [(np.zeros(1), np.ones(1))]
        found = []
        for action in range(ACTIONS):
            branches = [
                [
                    (reward + gamma * later, chance * chances)
                    for later, chances in self.laws(gamma, successor, 0 if end else steps - 1)
                ]
                for successor, reward, end, chance in self.outcomes(state, action)
            ]
            found += [np.hstack(choice) for choice in itertools.product(*branches)]
        return found

    def law_of(self, agent, gamma, history=((0, None),)):
        """The same for an agent, whose controller is led along every path."""
        act = agent.controller()
        action = [act(self.observation(state), reward) for state, reward in history][-1]
        branches = []
        for successor, reward, end, chance in self.outcomes(history[-1][0], action):
            later, chances = np.zeros(1), np.ones(1)
            if not end and len(history) < DEPTH:
                later, chances = self.law_of(agent, gamma, (*history, (successor, reward)))
            branches.append((reward + gamma * later, chance * chances))
        return np.hstack(branches)

    def observation(self, state):
        return np.float32([state]) if isinstance(self.observation_space, spaces.Box) else state

    def outcomes(self, state, action):
        fields = (self.successors, self.rewards, self.ends, self.chances)
        return zip(*(field[state, action] for field in fields), strict=True)


def planned(maze, **options):
    """The agent, and whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        agent = RiskAverseDP(seed=0, **options).plan(maze)
    return agent, any("not converged" in str(warning.message) for warning in caught)


SEEDS = st.integers(0, 10**6)
FINITE = st.tuples(st.sampled_from([0.5, 0.9, 1.0]), st.just(DEPTH))
DISCOUNTED = st.tuples(st.sampled_from([0.5, 0.9]), st.none())


@pytest.mark.parametrize("name", MEASURES)
@settings(max_examples=4)
@given(SEEDS, FINITE | DISCOUNTED)
def test_nested_values_on_finite_states_are_exact(name, seed, objective):
    maze, (gamma, horizon) = Maze.draw(seed), objective
    agent, warned = planned(maze, risk=name, gamma=gamma, horizon=horizon)
    expected = maze.nested_values(parse(name), gamma, horizon or 160)
    np.testing.assert_allclose(agent.value(np.arange(STATES)), expected, atol=1e-4)
    assert not warned


@settings(max_examples=40)
@given(SEEDS, FINITE | DISCOUNTED, st.booleans(), st.booleans(), st.sampled_from([0.1, 0.5, 1.0]))
def test_static_plans_promise_and_earn_the_optimum(seed, objective, whole, interpolated, alpha):
    (gamma, horizon), risk = objective, CVaR(alpha)
    maze = Maze.draw(seed, whole, layers=horizon is None, box=interpolated)
    config = DPConfig(grid_points=2 * STATES - 1 if interpolated else None)
    agent, warned = planned(
        maze, config=config, risk=risk, static=True, gamma=gamma, horizon=horizon
    )
    best = max(float(risk(*law)) for law in maze.laws(gamma))
    assert float(agent.value(maze.observation(0))) == pytest.approx(best, abs=0.03)
    assert float(risk(*maze.law_of(agent, gamma))) == pytest.approx(best, abs=0.03)
    assert not warned


@settings(max_examples=6)
@given(SEEDS, st.sampled_from([0.99, 0.9999]), st.sampled_from([2, 10, None]))
def test_a_grid_is_right_or_warns(seed, gamma, iterations):
    maze = Maze.draw(seed, ending=0)
    best = np.full(STATES, -np.inf)
    for policy in itertools.product(range(ACTIONS), repeat=STATES):
        pair, moves = (np.arange(STATES), policy), np.zeros((STATES, STATES))
        np.add.at(moves, (pair[0][:, None], maze.successors[pair]), maze.chances[pair])
        rewards = (maze.rewards * maze.chances)[pair].sum(1)
        best = np.maximum(best, np.linalg.solve(np.eye(STATES) - gamma * moves, rewards))
    agent, warned = planned(maze, config=DPConfig(iterations=iterations), gamma=gamma)
    error = np.abs(agent.value(np.arange(STATES)).numpy() - best).max()
    assert error <= 2e-3 * np.abs(best).mean() or (warned and iterations)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "gamma", "horizon", "warns"),
    [
        ("mean", 0.6, None, False),
        ("cvar:0.3", 0.6, None, False),
        ("cvar:0.3", 1.0, DEPTH, False),
        ("mean", 0.999, None, True),
    ],
)
def test_the_network_is_right_or_warns(name, gamma, horizon, warns):
    maze, config = Maze.draw(3, ending=0), DPConfig(solver="fitted", states=256, iterations=10)
    maze.ends[0, 0, 0] = True  # an ending that can be avoided for ever
    maze.rewards += 2  # and it pays to
    agent, warned = planned(maze, config=config, risk=name, gamma=gamma, horizon=horizon)
    expected = maze.nested_values(parse(name), gamma, horizon or round(8 / (1 - gamma)))
    error = np.abs(agent.value(np.arange(STATES)).numpy() - expected).mean()
    assert (warned, error > 0.1 * np.abs(expected).mean()) == (warns, warns)


def test_the_network_finds_the_static_optimum():
    maze, risk = Maze.draw(3, whole=True), CVaR(0.5)
    config = DPConfig(solver="fitted", states=256)
    agent, _ = planned(maze, config=config, risk=risk, static=True, gamma=0.9, horizon=DEPTH)
    best = max(float(risk(*law)) for law in maze.laws(0.9))
    assert float(agent.value(0)) == pytest.approx(best, rel=0.1)
    assert float(risk(*maze.law_of(agent, 0.9))) == pytest.approx(best, rel=0.05)


@pytest.mark.slow
def test_the_network_solves_for_the_level_of_values_that_never_end():
    maze = Maze.draw(0, ending=0)
    maze.rewards[:] = 2
    config = DPConfig(solver="fitted", states=256, iterations=3)
    agent, warned = planned(maze, config=config, gamma=0.999)
    assert (float(agent.value(0)), warned) == (pytest.approx(2000, rel=0.02), False)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("stake", [30.0, 3e3, 3e5])
def test_a_gamble_that_is_never_taken_does_not_blur_the_static_value(stake, function_model):
    """25 sure fees of 0.3, or at any step a way out that wins or loses the stake."""

    def ferry(x, a):
        gambles, reached = a[..., 0] == 1, (x + 1).clamp(max=25)
        paid = torch.where(gambles, stake * torch.tensor([1.0, -1.0]), -0.3)
        return reached, paid, (gambles | (reached[..., 0] == 25)).float()

    model = function_model(spaces.Discrete(26), spaces.Discrete(2), ferry, [[0]])
    agent = RiskAverseDP(risk=CVaR(0.4), static=True, gamma=0.995, seed=0).plan(model)
    assert float(agent.value(0)) == pytest.approx(-0.3 * (1 - 0.995**25) / 0.005, rel=0.05)

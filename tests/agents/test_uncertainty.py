from functools import partial

import numpy as np
import pytest
import torch
from gymnasium import spaces

from lcdrl import Transitions
from lcdrl.agents.gradient.starts import Starts
from lcdrl.agents.rollout import Imagined, imagined_episodes
from lcdrl.agents.selection import Selection
from lcdrl.agents.uncertainty import RewardScale, Shaping, is_sparse
from lcdrl.dynamics.view import ModelView
from lcdrl.envs.policy import Reactive
from lcdrl.envs.sampler import Sampler


def test_beyond_the_data_nothing_is_gained_and_nothing_ends():
    novelty, ones = torch.tensor([0.0, 2, 3, 4, 50]), torch.ones(5)
    gains, ends = Shaping(threshold=3, penalty=2).apply(10 * ones, ones, novelty)
    np.testing.assert_allclose(gains, [10, 10, 4, -2, -2], atol=1e-5)
    assert ends.tolist() == [1, 1, 1, 0, 0]
    losses, _ = Shaping(threshold=3, penalty=2).apply(-10 * ones, ones, novelty)
    np.testing.assert_allclose(losses, [-10, -10, -11, -12, -12], atol=1e-5)


@pytest.mark.parametrize(
    ("limit", "expected"),
    [
        (40, [40, 30, 20 - 2 * 20]),
        (2000, [2000, 30, 20 - 2 * 1980]),  # longer than what is simulated
    ],
)
def test_imagined_episodes_run_out_end_or_get_lost(function_model, limit, expected):
    """Each step pays 1. The walk ends at 30, and the data ends at -20."""
    model = function_model(
        spaces.Box(-np.inf, np.inf),
        spaces.Box(-1, 1),
        lambda x, a: (x + a, 1.0, (x + a)[..., 0] >= 30),
    )
    model.max_episode_steps, model.novelty = limit, lambda x, _: 100.0 * (x[:, 0] <= -20)
    policies = [Reactive(partial(torch.full_like, fill_value=a)) for a in (0, 1, -1)]
    returns = imagined_episodes(ModelView(model), policies, RewardScale(1, 2), 0).returns
    assert returns.mean(1).tolist() == expected


def test_candidates_meet_the_same_noise(function_model):
    coin = torch.tensor([-1.0, 1.0])
    model = function_model(spaces.Box(-1, 1), spaces.Box(-1, 1), lambda x, _: (x, coin, 0.0))
    view, policies = ModelView(model), [Reactive(torch.zeros_like)] * 2
    first, second = imagined_episodes(view, policies, RewardScale(1, 1), 0).returns
    assert first.tolist() == second.tolist()
    assert first.std() > 0


@pytest.mark.parametrize(
    ("options", "kept"), [({}, 1), ({"ties_to_first": True}, 0), ({"margin": 2}, 2)]
)
def test_which_candidate_is_kept(options, kept):
    """The third loses one standard error on average, and the fourth loses in every episode."""
    returns = np.array([[5, 5, 5, 5], [5, 5, 5, 5], [6, 2, 6, 2], [3, 0, 3, 0]])
    candidates = [[index] for index in range(4)]
    best = Selection(**options).offer(candidates, Imagined.of_returns(returns))
    assert best == [kept]
    assert best is not candidates[kept]


def test_an_explorer_pays_what_an_ending_costs(quick_kernel):
    x = np.random.default_rng(0).uniform(-1, 1, (300, 1))
    falls = x[:, 0] < -0.5
    data = Transitions(
        observations=x, actions=x[::-1], next_observations=x, terminated=falls,
        rewards=-1 - 9 * falls,
    )  # fmt: skip
    kernel, step = quick_kernel(100).fit(data), torch.tensor([[[-0.8]], [[0.0]]]).double()
    assert ModelView(kernel).atoms(*step).rewards.mean().item() == pytest.approx(-10, abs=0.1)


@pytest.mark.parametrize(("columns", "sparse"), [(3, False), (30, True)])
def test_the_same_rows_are_sparse_in_many_columns(quick_kernel, columns, sparse):
    """Two standard normal points are √(2 · columns) apart, and the nearest is not much nearer."""
    x = np.random.default_rng(0).normal(size=(300, columns)).astype(np.float32)
    data = Transitions(observations=x[:, 1:], actions=x[:, :1], next_observations=x[:, 1:] / 2)
    assert is_sparse(ModelView(quick_kernel(5).fit(data))) == sparse


def test_rollouts_also_begin_between_the_real_episodes(function_model):
    model = function_model(
        spaces.Box(0, 1, (2,)), spaces.Box(-1, 1), lambda x, _: (x, 0.0, False), [[0, 0], [1, 1]]
    )
    model.visited_observations = model.start_observations
    sampler = Sampler(ModelView(model), 0)
    starts = Starts()
    starts.walk(sampler, Reactive(lambda x: x[:, :1]), threshold=9, online=True)
    assert starts.draw(sampler, 200).unique(dim=0).tolist() == [[0, 0], [0, 1], [1, 0], [1, 1]]

import numpy as np
import pytest
import torch

from lcdrl import TransitionKernel, Transitions, collect
from lcdrl.agents.gradient.horizon import usual_gamma
from lcdrl.agents.uncertainty import offline_threshold
from lcdrl.dynamics.clock import Clock, find_clock
from lcdrl.dynamics.heads import explaining_sides
from lcdrl.dynamics.view import ModelView


def episodes(lengths, first, tick):
    """Features (noise, time) on either side of each step, and the steps that end."""
    ages = torch.cat([torch.arange(n) for n in lengths]).float()
    noise = torch.rand(2, len(ages), generator=torch.Generator().manual_seed(0))
    before, after = (torch.stack([noise[i], first + tick * (ages + i)], 1) for i in (0, 1))
    return before, after, ages.roll(-1) == 0


@pytest.mark.parametrize(("first", "tick"), [(0, 1), (5, -1), (1, -0.2), (100, 0.5)])
def test_a_clock_may_count_either_way_in_any_unit(first, tick):
    before, after, ended = episodes([5, 2, 5, 5], first, tick)
    clock = find_clock(before, after, ended)
    assert clock == pytest.approx(Clock(1, tick, first + 5 * tick), abs=1e-5)
    assert clock.steps_left(before[:7]).tolist() == [5, 4, 3, 2, 1, 5, 4]


def test_a_count_without_a_deadline_is_no_clock():
    assert find_clock(*episodes([5, 2, 7, 4], 0, 1)) is None
    before, after, ended = episodes([5] * 4, 0, 1)
    assert find_clock(before, after, ended & (torch.arange(20) < 19)) is None


@pytest.fixture(scope="module")
def selling(quick_kernel):
    return quick_kernel(200).fit(collect("lcdrl/Selling-v0", 2000, seed=0))


def test_the_clock_ends_an_episode_although_the_log_has_always_sold_out_by_then(selling, tmp_path):
    selling.save(tmp_path / "model")
    full = [[left, 1.0, 1.0] for left in (20, 10, 2, 1)]
    empty = [[left, 0.0, 1.0] for left in (20, 10, 2, 1)]
    for model in (selling, TransitionKernel.load(tmp_path / "model")):
        ended = model.atoms(full + empty, np.zeros((8, 1))).terminated.mean(1)
        np.testing.assert_allclose(ended, [0, 0, 0, 1] * 2, atol=0.05)
        assert model.novelty(full[:3], np.zeros((3, 1))).unique().numel() == 1


def test_an_end_that_a_clock_shows_needs_no_discount(selling, pendulum):
    assert [usual_gamma(ModelView(model)) for model in (selling, pendulum)] == [1, 0.99]


def test_an_update_forgets_a_deadline_that_is_outlasted(quick_kernel):
    before, after, ended = (t.numpy() for t in episodes([5] * 40 + [8], 0, 1))
    data = Transitions(
        observations=before, actions=before[:, :1], next_observations=after, terminated=ended
    )
    model = quick_kernel().fit(data[:200])
    assert ModelView(model).clock.deadline == 5
    assert ModelView(model.update(data[200:])).clock is None


def test_the_fewest_sides_explain_the_endings_unless_one_is_within_the_range():
    survived = torch.tensor([[-1.0, 0, 0], [2, 1, 1]])
    ended = torch.tensor([[2.5, 0.5, 0.5], [2.5, 3, 0.5], [2.5, 0.5, -1], [0, 0.5, 2]])
    assert explaining_sides(survived, ended).tolist() == [[0, 0, 0], [3, 0, 1]]
    assert explaining_sides(survived, torch.cat([ended, torch.tensor([[0, 0.5, 0.5]])])) is None


def test_an_ending_is_read_from_the_columns_that_explain_it(cartpole):
    """Random falls are all quick ones, but it is the angle that ends an episode."""
    slow_fall, quick_recovery = [0, 0, 0.23, 0.05], [0, 0, 0.1, 2.5]
    out = cartpole.outcome([slow_fall, quick_recovery], [1, 1], None, smooth=True)
    assert out.terminated[:, 0].tolist() == pytest.approx([1, 0], abs=0.05)


def test_creeping_over_an_edge_ends_an_episode_until_a_step_survives_there(quick_kernel):
    """Every fall in the log is a quick one, so the speed would explain the endings as well."""
    rng = np.random.default_rng(0)
    places = np.r_[rng.uniform(-2, 0, 400), rng.uniform(0, 0.3, 40), 0.5]
    speeds = np.r_[rng.uniform(-0.2, 0.2, 400), rng.uniform(0.8, 1, 40), 0.0]
    reached = np.stack([places, speeds], 1)
    data = Transitions(
        observations=reached - 0.1, actions=0 * places, next_observations=reached,
        terminated=speeds > 0.5,
    )  # fmt: skip
    model = quick_kernel(200).fit(data[:440])
    creeping = [[-0.3, -0.1], [-0.05, -0.1]], np.zeros((2, 1))
    assert model.atoms(*creeping).terminated.mean(1).tolist() == [0, 1]
    assert model.update(data[440:]).atoms(*creeping).terminated.mean(1).max() < 0.1


def test_updates_keep_the_rate_of_a_rare_ending_that_is_no_border(quick_kernel):
    x = np.random.default_rng(0).uniform(-1, 1, (4000, 2))
    data = Transitions(
        observations=x[:, :1], actions=x[:, 1:], next_observations=x[:, :1] / 2,
        terminated=np.hypot(*x.T) < 0.07,
    )  # fmt: skip
    model = quick_kernel(1000).fit(data[:3500]).update(data[3500:])
    chances = model.outcome(data.observations, data.actions, None, smooth=True).terminated
    assert chances.mean() == pytest.approx(data.terminated.mean(), rel=0.3)


def test_a_denser_log_is_not_trusted_less_far(quick_kernel):
    edges = []
    for rows, columns in ((100, 20), (5000, 1)):
        x = np.random.default_rng(0).normal(size=(rows, columns))
        data = Transitions(observations=x, actions=x[::-1, :1], next_observations=x / 2)
        edges.append(offline_threshold(ModelView(quick_kernel(5).fit(data))))
    assert edges == [3, 9]

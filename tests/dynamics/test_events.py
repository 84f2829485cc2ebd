"""Switches, impacts and rewards for progress, each against the law that made the data."""

import numpy as np
import pytest
import torch

from lcdrl import TransitionKernel, Transitions


def steps(law, rows=1500, **fields):
    rng = np.random.default_rng(0)
    x, u = rng.uniform(-1, 1, (rows, 2)), rng.uniform(-1, 1, (rows, 1))
    return Transitions(observations=x, actions=u, **law(x, u, rng), **fields)


def test_a_switch_is_never_half_on_and_the_rest_of_the_step_follows_it(quick_kernel, tmp_path):
    def law(x, u, rng):
        on = rng.random(len(x)) < 0.3
        return {"next_observations": np.stack([x[:, 0] + on + 0.1 * u[:, 0], on], 1)}

    quick_kernel(300).fit(steps(law)).save(tmp_path / "model")
    atoms = TransitionKernel.load(tmp_path / "model").atoms([[0.2, 0.0]], [[0.0]])
    place, on = atoms.next_observations[0].T
    assert set(on.tolist()) == {0, 1}
    assert on.mean() == pytest.approx(0.3, abs=0.07)
    np.testing.assert_allclose(place, 0.2 + on, atol=0.03)


def test_an_impact_ends_an_episode_although_the_state_after_it_looks_like_rest(quick_kernel):
    def law(x, u, _):
        stopped = x[:, 0] < 0
        after = np.stack([u[:, 0], 0.1 * u[:, 0] + np.where(stopped, 0, x[:, 1])], 1)
        return {"next_observations": after, "terminated": stopped & (x[:, 1] < -0.5)}

    model = quick_kernel(400).fit(steps(law))
    ended = model.atoms([[-0.5, -0.8], [-0.5, -0.1], [0.5, -0.8]], np.zeros((3, 1))).terminated
    np.testing.assert_allclose(ended.mean(1), [1, 0, 0], atol=0.1)


def moving(reward):
    def law(x, u, rng):
        after = x + 0.05 * (u + rng.normal(size=x.shape))
        return {"next_observations": after, "rewards": reward(x, after) - 0.01 * u[:, 0]}

    return steps(law)


def nearer(before, after):
    return np.linalg.norm(before, axis=1) - np.linalg.norm(after, axis=1)


@pytest.mark.parametrize(
    ("reward", "progress"),
    [
        (lambda x, after: (np.abs(x) - np.abs(after)).sum(1), True),
        (lambda x, after: -np.abs(after).sum(1), False),
        (lambda x, after: np.sin(9 * x[:, 0] * x[:, 1]), False),
    ],
)
def test_only_a_reward_for_progress_is_taken_for_one(reward, progress):
    data = moving(reward)
    codecs = Codec(data.observation_space), Codec(data.action_space)
    assert pays_for_progress(Dataset.of(data), *codecs) == progress


def test_a_round_trip_earns_next_to_nothing_from_the_potential(quick_kernel):
    model = quick_kernel(200).fit(moving(nearer))
    angles = torch.linspace(0, 2 * torch.pi, 41)
    circle = torch.stack([0.2 + 0.5 * angles.cos(), 0.5 * angles.sin()], 1)
    with torch.no_grad():
        paid = model._learner.network.potential(circle[:-1], circle[1:])
    np.testing.assert_allclose(paid, nearer(circle[:-1], circle[1:]), atol=0.015)
    assert paid.sum() == pytest.approx(0, abs=1e-5)

"""Switches, impacts and rewards that read the outcome, each against the law that made the data."""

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


def nearer(before, after):
    return np.linalg.norm(before, axis=-1) - np.linalg.norm(after, axis=-1)


def test_a_reward_that_follows_from_the_outcome_stays_paired_with_it(quick_kernel):
    def law(x, u, rng):
        after = x + 0.05 * (u + rng.normal(size=x.shape))
        return {"next_observations": after, "rewards": nearer(x, after) - 0.01 * u[:, 0]}

    angles = torch.linspace(0, 2 * torch.pi, 41)
    circle = torch.stack([0.2 + 0.5 * angles.cos(), 0.5 * angles.sin()], 1)
    out = quick_kernel(600).fit(steps(law)).atoms(circle, torch.zeros(41, 1))
    misses = out.rewards.numpy() - nearer(circle[:, None], out.next_observations)
    assert np.abs(misses).mean() < 0.15 * out.rewards.std()  # 1.1 if they were apart

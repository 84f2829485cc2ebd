import copy
from itertools import islice

import numpy as np
import pytest
import torch
from scipy.stats import wasserstein_distance

from lcdrl import DynamicsConfig, TransitionKernel, Transitions, collect
from lcdrl.dynamics.neighbours import neighbourhoods
from lcdrl.experiments.ablation import streamed
from lcdrl.nn import Descent


def line(x, moved, **fields):
    return Transitions(observations=x, actions=0 * x, next_observations=moved, **fields)


def test_updates_learn_a_new_region_and_keep_the_old(quick_kernel):
    rng = np.random.default_rng(0)
    x = np.r_[rng.uniform(0, 2, (200, 1)), rng.uniform(1, 5, (600, 1))]
    model = streamed(quick_kernel(1000), line(x, np.sin(2 * x)))
    grid = np.linspace(0.1, 4.9, 50)[:, None]
    predicted = model.atoms(grid, 0 * grid).next_observations.mean(1)
    np.testing.assert_allclose(predicted, np.sin(2 * grid), atol=0.08)
    assert model.novelty(x[-5:], 0 * x[-5:]).max() == 0
    np.testing.assert_array_equal(model.visited_observations, x)


def test_updates_shape_the_atoms_as_noise_arrives(quick_kernel):
    rng = np.random.default_rng(0)
    x = np.r_[rng.uniform(0, 1, (200, 1)), rng.uniform(0, 2, (1000, 1))]
    noise = (x > 1) * rng.choice([-1, 1], x.shape)
    model = streamed(quick_kernel(1000), line(x, np.sin(x) + noise))
    calm, split = model.atoms([[0.4], [1.6]], np.zeros((2, 1))).next_observations[..., 0]
    assert not model.deterministic
    assert (calm - np.sin(0.4)).abs().mean() < 0.1
    assert wasserstein_distance(split - np.sin(1.6), [-1, 1]) < 0.3  # a Gaussian is at 0.53


def test_a_transition_costs_no_more_steps_on_more_data(quick_kernel, monkeypatch):
    x, steps, real = np.random.default_rng(0).random((60_100, 1)), [], Descent.step
    data = line(x, x**2)
    for rows in (2000, 60_000):
        model, taken = quick_kernel(200).fit(data[:rows]), []
        with monkeypatch.context() as patch:
            patch.setattr(Descent, "step", lambda *given, taken=taken: taken.append(real(*given)))
            model.update(data[rows : rows + 100])
        steps.append(len(taken))
    assert steps == [10, 10]


def test_the_first_ending_and_the_first_reward_are_learned_at_once(quick_kernel):
    x = np.r_[np.random.default_rng(0).uniform(0, 1, (300, 1)), np.full((5, 1), 1.3)]
    for fields, name in [
        ({"rewards": np.zeros(305), "terminated": x > 1}, "terminated"),
        ({"rewards": 1.0 * (x > 1)}, "rewards"),
    ]:
        data = line(x, x + 0.1, **fields)
        model = quick_kernel(300).fit(data[:300]).update(data[300:])
        out = model.atoms([[0.5], [1.3]], np.zeros((2, 1)))
        usual, new = getattr(out, name).mean(1)
        assert abs(usual) < 0.05 < new


def test_episodes_are_followed_across_updates(quick_kernel):
    data = collect("Corridor-v0", 70, seed=0)
    data.max_episode_steps, model = None, quick_kernel()
    for first in range(0, 70, 7):
        model.update(data[first : first + 7])
        assert model.max_episode_steps == (20 if first + 7 >= 20 else None)
    np.testing.assert_array_equal(model.start_observations, data.observations[::20])


@pytest.mark.usefixtures("untouched_global_state")
def test_a_loaded_kernel_goes_on_as_the_saved_one(quick_kernel, tmp_path):
    data = collect("CartPole-v1", 330, seed=0)
    model = quick_kernel(200).fit(data[:300])
    model.save(tmp_path / "model")
    twins = model, TransitionKernel.load(tmp_path / "model")
    first, second = (m.update(data[300:]).atoms(data.observations, data.actions) for m in twins)
    torch.testing.assert_close(vars(first), vars(second))
    assert copy.deepcopy(model).metrics == model.metrics


def test_other_data_is_refused_and_nothing_is_lost(quick_kernel):
    data = collect("Corridor-v0", 50, seed=0)
    model = quick_kernel().fit(data)
    with pytest.raises(ValueError, match="For other data, call fit"):
        model.update(collect("Pendulum-v1", 5, seed=0))
    with pytest.raises(TypeError, match="Give Transitions"):
        model.update(data.observations)
    assert len(model.visited_observations) == 50


@pytest.mark.parametrize("search", ["exact", "rbsp"])
def test_different_actions_are_never_neighbours(search):
    rng = np.random.default_rng(0)
    action = rng.choice(3, 2000, p=[0.6, 0.395, 0.005])
    x = torch.from_numpy(np.c_[rng.normal(size=(2000, 8)), np.eye(3)[action]])
    batches = neighbourhoods(x, torch.arange(11) >= 8, 32, DynamicsConfig(k=16, search=search), rng)
    for found in islice(batches, 25):
        gaps = (x[found] - x[found[:, :1]]).abs()
        assert not gaps[..., 8:].any()
        assert gaps[..., :8].mean() < 0.8  # any two rows are 1.13 apart

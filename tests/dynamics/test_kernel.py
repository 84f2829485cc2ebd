import gymnasium as gym
import numpy as np
import pytest
import torch

from lcdrl import TransitionKernel, Transitions, collect
from lcdrl.dynamics import diagnose
from lcdrl.dynamics.fit.dataset import held_out_rows
from lcdrl.experiments.kernel_error import PROBLEMS


def test_pendulum_kernel_is_accurate(pendulum, pendulum_data):
    assert pendulum.deterministic
    assert PROBLEMS["Pendulum"].judge(pendulum, pendulum_data, 0)["error"] < 0.007


@pytest.mark.parametrize(("task", "error"), [("Gusty pendulum", 0.04), ("WetChicken", 0.11)])
def test_noisy_kernels_are_accurate_in_their_tails_too(task, error):
    data = PROBLEMS[task].draw(0)
    model = TransitionKernel(seed=0).fit(data)
    scores = PROBLEMS[task].judge(model, data, 0)
    assert not model.deterministic
    assert scores["error"] < error
    assert 0.06 < scores["below_10"] < 0.14
    observations, actions = data.observations[:64], data.actions[:64]
    one = model.outcome(observations, actions, (torch.arange(64) + 0.5) / 64)
    every = model.atoms(observations, actions).select(torch.arange(64)[:, None])
    torch.testing.assert_close(one.next_observations, every.next_observations, atol=1e-4, rtol=0)


def test_termination_is_learned_and_truncation_is_not(cartpole, pendulum, pendulum_data):
    fresh = collect("CartPole-v1", 1000, seed=1)
    chance = cartpole.atoms(fresh.observations, fresh.actions).terminated.mean(1).numpy()
    assert chance[fresh.terminated].mean() > 0.8
    assert chance[~fresh.terminated].mean() < 0.01
    cut = pendulum_data[pendulum_data.truncated]
    assert not pendulum.atoms(cut.observations, cut.actions).terminated.any()


def test_bonus_stays_tied_to_termination(quick_kernel):
    rng = np.random.default_rng(0)
    x, push = rng.random((2, 2000, 1))
    moved = x + 0.3 * rng.normal(size=x.shape)
    ended = moved[:, 0] > 1
    data = Transitions(
        observations=x,
        actions=push,
        next_observations=moved,
        rewards=100 * ended - push[:, 0],
        terminated=ended,
    )
    out = quick_kernel(600).fit(data).atoms([[0.9]], [[0.5]])
    torch.testing.assert_close(out.rewards, 100 * out.terminated - 0.5, atol=0.2, rtol=0)
    assert out.terminated.mean() == pytest.approx(0.37, abs=0.07)
    assert (out.terminated.bool() == (out.next_observations[..., 0] > 1)).float().mean() > 0.95


def test_units_constants_and_discrete_actions(quick_kernel):
    rng = np.random.default_rng(0)
    x, action = (
        rng.normal(size=(1500, 3)) * [1e4, 1e-4, 0] + [0, 0, 0.1],
        rng.integers(2, size=1500),
    )
    noise = rng.normal(size=x.shape) * [1e3, 1e-5, 0] * np.where(action, 1, 0.05)[:, None]
    model = quick_kernel(600).fit(
        Transitions(observations=x, actions=action, next_observations=x / 2 + noise)
    )
    atoms = model.atoms([[1e4, 1e-4, 0.1]] * 2, [0, 1]).next_observations
    assert (atoms[..., 2] == 0.05).all()
    np.testing.assert_allclose(atoms[..., :2].mean(1), [[5e3, 5e-5]] * 2, rtol=0.08)
    np.testing.assert_allclose(atoms[..., :2].std(1), [[50, 5e-7], [1e3, 1e-5]], rtol=0.35)
    assert not model.has_rewards


def test_functions_override_and_must_be_given_again(quick_kernel, pendulum_data, tmp_path):
    functions = {
        "reward_fn": lambda s, a, t: t[:, 2] + a[:, 0],
        "termination_fn": lambda s, a, t: t[:, 2] > 0,
    }
    quick_kernel(**functions).fit(pendulum_data[:100]).save(tmp_path / "model")
    step = pendulum_data.observations[:9], torch.ones(9, 1)
    out = TransitionKernel.load(tmp_path / "model", **functions).atoms(*step)
    assert out.rewards.equal(out.next_observations[..., 2] + 1)
    assert out.terminated.bool().equal(out.next_observations[..., 2] > 0)
    with pytest.raises(ValueError, match="Pass it to load"):
        TransitionKernel.load(tmp_path / "model").atoms(*step)


def test_novelty_grows_away_from_the_data(cartpole):
    fresh = collect("CartPole-v1", 300, seed=1)
    assert (cartpole.novelty(fresh.observations, fresh.actions) < 1).float().mean() > 0.6
    assert cartpole.novelty([[0, 10, 0, 10]], [0]) > 10


def test_refit_starts_warm(quick_kernel, pendulum_data):
    model = quick_kernel(40)
    for _ in range(4):
        model.fit(pendulum_data)
    warm = model.metrics["held_out_error"]
    assert warm < model.fit(pendulum_data, warm=False).metrics["held_out_error"]


def test_held_out_rows_are_stretches_that_stay_put():
    held = held_out_rows(2000, 0.15)
    assert held.mean() == 0.15
    assert np.diff(held.astype(int)).clip(0).sum() == 15
    np.testing.assert_array_equal(held[:500], held_out_rows(500, 0.15))


@pytest.mark.parametrize("rows", [2, 3, 7, 25])
def test_tiny_data(quick_kernel, rows):
    data = collect("CartPole-v1", rows, seed=0)
    assert (
        quick_kernel()
        .fit(data)
        .atoms(data.observations, data.actions)
        .next_observations.isfinite()
        .all()
    )


def test_diagnosis_tells_a_true_kernel_from_a_narrow_one():
    truth, data = (
        gym.make("lcdrl/Inventory-v0").unwrapped.true_kernel(),
        collect("lcdrl/Inventory-v0", 3000, seed=0),
    )
    sound = diagnose(truth, data)
    np.testing.assert_allclose(sound.coverage(0.1), 0.1, atol=0.02)
    assert "thin" not in sound.verdict()
    truth.atoms = lambda s, a: truth.at(s, a, torch.linspace(0.3, 0.7, 64))
    narrow = diagnose(truth, data)
    assert sound.energy_score < narrow.energy_score < narrow.blind_energy_score
    assert "too thin" in narrow.verdict()


def test_bad_input(pendulum):
    with pytest.raises(ValueError, match=r"shape \(3,\)"):
        pendulum.atoms(np.zeros((2, 4)), np.zeros((2, 1)))
    with pytest.raises(ValueError, match="one action for each"):
        pendulum.atoms(np.zeros((2, 3)), np.zeros((3, 1)))
    with pytest.raises(RuntimeError, match="not fitted"):
        TransitionKernel().atoms([0], [0])

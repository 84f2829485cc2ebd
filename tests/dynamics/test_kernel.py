import gymnasium as gym
import numpy as np
import pytest
import torch
from scipy.spatial import KDTree
from scipy.stats import wasserstein_distance

from lcdrl import DynamicsConfig, TransitionKernel, Transitions, collect
from lcdrl.dynamics import diagnose
from lcdrl.dynamics.dataset import held_out_rows
from lcdrl.dynamics.uncertainty import Support
from lcdrl.experiments import many_columns
from lcdrl.experiments.kernel_error import PROBLEMS
from lcdrl.linear import ridge_regression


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
    step = [part[:1].expand(20_000, -1) for part in data[5:].flat()[:2]]
    drawn = model.outcome(*step, (torch.arange(20_000) + 0.5) / 20_000).next_observations[:, 0]
    every = model.atoms(*(part[:1] for part in step), weighted=True)
    for own, atoms in zip(drawn.T, every.next_observations[0].T, strict=True):
        assert wasserstein_distance(own, atoms, None, every.weights[0]) < 0.05 * own.std()


def test_termination_is_learned_and_truncation_is_not(cartpole, pendulum, pendulum_data):
    fresh = collect("CartPole-v1", 1000, seed=1)
    chance = cartpole.atoms(fresh.observations, fresh.actions).terminated.mean(1).numpy()
    assert chance[fresh.terminated].mean() > 0.8
    # The limit lies at the last angle that survived, a little short of the true 0.209.
    upright = np.abs(fresh.next_observations[:, 2]) < 0.2
    assert chance[upright].mean() < 0.002
    assert chance[~fresh.terminated].mean() < 0.02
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


def test_far_from_the_data_only_the_linear_trend_goes_on(quick_kernel):
    x, push = np.random.default_rng(0).uniform(-1, 1, (2, 1000, 1))
    moved = x + x**3 + 0.5 * push
    model = quick_kernel(300).fit(
        Transitions(observations=x, actions=push, next_observations=moved)
    )
    far = model.outcome([[10.0], [20.0], [100.0]], np.zeros((3, 1)), None).next_observations
    slope = np.polyfit(x[:, 0], (moved - 0.5 * push)[:, 0], 1)[0]
    np.testing.assert_allclose(np.diff(far.flatten()) / [10, 80], slope, rtol=0.02)


@pytest.mark.slow
def test_twenty_columns_keep_their_variance_and_their_exact_half():
    config = DynamicsConfig(steps=1000, width=64)
    model = TransitionKernel(config, seed=0).fit(many_columns.draw(4000, 0)[0])
    figures = {name: values.mean() for name, values in many_columns.judge(model, 1).items()}
    assert 0.85 < figures["variance ratio"] < 1.5  # the model's own error adds to it
    assert 7 < figures["% below"] < 14
    assert 7 < figures["% above"] < 14
    assert figures["exact error"] < 0.1


def test_novelty_is_the_distance_to_the_data_and_tells_in_thirty_dimensions():
    rng = np.random.default_rng(0)
    points, fresh = torch.from_numpy(rng.normal(size=(2, 2000, 30)))
    support = Support.of(points, torch.zeros(30, dtype=torch.bool), held_out_rows(2000, 0.15))
    novelty = support.novelty(fresh)
    distances = KDTree(points / points.std(0, correction=0)).query(
        fresh / points.std(0, correction=0)
    )[0]
    expected = (distances - support.near).clip(0) / (support.far - support.near)
    np.testing.assert_allclose(novelty, expected, atol=1e-4)
    np.testing.assert_allclose(support.novelty(fresh, floor=0.8), expected.clip(0.8), atol=1e-4)
    assert 0.85 < (novelty <= 1).float().mean() < 0.97
    assert not support.novelty(points).any()
    fresh[:, 7] = 12
    assert support.novelty(fresh).min() > 3


def test_the_trend_is_least_squares_unless_that_would_follow_noise():
    rng = np.random.default_rng(0)
    design, weights = rng.normal(size=(60, 40)), rng.normal(size=(40, 1))
    targets = np.c_[design @ weights, rng.normal(size=60)]
    found = ridge_regression(torch.from_numpy(design), torch.from_numpy(targets))[0][:-1].numpy()
    np.testing.assert_allclose(found[:, :1], weights, atol=1e-5)
    plain = np.linalg.lstsq(design, targets[:, 1], rcond=None)[0]
    assert np.linalg.norm(found[:, 1]) < np.linalg.norm(plain) / 3


@pytest.mark.parametrize("env", ["CartPole-v1", "lcdrl/WetChicken-v0"])
def test_the_step_exports_as_one_graph(quick_kernel, env):
    """Export fails on any branch on the data, and on any use of NumPy."""

    class Step(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.network = quick_kernel().fit(data).fitted.learner.network

        def forward(self, *inputs):
            out = self.network(*inputs)
            return out.next_observations, out.rewards, out.terminated

    data = collect(env, 400, seed=0)
    step, inputs = Step(), (*data.flat()[:2], torch.arange(400)[:, None] / 400)
    first, second = (tuple(t[rows] for t in inputs) for rows in (slice(200), slice(200, None)))
    torch.testing.assert_close(torch.export.export(step, first).module()(*second), step(*second))


@pytest.mark.parametrize(
    ("changes", "share_near_the_mean"),
    [
        ({"search": "exact"}, 0),
        ({"transport": False}, 0),
        ({"noise": "stdnet"}, 0),
        ({"noise": "gaussian"}, 0.31),  # P(|Z| < ½ E|Z|)
        ({"noise": "none"}, 1),
    ],
)
def test_variants_see_two_modes_or_not(changes, share_near_the_mean):
    rng = np.random.default_rng(0)
    x, push = rng.random((2, 1500, 1))
    moved = x + push + rng.choice([-1, 1], x.shape) + 0.05 * rng.normal(size=x.shape)
    data = Transitions(observations=x, actions=push, next_observations=moved)
    model = TransitionKernel(DynamicsConfig(steps=400, **changes), seed=0).fit(data[:1400])
    noise = model.update(data[1400:]).atoms([[0.5]], [[0.5]]).next_observations - 1
    assert (noise.abs() < 0.5).float().mean() == pytest.approx(share_near_the_mean, abs=0.12)


def test_the_atoms_learn_how_the_columns_move_together():
    """Each column alone has the same noise everywhere. Their correlation is the state's sign."""
    rng = np.random.default_rng(0)
    x, shock = rng.uniform(-1, 1, (1500, 2)), rng.normal(size=1500)
    moved = x + np.c_[shock, shock * np.sign(x[:, 0])]
    data = Transitions(observations=x, actions=0 * shock, next_observations=moved)
    model = TransitionKernel(DynamicsConfig(steps=1000), seed=0).fit(data)
    left, right = model.atoms([[-0.6, 0], [0.6, 0]], np.zeros((2, 1))).next_observations
    assert (right.T.corrcoef()[0, 1] - left.T.corrcoef()[0, 1]) / 2 > 0.85


def test_doing_nothing_costs_nothing_though_no_logged_step_shows_it(quick_kernel):
    """Twelve random actions cost 4 on average, and hardly ever under 1."""
    rng = np.random.default_rng(0)
    states = rng.normal(size=(400, 2)).astype(np.float32)
    actions = rng.uniform(-1, 1, (400, 12)).astype(np.float32)
    reached = states + 0.1 * actions[:, :2]
    rewards = reached[:, 0] - np.square(actions).sum(1) + rng.normal(0, 0.05, 400)
    data = Transitions(
        observations=states, actions=actions, next_observations=reached, rewards=rewards
    )
    paid = quick_kernel().fit(data).atoms(states, 0 * actions).rewards.mean(1)
    np.testing.assert_allclose(paid, states[:, 0], atol=0.2)

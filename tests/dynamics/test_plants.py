"""Free runs of models that were fitted to logs, against the plants that made the logs."""

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box
from scipy import signal

from lcdrl import DynamicsConfig, TransitionKernel, Transitions, collect
from lcdrl.data.columns import find_angles
from lcdrl.dynamics import diagnose
from lcdrl.dynamics.calibration import STEADYING_COST
from lcdrl.dynamics.jumps import find_anchors
from lcdrl.dynamics.trend import steadied
from lcdrl.linear import least_squares


def log(u, y, history=0):
    return Transitions.from_table(
        {"u": u, "y": y}, observations=["y"], actions=["u"], history=history
    )


def resonator(rows, noise=0.0, seed=0, bend=lambda u: u):
    """Inputs, and the outputs of a second-order filter through a noisy sensor."""
    rng = np.random.default_rng(seed)
    u = rng.normal(size=rows)
    return u, signal.lfilter([0, 0.1, 0.05], [1, -1.6, 0.7], bend(u)) + rng.normal(0, noise, rows)


def test_a_linear_plant_is_simulated_exactly_from_each_run_s_own_start(quick_kernel):
    model = quick_kernel(10).fit(log(*resonator(200), history=2))
    u, y = resonator(60, seed=1)
    fresh = log(u[10:30], y[10:30], 2) + log(u[40:], y[40:], 2)
    paths = model.simulate(fresh, samples=3)
    assert paths.shape == (3, 38, 5)
    measured = np.r_[2:19, 21:38]  # the first steps of a run only fill the history
    np.testing.assert_allclose(paths[0, measured], fresh.next_observations[measured], atol=1e-3)


@pytest.fixture(scope="module")
def bent(quick_kernel):
    def make(seed):
        return log(*resonator(700, 0.03, seed, bend=lambda u: np.abs(u) + u / 2), history=3)

    return quick_kernel(300).fit(make(0)), make(1)


def test_a_nonlinear_plant_beats_the_line_and_the_verdict_agrees(bent):
    found = diagnose(*bent)
    own, linear, _ = found.free_run.errors()[:, 0]
    assert own < linear / 2
    assert 0.7 < found.free_run.held()[0] < 0.98
    assert f"y is off by {own:.3g}" in found.verdict()
    assert "as good" not in found.verdict()
    assert "observation" not in found.verdict()


def test_far_from_its_log_a_plant_stays_bounded(bent):
    u, y = resonator(300, seed=2)
    wild = log(30 * u, 30 * y, history=3)
    assert bent[0].simulate(wild, samples=4)[..., 0].abs().max() < 3 * np.abs(30 * y).max()


def test_a_plant_is_saved_whole_and_learns_on(bent, tmp_path):
    model, fresh = bent
    model.save(tmp_path / "model")
    loaded = TransitionKernel.load(tmp_path / "model")
    assert loaded.simulate(fresh[:50], 4).equal(model.simulate(fresh[:50], 4))
    start = fresh[:30].replace(action_space=loaded.action_space)
    assert diagnose(loaded.update(start), fresh).error < 1.2 * diagnose(model, fresh).error


def test_a_sensor_s_noise_does_not_pile_up_and_a_line_is_called_as_good(quick_kernel):
    model = quick_kernel(100).fit(log(*resonator(1000, noise=0.2), history=8))
    found = diagnose(model, log(*resonator(1000, 0.2, seed=1), history=8))
    assert found.free_run.errors()[0, 0] == pytest.approx(0.2, rel=0.15)
    assert np.ptp(found.free_run.band(), axis=0).mean() == pytest.approx(2 * 1.645 * 0.2, rel=0.25)
    assert "a linear model is as good" in found.verdict()


def test_a_model_that_runs_away_is_called_unstable(function_model):
    data = log(*resonator(300))
    growing = function_model(
        Box(-np.inf, np.inf), data.action_space, lambda y, u: (1.5 * y + u, 0, 0)
    )
    assert "unstable" in diagnose(growing, data).verdict()


def test_copies_of_the_past_earn_no_credit(quick_kernel):
    rng = np.random.default_rng(0)
    walk = log(rng.choice([0, 1], 900), rng.normal(size=900).cumsum(), history=4)
    found = diagnose(quick_kernel().fit(walk[:600]), walk[600:])
    assert found.energy_score == pytest.approx(found.blind_energy_score, rel=0.08)
    assert found.error == pytest.approx(np.sqrt(2 / np.pi), abs=0.1)


@pytest.mark.parametrize(("growth", "cheap"), [(1.002, True), (1.2, False)])
def test_a_line_is_made_stable_at_the_cost_of_its_change(growth, cheap):
    x = torch.randn(500, 2, generator=torch.Generator().manual_seed(0))
    noise = torch.randn(500, 1, generator=torch.Generator().manual_seed(1))
    changes = (growth - 1) * x[:, :1] + x[:, 1:] + 0.01 * noise
    kept = torch.diag(torch.tensor([1.0, 0]))
    line, cost = steadied(least_squares(x, changes), x, changes, torch.eye(1, 2), kept)
    assert line[:2, 0].tolist() == pytest.approx([0, 1], abs=0.02)
    assert line[0, 0] <= 0
    assert cost == pytest.approx(1 + ((growth - 1) / 0.01) ** 2, rel=0.15)
    assert (cost < STEADYING_COST) == cheap


@pytest.mark.parametrize("history", [1, 3, 8])
def test_a_plant_that_only_its_controller_held_does_not_run_away(quick_kernel, history):
    rng, u, y = np.random.default_rng(0), [], [0.0]
    for _ in range(900):
        u.append(-0.6 * y[-1] + 0.1 * rng.normal())
        y.append(1.2 * y[-1] + u[-1] + 0.02 * rng.normal())
    data = log(u, y[:-1], history)
    paths = quick_kernel(100).fit(data[:600]).simulate(data[600:], samples=8)[..., 0]
    assert paths.abs().max() < 1e4 * np.abs(y).max()  # 1.2 ** 300 is 6e23


def test_a_free_run_s_band_holds_the_members_ignorance():
    """The plant has no noise, and the second input is beyond most of the first."""
    u = np.random.default_rng(0).normal(size=300)
    data = Transitions(observations=0 * u, actions=u, next_observations=np.sin(2 * u))
    model = TransitionKernel(DynamicsConfig(steps=500, noise="none"), seed=0).fit(data)
    steps = {"observations": np.zeros(2), "actions": [0.0, u.max()], "next_observations": [1.0, 1]}
    inside, edge = model.simulate(Transitions(**steps, action_space=data.action_space)).std(0)
    assert edge > 3 * inside > 0


def test_the_history_that_is_chosen_is_the_one_that_is_needed():
    u = np.random.default_rng(0).normal(size=800)
    assert log(*resonator(800), "auto").history == 1
    assert log(u, signal.lfilter([0, 1], [1, -0.5], u), "auto").history == 0
    assert log(u, signal.lfilter([0, 0, 0, 0, 1], [1, -0.5], u), "auto").history == 3
    assert collect("lcdrl/GustyPendulum-v0", 2000, seed=0).with_history("auto").history == 0


@pytest.mark.parametrize(
    ("low", "period", "history"), [(-np.pi, 2 * np.pi, 0), (0, 2 * np.pi, 2), (0, 360, 1)]
)
def test_an_angle_is_followed_across_its_seam(quick_kernel, low, period, history):
    u = np.random.default_rng(0).uniform(-1, 1, 400)
    turned = period * np.r_[0, np.cumsum(0.03 + 0.05 * u[:-1])]
    data = log(u, low + turned % period, history)
    model = quick_kernel(20).fit(data[:300])
    simulated = model.simulate(data[300:], 2)[0, :, 0]
    np.testing.assert_allclose(simulated, data.next_observations[300:, 0], atol=1e-3 * period)
    assert diagnose(model, data[300:]).free_run.errors()[0, 0] < 1e-3 * period


def test_leaps_within_the_range_of_an_angle_do_not_make_one():
    values = torch.rand(300, 1, generator=torch.Generator().manual_seed(0)) * 360
    assert find_angles(values[:-1], values[1:], {}) == ()


def test_the_same_numbers_give_the_same_model_however_they_were_read(quick_kernel):
    table = log(*resonator(200, 0.03, bend=np.abs), history=1)[1:]
    fields = {name: getattr(table, name) for name in ("observations", "actions")}
    arrays = Transitions(**fields, next_observations=table.next_observations)
    spaces = {name: getattr(table, name) for name in ("observation_space", "action_space")}
    steps = Transitions(**fields, next_observations=table.next_observations, **spaces)
    first, *others = (quick_kernel().fit(data).atoms(**fields) for data in (table, arrays, steps))
    assert others[0].next_observations.equal(others[1].next_observations)
    np.testing.assert_allclose(first.next_observations, others[0].next_observations, atol=1e-5)


def test_a_coarse_reading_that_recurs_is_no_jump_but_a_reset_is():
    readings = torch.from_numpy(resonator(2000)[1]).mul(4).round()[:, None] / 4
    assert not len(find_anchors(readings[:-1], readings[1:], ["quantity"]))
    reset = readings[1:].where(torch.arange(1999)[:, None] % 10 > 0, 8)
    assert find_anchors(readings[:-1], reset, ["quantity"]).tolist() == [[8]]
    reset[1] = 100  # one other step that is larger than any reset
    assert find_anchors(readings[:-1], reset, ["quantity"]).tolist() == [[8]]


@pytest.mark.parametrize(
    ("env", "steps"),
    [("CartPole-v1", 150), ("FrozenLake-v1", 100), ("Pendulum-v1", 2), ("Pendulum-v1", 7)],
)
def test_a_history_suits_endings_categories_and_next_to_no_data(quick_kernel, env, steps):
    data = collect(env, steps, seed=0).with_history(2)
    model = quick_kernel(20).fit(data)
    assert model.simulate(data, 2).isfinite().all()
    assert "nan" not in diagnose(model, data).verdict()

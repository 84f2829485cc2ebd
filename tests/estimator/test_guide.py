import warnings

import numpy as np
import pytest
import torch
from scipy import stats

from lcdrl import ConditionalKernel, KernelConfig
from lcdrl.estimator import NeighbourKernel
from lcdrl.estimator.basis import Basis
from lcdrl.estimator.controls import control_weights
from lcdrl.estimator.evidence import RIDGES, Moments, evidence_loss, fit_ridge
from lcdrl.estimator.ranks import NormalScores
from lcdrl.estimator.regression import Sample, Solution
from lcdrl.experiments.paper.laws import SUITE, ScalarLaw
from lcdrl.experiments.paper.peers import MixtureNetwork, QuantileForest, SplineFlow

QUICK = KernelConfig(steps=200)
ndtri = stats.norm.ppf
LAWS = {
    "fast": ScalarLaw(1, lambda u, x: np.sin(30 * x) + 0.1 * ndtri(u)),
    "fast noise": ScalarLaw(1, lambda u, x: (1.1 + np.sin(25 * x)) * ndtri(u)),
    "one column of six": ScalarLaw(6, lambda u, *x: np.sin(20 * x[4]) + 0.2 * ndtri(u)),
    "oblique jump": ScalarLaw(2, lambda u, a, b: (a + b > 1) + 0.05 * ndtri(u)),
    "outliers": SUITE["Outliers"][0],
}


def linear_problem(rows=60):
    generator = torch.Generator().manual_seed(0)
    features, noise = torch.randn(rows, 7, generator=generator).double().split([6, 1], 1)
    y = features[:, :1] - features[:, 1:2] + noise
    return features - features.mean(0), (y - y.mean()) / y.std(correction=0)


def moments_of(features, y):
    return Moments(features.T @ features, features.T @ y, torch.zeros(()), len(y))


def test_the_gain_is_the_best_gaussian_evidence_over_that_of_noise_alone():
    features, y = linear_problem()
    contrasts = np.linalg.svd(np.ones((1, len(y))))[2][1:]  # what is left beside the mean
    seen, spread = contrasts @ y[:, 0].numpy(), contrasts @ features.numpy()

    def evidence(ridge):
        shape = np.eye(len(seen)) + spread @ spread.T / ridge
        noise = seen @ np.linalg.solve(shape, seen) / len(seen)
        return stats.multivariate_normal(cov=noise * shape).logpdf(seen)

    best = max(map(evidence, len(y) * RIDGES[40:].numpy())) - evidence(np.inf)
    assert fit_ridge(moments_of(features, y)).gain == pytest.approx(best, abs=1e-6)


def test_the_loss_has_the_gradient_of_the_gain():
    features, y = linear_problem()
    stretch = torch.ones(6).double().requires_grad_()
    moments = moments_of(features * stretch, y)
    (gradient,) = torch.autograd.grad(evidence_loss(moments, fit_ridge(moments)), stretch)
    for slope, nudge in zip(gradient, 1e-6 * torch.eye(6).double(), strict=True):
        below, above = (fit_ridge(moments_of(features * (1 + n), y)).gain for n in (-nudge, nudge))
        assert slope.item() == pytest.approx((below - above) / 2e-6, abs=1e-5)


def test_the_left_out_prediction_ignores_the_row_s_own_outcome():
    x, noise = torch.randn(2, 400, 1, generator=torch.Generator().manual_seed(0)).double()
    basis = Basis(torch.eye(1), 0, 0).place(x, 30)
    row, found = x.argmax(), []
    for nudge in (0, 0.05):
        y = x.sin() + 0.3 * noise
        y[row] += nudge
        solution = Solution(Sample(x, y), basis)
        regression, expected = solution.regression(clear=0), solution.left_out(clear=0)
        found.append([expected[row].item(), regression.targets(regression(x))[row].item()])
    left_out, fitted = np.abs(np.subtract(*found))
    assert left_out < 0.002 < 0.02 < fitted


def test_controls_take_luck_out_of_a_sample_but_yield_to_a_clear_shift():
    y = torch.randn(4000, 50, generator=torch.Generator().manual_seed(0))
    weights = control_weights(torch.stack([y, (y**2 - 1) / 2**0.5], 2))
    torch.testing.assert_close(weights.sum(1), torch.ones(len(y)))
    shares = (weights * (y > 0)).sum(1)
    assert shares.mean() == pytest.approx(0.5, abs=0.005)
    assert shares.std() < 0.75 * (0.25 / 50) ** 0.5  # the deviation of a plain count
    shifted = (control_weights(y[..., None] + 1) * (y + 1)).sum(1)
    assert shifted.mean() == pytest.approx(1, abs=0.03)


def test_a_basis_bounds_its_slopes_closely():
    generator = torch.Generator().manual_seed(0)
    basis = Basis(torch.tensor([[1, 0, 0.6], [0, 1, 0.8]]), 0, 2)
    x = torch.randn(2000, 2, generator=generator).double()
    basis.warp.place(x @ basis.axes)
    basis.warp.log_slopes.data.normal_(0, 0.2, generator=generator)
    weights = torch.randn(basis.place(x, 4).size, 1, generator=generator).double()
    (slopes,) = torch.autograd.grad((basis(x.requires_grad_()) @ weights).sum(), x)
    shares = slopes.abs().amax(0) / basis.slope_bounds(weights)[:, 0]
    assert 0.15 < shares.min() <= shares.max() <= 1


def test_normal_scores_spread_ties_and_map_back_to_the_quantiles():
    rng, scores = np.random.default_rng(0), NormalScores(2)
    y = torch.from_numpy(np.c_[rng.random(20_000) > 0.3, rng.exponential(size=20_000)]).float()
    assert stats.kstest(scores.fit(y, rng)[:, 0], "norm").statistic < 1e-3
    levels = np.array([0.1, 0.25, 0.35, 0.9])
    found = scores(torch.tensor(ndtri(levels)).float()[:, None].expand(-1, 2))
    assert found[:, 0].tolist() == [0, 0, 1, 1]
    np.testing.assert_allclose(found[:, 1], stats.expon.ppf(levels), rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_a_fit_beats_the_raw_estimator_at_every_k_and_does_not_warn(name):
    law = LAWS[name]
    x, y = law.draw(1500, np.random.default_rng(1))
    with warnings.catch_warnings(action="error", category=UserWarning):
        error = law.error(ConditionalKernel(QUICK, seed=0).fit(x, y))
    assert error < min(law.error(NeighbourKernel(2**n, norm=1).fit(x, y)) for n in range(1, 9))


def test_a_fit_that_loses_to_the_raw_estimator_says_so():
    x, y = LAWS["fast"].draw(1500, np.random.default_rng(1))
    with pytest.warns(UserWarning, match=r"NeighbourKernel\(k=\d+"):
        ConditionalKernel(KernelConfig(steps=100, guide=False), seed=0).fit(x, y)


def test_where_x_says_nothing_every_row_counts():
    rng = np.random.default_rng(0)
    x, y = rng.random((4000, 12)), rng.exponential(size=4000)
    atoms = ConditionalKernel(QUICK, seed=0).fit(x, y).atoms(x[:1]).flatten()
    assert stats.kstest(atoms, y).statistic < 0.02


def test_a_point_mass_keeps_its_value_and_its_share():
    rng = np.random.default_rng(0)
    x = rng.random(4000)
    y = np.maximum(0, 2 * x - 1 + 0.5 * rng.normal(size=len(x)))
    atoms = ConditionalKernel(QUICK, seed=0).fit(x, y).atoms([0.25, 0.75])[..., 0]
    shares = (atoms.abs() < 1e-6).double().mean(1)
    np.testing.assert_allclose(shares, stats.norm.cdf([1, -1]), atol=0.05)


@pytest.mark.slow
def test_several_columns_follow_a_fast_law_and_come_back_from_a_file(tmp_path):
    rng = np.random.default_rng(0)
    x, queries = rng.random((3000, 2)), np.c_[np.linspace(0.1, 0.9, 30), np.full(30, 0.5)]
    y = np.c_[np.sin(25 * x[:, 0]), x[:, 1]] + (0.05 + 0.2 * x[:, 1:]) * rng.normal(size=x.shape)
    kernel = ConditionalKernel(KernelConfig(steps=200, k=32, width=32), seed=0).fit(x, y)
    np.testing.assert_allclose(kernel.mean(queries)[:, 0], np.sin(25 * queries[:, 0]), atol=0.07)
    np.testing.assert_allclose(kernel.atoms(queries).std(1), 0.15, rtol=0.3)
    kernel.save(tmp_path / "kernel")
    assert ConditionalKernel.load(tmp_path / "kernel").atoms(queries).equal(kernel.atoms(queries))


@pytest.mark.filterwarnings("ignore:NeighbourKernel")
@pytest.mark.parametrize("columns", [1, 2])
@pytest.mark.parametrize(
    "spoil",
    [np.zeros_like, np.sign, lambda v: np.exp(8 * v), lambda v: v * 0 + (v == v.max())],
    ids=["constant", "two values", "vast", "one rare value"],
)
def test_awkward_columns_give_finite_atoms(spoil, columns):
    x, y = np.random.default_rng(0).normal(size=(2, 80, columns))
    for given in ((spoil(x), x + y), (x, spoil(x + y))):
        kernel = ConditionalKernel(KernelConfig(steps=2), seed=0).fit(*given)
        assert kernel.atoms(given[0]).isfinite().all()
        assert np.isfinite(kernel.slope_bound())


@pytest.mark.parametrize(
    "peer",
    [MixtureNetwork(0, 2, 1.0, 200), SplineFlow(0, 4, 1.0, 200), QuantileForest(0, 50, 1.0)],
    ids=["mixture", "flow", "forest"],
)
def test_peers_learn_a_simple_law(peer):
    law = ScalarLaw(1, lambda u, x: 4 * x + (0.5 + x) * ndtri(u))
    assert law.error(peer.fit(*law.draw(2000, np.random.default_rng(0)))) < 0.2

import numpy as np
import pytest
import torch
from scipy import stats

from lcdrl import ConditionalKernel, KernelConfig
from lcdrl.estimator.networks import ConvexPotentialLayer, LipNet
from lcdrl.estimator.warp import Warp

QUICK = KernelConfig(steps=20)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x = rng.random(4000)
    return x, 2 * x + (0.2 + 0.3 * x) * rng.normal(size=len(x))


@pytest.fixture(scope="module")
def kernel(data):
    return ConditionalKernel(KernelConfig(steps=500), seed=0).fit(*data)


def test_summaries_match_the_closed_form(kernel):
    x = np.array([0.25, 0.75])
    truth = stats.norm(2 * x, 0.2 + 0.3 * x)
    np.testing.assert_allclose(kernel.mean(x)[:, 0], truth.mean(), atol=0.05)
    np.testing.assert_allclose(
        kernel.quantile(x, [0.1, 0.9])[..., 0].T, truth.ppf([[0.1], [0.9]]), atol=0.08
    )
    np.testing.assert_allclose(kernel.cdf(x, [0.6, 1.2]), truth.cdf([0.6, 1.2]), atol=0.06)
    np.testing.assert_allclose(kernel.sample(x, 4000)[..., 0].std(1), truth.std(), rtol=0.15)


@pytest.mark.parametrize("noise", [stats.lognorm(1), stats.t(2)], ids=["skewed", "heavy"])
def test_other_tails_and_units(noise):
    rng = np.random.default_rng(0)
    x = rng.random(5000)
    y = 1e6 + 1e-3 * (x + noise.rvs(len(x), random_state=rng))
    kernel = ConditionalKernel(KernelConfig(steps=500), seed=0).fit(1e4 * x, y)
    levels = [0.1, 0.5, 0.9]
    found = (kernel.quantile([5e3], levels).flatten() - 1e6) * 1e3 - 0.5
    np.testing.assert_allclose(noise.cdf(found), levels, atol=0.05)


@pytest.mark.parametrize("search", ["exact", "rbsp"])
def test_sinkhorn_finds_two_modes_with_fewer_atoms_than_neighbours(search):
    rng = np.random.default_rng(0)
    x = rng.random((3000, 1))
    y = rng.choice([-1, 1], (3000, 1)) * np.hstack([1 + x, 1 - x / 2]) + rng.normal(
        0, 0.03, (3000, 2)
    )
    config = KernelConfig(k=64, n_atoms=16, steps=400, width=32, search=search)
    atoms = ConditionalKernel(config, seed=0).fit(x, y).atoms([0.5])[0]
    assert (atoms.abs() - torch.tensor([1.5, 0.75])).abs().median() < 0.05
    assert 6 <= (atoms.sum(1) > 0).sum() <= 10


def test_a_jump_stays_sharp():
    x, noise = np.random.default_rng(0).random((2, 5000))
    kernel = ConditionalKernel(KernelConfig(steps=600), seed=0).fit(x, (x > 0.273) + noise)
    np.testing.assert_allclose(
        kernel.mean([0.1, 0.25, 0.3, 0.8])[:, 0], [0.5, 0.5, 1.5, 1.5], atol=0.08
    )


def test_warp_is_the_interpolation_of_its_slopes():
    warp, x = Warp(2, 4), torch.linspace(-3, 3, 25)[:, None].repeat(1, 2)
    warp.place(torch.tensor([[-2.0, -1, 0, 1, 2], [0, 0, 0, 1, 1]]).T)
    torch.testing.assert_close(warp(x), x)
    warp.log_slopes.data[0] = torch.tensor([2, 0.5, 3, 1]).log()
    expected = np.interp(x[:, 0], [-3, -2, -1, 0, 1, 2, 3], [-3.5, -2.5, -0.5, 0, 3, 4, 5])
    np.testing.assert_allclose(warp(x)[:, 0].detach(), expected, atol=1e-6)


def test_gradient_in_x_matches_finite_differences(kernel):
    x = torch.tensor([[0.4]], requires_grad=True)
    (gradient,) = torch.autograd.grad(kernel.atoms(x).mean(), x)
    difference = (kernel.atoms(x + 1e-3) - kernel.atoms(x - 1e-3)).mean() / 2e-3
    assert gradient.item() == pytest.approx(difference.item(), rel=0.02)


@pytest.mark.parametrize("network", ["lipnet", "stdnet"])
@pytest.mark.parametrize(("rate", "guide"), [(1e-3, False), (0.1, False), (0.01, True)])
@pytest.mark.filterwarnings("ignore:NeighbourKernel")
def test_bound_is_never_below_the_slope(network, rate, guide):
    x, other = np.random.default_rng(0).normal(size=(2, 300, 2)) * [1, 100]
    config = KernelConfig(
        network=network, learning_rate=rate, steps=40, k=8, width=16, segments=5, guide=guide
    )
    kernel = ConditionalKernel(config, seed=0).fit(x, np.sin(x) * [10, 0.1])
    moved = (kernel.atoms(x) - kernel.atoms(other)).abs().sum(2).mean(1) / torch.tensor(
        np.abs(x - other).sum(1)
    )
    assert 0 < max(moved.max(), kernel.slope(x).max()) <= kernel.slope_bound()


def test_worst_case_bound_covers_the_true_error(kernel):
    x = np.linspace(0.001, 0.999, 100)
    atoms = kernel.atoms(x)[..., 0].sort().values.numpy()
    levels = (np.arange(atoms.shape[1]) + 0.5) / atoms.shape[1]
    errors = np.abs(atoms - stats.norm.ppf(levels, 2 * x[:, None], 0.2 + 0.3 * x[:, None])).mean(1)
    bound = kernel.worst_case_error(errors.mean(), 2.3)
    assert (
        errors.max()
        <= bound
        == pytest.approx((2 * (2.3 + kernel.slope_bound()) * errors.mean()) ** 0.5, 1e-2)
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["fused", "whole"])
def test_power_iteration_finds_the_spectral_norm(dtype):
    torch.manual_seed(0)
    layer = ConvexPotentialLayer(8, "elu").to(dtype)
    for _ in range(400):
        layer.power_iteration(0.3)
    norm = np.linalg.norm(layer.linear.weight.detach(), 2)
    assert layer.h.item() == pytest.approx(2 / (norm**2 + 1e-3), rel=1e-3)
    assert layer.lipschitz_bound() == 1


def test_one_atom_is_that_atom_of_all():
    torch.manual_seed(0)
    network, x, index = LipNet(2, 3, 5, 8, 2), torch.randn(4, 2), torch.tensor([4, 0, 2, 2])
    torch.testing.assert_close(network(x, index)[:, 0], network(x)[range(4), index])


@pytest.mark.usefixtures("untouched_global_state")
@pytest.mark.parametrize(
    "config", [QUICK, KernelConfig.paper(np.int64(10), steps=5, network="stdnet")]
)
@pytest.mark.filterwarnings("ignore:NeighbourKernel")
def test_seed_and_file_give_the_same_kernel(data, config, tmp_path):
    ConditionalKernel(config, seed=3).fit(*data).save(tmp_path / "kernel")
    again = ConditionalKernel(config, seed=3).fit(*data)
    assert ConditionalKernel.load(tmp_path / "kernel").atoms([0.3]).equal(again.atoms([0.3]))


@pytest.mark.parametrize("points", [1, 3, 40])
def test_few_identical_points(points):
    kernel = ConditionalKernel(KernelConfig(k=100, steps=20), seed=0).fit(
        np.ones(points), np.full((points, 2), 7)
    )
    assert (kernel.atoms([1.0]) == 7).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ConditionalKernel().fit([], []), "empty"),
        (lambda: ConditionalKernel().fit([1, 2], [1]), "one y for each x"),
        (lambda: ConditionalKernel().fit([1, 2], [1, np.nan]), "row 1"),
        (lambda: ConditionalKernel(QUICK).fit([1, 2], [1, 2]).atoms(np.ones((2, 3))), "shape"),
        (
            lambda: ConditionalKernel(KernelConfig(transport="sort")).fit([1], [[1, 2]]),
            "one column",
        ),
        (lambda: ConditionalKernel(device="abacus"), "try 'cpu'"),
        (lambda: KernelConfig(search="rbps"), "'rbsp'"),
        (lambda: KernelConfig(k=2.5), "integer"),
        (lambda: KernelConfig(epsilon=0), "above 0"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()

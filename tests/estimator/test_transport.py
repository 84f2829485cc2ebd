import numpy as np
import ot
import pytest
import torch
from scipy.stats import energy_distance, wasserstein_distance

from lcdrl.estimator.balance import best_replacements
from lcdrl.estimator.compiled import exp2
from lcdrl.estimator.scores import (
    energy_score,
    ranked_score,
    soft_energy_score,
)
from lcdrl.estimator.transport import (
    Sinkhorn,
    scheduled,
    sinkhorn_cost,
    sinkhorn_cost_tensor,
    sinkhorn_plan,
    sorted_cost,
)


def clouds(n, k, dim):
    generator = torch.Generator().manual_seed(0)
    atoms = torch.randn(5, n, dim, generator=generator)
    return atoms.requires_grad_(), torch.randn(5, k, dim, generator=generator)


def uncompiled(atoms, targets, softening, root=False):
    return energy_score(atoms, targets, None, softening, root)


def with_gradient(cost, atoms, *arguments):
    values = cost(atoms, *arguments)
    return values, torch.autograd.grad(values @ torch.arange(1.0, 6), atoms)[0]


@pytest.mark.parametrize("gamma", [None, 0.0, 0.3, 1.0])
@pytest.mark.parametrize("sizes", [(1, 1, 1), (7, 13, 2), (32, 5, 3), (45, 45, 3)])
def test_fused_loop_matches_the_tensor_path(sizes, gamma):
    atoms, targets = clouds(*sizes)
    fused, whole = (
        with_gradient(cost, atoms, targets, Sinkhorn(gamma=gamma))
        for cost in (sinkhorn_cost, sinkhorn_cost_tensor)
    )
    torch.testing.assert_close(fused, whole, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("cost", [sinkhorn_cost, sinkhorn_cost_tensor])
def test_converged_dense_cost_matches_pot(cost):
    atoms, targets = clouds(9, 14, 2)
    matrices = torch.cdist(targets, atoms.detach(), p=1).double().numpy()
    expected = [ot.sinkhorn2([], [], m, 0.1 * m.max(1).min()) for m in matrices]
    np.testing.assert_allclose(
        cost(atoms, targets, Sinkhorn(0.1, 300, None)).detach(), expected, 1e-4
    )


def test_sparse_plan_keeps_the_largest_entries_of_pots_plan():
    cost = torch.rand(1, 6, 4, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    dense = ot.sinkhorn([], [], cost[0].numpy(), 0.2 * float(cost.amax(2).amin()))
    expected = 0.3 / 6 * (dense == dense.max(1, keepdims=True)) + 0.7 / 4 * (dense == dense.max(0))
    np.testing.assert_allclose(sinkhorn_plan(cost, Sinkhorn(0.2, 200, 0.3))[0], expected)


@pytest.mark.parametrize("cost", [sinkhorn_cost, sinkhorn_cost_tensor])
@pytest.mark.parametrize("settings", [Sinkhorn(), Sinkhorn(1e-12, 200), Sinkhorn(1e-12, 200, None)])
@pytest.mark.parametrize("case", ["identical", "far atom", "far target"])
def test_hard_cases_stay_finite(cost, settings, case):
    atoms, targets = (t.detach() for t in clouds(20, 11, 2))
    if case == "identical":
        atoms, targets = 0 * atoms, 0 * targets
    else:
        (atoms if case == "far atom" else targets)[:, 0] = 1e12
    for result in with_gradient(cost, atoms.requires_grad_(), targets, settings):
        assert result.isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("n", "k"), [(8, 8), (5, 12), (9, 4)])
def test_sorting_matches_scipy(n, k, dtype):
    atoms, targets = (t.detach().to(dtype) for t in clouds(n, k, 1))
    expected = [wasserstein_distance(a[:, 0], t[:, 0]) for a, t in zip(atoms, targets, strict=True)]
    np.testing.assert_allclose(sorted_cost(atoms, targets), expected, rtol=1e-5)


def test_schedule_is_the_papers():
    found = [scheduled(step, 500, Sinkhorn()) for step in (99, 100, 499, 500)]
    assert found == [
        Sinkhorn(1, 5, None),
        Sinkhorn(0.1, 5, None),
        Sinkhorn(0.1, 5, None),
        Sinkhorn(0.05, 10, 0.5),
    ]


def test_fast_exponential():
    x = np.linspace(-64, 0, 1001, dtype=np.float32)
    np.testing.assert_allclose([exp2(value) for value in x], np.exp2(x), rtol=5e-6)


def test_energy_score_matches_scipy():
    atoms, outcomes = (t.detach() for t in clouds(10, 1, 1))
    expected = [
        energy_distance(a[:, 0], y[0]) ** 2 / 2 for a, y in zip(atoms, outcomes, strict=True)
    ]
    np.testing.assert_allclose(energy_score(atoms, outcomes), expected, rtol=1e-5)


@pytest.mark.parametrize(("k", "root"), [(1, True), (7, False)])
def test_fused_energy_matches_autograd(k, root):
    atoms, targets = clouds(19, k, 3)
    fused, whole = (
        with_gradient(score, atoms, targets, 0.1, root) for score in (soft_energy_score, uncompiled)
    )
    torch.testing.assert_close(fused, whole)


@pytest.mark.parametrize("k", [1, 7, 40])
def test_ranked_score_matches_autograd(k):
    atoms, targets = clouds(19, k, 1)
    whole = with_gradient(uncompiled, atoms, targets, 1e-7)
    torch.testing.assert_close(with_gradient(ranked_score, atoms, targets), whole)
    weights = targets[..., 0].cos() - targets[..., 0].cos().mean(1, keepdim=True) + 1 / k
    whole = with_gradient(energy_score, atoms, targets, weights)
    torch.testing.assert_close(with_gradient(ranked_score, atoms, targets, weights), whole)


def test_replacements_even_out_the_modes_and_each_lowers_the_score():
    noise = 0.01 * torch.randn(2, 4, 100, 2, generator=torch.Generator().manual_seed(0))
    atoms, targets = noise + (torch.arange(100) < torch.tensor([[53], [50]]))[:, None, :, None]
    scores = [energy_score(atoms.double(), targets.double()).mean()]
    for old, new in best_replacements([(atoms, targets)]):
        atoms[:, old] = atoms[:, new]
        scores.append(energy_score(atoms.double(), targets.double()).mean())
    assert (atoms[0, :, 0] > 0.5).sum() == 50
    assert (torch.stack(scores).diff() < 0).all()

import math
from itertools import islice

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from lcdrl.estimator import BoxKernel, NeighbourKernel
from lcdrl.estimator.neighbours import batches, choose_search, fresh_batches
from lcdrl.estimator.raw import rate_k, rate_radius
from lcdrl.estimator.rbsp import Partition
from lcdrl.estimator.tuning import choose_k


@pytest.mark.parametrize("k", [1, 20, 150])
def test_rbsp_is_exact_within_each_cell(k):
    rng = np.random.default_rng(0)
    x = rng.random((6000, 3), dtype=np.float32)
    partition = Partition.draw(x, k, rng)
    assert sorted(partition.order) == list(range(len(x)))
    assert np.diff(partition.starts).min() >= 5 * k
    assert np.prod(partition.high - partition.low, axis=1).sum() == pytest.approx(1, abs=0.01)
    queries, cells = partition.draw_queries(40, True, rng)
    for query, cell, found in zip(
        queries, cells, partition.nearest(queries, cells, k), strict=True
    ):
        members = partition.order[partition.starts[cell] : partition.starts[cell + 1]]
        assert set(found) == set(members[cdist([query], x[members], "cityblock")[0].argsort()[:k]])


@pytest.mark.parametrize(("columns", "k", "uniform"), [(2, 4, False), (1, 4, False), (1, 50, True)])
def test_batches_hold_true_neighbours_in_order(columns, k, uniform):
    rng = np.random.default_rng(0)
    x = rng.random((50, columns), dtype=np.float32)
    for queries, found in islice(batches(x, k, 10, "exact", uniform, rng), 20):
        np.testing.assert_array_equal(found, cdist(queries, x, "cityblock").argsort(1)[:, :k])


def test_k_grows_where_the_kernel_is_flatter():
    rng = np.random.default_rng(0)
    x, noise = rng.random((2, 3000, 1))
    assert choose_k(x, noise, 300, rng) > 4 * choose_k(x, np.sin(40 * x) + 0.1 * noise, 300, rng)


def test_rbsp_is_chosen_for_large_data_of_many_dimensions():
    assert [choose_search(*s) for s in [(10**6, 3), (10**3, 10), (10**6, 10)]] == [
        "exact",
        "exact",
        "rbsp",
    ]


@pytest.mark.parametrize(("norm", "metric"), [(1, "cityblock"), (math.inf, "chebyshev")])
def test_raw_neighbours_match_brute_force(norm, metric):
    x, queries = np.split(np.random.default_rng(0).random((110, 3)), [100])
    atoms = NeighbourKernel(7, norm=norm).fit(x, np.arange(100)).atoms(queries)
    np.testing.assert_array_equal(atoms[..., 0], cdist(queries, x, metric).argsort(1)[:, :7])


def test_ties_break_uniformly():
    kernel = NeighbourKernel(2, seed=0).fit([0, 1, 1, -1, -1, 5], np.arange(6))
    counts = kernel.atoms(np.zeros(2000)).long().flatten().bincount(minlength=6)
    np.testing.assert_allclose(counts / 2000, [1, 0.25, 0.25, 0.25, 0.25, 0], atol=0.03)


def test_box_moves_inside_the_domain_and_is_uniform_when_empty(tmp_path):
    BoxKernel(0.1, domain=([0], [1])).fit([0.05, 0.19, 0.21, 0.95], [1, 3, 9, 5]).save(
        tmp_path / "box"
    )
    kernel = BoxKernel.load(tmp_path / "box")
    torch.testing.assert_close(kernel.mean([0, 0.6, 1])[:, 0], torch.tensor([2, 5, 5.0]).double())
    assert kernel.quantile([0, 0.6], 0.25)[:, 0].tolist() == pytest.approx([1, 3], abs=0.02)
    assert kernel.quantile([0, 0.6], 0)[0, 0] == 1
    with pytest.raises(ValueError, match="weighted_atoms"):
        kernel.atoms([0, 1])


def test_rates_are_the_theorems():
    assert (rate_k(10**6, 1, 1), rate_k(10**6, 3, 3)) == (10**4, 10**3)
    assert (rate_radius(10**6, 1, 2), rate_radius(10**6, 2, 4)) == pytest.approx((0.01, 0.1))


@pytest.mark.parametrize("dim", [3, 15])
def test_exact_batches_hold_the_nearest_points(dim):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, dim)).astype(np.float32)
    queries, indices = next(fresh_batches(x, 7, 20, "exact", False, rng))
    expected = np.abs(queries[:, None] - x).sum(-1).argsort(1)[:, :7]
    np.testing.assert_array_equal(np.sort(indices), np.sort(expected))

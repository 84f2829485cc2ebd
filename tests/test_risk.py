import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

from lcdrl.risk import (
    CVaR,
    Entropic,
    EVaR,
    Mean,
    MeanCVaR,
    MeanSemideviation,
    Spectral,
    VaR,
    Wang,
    describe,
    parse,
)

LEVELS = (np.arange(1000) + 0.5) / 1000
COHERENT = [
    Mean(),
    CVaR(0.3),
    MeanCVaR(0.2, 0.4),
    EVaR(0.3),
    MeanSemideviation(),
    MeanSemideviation(0.5, 2),
    Wang(0.5),
    Spectral(torch.sqrt),
]
MEASURES = [*COHERENT, Entropic(0.7), VaR(0.3)]
OUTCOMES = st.lists(st.floats(-50, 50), min_size=6, max_size=6).map(np.array)


@pytest.mark.parametrize(
    ("measure", "normal", "uniform"),
    [
        (VaR(0.1), stats.norm.ppf(0.1), 0.1),
        (CVaR(0.1), -stats.norm.pdf(stats.norm.ppf(0.1)) / 0.1, 0.05),
        (Entropic(1), -0.5, -np.log(1 - np.exp(-1))),
        (EVaR(0.1), -np.sqrt(-2 * np.log(0.1)), 0.1 / np.e),
        (MeanSemideviation(), -((2 * np.pi) ** -0.5), 3 / 8),
        (MeanSemideviation(p=2), -(2**-0.5), 0.5 - 24**-0.5),
        (Wang(0.5), -0.5, stats.norm.cdf(-0.5 / 2**0.5)),
    ],
)
def test_closed_forms(measure, normal, uniform):
    tolerance = 0.035 if isinstance(measure, EVaR) else 0.003  # EVaR feels the cut-off tail
    assert measure(stats.norm.ppf(LEVELS)) == pytest.approx(normal, abs=tolerance)
    assert measure(LEVELS) == pytest.approx(uniform, abs=0.003)


@given(OUTCOMES, st.floats(0.05, 1))
def test_cvar_matches_its_variational_formula(x, alpha):
    assert CVaR(alpha)(x) == pytest.approx(
        max(b - np.maximum(b - x, 0).mean() / alpha for b in x), abs=1e-9
    )


def test_evar_matches_scipy():
    x = np.arange(1.0, 6)
    best = optimize.minimize_scalar(
        lambda b: (special.logsumexp(-b * x, b=0.2) - np.log(0.3)) / b, bounds=(0.01, 50)
    )
    assert EVaR(0.3)(x) == pytest.approx(-best.fun)
    assert (EVaR(0.2)(x), EVaR(1)(x)) == pytest.approx((1, 3), abs=1e-6)


def test_var_survives_rounding():
    assert VaR(0.07)(np.arange(1, 101)) == 7


@pytest.mark.parametrize("measure", MEASURES, ids=lambda m: type(m).__name__)
@given(x=OUTCOMES, y=OUTCOMES)
def test_axioms(measure, x, y):
    def rho(values):
        return measure(values).item()

    assert rho(x + 3) == pytest.approx(rho(x) + 3, abs=1e-5)
    assert rho(x[::-1]) == pytest.approx(rho(x), abs=1e-5)
    assert rho(np.maximum(x, y)) >= rho(x) - 1e-5
    if not isinstance(measure, VaR):
        assert rho((x + y) / 2) >= (rho(x) + rho(y)) / 2 - 1e-5
        assert x.min() - 1e-5 <= rho(x) <= x.mean() + 1e-5
    if not isinstance(measure, Entropic):
        assert rho(2.5 * x) == pytest.approx(2.5 * rho(x), abs=1e-5)


@pytest.mark.parametrize("measure", MEASURES, ids=lambda m: type(m).__name__)
@given(x=OUTCOMES)
def test_weights_are_repeats(measure, x):
    counts = [2, 0, 1, 3, 0, 1]
    assert measure(x, counts) == pytest.approx(measure(np.repeat(x, counts)).item(), abs=1e-5)


@given(OUTCOMES)
def test_order_of_the_tail_measures(x):
    assert x.min() - 1e-6 <= EVaR(0.4)(x) <= CVaR(0.4)(x) + 1e-6 <= VaR(0.4)(x) + 2e-6


@pytest.mark.parametrize("measure", MEASURES, ids=lambda m: type(m).__name__)
def test_batched_gradients(measure):
    x = torch.randn(2, 3, 7, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    assert torch.autograd.gradcheck(measure, x.requires_grad_(), atol=1e-4, fast_mode=True)
    flat = torch.ones(5, requires_grad=True)
    assert torch.autograd.grad(measure(flat), flat)[0].sum() == pytest.approx(1, abs=1e-3)


def test_names():
    assert all(parse(describe(m)) == m for m in MEASURES if not isinstance(m, Spectral))
    for text, message in [
        ("cvar", "like cvar:0.2"),
        ("worst:1", "names are"),
        ("cvar:20", "worst 5%"),
    ]:
        with pytest.raises(ValueError, match=message):
            parse(text)
    with pytest.raises(ValueError, match="concave"):
        Spectral(torch.square)

"""Risk measures on atoms. Higher outcomes are better, and α is the worst fraction.

A measure is called with outcomes (..., n_atoms), and optionally their probabilities, and returns
shape (...). Gradients flow through the outcomes. Any function of that form serves as one.
The result is in the units of the outcomes.
"""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import astuple, dataclass
from typing import Any

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from lcdrl.checks import as_tensor
from lcdrl.settings import Settings

__all__ = [
    "CVaR",
    "EVaR",
    "Entropic",
    "Mean",
    "MeanCVaR",
    "MeanSemideviation",
    "RiskMeasure",
    "Spectral",
    "VaR",
    "Wang",
]

RiskFunction = Callable[..., Tensor]


class RiskMeasure(Settings, ABC):
    """Base of the built-in measures."""

    def __call__(self, values: Any, weights: Any = None) -> Tensor:
        """Measure `values` (..., n_atoms). `weights` broadcast to them, and are normalised."""
        values = as_tensor("values", values)
        if values.ndim == 0 or values.shape[-1] == 0:
            raise ValueError("values must hold at least one atom along their last axis.")
        values = values if values.is_floating_point() else values.double()
        if weights is None:
            return self.measure(values, None)
        weights = as_tensor("weights", weights).to(values.device, torch.float64)
        total = weights.sum(-1, keepdim=True)
        if weights.shape[-1:] != values.shape[-1:] or not ((weights >= 0) & (total > 0)).all():
            raise ValueError("Give one weight for each atom, none negative and not all zero.")
        return self.measure(*torch.broadcast_tensors(values, weights / total))

    @abstractmethod
    def measure(self, values: Tensor, weights: Tensor | None) -> Tensor:
        """As the call, with weights that are None (equal) or sum to 1, in double precision."""


def _expect(values: Tensor, weights: Tensor | None) -> Tensor:
    return values.mean(-1) if weights is None else (values * weights.to(values)).sum(-1)


def _check_alpha(alpha: float) -> None:
    if not 0 < alpha <= 1:
        raise ValueError(f"alpha must be in (0, 1], got {alpha}. Use 0.05 for the worst 5%.")


class _Distortion(RiskMeasure):
    """Σ xᵢ (g(Fᵢ) - g(Fᵢ₋₁)) over the sorted atoms, where F is their cumulative probability."""

    @abstractmethod
    def distort(self, levels: Tensor) -> Tensor:
        """g, which rises from g(0) = 0 to g(1) = 1."""

    def measure(self, values: Tensor, weights: Tensor | None) -> Tensor:
        ordered, order = values.sort(-1)
        if weights is None:
            levels = torch.linspace(0, 1, values.shape[-1] + 1, dtype=torch.float64)
        else:
            levels = torch.nn.functional.pad(weights.gather(-1, order).cumsum(-1), (1, 0))
            levels = levels / levels[..., -1:]
        return _expect(ordered, self.distort(levels).diff(dim=-1))


@dataclass(frozen=True)
class Mean(RiskMeasure):
    """The expectation: neutral to risk.

    Examples:
        >>> Mean()([0.0, 1.0, 2.0, 5.0]).item()
        2.0
    """

    def measure(self, values: Tensor, weights: Tensor | None) -> Tensor:
        return _expect(values, weights)


@dataclass(frozen=True)
class VaR(_Distortion):
    """The lowest outcome whose cumulative probability reaches α. It is not concave.

    Examples:
        >>> VaR(0.5)([0.0, 1.0, 2.0, 5.0]).item()
        1.0
    """

    alpha: float

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_alpha(self.alpha)

    def distort(self, levels: Tensor) -> Tensor:
        return (levels >= self.alpha * (1 - 1e-7)).double()  # 0.07 · 100 exceeds 7 in floats


@dataclass(frozen=True)
class CVaR(_Distortion):
    """The mean of the worst α of the outcomes: max over b of b - E(b - X)₊ / α.

    Examples:
        >>> CVaR(0.5)([0.0, 1.0, 2.0, 5.0]).item()
        0.5
    """

    alpha: float

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_alpha(self.alpha)

    def distort(self, levels: Tensor) -> Tensor:
        return (levels / self.alpha).clamp(max=1)


@dataclass(frozen=True)
class MeanCVaR(_Distortion):
    """(1 - weight) · mean + weight · CVaR(α).

    Examples:
        >>> MeanCVaR(0.5, weight=0.5)([0.0, 1.0, 2.0, 5.0]).item()
        1.25
    """

    alpha: float
    weight: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_alpha(self.alpha)
        self._within(0, 1, "weight")

    def distort(self, levels: Tensor) -> Tensor:
        return levels.lerp((levels / self.alpha).clamp(max=1), self.weight)


@dataclass(frozen=True)
class Wang(_Distortion):
    """The distortion g(u) = Φ(Φ⁻¹(u) + shift). On N(μ, σ²) it gives μ - shift · σ.

    Examples:
        >>> round(Wang(1.0)([0.0, 1.0]).item(), 3)  # 1 - Φ(1)
        0.159
    """

    shift: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self._within(0, math.inf, "shift")

    def distort(self, levels: Tensor) -> Tensor:
        inside = (levels > 0) & (levels < 1)  # the ends would make a weight's gradient NaN
        return ndtr(ndtri(levels.where(inside, 0.5)) + self.shift).where(inside, levels)


@dataclass(frozen=True)
class Spectral(_Distortion):
    """Your own distortion g of a tensor of levels: increasing, concave, and from 0 to 1.

    Examples:
        >>> Spectral(torch.sqrt)([0.0, 1.0, 1.0, 1.0]).item()
        0.5
    """

    distortion: Callable[[Tensor], Tensor]

    def __post_init__(self) -> None:
        super().__post_init__()
        g = self.distortion(torch.linspace(0, 1, 101, dtype=torch.float64))
        ends = abs(g[0]) < 1e-6 and abs(g[-1] - 1) < 1e-6
        if not (ends and (g.diff() >= -1e-9).all() and (g.diff(n=2) <= 1e-9).all()):
            raise ValueError("Give an increasing, concave distortion with g(0) = 0 and g(1) = 1.")

    def distort(self, levels: Tensor) -> Tensor:
        return self.distortion(levels)


def _lowest(values: Tensor, weights: Tensor | None) -> Tensor:
    possible = values if weights is None else values.masked_fill(weights == 0, math.inf)
    return possible.amin(-1, keepdim=True)


def _log_moment(excess: Tensor, weights: Tensor | None) -> Tensor:
    """ln E exp(-excess), for excess ≥ 0 wherever there is weight. It is exact near 0 too."""
    excess = excess if weights is None else excess.masked_fill(weights == 0, 0)
    shortfall = _expect((-excess).expm1(), weights)
    far = _expect((-excess).exp(), weights).log()
    return torch.where(shortfall > -0.5, shortfall.clamp(min=-0.5).log1p(), far)


@dataclass(frozen=True)
class Entropic(RiskMeasure):
    """-ln E exp(-βX) / β, and the mean at β = 0. β is in inverse units of reward.

    Examples:
        >>> round(Entropic(1.0)([0.0, 100.0]).item(), 3)  # ln 2
        0.693
    """

    beta: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self._within(0, math.inf, "beta")

    def measure(self, values: Tensor, weights: Tensor | None) -> Tensor:
        if self.beta == 0:
            return _expect(values, weights)
        lowest = _lowest(values, weights).detach()
        return lowest[..., 0] - _log_moment(self.beta * (values - lowest), weights) / self.beta


@dataclass(frozen=True)
class EVaR(RiskMeasure):
    """Entropic value at risk: the supremum over β > 0 of Entropic(β) + ln(α) / β.

    Examples:
        >>> round(EVaR(0.25)([1.0, 2.0]).item(), 3)  # the worst outcome is likelier than α
        1.0
    """

    alpha: float

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_alpha(self.alpha)

    def measure(self, values: Tensor, weights: Tensor | None) -> Tensor:
        if self.alpha == 1:
            return _expect(values, weights)
        lowest = _lowest(values, weights).detach()
        excess = (values - lowest).double()
        excess = excess if weights is None else excess.masked_fill(weights == 0, 0)
        with torch.no_grad():  # at the best β, the gradient does not depend on how β moves
            beta = self._best_beta(excess, weights)
        gain = (math.log(self.alpha) - _log_moment(beta * excess, weights)) / beta[..., 0]
        return lowest[..., 0] + gain.to(values.dtype)

    def _best_beta(self, excess: Tensor, weights: Tensor | None) -> Tensor:
        """Bisect ln β until the tilted distribution's relative entropy is -ln α."""
        span = excess.amax(-1, keepdim=True).clamp(min=1e-12)
        log_beta = torch.full_like(span, 10.0)
        stride = 10.0
        for _ in range(26):
            scaled = log_beta.exp() * excess / span
            moment = _log_moment(scaled, weights)
            entropy = -_expect(scaled * (-scaled).exp(), weights) / moment.exp() - moment
            log_beta += stride * torch.where(entropy < -math.log(self.alpha), 1, -1)[..., None]
            stride /= 2
        return log_beta.exp() / span


@dataclass(frozen=True)
class MeanSemideviation(RiskMeasure):
    """m - κ (E(m - X)₊ᵖ)^(1/p), where m is the mean. It is monotone since κ ≤ 1.

    Examples:
        >>> MeanSemideviation(1.0, 1)([0.0, 1.0, 2.0, 5.0]).item()
        1.25
    """

    kappa: float = 1.0
    p: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._within(0, 1, "kappa")
        self._within(1, math.inf, "p")

    def measure(self, values: Tensor, weights: Tensor | None) -> Tensor:
        mean = _expect(values, weights)
        shares = 1 / values.shape[-1] if weights is None else weights.to(values)
        shortfalls = (mean[..., None] - values).relu() * shares ** (1 / self.p)
        # Unlike a root of a sum, the norm has a finite gradient at zero spread.
        return mean - self.kappa * torch.linalg.vector_norm(shortfalls, self.p, dim=-1)


NAMED: dict[str, type[RiskMeasure]] = {
    "mean": Mean,
    "var": VaR,
    "cvar": CVaR,
    "mean-cvar": MeanCVaR,
    "entropic": Entropic,
    "evar": EVaR,
    "semideviation": MeanSemideviation,
    "wang": Wang,
}


def parse(text: str) -> RiskMeasure:
    """Read a measure written as its name and arguments: "cvar:0.2", "mean-cvar:0.2:0.5"."""
    name, *arguments = text.strip().lower().split(":")
    try:
        measure = NAMED[name]
        numbers = [float(argument) for argument in arguments]
        inspect.signature(measure).bind(*numbers)
    except (KeyError, TypeError, ValueError):
        raise ValueError(
            f"Cannot read the risk {text!r}. Write it like cvar:0.2; names are {', '.join(NAMED)}."
        ) from None
    return measure(*numbers)


def describe(risk: RiskFunction) -> str | None:
    """The inverse of `parse`, or None for a measure that holds your own code."""
    for name, measure in NAMED.items():
        if type(risk) is measure:
            return ":".join([name, *map(repr, astuple(risk))])  # type: ignore[call-overload]
    return None

"""Searching for a plan by sampling. A plan is a tensor (horizon, features) within [-1, 1].

Each search takes the function that scores plans (batch, candidates, horizon, features), the plans
to begin from (batch, horizon, features), and their `variations` (iterations, candidates,
horizon, features). It returns better plans. All rows share the noise, so none affects another.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from lcdrl.nn import TINY

Score = Callable[[Tensor], Tensor]

COLOUR = 2.0  # the noise's power falls as 1 / frequency to this power
SPREAD = 1.0  # of the first candidates
FAINTEST = 0.1  # a share of the spread
LONGEST_FADE = 100.0  # in horizons
ELITE_SHARE = 0.1
FEWEST_ELITES = 2


def coloured_noise(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Standard normal numbers that change slowly along the last axis but one.

    White noise averages out over a plan. Slow noise pushes one way long enough to get somewhere.
    """
    steps = shape[-2]
    gains = torch.fft.fftfreq(steps, dtype=torch.float32).abs().clamp(min=1 / steps) ** (
        -COLOUR / 2
    )
    gains = gains / gains.square().mean().sqrt()
    white = torch.randn(shape, generator=generator, dtype=torch.float32)
    return torch.fft.ifft(torch.fft.fft(white, dim=-2) * gains[:, None], dim=-2).real


def variations(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Coloured noise (..., candidates, horizon, features), some of it faint or fading with time.

    Only a plan's first action is taken. Among large changes to all the later ones, its effect would
    be lost.
    """
    sizes, lasts = torch.rand(2, *shape[:-2], 1, 1, generator=generator, dtype=torch.float32)
    steps = torch.arange(shape[-2])[:, None]
    envelope = FAINTEST ** sizes.square() * (-steps / (LONGEST_FADE * shape[-2]) ** lasts).exp()
    return envelope * coloured_noise(shape, generator)


def icem(score: Score, plans: Tensor, noise: Tensor) -> Tensor:
    """The improved cross-entropy method (Pinneri et al., 2020). The best plan is never lost."""
    mean = plans
    spread = torch.full_like(plans, SPREAD)
    best = plans
    for draws in noise:
        candidates = _candidates(mean, spread, draws, kept=best)
        elites = _best(candidates, score(candidates))
        mean = elites.mean(1)
        spread = elites.std(1)
        best = elites[:, 0]
    return best


def mppi(score: Score, plans: Tensor, noise: Tensor) -> Tensor:
    """Model predictive path integral control (Williams et al., 2017): Σ softmax(score / λ) · plan.

    So that rewards may have any units, λ is the mean lead of the best plan over the best tenth.
    """
    for draws in noise:
        candidates = _candidates(plans, torch.full_like(plans, SPREAD), draws, kept=plans)
        scores = score(candidates)
        scores = scores - scores.amax(1, keepdim=True)
        shortfall = -scores.topk(_elites(len(draws))).values.mean(1, keepdim=True)
        weights = (scores / shortfall.clamp(min=TINY)).softmax(1)
        plans = torch.einsum("bc,bchf->bhf", weights.to(plans), candidates)
    return plans


def resized(plans: Tensor, horizon: int) -> Tensor:
    """The plans cut to this horizon, or with their last action repeated to fill it."""
    return plans[:, torch.arange(horizon).clamp(max=plans.shape[1] - 1)]


def _candidates(mean: Tensor, spread: Tensor, draws: Tensor, kept: Tensor) -> Tensor:
    """The zero plan, `kept`, the mean, and draws around the mean."""
    fixed = torch.stack([0 * mean, kept, mean], 1)
    drawn = torch.addcmul(mean[:, None], spread[:, None], draws[fixed.shape[1] :])
    return torch.cat([fixed, drawn.clamp(-1, 1)], 1)


def _elites(candidates: int) -> int:
    return max(FEWEST_ELITES, round(ELITE_SHARE * candidates))


def _best(candidates: Tensor, scores: Tensor) -> Tensor:
    """The elites, best first. A tie goes to the earlier candidate."""
    order = scores.argsort(dim=1, descending=True, stable=True)[:, : _elites(scores.shape[1])]
    return candidates.take_along_dim(order[..., None, None], 1)


SEARCHES = {"icem": icem, "mppi": mppi}

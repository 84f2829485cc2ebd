"""Stages that fit the location and the scale, and decide which columns are noisy."""

import copy

import torch
import torch.nn.functional as F
from torch import Tensor

from lcdrl.dynamics.fit.dataset import SURVEY_ROWS, Batch, Dataset, evenly
from lcdrl.dynamics.fit.descent import minimise
from lcdrl.dynamics.fit.run import REFERENCE_ROWS, Run, scores_atoms
from lcdrl.dynamics.network import Dynamics, StepNetwork

NOISE_FLOOR = 0.04  # a residual below this share of a column's variation is not called noise
CLEAR_NOISE = 3 * NOISE_FLOOR
EXACT_DECAY, NOISY_DECAY = 0.03, 0.3  # of the weights
RATE, REFERENCE_WIDTH = 2e-2, 64
SCALE_RATE, POLISH_RATE = 1e-2, 3e-3
REGULARISED_SHARE, SCALE_SHARE, POLISH_SHARE = 0.6, 0.1, 0.4  # of `DynamicsConfig.steps`
PATIENCE = 12
OUTLIER = 5.0  # scales from the location, beyond which a row pulls no harder
LEAST_SPREAD = 1e-6


def width_factor(network: Dynamics) -> float:
    """On learning rates: a wider network needs a lower one."""
    return min(1.0, REFERENCE_WIDTH / network.layout.width) ** 0.5


def weight_decay(step: StepNetwork, rows: int) -> float:
    """The freedom that exact dynamics need would follow noise, until data outweighs the noise."""
    if not (step.spread * step.unit > CLEAR_NOISE).any():
        return EXACT_DECAY
    return max(EXACT_DECAY, NOISY_DECAY * min(1, REFERENCE_ROWS / rows))


def scale_loss(sizes: Tensor, scale: Tensor, learned: Tensor) -> Tensor:
    """|r| / σ + ln σ for residuals r and scales σ, all (batch, targets). Least at σ = E|r|."""
    return ((sizes / scale + scale.log()) * learned).sum(1).mean()


def likelihood_loss(batch: Batch, location: Tensor, scale: Tensor) -> Tensor:
    """r² / 2σ to move the location, and `scale_loss` to move the scale σ.

    The first is β-NLL with β = ½ (Seitzer et al., 2022), under which noisy rows and columns
    neither drown out the exact ones nor are given up on.
    """
    residuals, fixed = batch.detrended - location, scale.detach()
    pulls = fixed * F.huber_loss(residuals / fixed, 0 * fixed, reduction="none", delta=OUTLIER)
    sizes = residuals.detach().abs()
    return (pulls * batch.learned).sum(1).mean() + scale_loss(sizes, scale, batch.learned)


def fit_location(data: Dataset, network: Dynamics, run: Run) -> None:
    """Fit the mean, and measure the noise. If there is much, begin again with more weight decay."""
    step, rate = network.step, RATE * run.effort.rate * width_factor(network)

    def loss(rows: Tensor) -> Tensor:
        batch = run.examples[rows]
        errors = (step.location(batch.x) - batch.detrended) * batch.learned
        # A root for each column keeps noisy ones from drowning out the exact ones.
        return (errors.square().mean(0) + LEAST_SPREAD**2).sqrt().sum()

    def descend(share: float, decay: float) -> None:
        parameters, steps = step.location.parameters(), run.steps(share)
        minimise(parameters, loss, run.rows, steps, rate, patience=PATIENCE, weight_decay=decay)
        measure_noise(data, network, run)

    if run.fresh:
        _face_the_trend(step)
    beginning = copy.deepcopy(step.location.state_dict())
    decay = EXACT_DECAY if run.fresh else weight_decay(step, len(data))
    descend(1.0, decay)
    if (needed := weight_decay(step, len(data))) > decay:
        step.location.load_state_dict(beginning)
        descend(REGULARISED_SHARE, needed)


@torch.no_grad()
def _face_the_trend(step: StepNetwork) -> None:
    """Point some of the location's first neurons along the directions of the trend.

    A column tends to bend along the direction in which it rises. In many dimensions, descent is
    slow to find that direction once the rise has been taken out.
    """
    weights, directions = step.location.get_parameter("0.weight"), F.normalize(step.linear[:-1].T)
    directions = directions[directions.any(1) & (step.unit > 0)]
    directions = torch.cat([directions, -directions])[: len(weights) // 2]
    weights[: len(directions)] = directions


@torch.no_grad()
def measure_noise(data: Dataset, network: Dynamics, run: Run) -> None:
    """Set each column's typical residual, and whether that is large enough to be noise."""
    step, batch = network.step, run.examples[evenly(run.rows.train, SURVEY_ROWS)]
    sizes = (batch.detrended - step.location(batch.x)).abs() * batch.learned
    step.spread.copy_((sizes.sum(0) / batch.learned.sum(0).clamp(min=1)).clamp(min=LEAST_SPREAD))
    step.noisy.copy_(step.spread * step.widths * step.unit >= NOISE_FLOOR)
    step.log_scale.get_parameter("2.bias").sub_(step.log_scale(batch.x).mean(0))  # relative to it


def fit_scale(data: Dataset, network: Dynamics, run: Run) -> None:
    """Fit the size of the residuals, unless the atoms' scores will.

    Divided by its size, noise that changes sign with the state would jump where that size is 0, and
    LipNet follows jumps poorly.
    """
    if scores_atoms(step := network.step, run.config):
        return

    def loss(rows: Tensor) -> Tensor:
        batch = run.examples[rows]
        with torch.no_grad():
            sizes = (batch.detrended - step.location(batch.x)).abs()
        return scale_loss(sizes, step.scale(batch.x), batch.learned)

    minimise(step.log_scale.parameters(), loss, run.rows, run.steps(SCALE_SHARE), SCALE_RATE)


def polish_location(data: Dataset, network: Dynamics, run: Run) -> None:
    """Go on with the location and the scale together, unless `polish_atoms` does."""
    if scores_atoms(step := network.step, run.config):
        return

    def loss(rows: Tensor) -> Tensor:
        batch = run.examples[rows]
        return likelihood_loss(batch, step.location(batch.x), step.scale(batch.x))

    parameters = step.stepwise_parameters()
    steps, rate = run.steps(POLISH_SHARE), POLISH_RATE * width_factor(network)
    minimise(parameters, loss, run.rows, steps, rate, weight_decay=EXACT_DECAY)

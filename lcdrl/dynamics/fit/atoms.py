"""Stages that shape the atoms.

Sparse Sinkhorn towards neighbours, as in the paper, finds the modes and how the columns move
together. But transported atoms sit at the centres of their cells, which in many columns hold only a
third of the variance. So the energy score of single outcomes, which is proper, sets their size.
"""

from dataclasses import replace

import torch
from scipy.stats import qmc
from torch import Tensor

from lcdrl.dynamics.fit.dataset import SURVEY_ROWS, Batch, Dataset, evenly
from lcdrl.dynamics.fit.descent import JUDGED_ROWS, minimise
from lcdrl.dynamics.fit.location import likelihood_loss, weight_decay, width_factor
from lcdrl.dynamics.fit.neighbours import (
    Neighbourhoods,
    draw_neighbourhoods,
    scaled_residuals,
    searched_rows,
)
from lcdrl.dynamics.fit.run import Run, learns_shape, scores_atoms
from lcdrl.dynamics.network import AtomKind, Dynamics, StepNetwork, atom_network
from lcdrl.estimator.kernel import marginal_atoms
from lcdrl.estimator.scores import soft_energy_score
from lcdrl.estimator.transport import Sinkhorn, scheduled, sinkhorn_cost
from lcdrl.nn import Descent
from lcdrl.seeding import SeededWeights, draw_seed

SINKHORN = Sinkhorn(epsilon=0.05, iterations=10, gamma=0.5)  # the paper's
TRANSPORT_SHARE, TABLE_SHARE, SCORE_SHARE = 0.09, 0.03, 0.45  # of `DynamicsConfig.steps`
WARMUP_SHARE, POLISH_SHARE = 0.1, 1 / 3  # of the transport's steps, and of the score's best
RATE, POLISH_RATE = 3e-3, 1e-3
PATIENCE = 20
SOFTENING = 0.2  # of the energy score, in units of the typical residual
SCORE_WEIGHT = 10.0  # beside the likelihood
VARIANCE_WEIGHT = 0.005  # beside the energy score
WIDTHS = (1.0, 1.01, 1.02, 1.035, 1.05, 1.075, 1.1, 1.15, 1.2, 1.3, 1.5, 2.0, 3.0, 5.0)
TAIL_LEVELS = (0.05, 0.1, 0.15, 0.85, 0.9, 0.95)
NEARLY_BEST = 1.005  # few rows lie in the tails, so the least width with such a loss is taken
ORDERING_ROWS = 256
LEAST_VARIANCE = 1e-3


def column_weights(step: StepNetwork) -> Tensor:
    """The weight of each column's scaled residual in a cost, at most 1. Shape (targets,).

    It grows with the residual's size, or the few atoms would be spent on errors that matter little.
    """
    sizes = step.spread * step.unit
    return sizes / sizes.max().clamp(min=torch.finfo().tiny)


def transport_loss(step: StepNetwork, atoms: Tensor, targets: Tensor, plan: Sinkhorn) -> Tensor:
    """The mean cost from atoms (queries, n_atoms, targets) to residuals (queries, k, targets)."""
    weights = column_weights(step)
    return sinkhorn_cost(atoms * weights, targets * weights, plan).mean()


def arrangement_loss(step: StepNetwork, neighbourhoods: Neighbourhoods) -> Tensor:
    """`transport_loss`, once each column of the atoms has the residuals' mean and deviation.

    It arranges the atoms and cannot shrink them, so it can be descended beside the energy score.
    """
    queries, targets = neighbourhoods
    atoms = step.atoms.train()(queries)
    variance, mean = torch.var_mean(atoms, (0, 1), correction=0)
    wanted_variance, wanted_mean = torch.var_mean(targets, (0, 1), correction=0)
    gain = wanted_variance.sqrt() * (variance + LEAST_VARIANCE).rsqrt()
    return transport_loss(step, wanted_mean + (atoms - mean) * gain, targets, SINKHORN)


def weighted_outcomes(
    step: StepNetwork, batch: Batch, location: Tensor, scale: Tensor
) -> tuple[Tensor, Tensor]:
    """The atoms (batch, n_atoms, targets) and the real outcomes (batch, 1, targets), as scored."""
    atoms = step.atoms.train(torch.is_grad_enabled())(batch.x)
    weights = batch.learned * column_weights(step) / step.spread
    predicted = torch.addcmul((location * weights)[:, None], (scale * weights)[:, None], atoms)
    return predicted, (batch.detrended * weights)[:, None]


def energy_loss(atoms: Tensor, outcomes: Tensor) -> Tensor:
    """The mean energy score of single outcomes, which has none of the neighbours' blur."""
    return soft_energy_score(atoms, outcomes, SOFTENING, root=True).mean()


def variance_loss(atoms: Tensor, outcomes: Tensor) -> Tensor:
    """ln v + (y - mean)² / v for each column's variance v (Dawid and Sebastiani, 1999).

    The energy score hardly pulls on an atom that strays far in one column of many. This does.
    """
    mean = atoms.detach().mean(1, keepdim=True)
    variance = (atoms - mean).square().mean(1, keepdim=True) + SOFTENING**2
    return (variance.log() + (outcomes - mean).square() / variance).sum(2).mean()


def joint_loss(step: StepNetwork, batch: Batch) -> Tensor:
    """The scores of the atoms, plus the likelihood of the exact columns, which those neglect."""
    location, scale = step.location(batch.x), step.scale(batch.x)
    scored = weighted_outcomes(step, batch, location, scale)
    score = energy_loss(*scored) + VARIANCE_WEIGHT * variance_loss(*scored)
    size = (step.spread * column_weights(step)).sum()  # gives both gradients the same units
    masked = replace(batch, learned=batch.learned * ~step.noisy)
    return SCORE_WEIGHT * size * score + likelihood_loss(masked, location, scale)


def start_atoms(data: Dataset, network: Dynamics, run: Run) -> None:
    """Begin the atoms, or begin them again if noise has appeared or gone.

    Only noise is worth a network. Without it the atoms are a table, which is far quicker.
    """
    step, config, layout = network.step, run.config, network.layout
    kind: AtomKind = "table"
    if step.noisy.any() and (config.noise == "lipnet" or config.noise == "stdnet"):
        kind = config.noise
    if kind == layout.atoms and not run.fresh:
        return
    some = run.examples[evenly(run.rows.train, SURVEY_ROWS)]
    x, residuals = some.x, scaled_residuals(step, some)
    with SeededWeights(draw_seed(run.rng)):
        step.atoms = atom_network(kind, x.shape[1], residuals.shape[1], layout.n_atoms).to(x.device)
    network.layout = replace(layout, atoms=kind)
    if learns_shape(config):
        weights = column_weights(step).clamp(min=torch.finfo().eps)
        step.atoms.start_at(marginal_atoms(residuals * weights, layout.n_atoms, run.rng) / weights)
    elif config.noise == "gaussian":
        step.atoms.start_at(normal_atoms(residuals.shape[1], layout.n_atoms))


def normal_atoms(columns: int, n_atoms: int) -> Tensor:
    """Even quantiles of a normal with E|Z| = 1, mixed between the columns by Sobol's sequence."""
    points = qmc.Sobol(columns, seed=0).random_base2((n_atoms - 1).bit_length())[:n_atoms]
    ranks = torch.from_numpy(points.argsort(0).argsort(0))
    return torch.special.ndtri((ranks + 0.5) / n_atoms) * (torch.pi / 2) ** 0.5


def transport_atoms(data: Dataset, network: Dynamics, run: Run) -> None:
    """The paper's training, on what the location leaves over."""
    step, config = network.step, run.config
    if not (config.transport and learns_shape(config)):
        return
    steps = run.steps(TRANSPORT_SHARE if step.noisy.any() else TABLE_SHARE)
    warmup = int(WARMUP_SHARE * steps) if run.fresh else 0
    descent = Descent(step.atoms.parameters(), RATE, steps)
    pool = run.examples[run.rows.train[searched_rows(len(run.rows.train), run.rng)]]
    batches = draw_neighbourhoods(pool, network, steps, config, run.rng)
    for taken, (queries, targets) in enumerate(batches):
        plan = scheduled(taken, warmup, SINKHORN)
        descent.step(loss := transport_loss(step, step.atoms.train()(queries), targets, plan))
        step.atoms.after_step()
    run.transport_loss = loss.item()


def score_atoms(data: Dataset, network: Dynamics, run: Run) -> None:
    """Where there is noise, train the location, the scale and the atoms together."""
    run.best_steps["score"] = _descend_score(data, network, run, run.steps(SCORE_SHARE), RATE)


def polish_atoms(data: Dataset, network: Dynamics, run: Run) -> None:
    """Go on as `score_atoms`, briefly enough to keep what the held-out rows decided."""
    _descend_score(data, network, run, int(POLISH_SHARE * run.best_steps["score"]), POLISH_RATE)


def _descend_score(data: Dataset, network: Dynamics, run: Run, steps: int, rate: float) -> int:
    if not scores_atoms(step := network.step, run.config):
        return 0

    def judged(rows: Tensor) -> Tensor:
        batch = run.examples[rows]
        return energy_loss(
            *weighted_outcomes(step, batch, step.location(batch.x), step.scale(batch.x))
        )

    return minimise(
        step.stepwise_parameters(),
        lambda rows: joint_loss(step, run.examples[rows]),
        run.rows,
        steps,
        rate * width_factor(network),
        weight_decay=weight_decay(step, len(data)),
        patience=PATIENCE,
        judged=judged,
        after_step=step.atoms.after_step,
        buffers=step.atoms.buffers(),
    )


@torch.no_grad()
def tail_losses(step: StepNetwork, batch: Batch) -> Tensor:
    """The batch's quantile loss in the tails, for each of `WIDTHS`. Shape (widths, targets)."""
    inside = batch.x.clamp(step.low, step.high)
    atoms, levels = step.atoms.eval()(inside), inside.new_tensor(TAIL_LEVELS)[:, None]
    quantiles = atoms.sort(1).values[:, (levels[:, 0] * atoms.shape[1]).long()]
    reaches = (
        quantiles * step.scale(inside)[:, None] * atoms.new_tensor(WIDTHS)[:, None, None, None]
    )
    misses = ((batch.detrended - step.location(inside))[:, None] - reaches) * batch.learned[:, None]
    return torch.maximum(misses * levels, misses * (levels - 1)).sum((1, 2))


def best_widths(losses: Tensor) -> Tensor:
    """From `tail_losses`, shape (targets,)."""
    return losses.new_tensor(WIDTHS)[(losses <= NEARLY_BEST * losses.amin(0)).int().argmax(0)]


def widen_atoms(data: Dataset, network: Dynamics, run: Run) -> None:
    """Residuals of training rows are too small, so spread the atoms to the held-out rows' tails."""
    if len(held := evenly(run.rows.held, JUDGED_ROWS)):
        losses = tail_losses(network.step, run.examples[held])
        network.step.widths.copy_(best_widths(losses))


@torch.no_grad()
def order_atoms(data: Dataset, network: Dynamics, run: Run) -> None:
    """Rank the atoms along their principal axis, so that an even stride keeps their law."""
    step, x = network.step, run.examples[run.rows.draw(ORDERING_ROWS)].x
    typical = step.atoms.eval()(x).mean(0) * step.spread * step.unit
    axis = torch.linalg.svd(typical - typical.mean(0), full_matrices=False).Vh[0]
    step.order.copy_((typical @ axis).argsort())

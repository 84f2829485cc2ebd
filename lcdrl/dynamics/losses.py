"""The one loss of a kernel's network, as pure functions of a batch.

    loss = Σ over the laws of (members + scores + transport + jumps) + heads.

Each member leaves out its own share of the rows, and is their *judge*. The atoms learn what the
judges miss, so they are honest however well the members know their own rows.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lcdrl.dynamics.examples import Events, Examples, Targets
from lcdrl.dynamics.law import NOISE_FLOOR, Law
from lcdrl.dynamics.network import Dynamics
from lcdrl.dynamics.trend import LEAST_UNIT
from lcdrl.estimator.scores import soft_energy_score
from lcdrl.estimator.transport import Sinkhorn, in_order, sinkhorn_cost

REACH = 1.0  # in scales; an outcome that is further from every atom is rare
RARE_WEIGHT = 0.1  # of such an outcome in the scores, so that only a common one draws an atom
TRANSPORT_WEIGHT = 0.3
PLAN = Sinkhorn(epsilon=0.05, iterations=10, gamma=0.5)
SOFTENING = 0.02  # of the energy score, in scales


class MemberBatch(NamedTuple):
    """Rows for one law's members.

    Attributes:
        weights: Of each member's loss, shape (members, rows, targets). It is 0 for the judge.
        noise: A few even quantiles of it about its mean, shape (levels, 1, rows, targets).
        jump_weights: Shape (members, rows).
    """

    targets: Targets
    weights: Tensor
    noise: Tensor
    jump_weights: Tensor


class Residuals(NamedTuple):
    """Some `Targets` less their judges' location. All but z have shape (rows, targets, 1)."""

    z: Tensor
    values: Tensor
    low: Tensor
    high: Tensor
    free: Tensor

    @classmethod
    def of(cls, examples: Examples, law: Law) -> "Residuals":
        """Under the network as it stands."""
        targets = examples.of(law)
        location = examples.fit(law).location
        about = ((own - location)[..., None] for own in (targets.y, targets.low, targets.high))
        return cls._make((targets.z, *about, targets.free[..., None]))


class AtomBatch(NamedTuple):
    """Rows for one law's scale and atoms.

    Attributes:
        queries: Their z, shape (queries, inputs).
        neighbours: The residuals of each query's neighbours over their own scale, in random pairs
            of columns: (queries, k, pairs, 2). There may be no query.
        pairs: Those columns, shape (pairs, 2).
        floor, ceiling, weights: The queries' bounds in the same units, and each column's weight in
            the cost. Shape (queries, 1, pairs, 2).
    """

    rows: Residuals
    queries: Tensor
    neighbours: Tensor
    pairs: Tensor
    floor: Tensor
    ceiling: Tensor
    weights: Tensor


class HeadBatch(NamedTuple):
    """Rows for the heads. Each field has a first axis of rows.

    Attributes:
        weights: Undo the draw of more rare events than the data has.
        rewards, reward_weights: The detrended reward, and its weight; 0 to leave the head alone.
        bonuses: What each step paid beyond its location, in deviations of the reward.
    """

    events: Events
    weights: Tensor
    rewards: Tensor
    reward_weights: Tensor | None
    bonuses: Tensor


class Batch(NamedTuple):
    """All that one step of descent reads. A part that does not learn in it has None."""

    members: list[MemberBatch]
    atoms: list[AtomBatch | None]
    heads: HeadBatch


def model_loss(network: Dynamics, batch: Batch) -> tuple[Tensor, Tensor | None]:
    """The whole loss, and the paper's part of it if that was taken."""
    terms = head_losses(network, batch.heads)
    transport = None
    for law, rows, scored in zip(network.laws, batch.members, batch.atoms, strict=True):
        bounded = network.is_bounded(law)
        if law.members.learns:
            terms.append(member_loss(law.members(rows.targets.z), rows, bounded))
        if law.jumps is not None and law.jumps.members.learns:
            terms.append(jump_loss(law.jumps.members(rows.targets.conditions), rows))
        if scored is not None:
            n = len(scored.rows.z)
            atoms = law.atoms(torch.cat([scored.rows.z, scored.queries]))
            terms.append(score_loss(atoms[:n], scored.rows, law, bounded))
            if len(scored.neighbours):
                transport = transport_loss(atoms[n:], scored)
                terms.append(TRANSPORT_WEIGHT * transport)
    return sum(terms[1:], terms[0]) if terms else law.unit.new_zeros(()), transport


def member_loss(locations: Tensor, batch: MemberBatch, bounded: bool) -> Tensor:
    """Half the CRPS of the noise about locations (members, rows, targets), up to a constant.

    It is linear between the quantiles, with the slope ½ - F(y). Beside sharp modes that places a
    location far better than the squared error would.
    """
    targets = batch.targets
    n = len(batch.noise)
    quantiles = locations.detach() + batch.noise
    levels = (
        torch.arange(n, device=locations.device, dtype=torch.float32).view(n, 1, 1, 1) + 0.5
    ) / n
    slopes = ((quantiles - targets.y).sign() + 1) / 2 - levels
    if bounded:  # a quantile beyond a bound is on it, however far beyond
        slopes = slopes * ((quantiles > targets.low) & (quantiles < targets.high))
    return (locations * (slopes.mean(0) * batch.weights)).sum()


def score_loss(atoms: Tensor, batch: Residuals, law: Law, bounded: bool) -> Tensor:
    """Each column's CRPS and the energy score of atoms (rows, n, targets), in units of the scale.

    Both are proper, so they undo the blur of the neighbours.
    """
    scale = law.scale(batch.z)
    noise = scale[..., None] * atoms.mT
    if bounded:  # so that the networks need not learn a bound's kink
        noise = noise.clamp(batch.low, batch.high)
    misses = (noise - batch.values) * (batch.free / scale.detach()[..., None])
    joint = (misses * joint_weights(law)[:, None]).mT
    energy = soft_energy_score(joint, torch.zeros_like(joint[:, :1]), SOFTENING, root=True)
    scores = crps(misses).sum(1) + misses.shape[1] ** 0.5 * energy
    rare = is_rare(misses.detach(), scale.detach(), law)
    return (scores * (1 - (1 - RARE_WEIGHT) * rare.float())).mean() / 2


def crps(misses: Tensor) -> Tensor:
    """E|X - y| - ½ E|X - X′|, from X - y for n equally likely X: (..., n) to (...)."""
    ordered = in_order(misses)
    n = misses.shape[-1]
    levels = (torch.arange(n, device=misses.device, dtype=torch.float32) + 0.5) / n
    return (ordered * (ordered.detach().sign() + (1 - 2 * levels))).mean(-1)


def is_rare(misses: Tensor, scale: Tensor, law: Law) -> Tensor:
    """Whether some column is far from all the atoms, from (rows, targets, n) in scales."""
    floor = NOISE_FLOOR / (law.unit.clamp(min=LEAST_UNIT) * scale)
    reach = (
        REACH + law.noisy.float().sum().clamp(min=1).log10() / 2
    )  # of many columns, one is often far
    return (misses.abs().amin(2) > reach + floor).any(1)


def joint_weights(law: Law) -> Tensor:
    """Of each column beside the others, so that the few atoms are not spent on small errors."""
    sizes = (law.spread * law.unit).sqrt()
    return sizes / sizes.max().clamp(min=LEAST_UNIT)


def transport_loss(atoms: Tensor, batch: AtomBatch) -> Tensor:
    """The paper's loss: the sparse Sinkhorn cost from atoms (queries, n, targets) to neighbours.

    In many columns it would pull each atom to the middle of a few samples. In two it hardly does.
    """

    def by_pair(values: Tensor) -> Tensor:
        values = values.clamp(batch.floor, batch.ceiling) * batch.weights
        return values.transpose(1, 2).flatten(0, 1)

    costs = sinkhorn_cost(by_pair(atoms[..., batch.pairs]), by_pair(batch.neighbours), PLAN)
    return costs.sum() / len(atoms)


def jump_loss(logits: Tensor, batch: MemberBatch) -> Tensor:
    """Each member's cross-entropy on its own rows, from logits (members, rows, regimes)."""
    regimes = batch.targets.regimes.expand(len(logits), -1)
    return (F.cross_entropy(logits.mT, regimes, reduction="none") * batch.jump_weights).mean()


def head_losses(network: Dynamics, batch: HeadBatch) -> list[Tensor]:
    """The log loss of whether an event happens, and the absolute error of each size."""
    (outcomes, ended, certain, costs) = batch.events
    terms = []
    log_loss = F.binary_cross_entropy_with_logits
    if batch.reward_weights is not None:
        misses = network.reward(outcomes)[:, 0] - batch.rewards
        terms.append((misses.abs() * batch.reward_weights).mean())
    if (ending := network.ending) is not None:
        terms.append(log_loss(ending.odds(outcomes)[:, 0], ended, batch.weights * (1 - certain)))
        if ending.sizes[3] > 0:
            misses = (ending.bonus(outcomes) - batch.bonuses) / ending.sizes[3]
            terms.append((misses.abs() * ended).mean())
    if network.costs is not None:
        paid = costs > 0
        known = batch.weights[:, None] * costs.isfinite()
        terms.append(log_loss(network.costs.odds(outcomes), paid.float(), known))
        sizes = (costs / network.costs.sizes[1]).log().where(paid, 0)
        terms.append(((network.costs.size(outcomes) - sizes).abs() * paid).mean())
    return terms

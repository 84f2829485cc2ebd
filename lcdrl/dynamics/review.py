"""What a trained network takes from its data: its tails, and what it leaves to chance."""

import torch
import torch.nn.functional as F
from torch import Tensor

from lcdrl.dynamics.dataset import Dataset, scattered
from lcdrl.dynamics.examples import Examples
from lcdrl.dynamics.heads import RATIOS
from lcdrl.dynamics.law import NOISE_FLOOR, STRETCHES, FixedAtoms, Law
from lcdrl.dynamics.losses import is_rare, joint_weights
from lcdrl.dynamics.network import Dynamics

REVIEWED_ROWS = 200_000  # at most
PART_NUMBERS = 2**20  # atoms' coordinates at once
WEIGHED_ROWS = 4096
MASS_RIDGE = 0.5
LEAST_MASS = 0.1  # a share of an even mass
CERTAIN = 0.97  # the likeliest regime's mean probability, above which jumps are not left to chance
EXPLAINED = 0.3  # of the base rate's log loss, below which endings are not either
FEWEST_ENDINGS = 10
NEW_SHOCK = 8.0  # times the typical noise, and at least the deviation of a step
# Rare steps are shocks, and not the model's own errors, if at least so many are this large in
# deviations of a step, while the members agree to this share of that and could not see them coming.
FEWEST_SHOCKS = 3
SHOCK = 0.25
AGREEMENT = 0.1
UNFORESEEN = 0.2


@torch.no_grad()
def review(network: Dynamics, data: Dataset) -> None:
    """Set all that follows from the trained networks."""
    rows = data.survey(most=REVIEWED_ROWS)
    for law in network.laws:
        _review_law(law, network, data, rows)
    random = [law.random for law in network.laws]
    survey = Examples(network, data, data.survey())
    events = survey.events
    if network.ending is not None:
        rate = data["ended"].float().mean()
        odds = network.end_odds(events.outcomes, survey.after)
        loss = F.binary_cross_entropy_with_logits(odds, events.ended)
        unexplained = loss.item() / F.binary_cross_entropy(rate, rate).item()
        random.append(unexplained >= EXPLAINED and int(data["ended"].sum()) >= FEWEST_ENDINGS)
    network.random.fill_(any(random))
    if (costs := network.costs) is not None:
        paid = Examples(network, data, data.survey((data.costs > 0).any(1))).events
        ratios = paid.costs / (costs.sizes[1] * costs.size(paid.outcomes).exp())
        for table, own in zip(costs.ratios, ratios.T, strict=True):
            if len(own := own[own > 0].sort().values):
                table.copy_(
                    own[
                        (
                            (torch.arange(RATIOS, dtype=torch.float32) + 0.5) * len(own) / RATIOS
                        ).long()
                    ]
                )


def has_new_shock(network: Dynamics, new: Dataset) -> bool:
    """Whether one of these steps lies far beyond the noise, and beyond all that the tails hold."""
    rows = Examples(network, new)
    for law in network.laws:
        targets = rows.of(law)
        tail = law.tail
        centres = rows.fit(law).location.clamp(targets.low, targets.high)
        size = ((targets.y - centres) * targets.free * law.unit).norm(dim=1).max()
        known = (tail.residuals * law.unit).norm(dim=1) * tail.size(tail.points[: len(tail)])
        if size > max(1.0, NEW_SHOCK * float((law.spread * law.unit).norm()), *known.tolist()):
            return True
    return False


def _review_law(law: Law, network: Dynamics, data: Dataset, rows: Tensor) -> None:
    """Set its tail, its drifts and its atoms' masses, and whether it has noise."""
    size = max(1, PART_NUMBERS // (len(law.unit) * len(law.order)))
    parts = [_residuals(law, Examples(network, data, part)) for part in rows.split(size)]
    conditions, regimes, free, left_out, seen, doubts, rare = map(
        torch.cat, zip(*parts, strict=True)
    )
    stretches = [own.mean(0).nan_to_num(0) for own in left_out.tensor_split(STRETCHES)]
    law.drifts[1:] = torch.stack(stretches) - left_out.mean(0)
    law.typical_atoms.copy_(law.atoms(torch.zeros_like(law.low)[None])[0])

    random = (seen.abs().sum(0) / free.sum(0).clamp(min=1) * law.unit >= NOISE_FLOOR).any()
    if law.jumps is not None:
        likeliest = law.jumps(conditions[scattered(len(rows), WEIGHED_ROWS)]).amax(1)
        random |= likeliest.exp().mean() <= CERTAIN
    sizes = (seen * law.unit).norm(dim=1)
    shocks = rare & (sizes > SHOCK) & ((doubts * law.unit).norm(dim=1) < AGREEMENT * sizes)
    learned = not isinstance(law.atoms, FixedAtoms)
    rare = rare & learned & (random | shocks.any())
    law.tail.fit(conditions, left_out, regimes, rare, law.unit)
    if len(law.tail) and shocks.sum() >= FEWEST_SHOCKS:
        random |= (law.tail.chance(conditions[shocks]) < UNFORESEEN).sum() >= FEWEST_SHOCKS
    law.random = bool(random)
    if learned and not rare.all():
        ordinary = rows[~rare.cpu()]
        _weigh_atoms(law, Examples(network, data, ordinary[scattered(len(ordinary), WEIGHED_ROWS)]))


def _residuals(law: Law, rows: Examples) -> tuple[Tensor, ...]:
    """For each row: its conditions, regime and free targets; what its judge misses, what all the
    members together miss and how far they are apart; and whether it is rare."""
    targets = rows.of(law)
    fit = rows.fit(law)
    mean = fit.location + fit.others.mean(0)
    rare = is_rare(_misses(law, rows, mean), law.scale(targets.z), law)
    centres = torch.stack([fit.location, mean]).clamp(targets.low, targets.high)
    left_out, seen = (targets.y - centres) * targets.free
    doubts = fit.others.std(0) * targets.free
    return targets.conditions, targets.regimes, targets.free, left_out, seen, doubts, rare


def _misses(law: Law, rows: Examples, location: Tensor) -> Tensor:
    """Each atom less the outcome, in scales. Shape (rows, targets, n_atoms)."""
    targets = rows.of(law)
    scale = law.scale(targets.z)
    drawn = torch.addcmul(location[..., None], scale[..., None], law.atoms(targets.z).mT)
    misses = drawn.clamp(targets.low[..., None], targets.high[..., None]) - targets.y[..., None]
    return misses * (targets.free / scale)[..., None]


def _weigh_atoms(law: Law, rows: Examples) -> None:
    """Order the atoms, and give them the masses with the least energy score on these rows.

    That score is a · m - ½ mᵀ D m, for the atoms' mean distances a from the outcome and D from
    each other. A ridge keeps the masses even where the rows say little.
    """
    misses = (_misses(law, rows, rows.fit(law).location) * joint_weights(law)[:, None]).mT
    n = misses.shape[1]
    shape = misses.mean(0) - misses.mean((0, 1))
    law.masses.fill_(1 / n)
    law.order.copy_((shape @ torch.linalg.svd(shape, full_matrices=False).Vh[0]).argsort())
    if not law.random:
        return
    between = torch.stack([torch.cdist(part, part).sum(0) for part in misses.split(256)]).sum(0)
    between = between / len(misses)
    slopes = (misses.norm(dim=2).mean(0) - between.mean(1)).double()
    curvature = (
        torch.eye(n, device=misses.device, dtype=torch.float32) * MASS_RIDGE * between.mean()
        - between
    )
    system = F.pad(curvature.double(), (0, 1, 0, 1), value=1)
    system[-1, -1] = 0
    shifts = torch.linalg.pinv(system)[:n, :n] @ -slopes
    masses = (1 / n + shifts).clamp(min=LEAST_MASS / n)[law.order]
    law.masses.copy_(masses / masses.sum())

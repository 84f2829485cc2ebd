"""The batches of `model_loss`. Many are made at once, under the network's running average."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from lcdrl.config import DynamicsConfig
from lcdrl.dynamics.dataset import Dataset, draw_with_recent, scattered
from lcdrl.dynamics.examples import Events, Examples, Targets
from lcdrl.dynamics.law import FixedAtoms, Law
from lcdrl.dynamics.losses import AtomBatch, Batch, HeadBatch, MemberBatch, Residuals, joint_weights
from lcdrl.dynamics.neighbours import SEARCHED_ROWS, neighbourhoods
from lcdrl.dynamics.network import Dynamics
from lcdrl.estimator.transport import in_order
from lcdrl.seeding import torch_generator

BATCH = 96
RARE_PER_BATCH = 16  # added for endings, and again for costs
SCORED_NUMBERS = 512  # rows times targets on which the atoms learn
SCORED_RANGE = (32, 64)  # of those rows
QUERIES = 4
BATCHES_PER_SEARCH = 100
# Steps between those in which the atoms learn
NOISY_EVERY = 2
EXACT_EVERY = 12
FEW_TARGETS = 8  # the atoms of more cost more, and learn half as often
WIDER = 3  # than it is, where the noise is only the members' error: they then learn as by squares
QUANTILES = 8
POOLED_ROWS = 16


class Batches:
    """Draws rows, and seeks their neighbours.

    Args:
        online: Draw the last rows more often than the others.

    Attributes:
        with_reward: Whether the reward's head learns.
    """

    def __init__(
        self,
        network: Dynamics,
        data: Dataset,
        config: DynamicsConfig,
        rng: np.random.Generator,
        online: bool,
    ) -> None:
        self.network = network
        self.data = data
        self.config = config
        self.online = online
        self._rng = rng
        self._generator = torch_generator(rng)
        self.with_reward = network.reads_outcome or bool(network.laws[-1].noisy[-1])
        self._found: dict[Law, list[Tensor]] = {law: [] for law in network.laws}

    def make(self, steps: range) -> tuple[Examples, list[Batch]]:
        """One batch for each of these steps, and all their rows."""
        network = self.network
        rows, weights = self._draw(len(steps))
        due = {law: [self._is_due(law, step) for step in steps] for law in network.laws}
        near = [self._neighbours(law, sum(own)) for law, own in due.items()]
        every = [rows, *near]
        distinct, places = torch.cat([own.flatten() for own in every]).unique(return_inverse=True)
        parts = places.to(network.device).split([own.numel() for own in every])
        drawn, *near = (part.view(own.shape) for part, own in zip(parts, every, strict=True))
        examples = Examples(network, self.data, distinct)
        weights = weights.to(network.device)

        members = []
        atoms = []
        for (law, own), neighbours in zip(due.items(), near, strict=True):
            members.append(_member_batches(examples, law, drawn, weights))
            scored = self._atom_batches(examples, law, drawn[own], neighbours)
            atoms.append([next(scored) if is_due else None for is_due in own])
        heads = _head_batches(examples, drawn, weights, self.with_reward)
        fields = zip(zip(*members, strict=True), zip(*atoms, strict=True), heads, strict=True)
        return examples, [Batch(list(own), list(scored), head) for own, scored, head in fields]

    def _is_due(self, law: Law, step: int) -> bool:
        if step % (NOISY_EVERY if len(law.unit) <= FEW_TARGETS else 2 * NOISY_EVERY):
            return False
        return bool(law.noisy.any() if step % EXACT_EVERY else law.unit.any())

    def _draw(self, n: int) -> tuple[Tensor, Tensor]:
        """The rows of n batches, and their weights. Rare events come more often, and weigh less."""
        size = len(self.data)
        generator = self._generator
        if self.online:
            rows = [draw_with_recent(size, n * BATCH, generator).view(n, BATCH)]
        else:
            rows = [torch.randint(size, (n, BATCH), generator=generator)]
        events = [self.data["ended"]] * self.network.layout.ends + [(self.data.costs > 0).any(1)]
        found = [(flags, flags.nonzero()[:, 0]) for flags in events if flags.any()]
        for _, own in found:
            rows.append(own[torch.randint(len(own), (n, RARE_PER_BATCH), generator=generator)])
        drawn = torch.cat(rows, 1)
        excess = torch.ones(drawn.shape, dtype=torch.float32)
        for flags, own in found:
            excess += flags[drawn].float() * (RARE_PER_BATCH * size / (BATCH * len(own)))
        return drawn, 1 / excess

    def _neighbours(self, law: Law, n: int) -> Tensor:
        """Rows (n, queries, k): each query, and then those nearest to it. There may be no query."""
        if not (n and self.config.transport) or isinstance(law.atoms, FixedAtoms):
            return torch.zeros(n, 0, 1, dtype=torch.long)
        found = self._found[law]
        size = len(self.data)
        if len(found) < n:
            rows = torch.from_numpy(self._rng.choice(size, min(size, SEARCHED_ROWS), replace=False))
            x = Examples(self.network, self.data, rows).x(law)
            categorical = torch.ones(x.shape[1], dtype=torch.bool)  # the anchors come last
            categorical[: law.n_conditions] = self.network.categorical[list(law.block.reads)]
            categorical[law.n_conditions : x.shape[1] - law.block.n_anchors] = False
            wanted = QUERIES * max(n, BATCHES_PER_SEARCH)
            near = next(neighbourhoods(x, categorical, wanted, self.config, self._rng))
            found[:] = rows[near[self._rng.permutation(wanted)]].split(QUERIES)
        return torch.stack([found.pop() for _ in range(n)])

    def _atom_batches(
        self, examples: Examples, law: Law, drawn: Tensor, near: Tensor
    ) -> Iterator[AtomBatch]:
        every = Residuals.of(examples, law)
        drawn = drawn[:, : int(np.clip(SCORED_NUMBERS // len(law.unit), *SCORED_RANGE))]
        scored = map(Residuals._make, zip(*(field[drawn] for field in every), strict=True))

        columns = (law.unit > 0).nonzero()[:, 0]
        order = torch.rand(
            len(drawn), len(columns), generator=self._generator, dtype=torch.float32
        ).argsort(1)
        order = order.repeat(1, 2)[:, : len(columns) + len(columns) % 2]
        pairs = columns[order].unflatten(1, (-1, 2))

        def paired(values: Tensor, rows: Tensor) -> Tensor:
            return values[rows[..., None, None], pairs[:, None, None]]

        scale = examples.fit(law).relative_scale * law.spread
        queries = near[..., :1]
        neighbours = paired(every.values[..., 0] / scale, near)
        bounds = (paired(own[..., 0] / scale, queries) for own in (every.low, every.high))
        weights = paired(every.free[..., 0] * joint_weights(law), queries)
        fields = scored, every.z[near[..., 0]], neighbours, pairs, *bounds, weights
        return map(AtomBatch._make, zip(*fields, strict=True))


def _quantiles(law: Law, z: Tensor) -> Tensor:
    """A few even ones of the atoms about their mean, shape (levels, rows or 1, targets).

    Where the shape matters little and would cost much, a few rows' mean stands for all.
    """
    own = len(law.unit) <= FEW_TARGETS and bool(law.noisy.any())
    atoms = law.atoms(z if own else z[scattered(len(z), POOLED_ROWS)]).mT
    ranks = (
        (torch.arange(QUANTILES, dtype=torch.float32) + 0.5) * atoms.shape[2] / QUANTILES
    ).long()
    quantiles = (in_order(atoms)[..., ranks] - atoms.mean(2, keepdim=True)).permute(2, 0, 1)
    return quantiles if own else quantiles.mean(1, keepdim=True)


def _member_batches(
    examples: Examples, law: Law, drawn: Tensor, weights: Tensor
) -> Iterator[MemberBatch]:
    targets = examples.of(law)
    relative = examples.fit(law).relative_scale
    sizes = relative * law.errors * (WIDER - (WIDER - 1) * law.noisy)
    noise = (_quantiles(law, targets.z) * sizes)[:, drawn].transpose(0, 1)[:, :, None]
    members = torch.arange(examples.network.layout.members, device=drawn.device)[:, None]
    own = (targets.folds[drawn][:, None] != members) * weights[:, None]
    # Noisy columns must not drown out exact ones, nor those starve a column that lags behind.
    emphasis = examples.learned(law) * targets.free / law.errors.sqrt()
    each = own[..., None] * emphasis[drawn][:, None] / drawn.shape[1]
    rows = map(Targets._make, zip(*(field[drawn] for field in targets), strict=True))
    return map(MemberBatch._make, zip(rows, each, noise, own, strict=True))


def _head_batches(
    examples: Examples, drawn: Tensor, weights: Tensor, with_reward: bool
) -> Iterator[HeadBatch]:
    law = examples.network.laws[-1]
    targets = examples.of(law)
    fit = examples.fit(law)
    events = map(Events._make, zip(*(field[drawn] for field in examples.events), strict=True))
    rewards = targets.y[:, -1]
    bonuses = (rewards - fit.going_reward) * law.unit[-1]
    bonuses = examples.off_trend(law)[:, -1].where(law.unit[-1] == 0, bonuses)
    # The head leaves out the first member's rows, on which the two are compared.
    own = (examples.learned(law)[:, -1] & (targets.folds != 0))[drawn] * weights
    fields = weights, rewards[drawn], own if with_reward else [None] * len(drawn), bonuses[drawn]
    return map(HeadBatch._make, zip(events, *fields, strict=True))

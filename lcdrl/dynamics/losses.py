"""The parts of a network that are trained, each with its one loss."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any, ClassVar

import numpy as np
import torch
import torch.nn.functional as F
from scipy.stats import qmc
from torch import Tensor, nn

from lcdrl.dynamics import calibration
from lcdrl.dynamics.config import DynamicsConfig
from lcdrl.dynamics.costs import QUANTILES
from lcdrl.dynamics.dataset import SURVEY_ROWS, Dataset, Index, Split, evenly
from lcdrl.dynamics.examples import Examples
from lcdrl.dynamics.layout import LEAST_WIDTH, AtomKind
from lcdrl.dynamics.neighbours import BATCHES_PER_SEARCH, SEARCHED_ROWS, neighbourhoods
from lcdrl.dynamics.network import AtomTable, Dynamics, atom_network, relative_scale
from lcdrl.estimator.kernel import marginal_atoms
from lcdrl.estimator.scores import soft_energy_score
from lcdrl.estimator.transport import sinkhorn_divergence
from lcdrl.seeding import SeededWeights, draw_seed

BATCH, JUDGED_ROWS, SCORED_ROWS = 128, 4096, 1024
REFERENCE_ROWS = 2000  # the size of data for which `DynamicsConfig.steps` is given
EXPLAINED = 0.3  # of the base rate's log loss, below which endings are not left to chance
CERTAIN = 0.97  # the likeliest regime's mean probability, above which jumps are not either
RARE_PER_BATCH, FEWEST_ENDINGS = 16, 10
OUTLIER = 3.0  # scales from the location, beyond which a row pulls no harder
DECAY, LEAST_DECAY = 1.5, 0.03  # of the location: where it explains nothing, and where all
WIDE, ROWS_PER_INPUT = 128, 500  # a narrower network needs less of that decay, and so do more rows
NOISE_FLOOR = 0.04  # a residual below this share of a column's variation is not called noise
LEAST_SPREAD = 1e-6
BLUR, LEAST_BLUR = 2.0, 0.05  # ε: in spacings of the neighbours, and in typical residuals
SINKHORN_ITERATIONS, SPACED_QUERIES = 10, 4
NO_TRANSPORT = 100.0  # a blur at which the plan is independence

Batch = tuple[Tensor, ...]


@dataclass
class Part(ABC):
    """One module of a network. Its loss reads the rest of the network through `Examples`.

    Attributes:
        subject: What it learns, in the words of a progress bar.
        share: Its steps of descent, as a share of the location's.
        rate, decay: Its usual learning rate and weight decay.
        stops_early: Whether held-out rows say when to stop. If not, it learns them too.
    """

    network: Dynamics
    data: Dataset
    config: DynamicsConfig
    rng: np.random.Generator

    subject: ClassVar[str]
    share: ClassVar[float]
    rate: ClassVar[float] = 1e-2
    decay: ClassVar[float] = 0.0
    stops_early: ClassVar[bool] = True

    @property
    @abstractmethod
    def module(self) -> nn.Module | None:
        """What is trained, or None if there is nothing to train."""

    def learning_rate(self) -> float:
        """The peak one of a first fit."""
        return self.rate

    def weight_decay(self) -> float:
        """As AdamW takes it."""
        return self.decay

    def prepare(self, split: Split, fresh: bool) -> None:  # noqa: B027
        """Calibrate what this part's training rests on."""

    @abstractmethod
    def examples(self, rows: Examples) -> Batch:
        """What `loss` takes, each with a first axis of rows."""

    @abstractmethod
    def loss(self, module: Any, *batch: Tensor) -> Tensor:
        """Of `module`, which is this part's own or a copy."""

    def held_out_loss(self, *batch: Tensor) -> Tensor:
        """What says when to stop."""
        return self.loss(self.module, *batch)

    def draw(self, split: Split, batches: int) -> Tensor:
        """The rows of so many batches, shape (batches, size)."""
        return split.draw(batches, BATCH)

    def batch(self, rows: Tensor) -> Batch:
        """The examples of these rows, whose shape each field begins with."""
        distinct, places = rows.unique(return_inverse=True)
        return tuple(field[places] for field in self.examples(self.rows(distinct)))

    def rows(self, rows: Index) -> Examples:
        """These rows of the data."""
        return Examples(self.network, self.data, rows)


class Regimes(Part):
    """The cross-entropy of where a step jumps to."""

    subject = "the jumps"
    share, decay = 0.8, 0.1

    @property
    def module(self) -> nn.Module | None:
        return self.network.jumps and self.network.jumps.classifier

    def examples(self, rows: Examples) -> Batch:
        return self.network.inputs(rows.inputs), rows["regimes"]

    def loss(self, module: Any, *batch: Tensor) -> Tensor:
        x, regimes = batch
        return F.cross_entropy(module(x), regimes)


class Endings(Part):
    """The log loss of termination. Endings are rare, so a batch has more, which each weigh less."""

    subject = "what ends an episode"
    share, rate, stops_early = 0.5, 2e-2, False
    decay = 0.1  # keeps the border soft, so that gradients feel it from afar

    @property
    def module(self) -> nn.Module | None:
        return self.network.termination and self.network.termination.logit

    def prepare(self, split: Split, fresh: bool) -> None:
        if self.network.termination is not None:
            calibration.set_termination(self.network, self.network.termination, self.data, fresh)

    def draw(self, split: Split, batches: int) -> Tensor:
        return _with_more_of(self.data["ended"], split, batches)

    def examples(self, rows: Examples) -> Batch:
        termination, ended = self.network.termination, rows["ended"].float()
        assert termination is not None
        weights = _weights_of(self.data["ended"], rows["ended"])
        if termination.clock is not None:  # a deadline is certain, and teaches the network nothing
            weights = weights * (termination.clock.steps_left(rows.after) > 0)
        return rows.outcomes * termination.watched, ended, weights

    def loss(self, module: Any, *batch: Tensor) -> Tensor:
        outcomes, ended, weights = batch
        return F.binary_cross_entropy_with_logits(module(outcomes)[:, 0], ended, weights)


def _only(rare: Tensor, split: Split) -> Split:
    return replace(split, train=rare.nonzero()[:, 0], online=False)


def _with_more_of(rare: Tensor, split: Split, batches: int) -> Tensor:
    """The rows of so many batches, each with some more from the data's mask `rare`."""
    extra = _only(rare, split).draw(batches, RARE_PER_BATCH)
    return torch.cat([split.draw(batches, BATCH), extra], 1)


def _weights_of(rare: Tensor, flags: Tensor) -> Tensor:
    """What undoes that in a loss, for rows with these flags."""
    excess = 1 + RARE_PER_BATCH / (BATCH * rare.float().mean().item())
    return 1 - flags.float() + flags.float() / excess


class Progress(Part):
    """The absolute error of Φ(s′) - Φ(s), beside the best linear cost of the action."""

    subject = "the reward for progress"
    share, rate = 1.0, 3e-2

    @property
    def module(self) -> nn.Module | None:
        return self.network.potential

    def prepare(self, split: Split, fresh: bool) -> None:
        if (potential := self.network.potential) is not None:
            rows = self.rows(self.data.survey(~self.data["ended"]))
            potential.units.refit(rows.before, *([] if fresh else [potential.potential[0]]))
            if fresh:
                moves = potential.units(rows.after) - potential.units(rows.before)
                potential.size.copy_(rows["rewards"].std() / moves.std())

    def draw(self, split: Split, batches: int) -> Tensor:
        return split.draw(batches, 2 * BATCH)

    def examples(self, rows: Examples) -> Batch:
        actions = self.network.inputs(rows.inputs)[:, self.network.states.n_features :]
        going = ~rows["ended"][:, None]
        design = F.pad(actions, (0, 1), value=1) * going
        return rows.before, rows.after, rows["rewards"].float(), design

    def loss(self, module: Any, *batch: Tensor) -> Tensor:
        before, after, rewards, design = batch
        left = (rewards - module(before, after)) * design[:, -1] / module.size
        return (left - design @ (torch.linalg.pinv(design) @ left)).abs().mean()


class Bonus(Part):
    """The squared error of what an ending pays."""

    subject = "what an ending pays"
    share, rate, stops_early = 0.2, 2e-2, False

    @property
    def module(self) -> nn.Module | None:
        termination = self.network.termination
        return termination.bonus if termination and termination.bonus_units.scale > 0 else None

    def prepare(self, split: Split, fresh: bool) -> None:
        if self.network.termination is not None:
            calibration.set_bonus(self.network, self.network.termination, self.data, fresh)

    def draw(self, split: Split, batches: int) -> Tensor:
        return _only(self.data["ended"], split).draw(batches, BATCH)

    def examples(self, rows: Examples) -> Batch:
        assert self.network.termination is not None
        return rows.outcomes, self.network.termination.bonus_units(rows["bonuses"][:, None])

    def loss(self, module: Any, *batch: Tensor) -> Tensor:
        outcomes, bonuses = batch
        return F.mse_loss(module(outcomes), bonuses)


class Location(Part):
    """√(r² + (c σ)²) for the residual r and its scale σ: squares near the centre, and |r| beyond.

    No row or column pulls harder than another for being noisier, so exact columns are not drowned
    out, and a rare shock does not drag the centre.
    """

    subject = "the typical step"
    share, rate = 1.0, 2e-2

    @property
    def module(self) -> nn.Module:
        return self.network.step.location

    def learning_rate(self) -> float:
        """A wider network needs a lower one."""
        return self.rate * min(1.0, LEAST_WIDTH / self.network.layout.width) ** 0.5

    def weight_decay(self) -> float:
        """In proportion to the noise over the data, as a Gaussian prior on the weights would be.

        With less, a wide network learns its rows by heart, and its atoms hold too little noise.
        With more, a narrow one misses small effects beneath the noise.
        """
        unit, inputs = self.network.step.unit, len(self.network.step.low)
        noise = float(self._spread @ unit / unit.sum().clamp(min=LEAST_SPREAD))
        size = min(1, self.network.layout.width / WIDE) ** 2
        scarcity = min(1, ROWS_PER_INPUT * inputs / len(self.data))
        return max(LEAST_DECAY, DECAY * noise * size * scarcity)

    @cached_property
    def _spread(self) -> Tensor:
        """Each column's mean |r|, which follows the training."""
        return self.network.step.spread.clone()

    def prepare(self, split: Split, fresh: bool) -> None:
        calibration.set_targets(self.network, self.data, fresh)

    def examples(self, rows: Examples) -> Batch:
        scale = OUTLIER * relative_scale(self.network.step.log_scale(rows.z))
        return rows.z, rows.detrended, rows.learned, scale

    def loss(self, module: Any, *batch: Tensor) -> Tensor:
        z, detrended, learned, scale = batch
        residuals = (module(z) - detrended) * learned
        self._spread.lerp_(residuals.detach().abs().mean(0) + LEAST_SPREAD, 0.05)
        return torch.hypot(residuals, scale * self._spread).sum() / len(z)

    def held_out_loss(self, *batch: Tensor) -> Tensor:
        z, detrended, learned, _ = batch
        residuals = (self.module(z) - detrended) * learned
        bend = OUTLIER * residuals.abs().mean(0)
        return torch.hypot(residuals, bend).sum() / len(z)


class Scale(Part):
    """|r| / σ + ln σ, which is least where the scale σ is the mean size of the residual r."""

    subject = "the size of the noise"
    share, decay = 0.2, 1.0

    @property
    def module(self) -> nn.Module:
        return self.network.step.log_scale

    def prepare(self, split: Split, fresh: bool) -> None:
        step, rows = self.network.step, self.rows(evenly(split.train, SURVEY_ROWS))
        sizes = rows.residuals.abs().sum(0) / rows.learned.sum(0).clamp(min=1)
        step.spread.copy_(sizes.clamp(min=LEAST_SPREAD))
        step.noisy.copy_(step.spread * step.unit >= NOISE_FLOOR)
        step.log_scale.get_parameter("2.bias").sub_(step.log_scale(rows.z).mean(0))

    def examples(self, rows: Examples) -> Batch:
        return rows.z, rows.residuals.abs() / self.network.step.spread, rows.learned

    def loss(self, module: Any, *batch: Tensor) -> Tensor:
        z, sizes, learned = batch
        scale = relative_scale(module(z))
        return ((sizes / scale + scale.log()) * learned).sum() / len(z)


class Atoms(Part):
    """The Sinkhorn divergence from the atoms at a query to the noise of its nearest neighbours.

    The blur ε follows the spacing of the neighbours' noise. A finer one would pull each atom to the
    middle of a few samples, which in many columns shrinks the atoms. A coarser one smears modes.

    Only noise is worth a network. Without it the atoms are a table of residuals, which is quicker.
    """

    subject = "the shape of the noise"
    share, rate = 0.25, 7e-3

    @property
    def module(self) -> nn.Module | None:
        atoms = self.network.step.atoms
        return None if isinstance(atoms, AtomTable) else atoms

    @cached_property
    def _weights(self) -> Tensor:
        """Of each column in the cost, so that the few atoms are not spent on small errors."""
        sizes = self.network.step.spread * self.network.step.unit
        return (sizes / sizes.sum().clamp(min=torch.finfo().tiny)).clamp(min=torch.finfo().eps)

    @cached_property
    def _found(self) -> list[Tensor]:
        """Batches from the last search that have not been used yet."""
        return []

    def prepare(self, split: Split, fresh: bool) -> None:
        network, step, noise = self.network, self.network.step, self.config.noise
        kind: AtomKind = "table"
        if step.noisy.any() and (noise == "lipnet" or noise == "stdnet"):
            kind = noise
        if kind == network.layout.atoms != "table":
            return
        network.layout, n_atoms = replace(network.layout, atoms=kind), network.layout.n_atoms
        with SeededWeights(draw_seed(self.rng)):
            atoms = atom_network(kind, len(step.low), len(step.unit), n_atoms)
        step.atoms = atoms.to(network.device).requires_grad_(False).eval()
        if noise == "gaussian":
            atoms.start_at(normal_atoms(len(step.unit), n_atoms))
        elif noise != "none":
            weighted = self.rows(evenly(split.train, SURVEY_ROWS)).noise * self._weights
            atoms.start_at(marginal_atoms(weighted, n_atoms, self.rng) / self._weights)

    def draw(self, split: Split, batches: int) -> Tensor:
        """Shape (batches, queries, k)."""
        if len(self._found) < batches:
            size, anchors = len(split.train), self.network.layout.n_anchors
            rows = split.train[self.rng.choice(size, min(size, SEARCHED_ROWS), replace=False)]
            categorical = F.pad(self.network.categorical, (0, anchors), value=True)
            found = neighbourhoods(self.rows(rows).x, categorical, self.config, self.rng)
            self._found[:] = [
                rows[batch] for batch in islice(found, max(batches, BATCHES_PER_SEARCH))
            ]
        return torch.stack([self._found.pop() for _ in range(batches)])

    def examples(self, rows: Examples) -> Batch:
        return rows.z, rows.noise * self._weights

    def loss(self, module: Any, *batch: Tensor) -> Tensor:
        z, noise = batch  # shapes (queries, k, columns)
        blur = max(LEAST_BLUR, BLUR * spacing(noise[:SPACED_QUERIES]))
        blur = blur if self.config.transport else NO_TRANSPORT
        atoms = module(z[:, 0]) * self._weights
        return sinkhorn_divergence(atoms, noise, blur, SINKHORN_ITERATIONS).mean()

    def held_out_loss(self, *batch: Tensor) -> Tensor:
        """The energy score, since with one outcome as its target the divergence is not proper."""
        z, noise = (evenly(field, SCORED_ROWS) for field in batch)
        atoms = self.network.step.atoms(z) * self._weights
        return soft_energy_score(atoms, noise[:, None], LEAST_BLUR, root=True).mean()


class Cost(Part):
    """The log loss of whether a step costs, and the pinball loss of how much."""

    subject = "the costs"
    share, rate, decay, stops_early = 1.0, 2e-2, 0.1, False

    @property
    def module(self) -> nn.Module | None:
        costs = self.network.costs
        return costs.body if costs is not None and costs.sizes.any() else None

    def prepare(self, split: Split, fresh: bool) -> None:
        if self.network.costs is not None:
            calibration.set_costs(self.network, self.network.costs, self.data, fresh)

    def draw(self, split: Split, batches: int) -> Tensor:
        return _with_more_of((self.data.costs > 0).any(1), split, batches)

    def examples(self, rows: Examples) -> Batch:
        costs, paid = self.network.costs, rows["costs"].float()
        assert costs is not None
        weights = _weights_of((self.data.costs > 0).any(1), (paid > 0).any(1))[:, None]
        outcomes = costs.units(torch.cat([rows.after, rows.inputs], 1))
        return outcomes, (paid / costs.sizes[1]).nan_to_num(), weights * paid.isfinite()

    def loss(self, module: Any, *batch: Tensor) -> Tensor:
        outcomes, sizes, weights = batch
        (logits, quantiles), paid = module(outcomes), (sizes > 0).float()
        levels = (torch.arange(QUANTILES, device=sizes.device) + 0.5) / QUANTILES
        misses = sizes[..., None] - quantiles
        pinball = (misses * (levels - (misses < 0).float())).mean(-1)
        whether = F.binary_cross_entropy_with_logits(logits, paid, reduction="none")
        return (weights * (whether + paid * pinball)).mean()


def spacing(points: Tensor) -> float:
    """The mean ℓ₁ distance from a point to the nearest other of its set, (sets, k, columns)."""
    distances = torch.cdist(points, points, p=1)
    return float(distances.kthvalue(min(2, points.shape[1])).values.mean())


def normal_atoms(columns: int, n_atoms: int) -> Tensor:
    """Even quantiles of a normal with E|Z| = 1, mixed between the columns by Sobol's sequence."""
    points = qmc.Sobol(columns, seed=0).random_base2((n_atoms - 1).bit_length())[:n_atoms]
    ranks = torch.from_numpy(points[points[:, 0].argsort()].argsort(0).argsort(0))
    return torch.special.ndtri((ranks + 0.5) / n_atoms) * (torch.pi / 2) ** 0.5


def note_chance(network: Dynamics, data: Dataset) -> None:
    """Note whether the network leaves its jumps and its endings to chance."""
    rows = Examples(network, data, data.survey())
    if (jumps := network.jumps) is not None:
        chances = jumps.classifier(network.inputs(rows.inputs)).softmax(1)
        jumps.random.copy_(chances.amax(1).mean() <= CERTAIN)
    if (termination := network.termination) is not None:
        ended, rate = rows["ended"].float(), data["ended"].float().mean()
        loss = F.binary_cross_entropy_with_logits(termination.log_odds(rows.outcomes), ended)
        unexplained = loss.item() / F.binary_cross_entropy(rate, rate).item()
        termination.random.fill_(unexplained >= EXPLAINED and data["ended"].sum() >= FEWEST_ENDINGS)


# Each part's targets are what those before it leave over.
PARTS = (Regimes, Endings, Progress, Bonus, Location, Scale, Atoms, Cost)

"""The one loop that trains a network, for a fit and for an update."""

import copy
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lcdrl.config import DynamicsConfig
from lcdrl.dynamics.batches import Batches
from lcdrl.dynamics.dataset import Dataset
from lcdrl.dynamics.examples import Examples, judged
from lcdrl.dynamics.law import Law
from lcdrl.dynamics.layout import LEAST_WIDTH
from lcdrl.dynamics.losses import model_loss
from lcdrl.dynamics.network import Dynamics
from lcdrl.estimator.networks import AtomNetwork
from lcdrl.nn import Descent, Group, soft_update
from lcdrl.progress import track

CHUNK = (10, 40)  # steps whose batches are made at once
FEWEST_CHUNKS = 16  # in a fit
AVERAGING = 0.02  # the least weight of a step in the running average
AVERAGED_EVERY = 4
REMEMBERED_ROWS = 1000  # by the running errors
OUTLIER = 8.0  # in typical errors; a larger one counts as this
LEAST_ERROR = 1e-4

MEMBER_RATE = 1.6e-2
HEAD_RATE = 2e-2
SCALE_RATE = 5e-3
ATOM_RATE = 1.5e-2
LEVEL_RATE = 3e-2
EVENT_DECAY = 0.15  # keeps a border soft, so that gradients feel it from afar
REWARD_DECAY = 0.02
# See `_member_decay`
MEMBER_DECAY = 0.5
LEAST_DECAY = 0.03
ROWS_PER_INPUT = 500
# The noise's decays are for so many rows, and fall as 1 / rows. With less, a plan seeks out the
# places where the noise has learned a lucky streak. With more, it is blurred where it does vary.
SCALE_DECAY = 4.0
ATOM_DECAY = 0.1
NOISE_ROWS = 2000
MOST_SCARCITY = 5

JUDGED_ROWS = 2048
OVERFIT = 0.02  # the rise in the judges' log error at which the members stop
EARLIEST = 0.2  # the share of a fit before which they do not
# The reward head's error over the members': below which it is taken up, kept, and still trained
# once this share of a fit is over.
TAKEN_UP = 0.35
KEPT = 0.5
HOPELESS = 0.7
LATE = 0.4
SETTLED = 0.3  # the share of the rates below which the atoms could not follow another reward


class Record(NamedTuple):
    """The log errors of some members, on rows that they leave out and on others."""

    judged: float
    learned: float
    weights: dict[str, Tensor]

    def overfits(self, earlier: "Record") -> bool:
        """Whether the first error has clearly risen since, and the second fallen."""
        return self.judged > earlier.judged + OVERFIT and self.learned < earlier.learned - OVERFIT


class Trainer:
    """Descends `model_loss` on a copy of a network, and keeps the network at its running average.

    Args:
        rate: A factor on all learning rates.
        steps: Over which the rates fall to 0. With None they stay, and recent rows weigh more.

    Attributes:
        transport: The last value of the paper's loss, or 0 if it has not been taken.
    """

    def __init__(
        self,
        network: Dynamics,
        data: Dataset,
        config: DynamicsConfig,
        rng: np.random.Generator,
        rate: float,
        steps: int | None,
    ) -> None:
        self.network = network
        self.data = data
        self.transport = 0.0
        self._batches = Batches(network, data, config, rng, online=steps is None)
        self._copy = copy.deepcopy(network).requires_grad_(True).train()
        self._groups = dict(_groups(self._copy))
        self._descent = Descent([], rate, steps)
        self._descent.groups = list(self._groups.values())
        self._best: dict[nn.Module, Record] = {}
        self._reward_errors: Tensor | None = None  # of the head and of the members

    @torch.no_grad()
    def run(self, steps: int) -> None:
        """Take so many steps."""
        averaged = list(self.network.parameters())
        trained = list(self._copy.parameters())
        first = self._descent.taken
        descent = self._descent
        if descent.steps is not None and descent.rate == 1:  # the trend alone may be best
            self._stop_early()
        chunk = int(np.clip((descent.steps or math.inf) / FEWEST_CHUNKS, *CHUNK))
        for start in track(range(first, first + steps, chunk), "Learning the kernel"):
            examples, batches = self._batches.make(range(start, min(start + chunk, first + steps)))
            for batch in batches:
                with torch.enable_grad():
                    loss, transport = model_loss(self._copy, batch)
                    descent.step(loss)
                for law, scored in zip(self._copy.laws, batch.atoms, strict=True):
                    if scored is not None and isinstance(law.atoms, AtomNetwork):
                        law.atoms.after_step()
                self.transport = self.transport if transport is None else transport.item()
                if descent.taken % AVERAGED_EVERY == 0 or descent.taken == descent.steps:
                    latest = max(AVERAGING, 5 / (descent.taken + 4))  # forgets the start quickly
                    soft_update(averaged, trained, 1 - (1 - latest) ** AVERAGED_EVERY)
            self._follow(examples)
            if descent.steps is not None and (start // chunk) % (1 + start // 400) == 0:
                self._stop_early()

    def _follow(self, examples: Examples) -> None:
        """Update what has no gradient, from the errors on these rows before they were learned."""
        memory = min(REMEMBERED_ROWS, len(self.data) / 2)
        rate = (1 - math.exp(-len(examples.rows) / memory)) * min(1, 3 * self._descent.pace)
        for law, trained in zip(self.network.laws, self._copy.laws, strict=True):
            fit = examples.fit(law)
            learned = examples.learned(law) & (law.unit > 0)
            sizes = fit.misses.abs().minimum(OUTLIER * fit.relative_scale * law.errors)
            errors = (sizes * learned).sum(0) / learned.sum(0) + LEAST_ERROR
            law.errors.lerp_(errors.where(learned.any(0), law.errors), rate)
            law.spread.copy_(law.errors)
            if law is self.network.laws[-1]:
                self._choose_reward(examples, sizes[:, -1], learned[:, -1], rate)
            trained.errors.copy_(law.errors)
            trained.spread.copy_(law.spread)
            for own, copied in zip(law.atoms.buffers(), trained.atoms.buffers(), strict=True):
                own.copy_(copied)
            self._groups[trained.members].weight_decay = _member_decay(law, len(self.data))
            scarcity = min(NOISE_ROWS / len(self.data), MOST_SCARCITY)
            self._groups[trained.log_scale].weight_decay = SCALE_DECAY * scarcity
            self._groups[trained.atoms].weight_decay = ATOM_DECAY * scarcity

    def _choose_reward(
        self, examples: Examples, sizes: Tensor, learned: Tensor, rate: float
    ) -> None:
        """A head helps where the reward follows from the outcome, and can magnify its errors."""
        network = self.network
        law = self.network.laws[-1]
        targets = examples.of(law)
        rows = learned & (targets.folds == 0)
        if rows.any() and self._batches.with_reward:
            misses = network.reward(examples.events.outcomes[rows])[:, 0] - targets.y[rows, -1]
            most = OUTLIER * examples.fit(law).relative_scale[rows, -1] * law.errors[-1]
            errors = torch.stack([misses.abs().minimum(most).mean(), sizes[rows].mean()])
            known = self._reward_errors
            self._reward_errors = errors if known is None else known.lerp(errors, rate / 2)
        self._batches.with_reward = network.reads_outcome or bool(law.noisy[-1])
        if self._reward_errors is None:
            return
        head, members = self._reward_errors.tolist()
        if self._descent.steps and self._descent.taken > LATE * self._descent.steps:
            self._batches.with_reward &= network.reads_outcome or head < HOPELESS * members
        if self._descent.pace > SETTLED:
            gain = KEPT if network.reads_outcome else TAKEN_UP
            better = bool(law.noisy[-1]) and head < gain * members
            for own in (network, self._copy):
                own.pay_by_outcome(better or bool(network.layout.with_role("context")))
        if network.reads_outcome:
            law.spread[-1] = head + LEAST_ERROR

    def _stop_early(self) -> None:
        """Put back and hold any members that have learned their own rows at the others' cost."""
        rows = Examples(self.network, self.data, self.data.survey(most=JUDGED_ROWS))
        late = self._descent.taken > EARLIEST * (self._descent.steps or 0)
        for law, trained in zip(self.network.laws, self._copy.laws, strict=True):
            parts = [(law.members, trained.members, _members_error)]
            if law.jumps is not None and trained.jumps is not None:
                parts.append((law.jumps.members, trained.jumps.members, _jumps_error))
            for members, copied, error in (part for part in parts if part[1].learns):
                judges, others = error(law, rows)
                now = Record(judges, others, copy.deepcopy(members.state_dict()))
                best = self._best.setdefault(members, now)
                if now.judged < best.judged:
                    self._best[members] = now
                elif late and now.overfits(best):
                    members.load_state_dict(best.weights)
                    copied.requires_grad_(False).load_state_dict(best.weights)
                    self._groups[copied].parameters = []


def _groups(network: Dynamics) -> Iterator[tuple[nn.Module, Group]]:
    """The settings of each part."""
    for law in network.laws:
        width = law.members.weights[0].shape[2]
        rate = MEMBER_RATE * min(1.0, LEAST_WIDTH / width) ** 0.5
        yield law.members, Group([*law.members.parameters()], rate, LEAST_DECAY)
        if law.jumps is not None:
            yield law.jumps.members, Group([*law.jumps.parameters()], HEAD_RATE, EVENT_DECAY)
        # What is the same at every input needs no decay, and may move quickly.
        levels = [law.log_scale[-1].get_parameter("bias")]
        levels += [law.atoms.head.bias] if isinstance(law.atoms, AtomNetwork) else []
        yield law, Group(levels, LEVEL_RATE)
        for module, rate, decay in (
            (law.log_scale, SCALE_RATE, SCALE_DECAY),
            (law.atoms, ATOM_RATE, ATOM_DECAY),
        ):
            others = [p for p in module.parameters() if not any(p is own for own in levels)]
            yield module, Group(others, rate, decay)
    yield network.reward, Group([*network.reward.parameters()], HEAD_RATE, REWARD_DECAY)
    for events in filter(None, (network.ending, network.costs)):
        yield events, Group([*events.parameters()], HEAD_RATE, EVENT_DECAY)


def _member_decay(law: Law, rows: int) -> float:
    """In proportion to the noise over the data, as a Gaussian prior on the weights would be.

    It follows the most exact column, whose curve a stronger decay would hide.
    """
    errors = law.errors[law.unit > 0]
    noise = float(errors.min()) if len(errors) else 0.0
    return max(LEAST_DECAY, MEMBER_DECAY * noise * min(1, ROWS_PER_INPUT * len(law.low) / rows))


def _members_error(law: Law, rows: Examples) -> list[float]:
    """Of the judges and of other members: each column's log error, summed.

    An error is squared, unless it is large.
    """
    targets = rows.of(law)
    locations = _both(law.members(targets.z), targets.folds).clamp(targets.low, targets.high)
    misses = ((targets.y - locations) * targets.free * rows.learned(law)).abs()
    bend = 2 * misses.mean(1, keepdim=True) + LEAST_ERROR
    return torch.hypot(misses, bend).mean(1).log().sum(1).tolist()


def _jumps_error(law: Law, rows: Examples) -> list[float]:
    """Likewise the logarithm of the log loss."""
    assert law.jumps is not None
    targets = rows.of(law)
    both = _both(law.jumps.members(targets.conditions), targets.folds)
    return [math.log(F.cross_entropy(logits, targets.regimes) + 1e-3) for logits in both]


def _both(each: Tensor, judges: Tensor) -> Tensor:
    """Each row's values by its judge, and by a member that has learned it. (2, rows, ·)."""
    return torch.stack([judged(each, judges), judged(each, (judges + 1) % len(each))])

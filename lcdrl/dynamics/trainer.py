"""The one loop that trains a network, for a fit and for an update."""

import copy
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn

from lcdrl.dynamics import calibration
from lcdrl.dynamics.config import DynamicsConfig
from lcdrl.dynamics.dataset import Dataset, Split, evenly
from lcdrl.dynamics.losses import JUDGED_ROWS, PARTS, Part, note_chance
from lcdrl.dynamics.network import Dynamics
from lcdrl.estimator.networks import AtomNetwork
from lcdrl.nn import Descent, soft_update
from lcdrl.progress import track

CHUNK = 25  # steps whose batches are made at once, and between checks of the held-out rows
PATIENCE = 0.25  # the share of its steps for which a part may go without a gain
AVERAGING = 0.02  # the least weight of the latest parameters in their running average
CONTINUING = 0.1  # the factor on the learning rates of a network that is up to date
UPDATING = 0.4  # the same in `update`, where the running average takes out the jitter
POLISH = 0.3  # the share of its best steps that a part then takes on all rows


class Optimiser:
    """Descends a part's loss on a copy of its module, and keeps the module at the running average.

    Args:
        rate: A factor on the part's learning rate.
        steps: Over which the rate falls to 0, or None for a constant one.
    """

    def __init__(self, part: Part, module: nn.Module, rate: float, steps: int | None) -> None:
        self.part, self.module = part, module
        self._copy = copy.deepcopy(module).requires_grad_(True).train()
        self._descent = Descent(self._copy.parameters(), rate * part.learning_rate(), steps)
        self.loss = torch.zeros(())

    def run(self, split: Split, steps: int) -> int:
        """Take the steps, end at the best on any held-out rows, and return how many led there."""
        if not len(split.held):
            return max(self._chunks(split, steps), default=0)
        batch = self.part.batch(evenly(split.held, JUDGED_ROWS))
        lowest, best, kept = self.part.held_out_loss(*batch), 0, self._weights()
        for taken in self._chunks(split, steps):
            if (loss := self.part.held_out_loss(*batch)) < lowest:
                lowest, best, kept = loss, taken, self._weights()
            elif taken - best > PATIENCE * steps:
                break
        self.module.load_state_dict(kept)
        return best

    def _weights(self) -> dict[str, Tensor]:
        return copy.deepcopy(self.module.state_dict())

    def _chunks(self, split: Split, steps: int) -> Iterator[int]:
        """Yields the steps taken so far."""
        averaged = list(self.module.parameters())
        for first in track(range(0, steps, CHUNK), f"Learning {self.part.subject}"):
            self._descent.weight_decay = self.part.weight_decay()
            batches = self.part.batch(self.part.draw(split, min(CHUNK, steps - first)))
            for batch in zip(*batches, strict=True):
                with torch.enable_grad():
                    loss = self.part.loss(self._copy, *batch)
                    self._descent.step(loss)
                if isinstance(self._copy, AtomNetwork):
                    self._copy.after_step()
                latest = max(AVERAGING, 5 / (self._descent.taken + 4))  # forgets the start quickly
                soft_update(averaged, self._descent.parameters, latest)
            for own, copied in zip(self.module.buffers(), self._copy.buffers(), strict=True):
                own.copy_(copied)
            self.loss = loss.detach()
            yield min(steps, first + CHUNK)


class Trainer:
    """Trains the parts of a network in turn, in place. Steps are those of the location.

    Attributes:
        loss: The atoms' last Sinkhorn divergence, less its constant term. 0 if they are a table.
    """

    def __init__(
        self, network: Dynamics, data: Dataset, config: DynamicsConfig, rng: np.random.Generator
    ) -> None:
        self.network, self.data, self.loss = network, data, 0.0
        self._parts = [part(network, data, config, rng) for part in PARTS]
        self._optimisers: dict[int, Optimiser] = {}
        self._steps = 0.0

    @torch.no_grad()
    def fit(self, split: Split, steps: float, rate: float, fresh: bool) -> list[int]:
        """Calibrate each part, and train it at a falling rate. Returns the steps that each kept."""
        calibration.set_inputs(self.network, self.data, fresh)
        kept = []
        for part in self._parts:
            part.prepare(split, fresh)
            own = split if part.stops_early else split.merged()
            taken = self._anneal(part, own, math.ceil(part.share * steps), rate)
            kept.append(taken if part.stops_early else 0)
        note_chance(self.network, self.data)
        return kept

    @torch.no_grad()
    def polish(self, split: Split, kept: list[int]) -> None:
        """Go on with the held-out rows too, briefly enough to keep what they decided."""
        for part, steps in zip(self._parts, kept, strict=True):
            self._anneal(part, split.merged(), math.ceil(POLISH * steps), CONTINUING)

    @torch.no_grad()
    def update(self, split: Split, steps: float) -> None:
        """Go on from the last update, at a constant rate."""
        before, self._steps = self._steps, self._steps + steps
        for index, part in enumerate(self._parts):
            if (module := part.module) is not None:
                if index not in self._optimisers:
                    self._optimisers[index] = Optimiser(part, module, UPDATING, None)
                due = int(part.share * self._steps) - int(part.share * before)
                self._run(self._optimisers[index], split, due)

    def _anneal(self, part: Part, split: Split, steps: int, rate: float) -> int:
        if (module := part.module) is None:
            return 0
        return self._run(Optimiser(part, module, rate, steps), split, steps)

    def _run(self, optimiser: Optimiser, split: Split, steps: int) -> int:
        kept = optimiser.run(split, steps)
        if steps and optimiser.module is self.network.step.atoms:
            self.loss = optimiser.loss.item()
        return kept

"""Learning from transitions as they arrive, at a cost for each that does not grow with the data."""

import copy
import math

import numpy as np
import torch
from torch import Tensor

from lcdrl.dynamics.config import DynamicsConfig
from lcdrl.dynamics.ending import Ending
from lcdrl.dynamics.fit import atoms, events, location, potential
from lcdrl.dynamics.fit.dataset import SURVEY_ROWS, Dataset, draw_with_recent, evenly
from lcdrl.dynamics.fit.descent import BATCH, JUDGED_ROWS
from lcdrl.dynamics.fit.neighbours import Neighbourhoods, draw_neighbourhoods, searched_rows
from lcdrl.dynamics.fit.run import REFERENCE_ROWS, learns_shape, scores_atoms
from lcdrl.dynamics.fit.units import widen_range
from lcdrl.dynamics.network import Dynamics, LogStep
from lcdrl.nn import Descent, soft_update
from lcdrl.seeding import torch_generator

RATE, MAX_NORM = 2e-3, 100.0
ENDING_RATE, ENDING_DECAY = 1e-3, 1.0  # keep the border soft, so that gradients feel it from afar
AVERAGING = 0.05  # the weight of the latest parameters in the network that is served
SMALL_DATA, MOST_PACE = 1000, 3  # less data is worth more steps for each transition
TRANSPORT_EVERY, TRANSPORT_WEIGHT = 8, 0.1  # in steps, and beside the other losses
# The energy score's cost grows with the columns. So it has a turn every `columns / SCORED_COLUMNS`
# steps, and the cheap likelihood has the others.
SCORED_COLUMNS = 4
BATCHES_PER_SEARCH = 25
ENDINGS_PER_BATCH = 16
MEMORY = 500  # new transitions over which widths and scores are averaged
FEWEST_FOR_WIDTHS = 100
SURPRISE = 0.01  # in a column's deviations, from a trend that has been exact so far


@torch.no_grad()
def outgrows(network: Dynamics, new: Dataset) -> bool:
    """Whether the new steps do what steps of descent cannot teach this network.

    That is to end for the first time, to outlast a deadline, or to leave a constant or an exact
    trend.
    """
    clock = network.layout.clock
    if clock and ((clock.steps_left(new.successors(network)).cpu() <= 0) & ~new["ended"]).any():
        return True
    if network.ending is None and (new["ended"] != bool(network.always_ends)).any():
        return True
    (x, free), targets = new.marked_inputs(network, slice(None)), new.targets(network)
    misses = (targets - network.targets.inverse(network.step.trend(x), targets.dtype)).abs()
    tolerance = SURPRISE * network.targets.scale + torch.finfo().eps * targets.abs()
    return bool(((misses > tolerance) * free * (network.step.unit == 0)).any())


@torch.no_grad()
def mark_new_rows(new: Dataset, network: Dynamics) -> None:
    """Note the regimes, any progress, and what each ending paid beyond the prediction."""
    events.mark_regimes(new, network)
    potential.mark_progress(new, network)
    if network.ending is not None and (ended := new["ended"]).any():
        x, _ = new.marked_inputs(network, ended)
        expected = network.targets.inverse(network.step.centre(x), torch.float64)[:, 0, -1]
        new["bonuses"][ended] = new["rewards"][ended] - expected.cpu()


class Stream:
    """Trains a copy of a fitted network without end, and keeps the network at its running average.

    Each new transition is held out until it is learned, so the new ones set the atoms' widths.

    Attributes:
        transport_loss: The last one, or None before the first.
    """

    def __init__(
        self, data: Dataset, network: Dynamics, config: DynamicsConfig, rng: np.random.Generator
    ) -> None:
        self.data, self.network, self.config, self.rng = data, network, config, rng
        self.transport_loss: float | None = None
        self._generator = torch_generator(rng)
        self._trained = trained = copy.deepcopy(network).requires_grad_(True)
        jumping = trained.jumps.parameters() if trained.jumps else ()
        self._descent = Descent(
            [*trained.step.stepwise_parameters(), *jumping],
            RATE * location.width_factor(network),
            weight_decay=location.weight_decay(network.step, len(data)),
            max_norm=MAX_NORM,
        )
        if trained.ending is not None:
            parameters = trained.ending.parameters()
            self._ending_descent = Descent(parameters, ENDING_RATE, weight_decay=ENDING_DECAY)
        self._score_every = math.ceil(len(network.step.unit) / SCORED_COLUMNS)
        self._endings = data["ended"].nonzero()[:, 0]
        self._neighbourhoods: list[Neighbourhoods] = []
        self._tail_losses: Tensor | float = 0.0
        self._seen, self._owed = 0, 0.0

    def learn(self, new: Dataset) -> None:
        """Add the rows to the dataset, and take the steps that they are worth."""
        self.data.extend(new)
        self._take_in(new)
        pace = np.clip(SMALL_DATA / len(self.data), 1, MOST_PACE)
        self._owed += len(new) * pace * self.config.steps / REFERENCE_ROWS
        steps, self._owed = divmod(self._owed, 1)
        served, trained = list(self.network.parameters()), list(self._trained.parameters())
        with torch.enable_grad():
            for _ in range(int(steps)):
                self._step()
                soft_update(served, trained, AVERAGING)
        for kept, latest in zip(self.network.buffers(), self._trained.buffers(), strict=True):
            kept.copy_(latest)

    @torch.no_grad()
    def _take_in(self, new: Dataset) -> None:
        """Let the widths, the range and the limits suit the new rows."""
        trained, unseen = self._trained, evenly(torch.arange(len(new)), JUDGED_ROWS)
        losses = atoms.tail_losses(self.network.step, new.batch(self.network, unseen))
        self._tail_losses = self._tail_losses * np.exp(-len(new) / MEMORY) + losses
        self._seen += len(new)
        if self._seen >= FEWEST_FOR_WIDTHS:
            trained.step.widths.copy_(atoms.best_widths(self._tail_losses))

        widen_range(trained, trained.inputs(new.inputs(trained)))
        if isinstance(trained.step, LogStep):
            trained.step.fallback.cover(new.marked_inputs(trained, unseen)[0])
        limits, rewards = trained.reward_limits, new["rewards"]
        limits[0].masked_fill_(limits[0] > rewards.min(), -torch.inf)
        limits[1].masked_fill_(limits[1] < rewards.max(), torch.inf)
        if trained.ending is not None and not new["ended"].all():
            low, high = new.successors(trained, ~new["ended"]).aminmax(dim=0)
            trained.ending.limits[0].clamp_(max=low)
            trained.ending.limits[1].clamp_(min=high)
        if trained.ending is not None and new["ended"].any():
            rows = len(self.data) - len(new) + new["ended"].nonzero()[:, 0]
            self._endings = torch.cat([self._endings, rows])
            bonuses = self.data["bonuses"][evenly(self._endings, SURVEY_ROWS)]
            for network in (trained, self.network):
                assert network.ending is not None
                events.set_bonus_units(network.ending, bonuses, keep=True)

    def _step(self) -> None:
        step, rows = self._trained.step, draw_with_recent(len(self.data), BATCH, self._generator)
        batch = self.data.batch(self._trained, rows)
        config, taken = self.config, self._descent.taken
        scores = scores_atoms(step, config) and taken % self._score_every == 0
        transports = learns_shape(config) and config.transport and taken % TRANSPORT_EVERY == 0
        if scores:
            loss = atoms.joint_loss(step, batch)
        else:
            loss = location.likelihood_loss(batch, step.location(batch.x), step.scale(batch.x))
        if transports:
            transport = atoms.arrangement_loss(step, self._next_neighbourhoods())
            loss, self.transport_loss = loss + TRANSPORT_WEIGHT * transport, transport.item()
        if (jumps := self._trained.jumps) is not None:
            x = batch.x[:, : -len(jumps.anchors)]
            loss = loss + events.jump_loss(jumps, x, self.data["regimes"][rows])
        self._descent.step(loss)
        if scores or transports:
            step.atoms.after_step()
        if self._trained.ending is not None and len(self._endings):
            self._ending_descent.step(self._ending_loss(self._trained.ending, rows))

    def _next_neighbourhoods(self) -> Neighbourhoods:
        if not self._neighbourhoods:
            pool = self.data.batch(self.network, searched_rows(len(self.data), self.rng))
            self._neighbourhoods = draw_neighbourhoods(
                pool, self.network, BATCHES_PER_SEARCH, self.config, self.rng
            )
        return self._neighbourhoods.pop()

    def _ending_loss(self, ending: Ending, rows: Tensor) -> Tensor:
        """Of these rows, and of some that end an episode, since those are rare."""
        data, known = self.data, len(self._endings)
        last = self._endings[torch.randint(known, (ENDINGS_PER_BATCH,), generator=self._generator)]
        both = torch.cat([last, rows])
        outcomes = events.read_outcomes(data, self._trained, ending, both)
        # The excess only makes the model wary of a border. Elsewhere it would put endings, and what
        # they pay, into steps that have none.
        excess = 1 if ending.at_a_border else 1 + ENDINGS_PER_BATCH * len(data) / (BATCH * known)
        bonus = events.bonus_loss(ending, outcomes[: len(last)], data["bonuses"][last])
        return bonus + events.ending_loss(ending, outcomes, data["ended"][both], excess)

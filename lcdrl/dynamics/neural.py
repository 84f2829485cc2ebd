"""A network, the data that it has learned, and how long to train it on more."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from lcdrl.config import DynamicsConfig
from lcdrl.data.spaces import Codec
from lcdrl.dynamics import calibration
from lcdrl.dynamics.columns import Column, find_columns
from lcdrl.dynamics.dataset import KEPT_ROWS, Dataset, held_out_rows
from lcdrl.dynamics.examples import Examples
from lcdrl.dynamics.law import BELOW_ONE, Paths
from lcdrl.dynamics.layout import Layout, find_layout
from lcdrl.dynamics.levels import weighted_levels
from lcdrl.dynamics.model import Outcomes, StepFunction
from lcdrl.dynamics.network import Dynamics
from lcdrl.dynamics.review import has_new_shock, review
from lcdrl.dynamics.scores import StepUnits
from lcdrl.dynamics.trainer import Trainer
from lcdrl.dynamics.uncertainty import HELD_OUT, Support
from lcdrl.nn import evenly
from lcdrl.seeding import SeededWeights, draw_seed
from lcdrl.storage import State

REFERENCE_ROWS = 2000  # the size of data for which `DynamicsConfig.steps` is given
GROWTH_RANGE = (0.4, 8.0)  # of a fit's steps, which go with the root of the data's size
WARM = 0.5  # the factor on the steps and the rates of a refit
CONTINUING = 0.1  # the same for a network that is up to date, once it is calibrated anew
UPDATING = 0.4  # the factor on the rates in `update`, whose running average takes out the jitter
REFIT_GROWTH = 0.15  # one batch that adds this share of the data is worth a whole refit
# By which the data grows between those
CALIBRATION_GROWTH = 1.5
REVIEW_GROWTH = 1.1
# Less data is worth more steps for each transition
SMALL_DATA = 1000
MOST_PACE = 2
SCORED_ROWS = 1000
REMEMBERED_SCORES = 500
OUTCOMES_AT_ONCE = 2**14  # bounds the memory of `atoms`
DITHER = 3.0  # see `_even_levels`


@dataclass(frozen=True)
class Recipe:
    """All that decides a fit, apart from the data.

    Attributes:
        codecs: Of the observations and the actions.
        roles, declared: As `find_columns` takes them.
        jumps: Whether to look for any.
    """

    codecs: tuple[Codec, Codec]
    config: DynamicsConfig
    seed: int
    device: torch.device
    roles: Mapping[int, str] = field(default_factory=dict)
    declared: Mapping[int, set[str]] = field(default_factory=dict)
    jumps: bool = True

    def network(self, data: Dataset, seed: int) -> Dynamics:
        """An untrained one, with the parts that the data calls for."""
        _admit(self.codecs[0], data)
        columns = find_columns(data, *self.codecs, self.roles, self.declared)
        layout, anchors = find_layout(data, self.codecs, columns, self.config, self.jumps)
        with SeededWeights(seed):
            network = Dynamics(*self.codecs, layout).requires_grad_(False).eval()
        for law, own in zip(network.laws, anchors, strict=True):
            if law.jumps is not None:
                law.jumps.anchors.copy_(own)
        return network.to(self.device)

    def steps(self, data: Dataset) -> float:
        """Of a first fit."""
        return self.config.steps * np.clip((len(data) / REFERENCE_ROWS) ** 0.5, *GROWTH_RANGE)


@dataclass
class NeuralModel:
    """The inside of a kernel whose spaces are not finite. It takes flat, checked tensors.

    A small batch of new steps gets a few steps of descent. Work that grows with the data waits
    until the data has grown by a share of itself, so the mean cost of a transition does not grow.

    Attributes:
        calibrated, reviewed: The rows that the data had when those were last done.
    """

    name: ClassVar[str] = "members"  # in a file

    recipe: Recipe
    data: Dataset
    network: Dynamics
    support: Support
    calibrated: int
    reviewed: int
    metrics: dict[str, float] = field(default_factory=dict)

    @staticmethod
    def fit(
        data: Dataset, recipe: Recipe, previous: Dynamics | None = None, effort: float = WARM
    ) -> "NeuralModel":
        """Train a new network, or go on from `previous` with this `effort` if it suits the data."""
        rng = np.random.default_rng([recipe.seed, len(data)])
        network = recipe.network(data, draw_seed(rng))
        warm = previous is not None and _same_parts(previous, network)
        if previous and warm and not calibration.has_similar_units(previous, data):
            # Much data has taught a network more than a refit would, even if its range has changed.
            warm = effort == CONTINUING and len(data) >= SMALL_DATA
        if previous and warm:
            network.load_state_dict(previous.state_dict())
        effort = effort if warm else 1.0
        with torch.no_grad():
            calibration.calibrate(network, data, fresh=not warm)
        steps = math.ceil(effort * recipe.steps(data))
        trainer = Trainer(network, data, recipe.config, rng, effort, steps)
        trainer.run(steps)
        review(network, data)
        model = NeuralModel(recipe, data, network, _support(network, data), len(data), len(data))
        rows = data.survey(most=SCORED_ROWS)
        scores = model._scores(data, rows, network.layout.judges(rows))
        model.metrics = {"loss": trainer.transport} | scores
        return model

    def refit(self, data: Dataset, recipe: Recipe) -> "NeuralModel":
        """Learn all of `data`, going on from this network if it suits that."""
        return self.fit(data, recipe, self.network)

    @torch.no_grad()
    def update(self, new: Dataset) -> "NeuralModel":
        """Learn the new rows too. The result is this model or its successor."""
        network = self.network
        rows = len(self.data) + len(new)
        if len(new) >= REFIT_GROWTH * len(self.data):
            return self.fit(self.data + new, self.recipe, network)
        # An average over the latest rows, each scored before it is learned.
        share = 1 - np.exp(-len(new) / REMEMBERED_SCORES)
        scores = self._scores(new, new.survey(most=SCORED_ROWS), None)
        scores = {k: float(share * v + (1 - share) * self.metrics[k]) for k, v in scores.items()}
        if rows >= CALIBRATION_GROWTH * self.calibrated or calibration.contradicts(network, new):
            model = self.fit(self.data + new, self.recipe, network, CONTINUING)
            model.metrics |= scores
            return model

        trainer = self._trainer
        stride = self.support.stride
        kept = Examples(network, new, torch.arange(len(new))[-len(self.data) % stride :: stride])
        self.support = self.support.with_points(network.place(kept.inputs))
        self.data.extend(new)
        calibration.widen_ranges(network, new)
        pace = np.clip(SMALL_DATA / rows, 1, MOST_PACE) * self.recipe.config.steps / REFERENCE_ROWS
        read_outcome = network.reads_outcome
        trainer.run(int(pace * rows) - int(pace * (rows - len(new))))
        # The tail's rewards are residuals of the head, or of the members.
        outdated = network.reads_outcome != read_outcome or has_new_shock(network, new)
        if outdated or rows >= REVIEW_GROWTH * self.reviewed:
            review(network, self.data)
            self.reviewed = rows
        self.metrics |= scores | {"loss": trainer.transport or self.metrics["loss"]}
        return self

    @property
    def codecs(self) -> tuple[Codec, Codec]:
        """Of the observations and the actions."""
        return self.recipe.codecs

    @property
    def columns(self) -> tuple[Column, ...]:
        """The kind of each flat column of the observation."""
        return self.network.layout.columns

    @property
    def steps(self) -> Dataset | None:
        """Those that it has learned."""
        return self.data

    @property
    def visited(self) -> Tensor:
        """The data's observations, or an even subset of them. Shape (n, obs_dim)."""
        return evenly(self.data["observations"], KEPT_ROWS)

    @property
    def deterministic(self) -> bool:
        """Whether the data showed no noise."""
        return self.network.deterministic

    def atoms(
        self,
        observations: Tensor,
        actions: Tensor,
        termination_fn: StepFunction | None,
        weighted: bool,
    ) -> Outcomes:
        """All outcomes of flat, checked steps."""
        network = self.network
        if weighted:
            levels = weighted_levels(network.laws).expand(len(actions), -1)
        else:
            levels = self._even_levels(observations, actions)
        size = max(1, OUTCOMES_AT_ONCE // levels.shape[1])
        blocks = zip(*(own.split(size) for own in (observations, actions, levels)), strict=True)
        parts = [vars(network(*own, False, termination_fn, weighted=weighted)) for own in blocks]
        given = [name for name, own in parts[0].items() if own is not None]
        return Outcomes(**{name: torch.cat([part[name] for part in parts]) for name in given})

    def _even_levels(self, observations: Tensor, actions: Tensor) -> Tensor:
        """One in each of n equal shares of [0, 1), shape (B, n).

        Without weights, an outcome that is rarer than 1/n can only be there for some steps. So the
        place within the shares moves with the step, and over many steps its share is right.
        """
        network = self.network
        n = self.network.layout.n_atoms
        x = network.inputs(network.place(network.features(observations, actions).detach()))
        place = DITHER * x.double().sum(1, keepdim=True).nan_to_num(0, 0, 0) % 1 * BELOW_ONE
        return (torch.arange(n, device=place.device) + place) / n

    def outcome(
        self,
        observations: Tensor,
        actions: Tensor,
        levels: Tensor | None,
        smooth: bool,
        termination_fn: StepFunction | None,
        paths: Paths = None,
        logged: Tensor | None = None,
    ) -> Outcomes:
        """The outcome at each level (B,), or the central one.

        Args:
            paths: See `Law.centre`.
            logged: Next observations, which give the columns that have a declared role.
        """
        levels = None if levels is None else levels[:, None]
        places = self.network.layout.places
        replayed = None if logged is None else ([*map(places.index, self.recipe.roles)], logged)
        step = observations, actions, levels, smooth, termination_fn
        return self.network(*step, paths=paths, replayed=replayed)

    def novelty(self, observations: Tensor, actions: Tensor, floor: float) -> Tensor:
        """At least `floor`, shape (B,)."""
        features = self.network.features(observations, actions)
        return self.support.novelty(self.network.place(features), floor)

    def to_state(self) -> State:
        """In terms that `storage.save` takes, without what the kernel stores itself."""
        return {
            "network": {
                "layout": asdict(self.network.layout),
                "weights": self.network.state_dict(),
            },
            "data": self.data.to_state(),
            "calibrated": min(self.calibrated, KEPT_ROWS),
            "reviewed": min(self.reviewed, KEPT_ROWS),
            "support": vars(self.support),
        }

    @classmethod
    def from_state(cls, state: State, recipe: Recipe) -> Self:
        """From the whole state of a kernel."""
        recipe.codecs[0].admit(state["data"]["successors"])
        with SeededWeights(0):
            network = Dynamics(*recipe.codecs, Layout.from_state(state["network"]["layout"]))
        network.load_state_dict(state["network"]["weights"])
        network = network.to(recipe.device).requires_grad_(False).eval()
        parts = Dataset(state["data"]), network, Support(**state["support"])
        return cls(recipe, *parts, state["calibrated"], state["reviewed"], state["metrics"])

    @cached_property
    def _trainer(self) -> Trainer:
        """What `update` goes on with from call to call."""
        rng = np.random.default_rng([self.recipe.seed, len(self.data), 1])  # not the fit's numbers
        return Trainer(self.network, self.data, self.recipe.config, rng, UPDATING, None)

    @cached_property
    def _step_units(self) -> StepUnits:
        names = ("observations", "actions", "successors")
        return StepUnits(self.network.states, *(evenly(self.data[n], KEPT_ROWS) for n in names))

    @torch.no_grad()
    def _scores(self, data: Dataset, rows: Tensor, judges: Tensor | None) -> dict[str, float]:
        """Of rows that the network has not learned, or that these members have not."""
        device = self.recipe.device
        steps = [data[name][rows].to(device) for name in ("observations", "actions")]
        levels = self._even_levels(*steps)
        paths = None if judges is None else judges.to(device)
        atoms = self.network(*steps, levels, paths=paths).next_observations.cpu()
        error, energy = self._step_units.scores(atoms, data["successors"][rows])
        return {"held_out_error": error, "held_out_energy": energy}


def _admit(states: Codec, data: Dataset) -> None:
    if states.admit(data["successors"]):
        warnings.warn(
            f"Some observations lie outside their space, {states.space}, so the model does "
            "not keep to the bounds that they pass. Correct the space, or clip the observations.",
            stacklevel=2,
        )


def _same_parts(old: Dynamics, new: Dynamics) -> bool:
    """Whether a trained network has the spaces, sizes and anchors of a new one."""

    def parts(network: Dynamics) -> tuple:
        layout = network.layout
        spaces = (network.states.space, network.actions.space)
        anchors = [
            law.jumps.anchors.nan_to_num(math.inf).tolist() for law in network.laws if law.jumps
        ]
        return spaces, replace(layout, columns=(), clock=None), layout.angles, anchors

    return parts(old) == parts(new)


def _support(network: Dynamics, data: Dataset) -> Support:
    points = network.place(Examples(network, data).inputs).cpu()
    return Support.of(points, network.categorical, held_out_rows(len(data), HELD_OUT))

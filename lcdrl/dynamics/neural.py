"""A network, the data that it has learned, and how long to train it on more."""

import copy
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from lcdrl.data.spaces import Codec
from lcdrl.dynamics import calibration
from lcdrl.dynamics.config import DynamicsConfig
from lcdrl.dynamics.dataset import KEPT_ROWS, Dataset, Split, evenly, held_out_rows
from lcdrl.dynamics.examples import Examples
from lcdrl.dynamics.layout import Layout, find_layout
from lcdrl.dynamics.losses import REFERENCE_ROWS
from lcdrl.dynamics.model import Outcomes, StepFunction
from lcdrl.dynamics.network import Dynamics
from lcdrl.dynamics.scores import StepUnits
from lcdrl.dynamics.trainer import CONTINUING, Trainer
from lcdrl.dynamics.uncertainty import Support
from lcdrl.seeding import SeededWeights, draw_seed, torch_generator
from lcdrl.storage import State

GROWTH_RANGE = (0.7, 8.0)  # of a fit's steps, which go with the root of the data's size
WARM = 0.5  # the factor on the steps and the rates of a refit
REFIT_GROWTH = 0.15  # one batch that adds this share of the data is worth a whole refit
CALIBRATION_GROWTH = 1.5  # the factor by which the data grows between calibrations
SMALL_DATA, MOST_PACE = 1000, 3  # less data is worth more steps for each transition
SCORED_ROWS, REMEMBERED_SCORES = 2000, 500


@dataclass
class NeuralModel:
    """The inside of a kernel whose spaces are not finite. It takes flat, checked tensors.

    A small batch of new steps gets a few steps of descent. Work that grows with the data waits
    until the data has grown by a share of itself, so the mean cost of a transition does not grow.

    Attributes:
        warm_start: The network of the last fit, before that saw its held-out rows.
        calibrated: The rows that the data had when the network was last calibrated.
    """

    name: ClassVar[str] = "network"  # in a file
    network_type: ClassVar[type[Dynamics]] = Dynamics

    config: DynamicsConfig
    seed: int
    data: Dataset
    network: Dynamics
    warm_start: Dynamics | None
    support: Support
    calibrated: int
    metrics: dict[str, float] = field(default_factory=dict)

    @staticmethod
    def fit(
        data: Dataset,
        codecs: tuple[Codec, Codec],
        config: DynamicsConfig,
        seed: int,
        previous: Dynamics | None,
        device: torch.device,
    ) -> "NeuralModel":
        """Train a new network, or a copy of `previous` if that suits the data."""
        rng = np.random.default_rng([seed, len(data)])
        network, effort = _new_network(data, codecs, config, draw_seed(rng)).to(device), 1.0
        alike = previous is not None and _same_parts(previous, network)
        if previous and alike and calibration.has_similar_units(previous, data):
            network, effort = copy.deepcopy(previous).to(device), WARM
        _admit(network, data)
        held = torch.from_numpy(held_out_rows(len(data), config.held_out))
        split = Split((~held).nonzero()[:, 0], held.nonzero()[:, 0], torch_generator(rng))
        trainer = Trainer(network, data, config, rng)
        kept = trainer.fit(split, effort * _steps(config, data), effort, fresh=effort == 1)

        support = _support(network, data, config)
        model = NeuralModel(config, seed, data, network, copy.deepcopy(network), support, len(data))
        scores = model._scores(data, split.held) if held.any() else {}
        trainer.polish(split, kept)
        model.metrics = {"loss": trainer.loss} | scores
        return model

    def update(self, new: Dataset) -> "NeuralModel":
        """Learn the new rows too. The result is this model or its successor."""
        if len(new) >= REFIT_GROWTH * len(self.data):
            return self._refit(self.data + new)
        network, rows = self.network, len(self.data) + len(new)
        _admit(network, new)
        # An average over the latest rows, each scored before it is learned.
        share = 1 - np.exp(-len(new) / REMEMBERED_SCORES)
        for name, score in self._scores(new, torch.arange(len(new))).items():
            self.metrics[name] = float((1 - share) * self.metrics.get(name, score) + share * score)
        calibration.label(network, new, self.data)
        if rows >= CALIBRATION_GROWTH * self.calibrated or calibration.contradicts(network, new):
            return self._recalibrate(self.data + new)

        (trainer, generator), stride = self._training, self.support.stride
        kept = Examples(network, new, slice(-len(self.data) % stride, None, stride))
        self.support = self.support.with_points(network.place(kept.inputs))
        self.data.extend(new)
        calibration.widen_range(network, new)
        pace = np.clip(SMALL_DATA / rows, 1, MOST_PACE) * self.config.steps / REFERENCE_ROWS
        trainer.update(Split(torch.arange(rows), torch.arange(0), generator, True), pace * len(new))
        self.metrics["loss"] = trainer.loss or self.metrics["loss"]
        return self

    def widened(self, new: Dataset, codecs: tuple[Codec, Codec]) -> "NeuralModel":
        """A fit to the new rows too, in spaces that hold them all."""
        return self.fit(self.data + new, codecs, self.config, self.seed, None, self.network.device)

    @property
    def codecs(self) -> tuple[Codec, Codec]:
        """Of the observations and the actions."""
        return self.network.states, self.network.actions

    @property
    def visited(self) -> Tensor:
        """The data's observations, or an even subset of them. Shape (n, obs_dim)."""
        return evenly(self.data["observations"], KEPT_ROWS)

    @property
    def deterministic(self) -> bool:
        """Whether the data showed no noise."""
        return self.network.deterministic

    def atoms(
        self, observations: Tensor, actions: Tensor, termination_fn: StepFunction | None
    ) -> Outcomes:
        """All outcomes of flat, checked steps."""
        slots = self.network.all_slots(len(actions))
        return self.network(observations, actions, slots, False, termination_fn)

    def outcome(
        self,
        observations: Tensor,
        actions: Tensor,
        levels: Tensor | None,
        smooth: bool,
        termination_fn: StepFunction | None,
    ) -> Outcomes:
        """Atom ⌊n_atoms · level⌋ of each step, or the central outcome."""
        slots = None if levels is None else (levels[:, None] * self.network.layout.n_atoms).long()
        return self.network(observations, actions, slots, smooth, termination_fn)

    def novelty(self, observations: Tensor, actions: Tensor, floor: float) -> Tensor:
        """At least `floor`, shape (B,)."""
        features = self.network.features(observations, actions)
        return self.support.novelty(self.network.place(features), floor)

    def noise_only(self) -> Self:
        """This model, whose atoms are not widened by its own error as older formats' are."""
        return self

    def to_state(self) -> State:
        """In terms that `storage.save` takes, without what the kernel stores itself."""

        def stored(network: Dynamics | None) -> State | None:
            if network is None:
                return None
            return {"layout": vars(network.layout), "weights": network.state_dict()}

        return {
            "network": stored(self.network),
            "warm_start": stored(self.warm_start),
            "data": self.data.to_state(),
            "calibrated": min(self.calibrated, KEPT_ROWS),
            "support": vars(self.support),
        }

    @classmethod
    def from_state(cls, state: State, codecs: tuple[Codec, Codec], device: torch.device) -> Self:
        """From the whole state of a kernel."""
        codecs[0].admit(state["data"].get("successors", state["data"]["observations"]))

        def network(saved: State) -> Dynamics:
            with SeededWeights(0):
                built = cls.network_type(*codecs, Layout(**saved["layout"]))
            built.load_state_dict(saved["weights"])
            return built.to(device).requires_grad_(False).eval()

        return cls(
            DynamicsConfig(**state["config"]),
            state["seed"],
            Dataset(state["data"]),
            network(state["network"]),
            state["warm_start"] and network(state["warm_start"]),
            Support(**state["support"]),
            state["calibrated"],
            state["metrics"],
        )

    def _refit(self, data: Dataset) -> "NeuralModel":
        device = self.network.device
        return self.fit(data, self.codecs, self.config, self.seed, self.warm_start, device)

    def _recalibrate(self, data: Dataset) -> "NeuralModel":
        """A brief fit to all rows, from where the network stands."""
        rng, config = np.random.default_rng([self.seed, len(data)]), self.config
        network, new = copy.deepcopy(self.network), _new_network(data, self.codecs, config, 0)
        # Little data has taught the network less than a refit would, once its range has changed.
        outdated = len(data) < SMALL_DATA and not calibration.has_similar_units(network, data)
        if outdated or not _same_parts(network, new):
            return self._refit(data)
        split = Split(torch.arange(len(data)), torch.arange(0), torch_generator(rng))
        steps = CONTINUING * _steps(config, data)
        Trainer(network, data, config, rng).fit(split, steps, CONTINUING, fresh=False)
        support = _support(network, data, config)
        return replace(self, data=data, network=network, support=support, calibrated=len(data))

    @cached_property
    def _training(self) -> tuple[Trainer, torch.Generator]:
        """What `update` goes on with from call to call."""
        rng = np.random.default_rng([self.seed, len(self.data), 1])  # not the fit's own numbers
        return Trainer(self.network, self.data, self.config, rng), torch_generator(rng)

    @cached_property
    def _step_units(self) -> StepUnits:
        names = ("observations", "actions", "successors")
        return StepUnits(self.network.states, *(evenly(self.data[n], KEPT_ROWS) for n in names))

    @torch.no_grad()
    def _scores(self, data: Dataset, rows: Tensor) -> dict[str, float]:
        network, rows = self.network, evenly(rows, SCORED_ROWS)
        steps = (data[name][rows].to(network.device) for name in ("observations", "actions"))
        atoms = network(*steps, network.all_slots(len(rows))).next_observations.cpu()
        error, energy = self._step_units.scores(atoms, data["successors"][rows])
        return {"held_out_error": error, "held_out_energy": energy}


def _admit(network: Dynamics, data: Dataset) -> None:
    if network.states.admit(data["successors"]):
        warnings.warn(
            f"Some observations lie outside their space, {network.states.space}, so the model does "
            "not keep to the bounds that they pass. Correct the space, or clip the observations.",
            stacklevel=2,
        )


def _steps(config: DynamicsConfig, data: Dataset) -> float:
    """Of a first fit."""
    return config.steps * np.clip((len(data) / REFERENCE_ROWS) ** 0.5, *GROWTH_RANGE)


def _new_network(
    data: Dataset, codecs: tuple[Codec, Codec], config: DynamicsConfig, seed: int
) -> Dynamics:
    layout, anchors = find_layout(data, *codecs, config)
    with SeededWeights(seed):
        network = Dynamics(*codecs, layout).requires_grad_(False).eval()
    if network.jumps is not None:
        network.jumps.anchors.copy_(anchors)
    return network


def _same_parts(old: Dynamics, new: Dynamics) -> bool:
    """Whether a trained network has the spaces, sizes and anchors of a new one."""
    return (
        (old.states.space, old.actions.space) == (new.states.space, new.actions.space)
        and replace(old.layout, atoms=new.layout.atoms) == new.layout
        and (old.jumps is None or new.jumps is None or old.jumps.same_anchors(new.jumps))
    )


def _support(network: Dynamics, data: Dataset, config: DynamicsConfig) -> Support:
    points = network.place(Examples(network, data).inputs).cpu()
    return Support.of(points, network.categorical, held_out_rows(len(data), config.held_out))

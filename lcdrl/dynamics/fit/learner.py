"""A network, the data that it has learned, and the choice of how to learn more."""

import copy
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lcdrl.data.spaces import Codec
from lcdrl.dynamics.config import DynamicsConfig
from lcdrl.dynamics.fit import recipe, stream
from lcdrl.dynamics.fit.dataset import KEPT_ROWS, Dataset, evenly, held_out_rows
from lcdrl.dynamics.fit.descent import Rows
from lcdrl.dynamics.fit.run import Run
from lcdrl.dynamics.fit.units import categorical_inputs
from lcdrl.dynamics.model import Outcomes, StepFunction
from lcdrl.dynamics.network import Dynamics, Kind, Layout
from lcdrl.dynamics.scores import StepUnits
from lcdrl.dynamics.uncertainty import Support
from lcdrl.seeding import SeededWeights, draw_seed, torch_generator
from lcdrl.storage import State

REFIT_GROWTH = 0.15  # one batch that adds this share of the data is worth a whole refit
REVIEW_GROWTH = 1.5  # the factor by which the data grows between reviews
SCORED_ROWS = 2000


@dataclass
class Learner:
    """What `fit` and `update` leave behind.

    A small batch of new steps is streamed. Work that grows with the data, a refit or a review of
    the units and the noise, waits until the data has grown by a share of itself. So the mean cost
    of a transition does not grow.

    Attributes:
        warm_start: The network of the last fit, before that saw its held-out rows.
        reviewed: The rows that the data had at the last fit or review.
    """

    config: DynamicsConfig
    seed: int
    data: Dataset
    network: Dynamics
    warm_start: Dynamics
    support: Support
    reviewed: int
    metrics: dict[str, float] = field(default_factory=dict)

    @classmethod
    def fit(
        cls,
        data: Dataset,
        codecs: tuple[Codec, Codec],
        config: DynamicsConfig,
        seed: int,
        previous: Dynamics | None,
        device: torch.device,
        kind: Kind,
    ) -> "Learner":
        """Run the whole recipe, on a copy of `previous` if that suits the data.

        A plant is fitted to run freely. Its folds move with the data, so it always begins anew.
        """
        rng = np.random.default_rng([seed, len(data)])
        held = held_out_rows(len(data), config.held_out)
        new = recipe.new_network(data, *codecs, config, draw_seed(rng), kind)
        plant = kind == "plant"
        alike = previous is not None and not plant and recipe.same_parts(previous, new)
        suits = previous and alike and recipe.similar_range(previous, data)
        network = (copy.deepcopy(previous) if previous and suits else new).to(device)
        _admit(network, data)
        train, judged = (torch.from_numpy(np.flatnonzero(mask)) for mask in (~held, held))
        rows = Rows(train, judged, torch_generator(rng))
        run = Run(config, rng, rows, recipe.WARM if suits else recipe.COLD, fresh=not suits)
        recipe.run_stages(recipe.TRAIN_PLANT if plant else recipe.TRAIN, data, network, run)

        support = _support(data, network, config)
        learner = cls(config, seed, data, network, copy.deepcopy(network), support, len(data))
        learner.metrics = {"loss": run.transport_loss}
        if len(judged):
            learner.metrics |= learner._scores(data, judged)
        run.rows = rows.merged()
        recipe.run_stages(recipe.POLISH_PLANT if plant else recipe.POLISH, data, network, run)
        return learner

    def update(self, new: Dataset) -> "Learner":
        """Learn the new rows too. The result is this learner or its successor."""
        if "successors" not in self.data:
            raise ValueError(
                "This kernel's file is of format 1 or 2, and holds no transitions to go on from. "
                "Call fit with all the data once."
            )
        if len(new) >= REFIT_GROWTH * len(self.data):
            return self._refit(self.data + new)
        _admit(self.network, new)
        # An average over the latest rows, each scored before it is learned.
        share = 1 - np.exp(-len(new) / stream.MEMORY)
        for name, score in self._scores(new, torch.arange(len(new))).items():
            self.metrics[name] = float((1 - share) * self.metrics.get(name, score) + share * score)
        stream.mark_new_rows(new, self.network)
        due = len(self.data) + len(new) >= REVIEW_GROWTH * self.reviewed
        if due or stream.outgrows(self.network, new):
            return self._review(self.data + new)

        learning, first_kept = self._stream, -len(self.data) % self.support.stride
        kept = new.inputs(self.network, slice(first_kept, None, self.support.stride))
        self.support = self.support.with_points(self.network.place(kept))
        learning.learn(new)
        self.metrics["loss"] = learning.transport_loss or self.metrics["loss"]
        return self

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

    def unwidened(self, free_endings: bool) -> "Learner":
        """A copy to predict with, whose atoms are only as wide as on the rows it has learned.

        With `free_endings`, what termination pays is never below 0.
        """
        whole = self.network
        parts = {*whole.children(), *whole.step.children(), whole.states, whole.actions}
        changed = {whole.step, whole.ending} if free_endings else {whole.step}
        shared = {id(part): part for part in parts - changed}  # copying them would be slow
        network = copy.deepcopy(whole, shared)
        network.step.widths.fill_(1)
        if free_endings and network.ending is not None:
            network.ending.bonus_limits.clamp_(min=0)
        return replace(self, network=network)

    def to_state(self) -> State:
        """In terms that `storage.save` takes, without what the kernel stores itself."""
        networks = {"network": self.network, "warm_start": self.warm_start}
        return {
            **{
                k: {"layout": vars(n.layout), "weights": n.state_dict()}
                for k, n in networks.items()
            },
            "data": self.data.to_state(),
            "reviewed": min(self.reviewed, KEPT_ROWS),
            "support": vars(self.support),
        }

    @classmethod
    def from_state(
        cls, state: State, codecs: tuple[Codec, Codec], device: torch.device
    ) -> "Learner":
        """From the whole state of a kernel."""

        codecs[0].admit(state["data"].get("successors", state["data"]["observations"]))

        def network(saved: State) -> Dynamics:
            with SeededWeights(0):
                built = Dynamics(*codecs, Layout(**saved["layout"]))
            built.load_state_dict(saved["weights"])
            return built.to(device).requires_grad_(False).eval()

        return cls(
            DynamicsConfig(**state["config"]),
            state["seed"],
            Dataset(state["data"]),
            network(state["network"]),
            network(state["warm_start"]),
            Support(**state["support"]),
            state["reviewed"],
            state["metrics"],
        )

    def _refit(self, data: Dataset) -> "Learner":
        device, kind = self.network.device, self.network.layout.kind
        return self.fit(data, self.codecs, self.config, self.seed, self.warm_start, device, kind)

    def _review(self, data: Dataset) -> "Learner":
        """Go briefly through the recipe on all rows, from where the network stands."""
        if self.network.layout.kind == "plant":
            return self._refit(data)
        rng, config = np.random.default_rng([self.seed, len(data)]), self.config
        network = copy.deepcopy(self.network)
        new = recipe.new_network(data, *self.codecs, config, draw_seed(rng), network.layout.kind)
        # Little data has taught the network less than a refit would, once its range has changed.
        outdated = len(data) < stream.SMALL_DATA and not recipe.similar_range(network, data)
        if outdated or not recipe.same_parts(network, new):
            return self._refit(data)
        rows = Rows(torch.arange(len(data)), torch.arange(0), torch_generator(rng))
        recipe.run_stages(recipe.TRAIN, data, network, Run(config, rng, rows, recipe.REVIEW))
        support = _support(data, network, config)
        return replace(self, data=data, network=network, support=support, reviewed=len(data))

    @cached_property
    def _stream(self) -> stream.Stream:
        rng = np.random.default_rng([self.seed, len(self.data), 1])  # not the fit's own numbers
        return stream.Stream(self.data, self.network, self.config, rng)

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


def _support(data: Dataset, network: Dynamics, config: DynamicsConfig) -> Support:
    held = held_out_rows(len(data), config.held_out)
    return Support.of(network.place(data.inputs(network)).cpu(), categorical_inputs(network), held)

"""The stages of a fit, in order, and the network that they begin from."""

from collections.abc import Iterable
from dataclasses import replace

import torch

from lcdrl.data.columns import find_angles, find_copies
from lcdrl.data.spaces import Codec
from lcdrl.dynamics.clock import find_clock
from lcdrl.dynamics.config import DynamicsConfig
from lcdrl.dynamics.fit import atoms, events, location, potential, units, unroll
from lcdrl.dynamics.fit.dataset import Dataset
from lcdrl.dynamics.fit.run import Effort, Run, Stage
from lcdrl.dynamics.jumps import find_anchors
from lcdrl.dynamics.network import Dynamics, Kind, Layout
from lcdrl.seeding import SeededWeights

_EVENTS_AND_UNITS: tuple[Stage, ...] = (
    units.set_inputs,
    events.mark_regimes,
    events.fit_jumps,
    events.fit_ending,
    events.set_limits,
    potential.fit_potential,
    events.fit_bonus,
    units.set_targets,
)
_NOISE: tuple[Stage, ...] = (
    location.fit_scale,
    atoms.start_atoms,
    atoms.transport_atoms,
    atoms.score_atoms,
    atoms.widen_atoms,
    atoms.order_atoms,
)
# On the training rows, while the held-out ones say when to stop.
TRAIN = (*_EVENTS_AND_UNITS, location.fit_location, *_NOISE, units.fit_fallback)
TRAIN_PLANT = (*_EVENTS_AND_UNITS, unroll.fit_committee, location.measure_noise, *_NOISE)
# Then on all rows.
POLISH: tuple[Stage, ...] = (events.polish_jumps, location.polish_location, atoms.polish_atoms)
POLISH_PLANT = (*POLISH, unroll.set_band)

COLD = Effort(steps=1.0, rate=1.0)  # for a new network
WARM = Effort(steps=0.5, rate=0.5)  # for one that was fitted to similar data
REVIEW = Effort(steps=0.1, rate=0.15)  # for one that has kept up with the data

LEAST_WIDTH = 64
WIDER_ABOVE = (16, 100)  # inputs and targets together: each doubles the width
LARGE_DATA = 50_000  # rows that are worth the first doubling, whatever the spaces
SIMILAR = 2.0  # the largest factor in scale, or shift in deviations, that a warm start survives


def run_stages(stages: Iterable[Stage], data: Dataset, network: Dynamics, run: Run) -> None:
    """Train the network in place, and leave it frozen."""
    network.requires_grad_(True)
    with torch.enable_grad():
        for stage in stages:
            stage(data, network, run)
    network.zero_grad()
    network.requires_grad_(False).eval()


def choose_width(columns: int, rows: int) -> int:
    """Of the location network, for this many inputs and targets together, and this much data."""
    doublings = sum(columns > limit for limit in WIDER_ABOVE)
    return LEAST_WIDTH * 2 ** max(doublings, rows >= LARGE_DATA)


def new_network(
    data: Dataset, states: Codec, actions: Codec, config: DynamicsConfig, seed: int, kind: Kind
) -> Dynamics:
    """An untrained network with the parts that the data calls for."""
    before, after = (states.features(data[name]) for name in ("observations", "successors"))
    copies = find_copies(torch.cat([before, data["actions"]], 1), after)
    anchors = find_anchors(data["observations"], data["successors"], states, copies)
    own = states.n_features - (len(copies) if kind == "plant" else 0)
    width = config.width or choose_width(2 * own + actions.n_features + 1, len(data))
    layout = Layout(
        n_atoms=config.n_atoms,
        width=width,
        depth=config.depth,
        scale_width=max(LEAST_WIDTH, width) // 2,
        n_anchors=len(anchors),
        ends=bool(data["ended"].any() and not data["ended"].all()),
        clock=find_clock(before, after, data["ended"]),
        progress=potential.pays_for_progress(data, states, actions),
        angles=find_angles(before, after, copies),
        kind=kind,
    )
    with SeededWeights(seed):
        network = Dynamics(states, actions, layout)
    if network.jumps is not None:
        network.jumps.anchors.copy_(anchors)
    return network


def same_parts(old: Dynamics, new: Dynamics) -> bool:
    """Whether a trained network has the spaces, sizes and anchors of a new one."""
    return (
        (old.states.space, old.actions.space) == (new.states.space, new.actions.space)
        and replace(old.layout, atoms=new.layout.atoms) == new.layout
        and (old.jumps is None or new.jumps is None or old.jumps.same_anchors(new.jumps))
    )


def similar_range(network: Dynamics, data: Dataset) -> bool:
    """Whether the data's states and actions are near those that set the network's units."""
    now, centre, scale = (
        units.input_units(data, network),
        network.inputs.centre,
        network.inputs.scale,
    )
    gaps = torch.stack([scale.cpu(), (centre.cpu() - now.centre).abs()])
    return bool((gaps <= SIMILAR * now.scale).all() and (now.scale <= SIMILAR * scale.cpu()).all())

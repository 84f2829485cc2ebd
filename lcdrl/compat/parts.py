"""The parts of the networks of formats 1 to 5, as far as a prediction needs them.

A file sets every buffer, so only their names and shapes are given here.
"""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lcdrl.data.columns import Angle
from lcdrl.data.lags import Lag
from lcdrl.dynamics.clock import Clock
from lcdrl.dynamics.heads import CERTAIN_ODDS
from lcdrl.dynamics.jumps import Jumps
from lcdrl.estimator.networks import LipNet, StdNet
from lcdrl.nn import Standardiser, mlp

QUANTILES = 8  # of a cost's size
FIRST_ODDS = -3.0  # added to its log odds


@dataclass(frozen=True)
class OlderLayout:
    """What decided the parts and their shapes."""

    n_atoms: int
    width: int
    depth: int
    scale_width: int
    n_anchors: int
    ends: bool
    atoms: str = "table"
    clock: Clock | None = None
    progress: bool = False
    angles: tuple[Angle, ...] = ()
    lags: tuple[Lag, ...] = ()
    n_costs: int = 0

    def __post_init__(self) -> None:  # a file has lists
        object.__setattr__(self, "clock", self.clock and Clock(*self.clock))
        object.__setattr__(self, "angles", tuple(Angle(*angle) for angle in self.angles))
        object.__setattr__(self, "lags", tuple(map(tuple, self.lags)))


def add_buffers(
    module: nn.Module, dtype: torch.dtype = torch.float32, **shapes: tuple[int, ...]
) -> None:
    """Of zeros."""
    for name, shape in shapes.items():
        module.register_buffer(name, torch.zeros(shape, dtype=dtype))


class AtomTable(nn.Module):
    """Atoms that are the same at every input."""

    values: Tensor

    def __init__(self, n_targets: int, n_atoms: int) -> None:
        super().__init__()
        add_buffers(self, values=(n_atoms, n_targets))

    def forward(self, x: Tensor, index: Tensor | None = None) -> Tensor:
        return self.values.expand(len(x), -1, -1) if index is None else self.values[index, None]


def atom_network(n_inputs: int, n_targets: int, layout: OlderLayout) -> nn.Module:
    """From inputs (batch, n_inputs) to atoms (batch, n_atoms, n_targets)."""
    if layout.atoms == "table":
        return AtomTable(n_targets, layout.n_atoms)
    sizes = (n_inputs, n_targets, layout.n_atoms, 64, 2)
    return LipNet(*sizes, lipschitz=n_targets) if layout.atoms == "lipnet" else StdNet(*sizes)


class SlottedJumps(Jumps):
    """With one classifier, whose regimes share out the atoms."""

    random: Tensor

    def __init__(self, n_inputs: int, n_states: int, n_anchors: int) -> None:
        super().__init__(n_inputs, n_states, n_anchors, members=1)
        del self.members
        add_buffers(self, torch.bool, random=())
        self.classifier = mlp(n_inputs, n_anchors + 1, width=64, depth=2)

    def mark(self, x: Tensor, regimes: Tensor) -> Tensor:
        """Inputs (batch, inputs), followed by each row's anchor one-hot."""
        return torch.cat([x, self.marks(regimes)], 1)


def share_atoms(probabilities: Tensor, slots: Tensor, n_atoms: int) -> tuple[Tensor, Tensor]:
    """Give each regime a run of the n_atoms slots, as long as its probability warrants.

    Args:
        probabilities: Shape (batch, regimes).
        slots: Indices below n_atoms, shape (batch, n).

    Returns:
        Each slot's regime, and which of that regime's own n_atoms atoms fills it. Those are in
        order of size, so an even stride through them keeps their distribution.
    """
    ends = (probabilities.cumsum(1) * n_atoms).round().long()
    ends[:, -1] = n_atoms
    regimes = torch.searchsorted(ends, slots.contiguous(), right=True)
    stop = ends.gather(1, regimes)
    start = F.pad(ends, (1, 0)).gather(1, regimes)
    return regimes, (2 * (slots - start) + 1) * n_atoms // (2 * (stop - start))


class Termination(nn.Module):
    """Whether an outcome ends the episode, and the bonus that is paid if it does."""

    watched: Tensor
    thresholds: Tensor
    limits: Tensor
    bonus_limits: Tensor
    random: Tensor

    def __init__(self, n_inputs: int, n_states: int, layout: OlderLayout) -> None:
        super().__init__()
        self.clock = layout.clock
        features = n_states + n_inputs
        self.units = Standardiser(features)
        self.bonus_units = Standardiser(1)
        self.logit = mlp(features, 1, width=48, depth=2)
        self.bonus = mlp(features, 1, width=32, depth=1)
        add_buffers(self, watched=(features,), thresholds=(layout.n_atoms,))
        add_buffers(self, limits=(2, n_states), bonus_limits=(2,))
        add_buffers(self, torch.bool, random=())

    def terminated(
        self, outcomes: Tensor, successors: Tensor, slots: Tensor | None, smooth: bool
    ) -> tuple[Tensor, Tensor | None]:
        """The end's probability if `smooth`. Else 0 or 1 for `slots`, with its log-probability."""
        certain = ((successors < self.limits[0]) | (successors > self.limits[1])).any(-1)
        if self.clock is not None:
            certain |= self.clock.steps_left(self.units.inverse(outcomes.detach())) <= 0
        logit = self.logit(outcomes * self.watched)[..., 0].masked_fill(certain, CERTAIN_ODDS)
        if smooth:
            return logit.sigmoid(), None
        ended = logit.sigmoid() > (0.5 if slots is None else self.thresholds[slots])
        return ended.to(logit), F.logsigmoid(logit.where(ended, -logit))

    def paid(self, outcomes: Tensor) -> Tensor:
        """The bonus in the units of reward, shape (...)."""
        return self.bonus_units.inverse(self.bonus(outcomes))[..., 0].clamp(*self.bonus_limits)


class Potential(nn.Module):
    """Φ, for a reward that pays Φ(s′) - Φ(s)."""

    size: Tensor

    def __init__(self, n_states: int) -> None:
        super().__init__()
        self.units = Standardiser(n_states)
        self.potential = nn.Sequential(
            nn.Linear(n_states, 128, dtype=torch.float32),
            nn.ReLU(),
            nn.Linear(128, 1, dtype=torch.float32),
        )
        add_buffers(self, size=())

    def forward(self, before: Tensor, after: Tensor) -> Tensor:
        gain = self.potential(self.units(after)) - self.potential(self.units(before))
        return self.size * gain[..., 0]


class CostHeads(nn.Module):
    """Whether a standardised outcome costs anything, and quantiles of how much."""

    watched: Tensor

    def __init__(self, n_features: int, n_costs: int) -> None:
        super().__init__()
        self.logit = mlp(n_features, n_costs, width=48, depth=2)
        self.size = mlp(n_features, n_costs * QUANTILES, width=32, depth=1)
        add_buffers(self, watched=(n_features,))

    def forward(self, outcomes: Tensor) -> tuple[Tensor, Tensor]:
        sizes = self.size(outcomes).unflatten(-1, (-1, QUANTILES))
        return self.logit(outcomes * self.watched) + FIRST_ODDS, sizes + 1


class OlderCosts(nn.Module):
    """What an outcome costs."""

    sizes: Tensor
    thresholds: Tensor

    def __init__(self, n_features: int, layout: OlderLayout) -> None:
        super().__init__()
        self.units = Standardiser(n_features)
        self.body = CostHeads(n_features, layout.n_costs)
        add_buffers(self, sizes=(3, layout.n_costs), thresholds=(layout.n_atoms,))

    def forward(self, outcomes: Tensor, slots: Tensor | None) -> Tensor:
        """The costs (B, N, n_costs) of outcomes (B, N, features): at slots (B, N), or the mean."""
        logits, quantiles = self.body(self.units(outcomes))
        least, mean, most = self.sizes[..., None]
        chances = logits.sigmoid()
        sizes = (mean * quantiles).clamp(least, most)
        if slots is None:
            return chances * sizes.mean(-1)
        levels = self.thresholds[slots][..., None] / chances.detach()
        ranks = (QUANTILES * levels).clamp(max=QUANTILES - 1).long()
        return (levels < 1) * sizes.gather(-1, ranks[..., None])[..., 0]

"""The distribution of some targets y given inputs x, in standardised units.

    y = trend(x) + unit · (location(z) + noise),

where z is x, clamped to the range of the data and then whitened. So only the linear trend
extrapolates. The part in brackets is the *detrended* target. The location is the mean of several
*members*. The noise is scale(z) · atomⱼ(z), or now and then a rare outcome from the `Tail`.
"""

from typing import Literal, NamedTuple

import torch
import torch.nn.functional as F
from scipy.stats import qmc
from torch import Tensor, nn

from lcdrl.dynamics.jumps import Jumps
from lcdrl.dynamics.layout import LEAST_WIDTH, Block, Layout
from lcdrl.dynamics.tail import Tail
from lcdrl.estimator.networks import LipNet, StdNet
from lcdrl.nn import ParallelNetworks, mlp

ATOM_WIDTH = 64
ATOM_DEPTH = 2
SIDE_WIDTH = 24
LOG_SCALE_RANGE = 4.0  # the scale stays within a factor e⁴ of its typical value
NOISE_FLOOR = 0.04  # a residual below this share of a column's variation is not called noise
STRETCHES = 4  # of the data, whose mean errors a free run may keep
FIRST_GAIN = 2.0  # on the members' first weights, so that they soon find a kink
BELOW_ONE = 1 - 1e-9

# For each row, a number that stands for one way in which the model may be wrong. See `Law.centre`.
Paths = Tensor | Literal["blocks"] | None


class Choice(NamedTuple):
    """Which outcome each of n levels stands for. All shapes are (batch, n).

    Attributes:
        regimes: See `jumps.py`.
        ranks: Among the atoms.
        rare: Among the tail's steps, or -1 for an atom.
        log_weights: The log-probability of all that depends on the inputs.
        weights: In proportion to the outcomes' probabilities.
    """

    regimes: Tensor
    ranks: Tensor
    rare: Tensor
    log_weights: Tensor
    weights: Tensor


class FixedAtoms(nn.Module):
    """Atoms that are the same at every input, and are not trained."""

    values: Tensor

    def __init__(self, values: Tensor) -> None:
        super().__init__()
        self.register_buffer("values", values)

    def forward(self, x: Tensor, index: Tensor | None = None) -> Tensor:
        """As `AtomNetwork.forward`."""
        return self.values.expand(len(x), -1, -1) if index is None else self.values[index, None]


def normal_atoms(columns: int, n_atoms: int) -> Tensor:
    """Even quantiles of a normal with E|Z| = 1, mixed between the columns by Sobol's sequence."""
    points = qmc.Sobol(columns, seed=0).random_base2((n_atoms - 1).bit_length())[:n_atoms]
    ranks = torch.from_numpy(points[points[:, 0].argsort()].argsort(0).argsort(0))
    return torch.special.ndtri((ranks + 0.5) / n_atoms) * (torch.pi / 2) ** 0.5


def _atom_network(n_inputs: int, n_targets: int, layout: Layout) -> FixedAtoms | LipNet | StdNet:
    start = normal_atoms(n_targets, layout.n_atoms).float()
    if layout.noise in ("gaussian", "none"):
        return FixedAtoms(start * (layout.noise == "gaussian"))
    sizes = (n_inputs, n_targets, layout.n_atoms, ATOM_WIDTH, ATOM_DEPTH)
    atoms = LipNet(*sizes, lipschitz=n_targets) if layout.noise == "lipnet" else StdNet(*sizes)
    atoms.start_at(start)
    return atoms


class Law(nn.Module):
    """Of one `Block`. Its x holds the *conditions* that it reads, any causes, and any anchor.

    Attributes:
        linear: The trend's weights and then its intercept, shape (inputs + 1, targets).
        bend: What a history's weights gain beyond the data's range, so that no error grows there.
        low, high: The range to which x is clamped, shape (inputs,).
        whitening: Makes the inputs uncorrelated. Where columns move together, as lags do, what
            they add lies in their small differences. Shape (inputs, inputs).
        unit: The size of what the trend leaves over; 0 if it leaves nothing. Shape (targets,).
        located: 1 for the targets whose location the members give, and 0 if a head does.
        errors: The members' mean error on steps that they leave out, shape (targets,).
        spread: The typical size of the noise, which is that or the head's error.
        order: The atoms by size, so that an even stride through them keeps their distribution.
        masses: Their probabilities, in that order. The log sets them, since an atom is slow to
            cross from one mode to another. Shape (n_atoms,).
        random: Whether it has noise or jumps by chance, and not only the members' error.
        typical_atoms: Those at the middle of the data, which serve everywhere if it has not.
        drifts: No error, and then the mean one in each of the `STRETCHES`. (paths, targets).
    """

    linear: Tensor
    bend: Tensor
    low: Tensor
    high: Tensor
    whitening: Tensor
    unit: Tensor
    located: Tensor
    errors: Tensor
    spread: Tensor
    order: Tensor
    masses: Tensor
    typical_atoms: Tensor
    drifts: Tensor

    def __init__(self, block: Block, n_targets: int, layout: Layout) -> None:
        super().__init__()
        self.block = block
        self.n_conditions = len(block.reads)
        self.lagged = bool(layout.lags)
        self.random = True
        n_inputs = len(block.reads) + len(block.causes) + block.n_anchors
        self.register_buffer("linear", torch.zeros(n_inputs + 1, n_targets, dtype=torch.float32))
        self.register_buffer("bend", torch.zeros(n_inputs, n_targets, dtype=torch.float32))
        self.register_buffer("low", torch.full((n_inputs,), -torch.inf, dtype=torch.float32))
        self.register_buffer("high", torch.full((n_inputs,), torch.inf, dtype=torch.float32))
        self.register_buffer("whitening", torch.eye(n_inputs, dtype=torch.float32))
        for name in ("unit", "located", "errors", "spread"):
            self.register_buffer(name, torch.ones(n_targets, dtype=torch.float32))
        self.register_buffer("order", torch.arange(layout.n_atoms))
        self.register_buffer(
            "masses", torch.full((layout.n_atoms,), 1 / layout.n_atoms, dtype=torch.float32)
        )
        self.register_buffer(
            "typical_atoms", torch.zeros(layout.n_atoms, n_targets, dtype=torch.float32)
        )
        self.register_buffer("drifts", torch.zeros(1 + STRETCHES, n_targets, dtype=torch.float32))
        # A few columns that no action moves need less than the rest.
        width = (
            layout.width
            if n_targets > len(block.owns)
            else min(layout.width, SIDE_WIDTH * n_targets)
        )
        sizes = [n_inputs, *[width] * layout.depth, n_targets]
        self.members = ParallelNetworks(layout.members, sizes)
        self.members.weights[0].data *= FIRST_GAIN
        self.log_scale = mlp(n_inputs, n_targets, max(LEAST_WIDTH, layout.width) // 2, depth=1)
        for parameter in (self.members.weights[-1], *self.log_scale[-1].parameters()):
            nn.init.zeros_(parameter)
        self.atoms = _atom_network(n_inputs, n_targets, layout)
        self.tail = Tail(self.n_conditions, n_targets)
        shape = self.n_conditions, len(block.owns), block.n_anchors, layout.members
        self.jumps = Jumps(*shape) if block.n_anchors else None

    def get_extra_state(self) -> bool:
        return self.random

    def set_extra_state(self, state: bool) -> None:
        self.random = state

    @property
    def noisy(self) -> Tensor:
        """Which targets the members miss by more than a good model's own error would."""
        return self.errors * self.unit >= NOISE_FLOOR

    def trend(self, x: Tensor) -> Tensor:
        """Shape (batch, targets)."""
        line = torch.addmm(self.linear[-1], x, self.linear[:-1])
        return (
            torch.addmm(line, x - x.clamp(self.low, self.high), self.bend) if self.lagged else line
        )

    def read(self, x: Tensor) -> Tensor:
        """z, which the networks take. Shape (batch, inputs)."""
        return x.clamp(self.low, self.high) @ self.whitening

    def inside(self, x: Tensor) -> Tensor:
        """The conditions within their range, which the jumps and the tail take."""
        if len(self.low) == self.n_conditions:
            return x.clamp(self.low, self.high)
        own = slice(self.n_conditions)
        return x[:, own].clamp(self.low[own], self.high[own])

    def relative_scale(self, z: Tensor) -> Tensor:
        """The scale over the `spread`, shape (batch, targets)."""
        return (LOG_SCALE_RANGE * (self.log_scale(z) / LOG_SCALE_RANGE).tanh()).exp()

    def scale(self, z: Tensor) -> Tensor:
        """The size of the noise, shape (batch, targets)."""
        return self.spread * self.relative_scale(z)

    def inputs(self, conditions: Tensor, causes: Tensor | None, regimes: Tensor) -> Tensor:
        """x, from parts with a first axis of rows."""
        parts = [conditions, causes, self.jumps.marks(regimes) if self.jumps else None]
        present = [part for part in parts if part is not None]
        return torch.cat(present, 1) if len(present) > 1 else conditions

    def centre(self, x: Tensor, z: Tensor, paths: Paths = None) -> Tensor:
        """The targets with no noise, shape (batch, targets).

        Args:
            paths: Path p takes member p mod members, and drift p // members. "blocks" gives each
                member an equal block of the rows, which spares the others' work.
        """
        if isinstance(paths, str) and len(z) % len(self.members) == 0:
            location = self.members(z.view(len(self.members), -1, z.shape[1])).flatten(0, 1)
        elif isinstance(paths, Tensor):
            each = self.members(z)
            location = each[paths % len(each), torch.arange(len(x), device=x.device)]
            location = location * self.located + self.drifts[paths // len(each) % len(self.drifts)]
            return torch.addcmul(self.trend(x), self.unit, location)
        else:
            location = self.members(z).mean(0)
        return torch.addcmul(self.trend(x), self.unit * self.located, location)

    def forward(
        self, conditions: Tensor, causes: Tensor | None, choice: Choice, paths: Paths
    ) -> Tensor:
        """The targets (batch, n, targets), for conditions (batch, ·) and causes (batch, n, ·)."""
        batch, n = choice.ranks.shape
        ranks = self.order[choice.ranks]
        regimes = choice.regimes.flatten()
        passes = None
        own = conditions
        if n > 1:
            rows = torch.arange(batch, device=conditions.device).repeat_interleave(n)
            if causes is None:  # one pass of the networks serves all a row's outcomes in a regime
                n_regimes = 1 + self.block.n_anchors
                keys = (rows * n_regimes + regimes).view(batch, n)
                pairs, passes = keys.unique(return_inverse=True)
                rows = pairs // n_regimes
                regimes = pairs % n_regimes
            own = conditions[rows]
            paths = paths[rows] if isinstance(paths, Tensor) else None
        x = self.inputs(own, None if causes is None else causes.flatten(0, 1), regimes)
        z = self.read(x)
        centre = self.centre(x, z, paths)
        if not self.random:  # the members' error is worth neither LipNet's time nor a gradient
            scale = self.scale(z.detach())
            atoms = self.typical_atoms[ranks]
        elif passes is None:
            scale = self.scale(z)
            atoms = self.atoms(z, ranks.flatten()).view(batch, n, -1)
        else:
            scale = self.scale(z)
            atoms = self.atoms(z)[passes, ranks]
        centre = centre.view(batch, n, -1) if passes is None else centre[passes]
        scale = scale.view(batch, n, -1) if passes is None else scale[passes]
        noise = scale * atoms
        if len(self.tail):
            size = self.tail.size(self.inside(conditions)).view(-1, 1, 1)
            noise = noise.where(choice.rare[..., None] < 0, size * self.tail.residuals[choice.rare])
        return torch.addcmul(centre, self.unit, noise)

    def central(self, conditions: Tensor, causes: Tensor | None) -> tuple[Tensor, Tensor]:
        """The targets (batch, 1, targets) with no noise, and their likeliest regimes (batch, 1)."""
        regimes = conditions.new_zeros(len(conditions), dtype=torch.long)
        if self.jumps is not None:
            regimes = self.jumps(self.inside(conditions)).argmax(1)
        x = self.inputs(conditions, None if causes is None else causes[:, 0], regimes)
        return self.centre(x, self.read(x))[:, None], regimes[:, None]

    def rare_chance(self, conditions: Tensor) -> Tensor:
        """Of an outcome from the tail, shape (batch, 1)."""
        if not len(self.tail):
            return conditions.new_zeros(len(conditions), 1)
        return self.tail.chance(self.inside(conditions))[:, None]

    def choose(self, conditions: Tensor, levels: Tensor) -> Choice:
        """Equally likely outcomes at levels (batch, n) in [0, 1). The highest ones are rare."""
        if not len(self.tail):
            return self.ordinary(conditions, levels, weighted=False)
        chance = self.rare_chance(conditions)
        usual = 1 - chance.detach().double()
        is_usual = levels < usual
        ordinary = self.ordinary(conditions, (levels / usual).clamp(max=BELOW_ONE), weighted=False)
        rare = self.rare(conditions, ((levels - usual) / (1 - usual)).clamp(0), weighted=False)
        log_weights = ordinary.log_weights.where(is_usual, rare.log_weights)
        return Choice(
            ordinary.regimes.where(is_usual, rare.regimes),
            ordinary.ranks,
            rare.rare.masked_fill(is_usual, -1),
            log_weights + (1 - chance).where(is_usual, chance).log(),
            ordinary.weights,
        )

    def ordinary(self, conditions: Tensor, levels: Tensor, weighted: bool) -> Choice:
        """Atoms. If `weighted`, each gets an even share of the levels, and a rare regime more."""
        regimes = torch.zeros_like(levels, dtype=torch.long)
        log_weights = torch.zeros_like(levels, dtype=torch.float32)
        chances = torch.ones_like(log_weights[:, :1])
        if self.jumps is not None:
            log_chances = self.jumps(self.inside(conditions))
            chances = log_chances.detach().exp()
            regimes, levels = _split(chances.sqrt() if weighted else chances, levels)
            log_weights = log_chances.gather(1, regimes)
        if weighted:
            ranks = (levels * len(self.order)).long()
            totals = torch.zeros_like(chances).scatter_add(1, regimes, self.masses[ranks])
            weights = self.masses[ranks] * (chances / totals).gather(1, regimes)
        else:
            ranks = torch.bucketize(levels, self.masses.double().cumsum(0)[:-1], right=True)
            weights = torch.ones_like(log_weights)
        return Choice(regimes, ranks, torch.full_like(ranks, -1), log_weights, weights)

    def rare(self, conditions: Tensor, levels: Tensor, weighted: bool) -> Choice:
        """Steps of the tail. If `weighted`, a large one gets more of the levels."""
        log_shares = self.tail.log_shares(self.inside(conditions))
        shares = log_shares.detach().exp()
        weights = torch.ones_like(levels, dtype=torch.float32)
        if weighted:
            sizes = (self.tail.residuals * self.unit).norm(dim=1)
            steps = _parts((shares * sizes).double().cumsum(1), levels)
            weights = 1 / sizes[steps]
        else:
            steps = _parts(shares.double().cumsum(1), levels)
        ranks = torch.zeros_like(steps)
        return Choice(self.tail.regimes[steps], ranks, steps, log_shares.gather(1, steps), weights)


def _parts(ends: Tensor, levels: Tensor) -> Tensor:
    """The part in which each level (batch, n) lies, from cumulative shares (batch, parts)."""
    return torch.searchsorted(ends, levels * ends[:, -1:], right=True).clamp(max=ends.shape[1] - 1)


def _split(shares: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    """The part of shares (batch, parts) in which each level (batch, n) lies, and where in it."""
    ends = shares.double().cumsum(1)
    parts = _parts(ends, levels)
    levels = levels * ends[:, -1:]
    starts = F.pad(ends, (1, 0)).gather(1, parts)
    within = (levels - starts) / (ends.gather(1, parts) - starts)
    return parts, within.nan_to_num(0).clamp(0, BELOW_ONE)

"""Whether an outcome ends the episode, and the bonus that is paid if it does."""

import torch
from torch import Tensor, nn

from lcdrl.dynamics.clock import Clock
from lcdrl.nn import Standardiser, mlp

GOLDEN_RATIO = 0.6180339887  # its multiples, modulo 1, are as evenly mixed as any sequence
CERTAIN_ODDS = 30.0  # as a logarithm
FEWEST_BEYOND = 20  # endings past a limit, to believe in it


class Termination(nn.Module):
    """Two small networks on an outcome: a step's next state and its inputs, as features.

    Attributes:
        units: Standardises an outcome. The inputs' scale is 0, which hides them, if the next
            state alone decides the end.
        thresholds: Atom j ends the episode if the probability passes threshold j. They are even,
            and mixed so as not to follow the atoms' size. Shape (n_atoms,).
        limits: A next state outside these ends the episode, whatever the network says. A log's
            falls may all be quick ones, and a policy would learn to creep over the edge. They are
            ±∞ where the data shows no limit. Shape (2, states).
        bonus_limits: The lowest and highest bonus that the data paid.
        random: Whether an outcome leaves the end to chance.
    """

    thresholds: Tensor
    limits: Tensor
    bonus_limits: Tensor
    random: Tensor

    def __init__(self, n_inputs: int, n_states: int, n_atoms: int, clock: Clock | None) -> None:
        super().__init__()
        self.clock = clock
        self.units, self.bonus_units = Standardiser(n_states + n_inputs), Standardiser(1)
        self.logit = mlp(n_states + n_inputs, 1, width=48, depth=2)
        self.bonus = mlp(n_states + n_inputs, 1, width=32, depth=1)
        ranks = (torch.arange(n_atoms) * GOLDEN_RATIO % 1).argsort().argsort()
        self.register_buffer("thresholds", (ranks + 0.5) / n_atoms)
        self.register_buffer(
            "limits", torch.tensor([[-torch.inf], [torch.inf]]).repeat(1, n_states)
        )
        self.register_buffer("bonus_limits", torch.zeros(2))
        self.register_buffer("random", torch.tensor(False))

    def read(self, inputs: Tensor, successors: Tensor) -> Tensor:
        """What both networks take, from inputs (..., inputs) and successors (..., states)."""
        return self.units(torch.cat([successors, inputs], -1))

    def log_odds(self, outcomes: Tensor) -> Tensor:
        """Of the end, shape (...). A deadline is certain, and teaches the network nothing."""
        logit = self.logit(outcomes)[..., 0]
        if self.clock is None:
            return logit
        late = self.clock.steps_left(self.units.inverse(outcomes.detach())) <= 0
        return logit.masked_fill(late, CERTAIN_ODDS)

    def terminated(
        self, outcomes: Tensor, successors: Tensor, slots: Tensor | None, smooth: bool
    ) -> tuple[Tensor, Tensor | None]:
        """The end's probability if `smooth`. Else 0 or 1 for `slots`, with its log-probability."""
        outside = ((successors < self.limits[0]) | (successors > self.limits[1])).any(-1)
        logit = self.log_odds(outcomes).masked_fill(outside, CERTAIN_ODDS)
        if smooth:
            return logit.sigmoid(), None
        ended = logit.sigmoid() > (0.5 if slots is None else self.thresholds[slots])
        return ended.to(logit), nn.functional.logsigmoid(logit.where(ended, -logit))

    def paid(self, outcomes: Tensor) -> Tensor:
        """The bonus in the units of reward, shape (...)."""
        return self.bonus_units.inverse(self.bonus(outcomes))[..., 0].clamp(*self.bonus_limits)


def beyond_range(survived: Tensor, ended: Tensor) -> Tensor:
    """Where `ended` is below, and where above, all of `survived`. Shape (2, rows, columns)."""
    return torch.stack([ended < survived.amin(0), ended > survived.amax(0)])


def separating_limits(survived: Tensor, ended: Tensor) -> Tensor:
    """Lower and upper limits (2, columns), such that every row of `ended` passes one.

    Each is the extreme of a column of `survived`, if many endings lie beyond it, and otherwise ±∞.
    All are ±∞ if that leaves any ending unexplained.
    """
    (low, high), beyond = survived.aminmax(dim=0), beyond_range(survived, ended)
    believed = beyond.sum(1) >= FEWEST_BEYOND
    believed &= (beyond & believed[:, None]).any(2).any(0).all()
    return torch.stack([low, high]).where(believed, low.new_tensor([[-torch.inf], [torch.inf]]))

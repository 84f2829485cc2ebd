"""Whether an outcome ends the episode, and the bonus that is paid if it does."""

import torch
from torch import Tensor, nn

from lcdrl.dynamics.clock import Clock
from lcdrl.nn import Standardiser, mlp

GOLDEN_RATIO = 0.6180339887  # its multiples, modulo 1, are as evenly mixed as any sequence
CERTAIN_ODDS = 30.0  # as a logarithm
FEWEST_BEYOND = 3  # endings past a limit, to believe in it


class Termination(nn.Module):
    """Two small networks on an outcome: a step's next state and its inputs, as features.

    Attributes:
        units: Standardises an outcome. The inputs' scale is 0, which hides them, if the next
            state alone decides the end.
        watched: 1 for the columns of an outcome that the end depends on, and else 0. From a few
            endings a network would read the end off any column, and leave a policy ways round it.
        thresholds: Atom j ends the episode if the probability passes threshold j. They are even,
            and mixed so as not to follow the atoms' size. Shape (n_atoms,).
        limits: A next state outside these ends the episode, whatever the network says. A log's
            falls may all be quick ones, and a policy would learn to creep over the edge. They are
            ±∞ where the data shows no limit. Shape (2, states).
        bonus_limits: The lowest and highest bonus that the data paid.
        random: Whether an outcome leaves the end to chance.
    """

    watched: Tensor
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
        self.register_buffer("watched", torch.ones(n_states + n_inputs))
        self.register_buffer("thresholds", even_thresholds(n_atoms, GOLDEN_RATIO))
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
        logit = self.logit(outcomes * self.watched)[..., 0]
        if self.clock is None:
            return logit
        late = self.clock.steps_left(self.units.inverse(outcomes.detach())) <= 0
        return logit.masked_fill(late, CERTAIN_ODDS)

    def beyond_limits(self, successors: Tensor) -> Tensor:
        """Whether next states (..., states) are, shape (...)."""
        return ((successors < self.limits[0]) | (successors > self.limits[1])).any(-1)

    def terminated(
        self, outcomes: Tensor, successors: Tensor, slots: Tensor | None, smooth: bool
    ) -> tuple[Tensor, Tensor | None]:
        """The end's probability if `smooth`. Else 0 or 1 for `slots`, with its log-probability."""
        logit = self.log_odds(outcomes).masked_fill(self.beyond_limits(successors), CERTAIN_ODDS)
        if smooth:
            return logit.sigmoid(), None
        ended = logit.sigmoid() > (0.5 if slots is None else self.thresholds[slots])
        return ended.to(logit), nn.functional.logsigmoid(logit.where(ended, -logit))

    def paid(self, outcomes: Tensor) -> Tensor:
        """The bonus in the units of reward, shape (...)."""
        return self.bonus_units.inverse(self.bonus(outcomes))[..., 0].clamp(*self.bonus_limits)


def even_thresholds(n: int, stride: float) -> Tensor:
    """The middles of n even shares of [0, 1], in the order of a stride's multiples modulo 1."""
    return ((torch.arange(n) * stride % 1).argsort().argsort() + 0.5) / n


def explaining_sides(survived: Tensor, ended: Tensor) -> Tensor | None:
    """Few sides of the range of `survived`, such that every row of `ended` lies beyond one.

    It is the greedy set cover, and takes all sides that tie. The result has the number of rows that
    each lower and upper side is the first to explain, shape (2, columns). It is None if some row is
    within the range.
    """
    beyond = torch.stack([ended < survived.amin(0), ended > survived.amax(0)], 1)
    if not beyond.flatten(1).any(1).all():
        return None
    explained = beyond.new_zeros(beyond.shape[1:], dtype=torch.long)
    while len(beyond):
        counts = beyond.sum(0)
        best = counts == counts.max()
        explained += counts * best
        beyond = beyond[~(beyond & best).flatten(1).any(1)]
    return explained

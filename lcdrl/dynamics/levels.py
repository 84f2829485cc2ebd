"""How one uniform *level* in [0, 1) decides all that is left to chance in a step."""

import torch
import torch.nn.functional as F
from torch import Tensor

from lcdrl.dynamics.law import Choice, Law

# A level times one of these, modulo 1, is as good as another level. Modulo 64 they are odd and far
# from any simple fraction of it, so even levels give evenly mixed ones.
STRIDES = (4135, 8219, 12_307, 16_431, 20_503)
ENDING_STREAM = 4  # the laws have those before it, and the costs those after


def mixed(levels: Tensor, stream: int) -> Tensor:
    """Levels that do not follow these, nor those of another stream. Stream 0 is these."""
    if not stream:
        return levels
    turn, place = divmod(stream - 1, len(STRIDES))
    return levels * (STRIDES[place] + 6 * turn) % 1


def _groups(laws: list[Law]) -> dict[int | None, int]:
    """The sizes of the groups of weighted outcomes, by the law in which they are rare."""
    n = len(laws[0].order)
    return {None: n} | {index: -(-n // 2) for index, law in enumerate(laws) if len(law.tail)}


def weighted_levels(laws: list[Law]) -> Tensor:
    """Even ones for the atoms, and again for each tail. Shape (n,)."""
    groups = [(torch.arange(n, dtype=torch.float64) + 0.5) / n for n in _groups(laws).values()]
    return torch.cat(groups).to(laws[0].order.device)


def weighted_choice(laws: list[Law], index: int, conditions: Tensor, levels: Tensor) -> Choice:
    """One law's part of the outcomes at the `weighted_levels`. The laws' weights multiply.

    The first group is ordinary in every law. Each other is rare in one, ordinary in those before
    it, and drawn freely in those after it.
    """
    law = laws[index]
    groups = _groups(laws)
    choices = []
    chance = law.rare_chance(conditions)
    for rare_in, own in zip(groups, levels.split([*groups.values()], 1), strict=True):
        # One law leads a group. Two uneven weights would leave a few outcomes to stand for all.
        leads = index == (rare_in or 0)
        own = own if leads else mixed(own, index + 1)
        if rare_in is not None and rare_in < index:
            choices.append(law.choose(conditions, own))
            continue
        if rare_in == index:
            choice = law.rare(conditions, own, weighted=True)
            mass = chance
        else:
            uneven = rare_in is None and (leads or law.jumps is not None)
            choice = law.ordinary(conditions, own, weighted=uneven)
            mass = 1 - chance
        weights = F.normalize(choice.weights, p=1) * mass.detach() * (own.shape[1] if index else 1)
        log_weights = choice.log_weights + mass.log()
        choices.append(choice._replace(log_weights=log_weights, weights=weights))
    return Choice(*(torch.cat(fields, 1) for fields in zip(*choices, strict=True)))


def happens(chances: Tensor, coins: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Which outcomes have an event of these chances, by uniform coins. All shapes are (batch, n).

    If they have weights, an unlikely event is given to more of them, which weigh less. Its
    probability is then exact, however few the outcomes are.
    """
    if weights is None:
        return coins < chances, None
    tilted = chances.maximum(chances.sqrt() / 2)
    happened = coins < tilted

    def weighed(own: Tensor, chance: Tensor, drawn: Tensor) -> Tensor:
        shares = F.normalize((weights * chance / drawn).where(own, 0), p=1, eps=1e-30)
        return shares * (weights * chance).sum(1, keepdim=True)

    others = weighed(~happened, 1 - chances, 1 - tilted)
    return happened, weighed(happened, chances, tilted) + others

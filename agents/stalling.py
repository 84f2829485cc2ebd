"""Noticing that a real episode is stuck, so that no more steps are spent on it.

A body that lands on its back may lie there until the time limit. Those steps teach little, and soon
make up most of the data.
"""

from torch import Tensor

PATIENCE = 200  # steps of an episode that are judged at once
SHORTFALL = 0.25  # in typical rewards


def settled(states: Tensor) -> bool:
    """Whether these successive states, (steps, features), go nowhere.

    They do if no column's mean moves from the first half to the second by more than its deviation
    within a half. A clock, or any slow progress, moves by about 3.5 deviations.
    """
    early, late = states.chunk(2)
    return bool(((early.mean(0) - late.mean(0)).square() <= (early.var(0) + late.var(0)) / 2).all())


def stalled(states: Tensor, rewards: Tensor, promised: float, typical: float) -> bool:
    """Whether an episode has settled where a step pays clearly less than a new episode's would.

    Args:
        states, rewards: Its latest steps, shapes (steps, features) and (steps,).
        promised: The mean reward of a step that the model expects in a new episode.
        typical: A typical reward's magnitude.
    """
    return float(rewards.mean()) < promised - SHORTFALL * typical and settled(states)

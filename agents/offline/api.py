"""`improve` and `judge`, which check the user's arguments once."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lcdrl.agents.offline.controller import Controller
from lcdrl.agents.offline.goal import Goal, RowLimits, RowReward, by_rows
from lcdrl.agents.offline.judging import verdict_of
from lcdrl.agents.offline.log import Log
from lcdrl.agents.offline.rows import required_column
from lcdrl.agents.offline.training import cloned, train
from lcdrl.agents.offline.verdict import Verdict
from lcdrl.checks import count
from lcdrl.config import CONTROLLER_UPDATES
from lcdrl.data.transitions import Transitions
from lcdrl.dynamics.kernel import TransitionKernel
from lcdrl.dynamics.regression import LoggedReward
from lcdrl.modes import in_plain_mode
from lcdrl.progress import shown
from lcdrl.seeding import resolve_seed

Bounds = Mapping[str, tuple[float | None, float | None]]
ByAction = Mapping[str, float] | float


@dataclass(frozen=True)
class Improvement:
    """What `improve` returns. Deploy the controller only if the verdict says "better"."""

    controller: Controller
    verdict: Verdict


@in_plain_mode
def improve(
    log: Transitions,
    reward: RowReward | None = None,
    *,
    limits: RowLimits | None = None,
    bounds: Bounds | None = None,
    rates: ByAction | None = None,
    move_price: ByAction | None = None,
    updates: int = CONTROLLER_UPDATES,
    seed: int | None = None,
    progress: bool = False,
) -> Improvement:
    """Make a controller from a log of a plant under feedback, and judge it.

    Args:
        log: As `Transitions.from_table` reads it, with any disturbances and context named.
        reward: A function of a row, which maps each column's name to a tensor: the actions taken,
            and every other column as measured after them. PyTorch or NumPy will do.
            By default it is learned from the log's rewards.
        limits: The lowest and highest of some measurements, each a number, a column or None.
        bounds: The hard limits of actions. Where there is none, it is that of the log.
        rates: The most that an action may change in a step: one number, or one by each name.
        move_price: Likewise, the reward that training charges for a unit of change. By default a
            move by the logged action's standard deviation costs a tenth of the logged reward's.
        updates: The gradient steps of the policy.
        progress: Show progress bars.

    Examples:
        >>> import numpy as np
        >>> from lcdrl import Transitions
        >>> valve = np.random.default_rng(0).uniform(0, 1, 300)
        >>> table = {"valve": valve, "flow": 2 * np.roll(valve, 1)}
        >>> log = Transitions.from_table(table, observations=["flow"], actions=["valve"])
        >>> result = improve(log, lambda row: -abs(row["flow"] - 1), updates=10, seed=0)
        >>> result.verdict.decision
        'better'
    """
    rng = np.random.default_rng(resolve_seed(seed))
    goal = _goal(log, reward, limits, rng)
    if (choices := goal.log.history.actions).sizes and len(bounds or ()) < choices.dim:
        raise ValueError(
            f"The log's actions look like choices, {choices.space}, and `improve` gives any value "
            "between two bounds. Give `bounds` for each action if the plant takes that."
        )
    ends = _bounds(goal.log, bounds, torch.stack([choices.low, choices.high]).double())
    most = _by_action(goal.log, rates, "rates", math.inf)
    prices = _by_action(goal.log, move_price, "move_price", math.nan)
    if not most.all():
        raise ValueError(f"Set `rates` above 0, got {rates}.")
    with torch.enable_grad(), shown(progress):
        policy = cloned(goal, ends, most, rng)
        train(policy, goal, prices, count("updates", updates), rng)
    policy.double().restrict(ends, most)
    controller = Controller(policy, goal.log.schema)
    with shown(progress):
        return Improvement(controller, verdict_of(controller, goal, ends, rng))


@in_plain_mode
def judge(
    controller: Any,
    log: Transitions,
    reward: RowReward | None = None,
    *,
    limits: RowLimits | None = None,
    bounds: Bounds | None = None,
    seed: int | None = None,
    progress: bool = False,
) -> Verdict:
    """Say whether a controller would have done better than the log's, on the same events.

    The arguments that are not listed here are as for `improve`.

    Args:
        controller: Any object with `reset()` and `step(row)`, which maps a dict of the readings to
            a dict of the actions. Or any agent with `predict`, as in Stable-Baselines3.
        bounds: Where the actuators stop. By default the controller's actions are taken as they are.

    Examples:
        >>> import numpy as np
        >>> from lcdrl import Transitions
        >>> valve = np.random.default_rng(0).uniform(0, 1, 300)
        >>> table = {"valve": valve, "flow": 2 * np.roll(valve, 1)}
        >>> log = Transitions.from_table(table, observations=["flow"], actions=["valve"])
        >>> class Shut:
        ...     def reset(self): ...
        ...     def step(self, row):
        ...         return {"valve": 0}
        >>> judge(Shut(), log, lambda row: -abs(row["flow"] - 1), seed=0).decision
        'worse'
    """
    rng = np.random.default_rng(resolve_seed(seed))
    goal = _goal(log, reward, limits, rng)
    with shown(progress):
        return verdict_of(controller, goal, _bounds(goal.log, bounds, goal.log.unbounded), rng)


def judge_plan(agent: Any, model: TransitionKernel, data: Transitions, seed: int) -> Verdict:
    """As `judge`, for an agent that planned on a model of this log, by that model's reward."""
    log = Log.of(data)
    rng = np.random.default_rng(seed)
    paid = model.functions.reward

    def reward(before: Any, actions: Any, after: Any) -> Tensor:
        states, reached = (log.history.first(torch.as_tensor(rows)) for rows in (before, after))
        assert paid is not None
        return paid(states, torch.as_tensor(actions), reached[:, None])

    goal = Goal.of(log, reward, None) if paid else _goal(data, None, None, rng)
    return verdict_of(agent, goal, log.unbounded, rng)


def _goal(
    data: Transitions, reward: RowReward | None, limits: RowLimits | None, rng: np.random.Generator
) -> Goal:
    log = Log.of(data)
    if reward is not None:
        return Goal.of(log, by_rows(reward, log.names), limits)
    if data.rewards is None:
        raise ValueError(
            "Give a reward, as a function of a row, or a log with a column of rewards."
        )
    with torch.enable_grad():
        return Goal.of(log, LoggedReward.fit(log.data, rng), limits)


def _bounds(log: Log, bounds: Bounds | None, default: Tensor) -> Tensor:
    """The lowest and the highest actions, shape (2, actions)."""
    ends = default.clone()
    for name, pair in (bounds or {}).items():
        place = required_column(name, log.schema.actions, "bounds")
        valid = isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2
        if valid := valid and all(isinstance(end, Real | None) for end in pair):
            for side, end in enumerate(pair):
                ends[side, place] = ends[side, place] if end is None else float(end)
        if not (valid and ends[0, place] < ends[1, place]):
            raise ValueError(f"Give the bounds of {name!r} as (lowest, highest), got {pair!r}.")
    return ends


def _by_action(log: Log, given: ByAction | None, argument: str, default: float) -> Tensor:
    names = log.schema.actions
    values = torch.full((len(names),), default, dtype=torch.float64)
    if not isinstance(given, Mapping):
        given = {} if given is None else dict.fromkeys(names, given)
    for name, value in given.items():
        if not (isinstance(value, Real) and float(value) >= 0):
            raise ValueError(f"Give `{argument}` numbers that are not negative, got {value!r}.")
        values[required_column(name, names, argument)] = float(value)
    return values

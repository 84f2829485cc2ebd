"""The best mixture of plans that keeps the limits, by column generation.

Returns and mean costs are linear in the chances with which an episode follows each plan. So the
best chances solve a linear program, whose dual variables are Lagrange multipliers. The plan for
those joins the others, until it gains nothing. With one limit, two plans are left that bracket it.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import linprog

from lcdrl.agents.dp.plan import Plan
from lcdrl.agents.limits import Limits
from lcdrl.agents.multipliers import MULTIPLIER_RANGE
from lcdrl.agents.rollout import Imagined
from lcdrl.risk import Mean

SETTLED = 1e-3  # of the returns' range: a smaller gain ends the search
LEAST_CHANCE = 1e-6
ROUNDING = 1e-7


def best_chances(
    returns: np.ndarray, costs: np.ndarray, bounds: np.ndarray, most_prices: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The chances (plans,), each cost's price, and the return less any excess at `most_prices`.

    Returns have shape (plans,), and costs (plans, n_costs).
    """
    plans, n_costs = costs.shape
    solved = linprog(
        np.append(-returns, most_prices),
        np.hstack([costs.T, -np.eye(n_costs)]),
        bounds,
        [np.append(np.ones(plans), np.zeros(n_costs))],
        [1.0],
    )
    return solved.x[:plans], -solved.ineqlin.marginals, -solved.fun


def search(
    limits: Limits, solve: Callable[[], Plan], judge: Callable[[Plan], Imagined], passes: int
) -> tuple[list[Plan], list[float]]:
    """The best plans and their chances, after at most so many plans at the prices of `limits`.

    Other measures than the mean are not linear, so under those one plan is kept. The multipliers
    are left at those of the safest plan that is kept.
    """
    plans = []
    tried = []
    returns = np.empty(0)
    costs = np.empty((0, len(limits.names)))
    multipliers = limits.multipliers
    value = -np.inf
    unit = multipliers.unit.double().numpy()
    bounds = limits.bounds * (1 - ROUNDING)
    for _ in range(passes):
        plans.append(plan := solve())
        tried.append(multipliers.values)
        judged = judge(plan)
        returns = np.append(returns, judged.returns.mean())
        costs = np.vstack([costs, judged.costs])
        gain = returns[-1] - (tried[-1] * unit) @ (costs[-1] - bounds) - value
        chances, prices, value = best_chances(returns, costs, bounds, MULTIPLIER_RANGE[1] * unit)
        multipliers.values = (prices / unit).clip(*MULTIPLIER_RANGE)
        if gain <= SETTLED * np.ptp(returns) or np.allclose(multipliers.values, tried[-1]):
            break
    if limits.risk != Mean():
        chances = np.eye(len(plans))[np.lexsort([-returns, limits.excess(costs)])[0]]
    safest_first = np.argsort((costs / multipliers.sizes.numpy()).sum(1))
    kept = safest_first[chances[safest_first] > LEAST_CHANCE]
    chances = chances[kept] / chances[kept].sum()
    limits.expected = chances @ costs[kept]
    limits.promise(limits.expected)
    multipliers.values = tried[kept[0]]
    return [plans[index] for index in kept], chances.tolist()

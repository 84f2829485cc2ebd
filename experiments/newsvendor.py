"""A one-step task whose best order under CVaR has a closed form."""

from collections import defaultdict
from typing import Any

import numpy as np

from lcdrl import TransitionKernel, Transitions
from lcdrl.agents import RiskAverseDP
from lcdrl.experiments.output import Row
from lcdrl.risk import CVaR

ALPHAS = (1.0, 0.4, 0.2)


def newsvendor(seeds: range, orders: int = 8000) -> list[Row]:
    """The CVaR of the planned order over the optimum, for price 10, cost 6 and salvage 2.

    Demand is uniform on [0, 100], so the best order is 50α, and its CVaR is 100α.
    """

    def profit(order: Any, demand: Any) -> Any:
        return 8 * np.minimum(order, demand) - 4 * order

    found: dict[float, Row] = {alpha: defaultdict(list) for alpha in ALPHAS}
    for seed in seeds:
        order, demand = np.random.default_rng(seed).uniform(0, 100, (2, orders, 1))
        data = Transitions(
            observations=0 * order,
            actions=order,
            rewards=profit(order, demand),
            next_observations=0 * order,
            terminated=np.ones(orders),
        )
        model = TransitionKernel(seed=seed).fit(data)
        for alpha, row in found.items():
            chosen = RiskAverseDP(risk=CVaR(alpha), seed=seed).plan(model).predict(np.zeros(1))[0]
            earned = float(CVaR(alpha)(profit(chosen, np.arange(0.005, 100, 0.01))))
            row["order"].append(chosen.item())
            row["share of the optimal CVaR"].append(earned / (100 * alpha))
    return [{"α": alpha, **row} for alpha, row in found.items()]

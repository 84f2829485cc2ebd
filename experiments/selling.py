"""What plans earn on a task with a deadline, from a log of random steps."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch

from lcdrl import TransitionKernel
from lcdrl.agents import PolicyGradient, RiskAverseDP
from lcdrl.experiments.kernel_error import KnownKernel
from lcdrl.experiments.output import Row
from lcdrl.experiments.risk_study import PLAYED_STEPS, play
from lcdrl.risk import CVaR, Mean

SELLING = KnownKernel("lcdrl/Selling-v0", 10_000)
HORIZON = 20
TAIL = CVaR(0.5)
PLANS: dict[str, tuple[type[RiskAverseDP | PolicyGradient], dict[str, Any]]] = {
    "pg, neutral": (PolicyGradient, {}),
    "dp, neutral": (RiskAverseDP, {"horizon": HORIZON}),
    "dp, static CVaR(0.5)": (RiskAverseDP, {"horizon": HORIZON, "risk": TAIL, "static": True}),
    "pg, static CVaR(0.5)": (PolicyGradient, {"horizon": HORIZON, "risk": TAIL, "static": True}),
}


def selling(seeds: range) -> list[Row]:
    """The real figure that each plan aims at, on the true kernel and on each seed's learned one."""
    truth = SELLING.truth()

    def earned(name: str, act: Callable[..., Any]) -> float:
        returns = play(act, truth, PLAYED_STEPS["dp"])[0]
        return float(PLANS[name][1].get("risk", Mean())(returns))

    found = defaultdict(list)
    for seed in (None, *seeds):
        model = truth if seed is None else TransitionKernel(seed=seed).fit(SELLING.draw(seed))
        for name, (agent, objective) in PLANS.items():
            act = agent(seed=seed or 0, **objective).plan(model).controller()
            found[name].append(earned(name, act))
    return [
        {
            "plan": name,
            "selling at once": earned(name, lambda states, _: torch.ones(len(states), 1)),
            "on the true kernel": own[0],
            "from a log, by seed": own[1:],
        }
        for name, own in found.items()
    ]

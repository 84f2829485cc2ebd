"""`lcdrl evaluate`."""

from collections.abc import Iterator

import numpy as np

from lcdrl.agents import evaluate_with_costs, load_agent
from lcdrl.agents.agent import Agent
from lcdrl.checks import count
from lcdrl.cli.flags import EvaluateFlags
from lcdrl.cli.folders import (
    resuming,
    run_config,
)
from lcdrl.data.environment import make_env
from lcdrl.experiments import plots, video
from lcdrl.experiments.output import cell
from lcdrl.risk import CVaR, Mean, describe


class EvaluateCommand(EvaluateFlags):
    """Does what those flags ask."""

    def run(self) -> None:
        """Print the figures, and draw returns.png."""
        config = run_config(self.folder, self.env, "pass --env {}")
        name = self.env or config["env"]
        settings = config["env_kwargs"] if name == config["env"] else {}
        env = make_env(name, **settings)
        agent = load_agent(self.folder / "agent.lcdrl")
        agent.set_env(env)
        if not agent.planned:
            remedy = resuming(config["env"], self.folder)
            raise ValueError(f"This run stopped before its first plan. To go on: {remedy}")
        if agent.interrupted:
            print("This run was interrupted, so its policy has not learned from its last steps.")
        own = getattr(agent.risk, "alpha", 0.2)
        tail = CVaR(own if self.alpha is None else self.alpha)
        seed = count("seed", self.seed, minimum=0)
        returns, costs = evaluate_with_costs(agent, env, self.episodes, seed=seed)
        plots.return_distribution(self.folder / "returns.png", returns, tail.alpha)
        quartiles = ", ".join(map(cell, np.quantile(returns, [0, 0.25, 0.5, 0.75, 1])))
        print(
            f"Mean return {spread(returns)} over {len(returns)} episodes\n"
            f"CVaR({tail.alpha:g}) {cell(float(tail(returns)))}\n"
            f"Lowest, quartiles and highest: {quartiles}"
        )
        print(*cost_lines(agent, costs), f"Histogram: {self.folder / 'returns.png'}", sep="\n")
        if self.video:
            video.film(self.folder / "episode.gif", agent, name, settings, self.seed)
            print(f"Video: {self.folder / 'episode.gif'}")


def cost_lines(agent: Agent, costs: dict[str, np.ndarray]) -> Iterator[str]:
    """A line for each cost of some episodes, beside any limit on it."""
    limits = agent.limits
    for name, own in costs.items():
        line = f"Mean {name} {spread(own)}"
        if limits is not None:
            column = limits.names.index(name)
            risk = -float(limits.risk(-own))
            bound = limits.bounds[column]
            price = float(limits.multipliers.prices[column])
            line += "" if limits.risk == Mean() else f", {describe(limits.risk)} {cell(risk)}"
            line += f", {'within' if risk <= bound else 'PAST'} the limit of {bound:g}"
            line += f" (multiplier {price:.3g})"
        yield line


def spread(returns: np.ndarray) -> str:
    """Their mean ± their standard deviation."""
    return f"{cell(returns.mean())} ± {cell(returns.std())}"

"""The risk study's table and picture."""

from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy import stats

from lcdrl.experiments.output import Row, cell
from lcdrl.experiments.risk_study import STUDIES, TRUTH
from lcdrl.figures import wrapped_panels

GAP_CLOSED = "share of the CVaR gap closed"
FEWER_FALLS = "share of the falls avoided"

# By task, agent, model and the figure's name, a value for each seed.
Figures = dict[tuple[str, str, str, str], list[float]]


def margin(values: list[float]) -> float:
    """Half the width of Student's 95% interval for the mean, or 0 for one value."""
    if len(values) < 2:
        return 0.0
    return float(stats.t.ppf(0.975, len(values) - 1) * stats.sem(values))


def figures(plans: list[Row]) -> Figures:
    """What the plans of `risk_study.run` show."""
    found: Figures = defaultdict(list)
    pairs: dict[tuple[str, str, str, int], dict[bool, Row]] = defaultdict(dict)
    for plan in plans:
        pairs[plan["task"], plan["agent"], plan["model"], plan["seed"]][plan["averse"]] = plan
    for (task, agent, model, _), pair in sorted(pairs.items()):
        neutral = pair.get(False)
        averse = pair.get(True)
        own = {}
        if neutral:
            own["neutral mean"] = neutral["mean"]
        if STUDIES[task].static:
            own |= {"share of the way to the optimum": neutral["share"]} if neutral else {}
            own |= {GAP_CLOSED: averse["share"]} if averse else {}
        elif neutral and averse:
            own |= {"neutral falls": neutral["falls"], "averse falls": averse["falls"]}
            own[FEWER_FALLS] = 1 - averse["falls"] / neutral["falls"] if neutral["falls"] else 0.0
        if averse:
            own["averse mean"] = averse["mean"]
        for name, value in own.items():
            found[task, agent, model, name].append(value)
    return found


def table(found: Figures) -> list[Row]:
    """A row for each figure, with its interval and every seed."""
    return [
        dict(zip(("task", "agent", "model", "figure"), key, strict=True))
        | {"mean": f"{cell(float(np.mean(values)))} ± {margin(values):.2g}", "by seed": values}
        for key, values in found.items()
    ]


def draw(found: Figures, picture: Path) -> None:
    """For each task, what each agent gains from aversion on each model."""
    gains = {key[:3]: own for key, own in found.items() if key[3] in (GAP_CLOSED, FEWER_FALLS)}
    tasks = [task for task in STUDIES if any(key[0] == task for key in gains)]
    if not tasks:
        return
    (figure, axes) = wrapped_panels(len(tasks), columns=2)
    drawn = {}
    for axis, task in zip(axes, tasks, strict=True):
        agents = STUDIES[task].agents
        models = STUDIES[task].models
        for order, model in enumerate(models):
            colour = "black" if model == TRUTH else f"C{order - 1}"
            for place, agent in enumerate(agents):
                if own := gains.get((task, agent, model)):
                    x = place + (order - (len(models) - 1) / 2) / 6
                    axis.plot([x] * len(own), own, ".", color=colour, alpha=0.35)
                    drawn[model] = axis.errorbar(x, np.mean(own), margin(own), fmt="o", c=colour)
        axis.set_xticks(range(len(agents)), agents)
        name = GAP_CLOSED if STUDIES[task].static else FEWER_FALLS
        axis.set(title=task, ylabel=name, xlim=(-0.5, len(agents) - 0.5))
    figure.legend(
        drawn.values(), drawn, loc="outside lower center", ncols=2, frameon=False, fontsize="small"
    )
    figure.savefig(picture)

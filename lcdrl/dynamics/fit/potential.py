"""Finding out whether the reward pays for progress, and the stage that fits its potential."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lcdrl.data.spaces import Codec
from lcdrl.dynamics.fit.dataset import SURVEY_ROWS, Dataset, evenly
from lcdrl.dynamics.fit.descent import Rows, minimise
from lcdrl.dynamics.fit.run import Run
from lcdrl.dynamics.fit.trend import ridge_regression
from lcdrl.dynamics.network import Dynamics
from lcdrl.nn import Standardiser

KNOTS, MOST_HINGES, ROWS_PER_HINGE = 8, 512, 2
EXPLAINED = 0.25  # progress must leave at most this share of what the state leaves, when squared
LEAST_LEFT = 0.1  # of the reward's variance; if the state leaves less, it is learned well as it is
RATE, BATCH, PATIENCE = 3e-2, 256, 30


def pays_for_progress(data: Dataset, states: Codec, actions: Codec) -> bool:
    """Whether a change of the state explains the reward far better than the state does.

    Both are judged by a quick regression on the action, and on a broken line in each feature.
    The state also gets its products with the action.
    """
    rows, hinges = evenly((~data["ended"]).nonzero()[:, 0], SURVEY_ROWS), KNOTS * states.n_features
    rewards = data["rewards"][rows, None]
    if hinges > min(MOST_HINGES, len(rows) / ROWS_PER_HINGE) or rewards.min() == rewards.max():
        return False
    before, after = (states.features(data[name][rows]) for name in ("observations", "successors"))
    acted = actions.features(data["actions"][rows]).to(before)
    knots = before.quantile(torch.arange(KNOTS).to(before) / KNOTS, 0)
    bent_before, bent_after = ((x[:, None] - knots).relu().flatten(1) for x in (before, after))
    crossed = (before[..., None] * acted[:, None]).flatten(1)[:, :MOST_HINGES]

    def left_by(*columns: Tensor) -> float:
        x = torch.cat([*columns, acted], 1)
        design = F.pad(Standardiser(x.shape[1]).fit(x)(x), (0, 1), value=1)
        return float(ridge_regression(design, (rewards - rewards.mean()) / rewards.std())[1])

    by_state = min(left_by(bent_before, crossed), left_by(bent_after))
    return by_state > LEAST_LEFT and left_by(bent_after - bent_before) < EXPLAINED * by_state


def fit_potential(data: Dataset, network: Dynamics, run: Run) -> None:
    """Fit Φ beside a linear cost of the action, and note what it pays on each row."""
    data["bonuses"].zero_()
    if (progress := network.progress) is None:
        return
    inputs, after = data.inputs(network), data.successors(network)
    n_states = network.states.n_features
    before, actions = inputs[:, :n_states], network.inputs(inputs)[:, n_states:]
    rewards, going = data["rewards"].to(actions), ~data["ended"]
    progress.units.refit(before, *([] if run.fresh else [progress.potential[0]]))
    size = rewards[going].std()
    if run.fresh:
        progress.size.copy_(size / (progress.units(after) - progress.units(before)).std())
    costs, usual = nn.Parameter(actions.new_zeros(actions.shape[1] + 1)), rewards[going].median()

    def loss(rows: Tensor) -> Tensor:
        paid = progress(before[rows], after[rows]) + usual - rewards[rows]
        return (paid / size + actions[rows] @ costs[1:] + costs[0]).abs().mean()

    train, held = (rows[going[rows]] for rows in (run.rows.train, run.rows.held))
    minimise(
        [*progress.parameters(), costs],
        loss,
        Rows(train, held, run.rows.generator),
        run.steps(1 / run.effort.steps),  # always in full, since nothing else goes on training it
        RATE,
        batch=BATCH,
        patience=PATIENCE,
    )
    mark_progress(data, network)


@torch.no_grad()
def mark_progress(data: Dataset, network: Dynamics) -> None:
    """Note what Φ pays on each row that does not end its episode."""
    if network.progress is not None:
        for part in data.parts():
            after = data.successors(network, part)
            before = network.states.features(data["observations"][part]).to(after)
            data["bonuses"][part] = network.progress(before, after).cpu() * ~data["ended"][part]

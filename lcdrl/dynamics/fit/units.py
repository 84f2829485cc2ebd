"""Stages that set a network's units, range and linear trend from the data."""

from collections import defaultdict
from collections.abc import Callable, Iterator

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lcdrl.dynamics.fit.dataset import LEAST_UNIT, SURVEY_ROWS, Dataset, evenly
from lcdrl.dynamics.fit.run import Run
from lcdrl.dynamics.fit.trend import least_squares, linear_trend, steadied
from lcdrl.dynamics.jumps import least_recurrences
from lcdrl.dynamics.network import AtomTable, Dynamics, LogStep
from lcdrl.nn import Standardiser

CATEGORY_SCALE = 0.5  # a rare category is not a large number
RANGE_MARGIN = 0.25  # standard deviations past the data, over which the networks extrapolate


def categorical_inputs(network: Dynamics) -> Tensor:
    """Which of the features of a state and action stand for categories, shape (inputs,)."""
    return torch.cat([network.states.one_hot, network.actions.one_hot])


def input_units(data: Dataset, network: Dynamics) -> Standardiser:
    """The units that suit the data's states and actions."""
    units = Standardiser(len(network.inputs.scale)).fit(data.inputs(network))
    units.scale[categorical_inputs(network)] = CATEGORY_SCALE
    return units


def set_inputs(data: Dataset, network: Dynamics, run: Run) -> None:
    """Standardise the inputs, keeping what the networks have learned, and note their range."""
    step = network.step
    network.inputs.adopt(input_units(data, network), *([] if run.fresh else _readers(network)))
    x = network.inputs(data.inputs(network))
    step.low[: x.shape[1]], step.high[: x.shape[1]] = torch.inf, -torch.inf
    widen_range(network, x)


def _readers(network: Dynamics) -> list[nn.Module]:
    """The layers that take the standardised inputs."""
    step = network.step
    readers = [step.location[0], step.log_scale[0]]
    readers += [] if isinstance(step.atoms, AtomTable) else [step.atoms.entry]
    return readers + ([] if network.jumps is None else [network.jumps.classifier[0]])


def widen_range(network: Dynamics, x: Tensor) -> None:
    """Let the range of the nonlinear parts take in standardised inputs x, (batch, inputs)."""
    network.step.low[: x.shape[1]].clamp_(max=x.amin(0) - RANGE_MARGIN)
    network.step.high[: x.shape[1]].clamp_(min=x.amax(0) + RANGE_MARGIN)


@torch.no_grad()
def set_targets(data: Dataset, network: Dynamics, run: Run) -> None:
    """Standardise the targets, take out their linear trend, and measure what it leaves over."""
    step, old_size = network.step, network.targets.scale * network.step.unit
    after = data.successors(network)
    varies = after.amax(0) > after.amin(0)
    network.incremental.copy_(varies & ~network.states.one_hot.to(after.device))
    network.reward_limits.copy_(hard_limits(data["rewards"]))

    targets = data.targets(network)
    units = Standardiser(targets.shape[1]).fit(targets)
    if network.jumps is not None:  # what an anchor fixes is not learned
        for rows, columns in _by_rows(~network.jumps.fixed(data["regimes"].to(targets.device))):
            changes = targets[rows][:, columns] if rows.any() else 0 * targets[:1, columns]
            own = Standardiser(len(columns)).fit(changes)
            units.centre[columns], units.scale[columns] = own.centre, own.scale
    network.targets.adopt(units)

    split = run.rows.merged() if network.layout.kind == "plant" else run.rows
    _fit_trend(data, network, evenly(split.train, SURVEY_ROWS))
    run.examples = data.examples(network)

    if not run.fresh:  # the location keeps its size in the data's own units
        last, size = step.location[-1], network.targets.scale * step.unit
        assert isinstance(last, nn.Linear)
        ratio = torch.where(size > 0, old_size / size, 0).float()
        last.weight.mul_(ratio[:, None])
        last.bias.mul_(ratio)


def _fit_trend(data: Dataset, network: Dynamics, rows: Tensor) -> None:
    """Fit the trend on these rows, and measure what it leaves of all rows."""
    step = network.step
    if network.layout.kind == "plant":
        step.linear.copy_(_stable_line(data, network, rows))
    else:
        step.linear.copy_(_by_columns(linear_trend, *_regression(data, network, rows)))
    squares, counts = step.unit.new_zeros(2, len(step.unit))
    for part in data.parts():
        x, free = data.marked_inputs(network, part)
        left = (network.targets(data.targets(network, part)) - step.trend(x)) * free
        squares, counts = squares + left.square().sum(0), counts + free.sum(0)
    unit = (squares / counts.clamp(min=1)).sqrt()
    step.unit.copy_(unit * (unit > LEAST_UNIT))


@torch.no_grad()
def fit_fallback(data: Dataset, network: Dynamics, run: Run) -> None:
    """Fit a log's line, and spread landmarks over its rows."""
    if not isinstance(network.step, LogStep):
        return
    fallback, rows = network.step.fallback, evenly(torch.arange(len(data)), SURVEY_ROWS)
    x, standard, free = _regression(data, network, rows)
    fallback.line.copy_(_stable_line(data, network, rows))
    squares = (F.pad(x, (0, 1), value=1) @ fallback.line - standard).square() * free
    fallback.error.copy_(
        (squares.sum(0) / free.sum(0).clamp(min=1)).sqrt() * (network.step.unit > 0)
    )
    fallback.spread_over(x)


def _regression(data: Dataset, network: Dynamics, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """These rows' standardised inputs and targets, and which targets no anchor fixes."""
    x, free = data.marked_inputs(network, rows)
    return x, network.targets(data.targets(network, rows)), free


def _stable_line(data: Dataset, network: Dynamics, rows: Tensor) -> Tensor:
    """The least-squares line of these rows, `steadied`. Shape (inputs + 1, targets)."""
    x, standard, free = _regression(data, network, rows)
    return steadied(_by_columns(least_squares, x, standard, free), x, standard, *feedback(network))


def _by_columns(
    fit: Callable[[Tensor, Tensor], Tensor], x: Tensor, standard: Tensor, free: Tensor
) -> Tensor:
    """Fit each column of the targets on the rows where it is free."""
    line = x.new_zeros(x.shape[1] + 1, standard.shape[1])
    for used, columns in _by_rows(free > 0):
        line[:, columns] = fit(x[used], standard[used][:, columns])
    return line


def feedback(network: Dynamics) -> tuple[Tensor, Tensor]:
    """How an error in the standardised targets comes back at the next step.

    It enters the inputs by a matrix (targets, inputs), and stays put by one (targets, targets).
    """
    n_states, step = network.states.n_features, network.step
    lift = step.linear.new_zeros(n_states + 1, len(step.low))
    lift.diagonal()[:n_states] = network.targets.scale[:-1] * network.inputs.gain[:n_states]
    return lift, F.pad(network.incremental * (lift.diagonal()[:n_states] > 0), (0, 1)).diag()


def _by_rows(free: Tensor) -> Iterator[tuple[Tensor, list[int]]]:
    """Group the columns of a mask (rows, columns) that are equal: each group's rows and columns."""
    groups = defaultdict(list)
    for column, rows in enumerate(free.T):
        groups[rows.cpu().numpy().tobytes()].append(column)
    return ((free[:, columns[0]], columns) for columns in groups.values())


def hard_limits(rewards: Tensor) -> Tensor:
    """The lowest and highest reward where they recur, as hard limits do, and otherwise ±∞."""
    ends = torch.stack([rewards.min(), rewards.max()])
    recur = (rewards[:, None] == ends).sum(0) >= least_recurrences(len(rewards))
    return ends.where(recur, ends.new_tensor([-torch.inf, torch.inf]))

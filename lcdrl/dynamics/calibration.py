"""What a network takes from its data in closed form: units, ranges, limits and the linear trend.

A network that is not `fresh` has been trained, and keeps its functions when its units change.
"""

from collections import defaultdict
from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lcdrl.dynamics.costs import Costs
from lcdrl.dynamics.dataset import Dataset
from lcdrl.dynamics.examples import Examples
from lcdrl.dynamics.jumps import fixed_rewards, least_recurrences, regimes_of
from lcdrl.dynamics.network import AtomTable, Dynamics
from lcdrl.dynamics.termination import FEWEST_BEYOND, Termination, explaining_sides
from lcdrl.dynamics.trend import LEAST_UNIT, least_squares, ridge_regression, steadied
from lcdrl.estimator.neighbours import Search
from lcdrl.nn import Standardiser

CATEGORY_SCALE = 0.5  # a rare category is not a large number
RANGE_MARGIN = 0.25  # standard deviations past the data, over which the networks extrapolate
LEAST_VARIANCE = 0.05  # keeps whitening from blowing up the noise in the inputs
SIMILAR_STEPS = 3  # that went on, beside which an ending's reward is judged
SIMILAR_UNITS = 2.0  # the factor in scale, or shift in deviations, that a warm start survives
SURPRISE = 0.01  # in a column's deviations, from a trend that has been exact so far


def input_units(network: Dynamics, data: Dataset) -> Standardiser:
    """The units that suit the data's states and actions."""
    units = Standardiser(len(network.inputs.scale)).fit(Examples(network, data).inputs)
    units.scale[network.categorical] = CATEGORY_SCALE
    return units


def has_similar_units(network: Dynamics, data: Dataset) -> bool:
    """Whether the data's states and actions are near those that set the network's units."""
    now, centre, scale = input_units(network, data), network.inputs.centre, network.inputs.scale
    gaps = torch.stack([scale.cpu(), (centre.cpu() - now.centre).abs()])
    within = (gaps <= SIMILAR_UNITS * now.scale).all()
    return bool(within and (now.scale <= SIMILAR_UNITS * scale.cpu()).all())


def label(network: Dynamics, new: Dataset, known: Dataset) -> None:
    """Fill in the regimes of the `new` rows, and their bonuses beside the `known` ones."""
    new["regimes"].zero_()
    if network.jumps is not None:
        new["regimes"].copy_(regimes_of(Examples(network, new).after, network.jumps.anchors))
    if network.termination is not None and (ended := new["ended"]).any():
        ends = Examples(network, new, ended)
        others = Examples(network, known, known.survey(~known["ended"]))
        queries, points = (network.inputs(rows.inputs).cpu().numpy() for rows in (ends, others))
        similar = Search(points).nearest(queries, min(SIMILAR_STEPS, len(points)))
        new["bonuses"][ended] = (ends.rewards - others.rewards[similar].mean(1)).cpu()


def set_inputs(network: Dynamics, data: Dataset, fresh: bool) -> None:
    """Standardise and whiten the inputs, and note their range."""
    step, jumps, inputs = network.step, network.jumps, len(network.inputs.scale)
    features = Examples(network, data, data.survey()).inputs
    was = network.inputs(features) @ step.whitening[:inputs, :inputs]
    readers = [] if fresh or jumps is None else [jumps.classifier[0]]
    network.inputs.adopt(input_units(network, data), *readers)
    step.low[:inputs], step.high[:inputs] = torch.inf, -torch.inf
    widen_range(network, data)
    label(network, data, data)

    x, quantities = network.inputs(features), (~network.categorical).nonzero()
    step.whitening[quantities, quantities.T] = _whitening(x[:, quantities[:, 0]])
    if not fresh:
        line = least_squares(x @ step.whitening[:inputs, :inputs], was)
        entries = [] if isinstance(step.atoms, AtomTable) else [step.atoms.entry]
        for layer in (step.location[0], step.log_scale[0], *entries):
            assert isinstance(layer, nn.Linear)
            layer.bias.add_(layer.weight[:, :inputs] @ line[-1])
            layer.weight[:, :inputs] = layer.weight[:, :inputs] @ line[:-1].T


def _whitening(x: Tensor) -> Tensor:
    """The inverse root of the covariance of standardised rows, which moves their columns least."""
    variances, axes = torch.linalg.eigh(x.T @ x / len(x))
    return axes * (variances + LEAST_VARIANCE).rsqrt() @ axes.T


def widen_range(network: Dynamics, data: Dataset) -> None:
    """Let the range of the nonlinear parts take in these rows."""
    low, high = network.inputs(Examples(network, data).inputs).aminmax(dim=0)
    network.step.low[: len(low)].clamp_(max=low - RANGE_MARGIN)
    network.step.high[: len(low)].clamp_(min=high + RANGE_MARGIN)


def set_termination(
    network: Dynamics, termination: Termination, data: Dataset, fresh: bool
) -> None:
    """Set the units of an outcome, and any limits on the next state that explain the endings.

    Where a few columns of the next state do, by leaving the range in which episodes go on, only
    those are watched, which takes far fewer examples. Elsewhere the next state may not tell, as
    after an impact.
    """
    rows, n_states = Examples(network, data), network.states.n_features
    after, ended = rows.after, rows["ended"]
    late = (
        termination.clock.steps_left(after) <= 0 if termination.clock else ~torch.ones_like(ended)
    )
    explained = explaining_sides(after[~ended], after[ended & ~late])
    units = Standardiser(len(termination.units.scale)).fit(torch.cat([after, rows.inputs], 1))
    termination.watched.fill_(explained is None)
    termination.limits[0], termination.limits[1] = -torch.inf, torch.inf
    if explained is not None:
        units.scale[n_states:], termination.watched[:n_states] = 0, explained.any(0)
        extremes = torch.stack(after[~ended].aminmax(dim=0))
        termination.limits.copy_(extremes.where(explained >= FEWEST_BEYOND, termination.limits))
    termination.units.adopt(units, *([] if fresh else [termination.logit[0], termination.bonus[0]]))


def set_bonus(network: Dynamics, termination: Termination, data: Dataset, fresh: bool) -> None:
    """Set the units and the limits of what an ending pays."""
    label(network, data, data)
    bonuses, units = data["bonuses"][data["ended"]], termination.bonus_units
    centre, scale, last = units.centre.clone(), units.scale.clone(), termination.bonus[-1]
    units.fit(bonuses[:, None])
    termination.bonus_limits.copy_(torch.stack(bonuses.aminmax()))
    if not fresh:
        assert isinstance(last, nn.Linear)
        last.weight.mul_(scale * units.gain)
        last.bias.copy_((centre + scale * last.bias - units.centre) * units.gain)


def set_costs(network: Dynamics, costs: Costs, data: Dataset, fresh: bool) -> None:
    """Set the units of an outcome, the sizes of the costs, and any columns that explain them."""
    rows, body = Examples(network, data), costs.body
    readers = [] if fresh else [body.logit[0], body.size[0]]
    costs.units.refit(torch.cat([rows.after, rows.inputs], 1), *readers)
    body.watched.zero_()
    for column in rows["costs"].T:
        free, paid = rows.after[column == 0], rows.after[column > 0]
        if (explained := explaining_sides(free, paid) if len(free) else None) is None:
            body.watched.fill_(1)
        else:
            body.watched[: free.shape[1]].masked_fill_(explained.any(0), 1)
    for sizes, column in zip(costs.sizes.T, data.costs.T, strict=True):
        paid = column[column > 0] if (column > 0).any() else column.new_zeros(1)
        sizes.copy_(torch.stack([paid.min(), paid.mean(), paid.max()]))


def set_targets(network: Dynamics, data: Dataset, fresh: bool) -> None:
    """Standardise the targets, take out their linear trend, and measure what it leaves over."""
    step, old_size = network.step, network.targets.scale * network.step.unit
    after = Examples(network, data).after
    varies = after.amax(0) > after.amin(0)
    network.incremental.copy_(varies & ~network.states.one_hot.to(after.device))
    network.always_ends.copy_(data["ended"].all())
    network.reward_limits.copy_(hard_limits(data["rewards"]))
    if (jumps := network.jumps) is not None:
        jumps.rewards.copy_(fixed_rewards(data["rewards"], data["regimes"], len(jumps.anchors)))

    def gathered(field: str) -> Tensor:
        return torch.cat([getattr(Examples(network, data, part), field) for part in data.parts()])

    targets, free = gathered("targets"), gathered("free")
    units = Standardiser(targets.shape[1])
    for rows, columns in _by_rows(free):  # what an anchor fixes is not learned
        changes = targets[:, columns][rows] if rows.any() else 0 * targets[:1, columns]
        own = Standardiser(len(columns)).fit(changes)
        units.centre[columns], units.scale[columns] = own.centre, own.scale
    network.targets.adopt(units)
    del targets

    step.linear.copy_(_stable_trend(network, Examples(network, data, data.survey())))
    unit = (gathered("off_trend").square().sum(0) / free.sum(0).clamp(min=1)).sqrt()
    step.unit.copy_(unit * (unit > LEAST_UNIT))
    if not fresh:
        last, size = step.location[-1], network.targets.scale * step.unit
        assert isinstance(last, nn.Linear)
        ratio = torch.where(size > 0, old_size / size, 0).float()
        last.weight.mul_(ratio[:, None])
        last.bias.mul_(ratio)


def _stable_trend(network: Dynamics, rows: Examples) -> Tensor:
    """Each column's line through the rows where it is free, `steadied`. (inputs + 1, targets)."""
    x, standard = rows.x, network.targets(rows.targets)
    line = torch.zeros_like(network.step.linear)
    for used, columns in _by_rows(rows.free):
        line[:, columns] = ridge_regression(x[used], standard[used][:, columns])[0]
    # An error in the targets enters the next step's inputs by `lift`, and stays put by `own`.
    n_states, lift = network.states.n_features, torch.zeros_like(line[:-1].T)
    lift.diagonal()[:n_states] = network.targets.scale[:-1] * network.inputs.gain[:n_states]
    own = F.pad(network.incremental * (lift.diagonal()[:n_states] > 0), (0, 1)).diag()
    return steadied(line, x, standard, lift, own)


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


def contradicts(network: Dynamics, new: Dataset) -> bool:
    """Whether these labelled rows do what the network rules out, which descent cannot mend."""
    rows, clock, termination = Examples(network, new), network.layout.clock, network.termination
    ended = rows["ended"]

    def outside(values: Tensor, limits: Tensor) -> Tensor:
        return ((values < limits[0]) | (values > limits[1])).any()

    tolerance = SURPRISE * network.targets.scale + torch.finfo().eps * rows.targets.abs()
    line = network.targets.inverse(network.step.trend(rows.x), rows.targets.dtype)
    inexact = ((rows.targets - line).abs() > tolerance) & rows.free & (network.step.unit == 0)
    signs = [inexact.any(), outside(rows["rewards"], network.reward_limits)]
    if (costs := network.costs) is not None:
        signs.append((rows["costs"].float() > costs.sizes[-1]).any())
        if not costs.body.watched.bool().all():
            logits, _ = costs.body(costs.units(torch.cat([rows.after, rows.inputs], 1)))
            signs.append(rows["costs"].where(logits <= 0, 0).gt(0).any())
            signs.append(((logits > 0) & (rows["costs"] == 0)).any())
    if termination is None:
        signs.append((ended != bool(network.always_ends)).any())
    else:
        past = termination.beyond_limits(rows.after)
        if clock is not None:
            past |= clock.steps_left(rows.after) <= 0
        signs.append((past & ~ended).any())
        signs.append((ended & ~past).any() & ~termination.watched.bool().all())
        signs.append(outside(rows["bonuses"][ended].float(), termination.bonus_limits))
    return any(signs)

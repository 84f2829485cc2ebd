"""What a network takes from its data before it trains: units, ranges, limits and linear trends.

A network that is not `fresh` has been trained, and keeps its functions when its units change.
"""

from collections import defaultdict
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from lcdrl.dynamics.dataset import Dataset
from lcdrl.dynamics.examples import Examples
from lcdrl.dynamics.heads import FEWEST_BEYOND, Costs, Ending, Head, explaining_sides
from lcdrl.dynamics.jumps import fixed_rewards, least_recurrences
from lcdrl.dynamics.law import Law
from lcdrl.dynamics.network import Dynamics
from lcdrl.dynamics.trend import LEAST_UNIT, free_run_error, steadied
from lcdrl.estimator.networks import AtomNetwork
from lcdrl.linear import least_squares, ridge_regression
from lcdrl.nn import Standardiser

CATEGORY_SCALE = 0.5  # a rare category is not a large number
RANGE_MARGIN = 0.25  # standard deviations past the data, over which the networks extrapolate
OUTCOME_MARGIN = 1.0  # the same for the heads, whose inputs the noise may carry further
LEAST_VARIANCE = 0.05  # keeps whitening from blowing up the noise in the inputs
SIMILAR_UNITS = 2.0  # the factor in scale, or shift in deviations, that a warm start survives
STEADYING_COST = 1.25  # the factor on a column's squared error that stability is worth
RADII = (1.0, 0.99, 0.97, 0.93, 0.85)  # by which a history's errors may shrink in a step
SURPRISE = 0.01  # in a column's deviations, from what has been exact so far
EFFORT_ROWS = 10  # for each action
EFFORT_GAIN = 0.5  # the factor on a squared error
INSIDE_ROWS = 4  # for each input; with fewer, a trend also takes the rows that are at a bound

Layer = tuple[Tensor, Tensor]  # weights (..., inputs, outputs) and a bias, which may be views


def calibrate(network: Dynamics, data: Dataset, fresh: bool) -> None:
    """Set all that has a closed form."""
    every = Examples(network, data)
    survey = data.survey()
    sizes = [law.unit * network.targets.scale[network.targets_of(law)] for law in network.laws]
    was = [] if fresh else list(_read_by_layers(Examples(network, data, survey)))
    _set_units(network, data, every)
    now = _read_by_layers(Examples(network, data, survey))
    for (old, layers), (new, _) in zip(was, now, strict=False):
        line = least_squares(new, old)
        for weights, bias in layers:
            bias.add_(line[-1:] @ weights if bias.ndim > 1 else line[-1] @ weights)
            weights.copy_(line[:-1] @ weights)

    network.always_ends.copy_(data["ended"].all())
    network.reward_limits.copy_(hard_limits(data["rewards"]))
    if network.ending is not None:
        _set_borders(network, network.ending, every)
    if network.costs is not None:
        _set_costs(network.costs, every)
    for law, size in zip(network.laws, sizes, strict=True):
        _set_trend(law, Examples(network, data, survey))
        _set_unit(law, data, network)
        if not fresh:
            _rescale(network, law, size)
    if (jumps := law.jumps) is not None:
        jumps.rewards.copy_(fixed_rewards(every["rewards"], every.regimes(law), len(jumps.anchors)))
    if network.layout.with_role("context"):  # only the head can read that
        network.pay_by_outcome(True)


def input_units(network: Dynamics, data: Dataset) -> Standardiser:
    """The units that suit the data's states and actions."""
    units = Standardiser(len(network.inputs.scale)).fit(Examples(network, data).inputs)
    units.scale[network.categorical] = CATEGORY_SCALE
    return units


def has_similar_units(network: Dynamics, data: Dataset) -> bool:
    """Whether the data's states and actions are near those that set the network's units."""
    now = input_units(network, data)
    centre = network.inputs.centre
    scale = network.inputs.scale
    gaps = torch.stack([scale.cpu(), (centre.cpu() - now.centre).abs()])
    within = (gaps <= SIMILAR_UNITS * now.scale).all()
    return bool(within and (now.scale <= SIMILAR_UNITS * scale.cpu()).all())


def _read_by_layers(rows: Examples) -> Iterator[tuple[Tensor, list[Layer]]]:
    """Each kind of input before it is clamped, with the first layers that read it."""

    def layer(linear: nn.Module) -> Layer:
        assert isinstance(linear, nn.Linear)
        return linear.weight.T, linear.bias

    network = rows.network
    for law in network.laws:
        x = rows.x(law)
        layers = [(law.members.weights[0], law.members.biases[0])]
        entries = [law.atoms.entry] if isinstance(law.atoms, AtomNetwork) else []
        yield x @ law.whitening, [*layers, *map(layer, [law.log_scale[0], *entries])]
        if law.jumps is not None:
            members = law.jumps.members
            yield x[:, : law.n_conditions], [(members.weights[0], members.biases[0])]
    outcomes = network.outcomes(rows.outcomes)
    for head in network.modules():
        if isinstance(head, Head):
            yield outcomes * head.watched, [layer(head.body[0])]


def _effort(rows: Examples) -> Tensor:
    """The reward's slopes in the squared actions, if they explain most that a line leaves of it.

    Many rewards charge for effort. Among several actions no step has them all small, so a network
    would not see what doing little earns.
    """
    network = rows.network
    going = ~rows.paid_extra
    squares = network.squared_actions(rows.inputs)[going]
    outcomes = Standardiser(rows.outcomes.shape[1]).to(network.device).fit(rows.outcomes)
    linear = outcomes(rows.outcomes)[going]
    if not squares.numel() or len(squares) < EFFORT_ROWS * squares.shape[1]:
        return torch.zeros_like(network.effort)
    rewards = rows["rewards"][going, None]
    _, without = ridge_regression(linear, rewards)
    line, error = ridge_regression(torch.cat([squares, linear], 1), rewards)
    helps = without > LEAST_UNIT**2 * rewards.square().mean() and error < EFFORT_GAIN * without
    return line[: squares.shape[1], 0] * helps


def _set_units(network: Dynamics, data: Dataset, every: Examples) -> None:
    """Standardise the inputs, the targets and the outcomes, and note their ranges."""
    after = every.after
    varies = after.amax(0) > after.amin(0)
    network.incremental.copy_(varies & ~network.states.one_hot.to(after.device))
    network.inputs.adopt(input_units(network, data))
    network.pay_for_effort(_effort(Examples(network, data, data.survey())))
    units = Standardiser(after.shape[1] + 1)
    for law in network.laws:
        places = torch.tensor(network.targets_of(law))
        learned = every.learned(law)
        for rows, columns in _by_rows(learned):
            values = every.targets[:, places[columns]]
            own = Standardiser(len(columns)).fit(values[rows] if rows.any() else 0 * values[:1])
            units.centre[places[columns]] = own.centre
            units.scale[places[columns]] = own.scale
    if units.scale[-1] == 0:  # only endings may pay anything else
        units.scale[-1] = (every["rewards"].cpu() - units.centre[-1]).square().mean().sqrt()
    network.targets.adopt(units)

    survey = Examples(network, data, data.survey())
    network.outcomes.fit(survey.outcomes)
    network.outcome_range[0] = torch.inf
    network.outcome_range[1] = -torch.inf
    for law in network.laws:
        law.low.fill_(torch.inf)
        law.high.fill_(-torch.inf)
        x = survey.x(law)
        quantities = (~network.categorical[list(law.block.reads)]).nonzero()
        law.whitening[quantities, quantities.T] = _whitening(x[:, quantities[:, 0]])
    widen_ranges(network, data)


def _whitening(x: Tensor) -> Tensor:
    """The inverse root of the covariance of standardised rows, which moves their columns least."""
    variances, axes = torch.linalg.eigh(x.T @ x / len(x))
    return axes * (variances + LEAST_VARIANCE).rsqrt() @ axes.T


def widen_ranges(network: Dynamics, data: Dataset) -> None:
    """Let the ranges to which the networks' inputs are clamped take in these rows."""
    for part in data.parts():
        rows = Examples(network, data, part)
        ranges = [(rows.x(law), law.low, law.high, RANGE_MARGIN) for law in network.laws]
        least, most = network.outcome_range
        ranges.append((network.outcomes(rows.outcomes), least, most, OUTCOME_MARGIN))
        for values, low, high, margin in ranges:
            low.clamp_(max=values.amin(0) - margin)
            high.clamp_(min=values.amax(0) + margin)


def _set_borders(network: Dynamics, ending: Ending, rows: Examples) -> None:
    """Set any limits on the next state that explain the endings.

    Where a few columns of the next state do, by leaving the range in which episodes go on, only
    those are watched, which takes far fewer examples. Elsewhere the next state may not tell, as
    after an impact.
    """
    after = rows.after
    ended = rows["ended"]
    clock = network.layout.clock
    early = ended if clock is None else ended & (clock.steps_left(after) > 0)
    explained = explaining_sides(after[~ended], after[early])
    ending.odds.watched.fill_(explained is None)
    ending.borders[0] = -torch.inf
    ending.borders[1] = torch.inf
    if explained is not None:
        ending.odds.watched[: after.shape[1]] = explained.any(0)
        extremes = torch.stack(after[~ended].aminmax(dim=0)).double()
        ending.borders.copy_(extremes.where(explained >= FEWEST_BEYOND, ending.borders))


def _set_costs(costs: Costs, rows: Examples) -> None:
    """Set the sizes of the costs, and any columns that explain them."""
    watched = costs.odds.watched.zero_()
    for sizes, column in zip(costs.sizes.T, rows["costs"].T, strict=True):
        free = rows.after[column == 0]
        paid = rows.after[column > 0]
        if (explained := explaining_sides(free, paid) if len(free) else None) is None:
            watched.fill_(1)
        else:
            watched[: free.shape[1]].masked_fill_(explained.any(0), 1)
        paid = column[column > 0] if (column > 0).any() else column.new_zeros(1)
        sizes.copy_(torch.stack([paid.min(), paid.mean(), paid.max()]))


def _set_trend(law: Law, rows: Examples) -> None:
    """Each column's line through the rows where it is free.

    It is `steadied` beyond the data, and within it too unless the plant is clearly unstable there.
    """
    network = rows.network
    x = rows.x(law)
    own = network.targets_of(law)
    learned = rows.learned(law)
    standard = network.targets(rows.targets)[:, own]
    inside = learned.clone()
    bounds = network.bounds[:, law.block.owns].to(rows.after)
    inside[:, : bounds.shape[1]] &= (rows.after[:, law.block.owns] != bounds[:, None]).all(0)
    inside = inside.where(inside.sum(0) > INSIDE_ROWS * x.shape[1], learned)
    line = torch.zeros_like(law.linear)
    for used, columns in _by_rows(inside):
        line[:, columns] = ridge_regression(x[used], standard[used][:, columns])[0]

    kept, lift = _carriers(network, law)
    standard = standard.where(inside, torch.addmm(line[-1], x, line[:-1]))
    radii = RADII if network.layout.lags else RADII[:1]
    found = [steadied(line, x, standard, lift, kept, radius) for radius in radii]
    lines = [steady for steady, cost in found if cost <= STEADYING_COST] or [line]
    if len(lines) > 1:
        goes_on = (rows.before[1:] == rows.after[:-1]).all(1)
        lines.sort(key=lambda own: free_run_error(own, x, standard, lift, kept, goes_on))
    law.linear.copy_(lines[0])
    law.bend.copy_((found[0][0] - line)[:-1] * (lines[0] is line and bool(network.layout.lags)))


def _carriers(network: Dynamics, law: Law) -> tuple[Tensor, Tensor]:
    """How errors reach a law's next inputs: δx′ = δx · kept + δy · lift, for its targets y.

    An input stays put or is copied. The shapes are (inputs, inputs) and (targets, inputs).
    """
    place = {feature: index for index, feature in enumerate(law.block.reads)}
    scale = network.inputs.scale
    gain = network.inputs.gain
    n = len(law.low)
    kept = law.low.new_zeros(n, n)
    lift = law.low.new_zeros(len(law.unit), n)
    for target, feature in enumerate(law.block.owns):
        own = place[feature]
        lift[target, own] = network.targets.scale[feature] * gain[feature]
        kept[own, own] = network.incremental[feature] * (lift[target, own] > 0)
    for copy, source in network.layout.lags:
        if copy in place and source in place:
            kept[place[source], place[copy]] = scale[source] * gain[copy]
    return kept, lift


def _set_unit(law: Law, data: Dataset, network: Dynamics) -> None:
    """Measure what the trend leaves over, and what an ending pays beyond it."""
    parts = (Examples(network, data, part) for part in data.parts())
    found = [(rows.off_trend(law), rows.free(law)) for rows in parts]
    left, free = map(torch.cat, zip(*found, strict=True))
    if law is network.laws[-1] and network.ending is not None:
        bonuses = left[data["ended"], -1]
        left[data["ended"], -1] -= bonuses.mean()
        # The location, which the trend does not know, may differ from ending to ending.
        slack = left[~data["ended"], -1].abs().max()
        deviation = left[:, -1].std() + bonuses.std(correction=0)
        sizes = [bonuses.min() - slack, bonuses.mean(), bonuses.max() + slack, deviation]
        network.ending.sizes.copy_(torch.stack(sizes))
    unit = (left.square().sum(0) / free.sum(0).clamp(min=1)).sqrt()
    law.unit.copy_(unit * (unit > LEAST_UNIT))


def _rescale(network: Dynamics, law: Law, was: Tensor) -> None:
    """Keep the location and the noise, whose unit `was` of this size."""
    size = law.unit * network.targets.scale[network.targets_of(law)]
    ratio = torch.where(size > 0, was / size, 0).float()
    for output in (law.members.weights[-1], law.members.biases[-1]):
        output.mul_(ratio)
    for errors in (law.errors, law.spread):
        errors.copy_((errors * ratio).where(ratio > 0, 1))
    if law is network.laws[-1]:
        for output in network.reward.body[-1].parameters():
            output.mul_(ratio[-1])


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
    """Whether these rows do what the network rules out, which descent cannot mend."""
    rows = Examples(network, new)
    ending = network.ending
    ended = rows["ended"]
    after = rows.after
    rewards = rows["rewards"]
    drawn = [feature for law in network.laws for feature in law.block.owns]
    possible = network.known(rows["observations"], rows["actions"], rows.before).clone()
    possible[:, drawn] = after[:, drawn]
    slack = (
        LEAST_UNIT * network.inputs.scale[: after.shape[1]]
        + torch.finfo(torch.float32).eps * after.abs()
    )
    signs = [((network.allowed(possible) - after).abs() > slack).any()]
    signs.append(
        ((rewards < network.reward_limits[0]) | (rewards > network.reward_limits[1])).any()
    )
    constant = (network.targets.scale == 0) & (rows.targets != network.targets.centre)
    for law in network.laws:
        off = (rows.off_trend(law).abs() > SURPRISE) | constant[:, network.targets_of(law)]
        signs.append((off & rows.learned(law) & (law.unit == 0)).any())
    if (costs := network.costs) is not None:
        signs.append((rows["costs"].float() > costs.sizes[-1]).any())
        if not costs.odds.watched.bool().all():
            odds = costs.odds(network.read(rows.outcomes))
            signs.append(rows["costs"].where(odds <= 0, 0).gt(0).any())
            signs.append(((odds > 0) & (rows["costs"] == 0)).any())
    if ending is None:
        signs.append((ended != bool(network.always_ends)).any())
    else:
        past = network.must_end(after)
        bonuses = rows.off_trend(law)[ended, -1]
        signs.append((past & ~ended).any())
        signs.append((ended & ~past).any() & ~ending.odds.watched.bool().all())
        signs.append(((bonuses < ending.sizes[0]) | (bonuses > ending.sizes[2])).any())
        signs.append(constant[ended, -1].any())
    return any(signs)

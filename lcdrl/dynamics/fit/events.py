"""Stages that fit what either happens or does not: jumps, and the end of an episode."""

from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lcdrl.dynamics.ending import Ending
from lcdrl.dynamics.fit.dataset import SURVEY_ROWS, Dataset, Index, evenly
from lcdrl.dynamics.fit.descent import Rows, minimise
from lcdrl.dynamics.fit.run import Run
from lcdrl.dynamics.jumps import Jumps, fixed_rewards, regimes_of
from lcdrl.dynamics.network import Dynamics
from lcdrl.estimator.neighbours import Search
from lcdrl.nn import Standardiser

JUMP_SHARE, ENDING_SHARE, BONUS_SHARE = 0.4, 0.3, 0.2  # of `DynamicsConfig.steps`
POLISH_SHARE = 0.25  # of the classifier's best step
JUMP_RATE, POLISH_RATE, ENDING_RATE = 1e-2, 1e-3, 2e-2
JUMP_BATCH, JUMP_DECAY = 256, 0.1
CERTAIN = 0.97  # the likeliest regime's mean probability, above which jumps are not random
EXPLAINED = 0.3  # of the base rate's log loss, below which endings are not random
FEWEST_ENDINGS = 10  # to call them random; twice as many held-out ones to stop early by
ENDING_ODDS = 0.25  # endings are drawn at least about this often, beside all rows
FEWEST_BEYOND = 20  # endings past a limit, to believe in it
SIMILAR_STEPS = 3


def mark_regimes(data: Dataset, network: Dynamics, _: Run | None = None) -> None:
    """Note which anchor each row jumps to."""
    data["regimes"].zero_()
    if network.jumps is not None:
        after, anchors = data.successors(network).cpu(), network.jumps.anchors.cpu()
        data["regimes"].copy_(regimes_of(after, anchors))


def jump_loss(jumps: Jumps, x: Tensor, regimes: Tensor) -> Tensor:
    """The cross-entropy of regimes (batch,), given standardised inputs (batch, inputs)."""
    return F.cross_entropy(jumps.classifier(x), regimes.to(x.device))


def fit_jumps(data: Dataset, network: Dynamics, run: Run) -> None:
    """Fit the regimes' probabilities, and what each jump pays."""
    if (jumps := network.jumps) is None:
        return
    jumps.rewards.copy_(fixed_rewards(data["rewards"], data["regimes"], len(jumps.anchors)))
    steps, rate = run.steps(JUMP_SHARE), JUMP_RATE
    run.best_steps["jumps"] = _descend_jumps(data, network, jumps, run.rows, steps, rate)
    with torch.no_grad():
        x = network.inputs(data.inputs(network, evenly(run.rows.train, SURVEY_ROWS)))
        jumps.random.copy_(jumps.classifier(x).softmax(1).amax(1).mean() <= CERTAIN)


def polish_jumps(data: Dataset, network: Dynamics, run: Run) -> None:
    """Go on as `fit_jumps`, briefly enough to keep what the held-out rows decided."""
    if network.jumps is not None:
        steps = int(POLISH_SHARE * run.best_steps["jumps"])
        _descend_jumps(data, network, network.jumps, run.rows, steps, POLISH_RATE)


def _descend_jumps(
    data: Dataset, network: Dynamics, jumps: Jumps, rows: Rows, steps: int, rate: float
) -> int:
    x, regimes = network.inputs(data.inputs(network)), data["regimes"]

    def loss(batch: Tensor) -> Tensor:
        return jump_loss(jumps, x[batch], regimes[batch])

    parameters = jumps.parameters()
    return minimise(parameters, loss, rows, steps, rate, batch=JUMP_BATCH, weight_decay=JUMP_DECAY)


def read_outcomes(data: Dataset, network: Dynamics, ending: Ending, rows: Index) -> Tensor:
    """These rows as `Ending` takes them."""
    return ending.read(data.inputs(network, rows), data.successors(network, rows))


def ending_loss(ending: Ending, outcomes: Tensor, ended: Tensor, excess: float = 1.0) -> Tensor:
    """The log loss of flags (batch,), among which endings are drawn `excess` times too often."""
    logits, ended = ending.log_odds(outcomes), ended.to(outcomes)
    return F.binary_cross_entropy_with_logits(logits, ended, 1 + ended * (1 / excess - 1))


def bonus_loss(ending: Ending, outcomes: Tensor, bonuses: Tensor) -> Tensor:
    """The squared error of the standardised bonuses (batch,) of outcomes that end an episode."""
    return F.mse_loss(ending.bonus(outcomes), ending.bonus_units(bonuses[:, None].to(outcomes)))


def fit_ending(data: Dataset, network: Dynamics, run: Run) -> None:
    """Fit termination. Where it is a matter of limits on the next state, the inputs are hidden.

    That takes far fewer examples. Elsewhere the next state may not tell, as after an impact.
    """
    network.always_ends.copy_(data["ended"].all())
    if (ending := network.ending) is None:
        return
    after, n_states = data.successors(network), network.states.n_features
    units = Standardiser(len(ending.units.scale)).fit(torch.cat([after, data.inputs(network)], 1))
    needed_before = not run.fresh and bool(ending.units.scale[n_states:].any())
    if not needed_before and _beyond(*_sides(data, network, ending)).any(2).any(0).all():
        units.scale[n_states:] = 0
    ending.units.adopt(units, *([] if run.fresh else [ending.logit[0], ending.bonus[0]]))
    unexplained = _fit_termination(data, network, ending, run)
    ending.random.fill_(unexplained >= EXPLAINED and data["ended"].sum() >= FEWEST_ENDINGS)


def _fit_termination(data: Dataset, network: Dynamics, ending: Ending, run: Run) -> float:
    """Return the log loss as a share of what the base rate alone would give."""
    ended, outcomes = data["ended"], read_outcomes(data, network, ending, slice(None))
    rows = run.rows if ended[run.rows.held].sum() >= 2 * FEWEST_ENDINGS else run.rows.merged()
    last = rows.train[ended[rows.train]]
    repeats = int(ENDING_ODDS * len(rows.train) / max(1, len(last)))
    minimise(
        ending.logit.parameters(),
        lambda batch: ending_loss(ending, outcomes[batch], ended[batch], 1 + repeats),
        replace(rows, train=torch.cat([rows.train, last.repeat(repeats)])),
        run.steps(ENDING_SHARE),
        ENDING_RATE * run.effort.rate,
        judged=lambda batch: ending_loss(ending, outcomes[batch], ended[batch]),
    )
    with torch.no_grad():
        fitted = ending_loss(ending, evenly(outcomes, SURVEY_ROWS), evenly(ended, SURVEY_ROWS))
    rate = ended.float().mean()
    return float(fitted) / float(F.binary_cross_entropy(rate, rate))


def set_limits(data: Dataset, network: Dynamics, _: Run) -> None:
    """Note the limits on the next state that explain every ending but a clock's, if any do."""
    if (ending := network.ending) is not None:
        ending.limits.copy_(separating_limits(*_sides(data, network, ending)))


def _sides(data: Dataset, network: Dynamics, ending: Ending) -> tuple[Tensor, Tensor]:
    """The next states of steps that went on, and of those that ended before any deadline."""
    after = data.successors(network)
    ended = data["ended"].to(after.device)
    late = ending.clock.steps_left(after) <= 0 if ending.clock else torch.zeros_like(ended)
    return after[~ended], after[ended & ~late]


def _beyond(survived: Tensor, ended: Tensor) -> Tensor:
    """Where `ended` is below, and where above, all of `survived`. Shape (2, rows, columns)."""
    return torch.stack([ended < survived.amin(0), ended > survived.amax(0)])


def separating_limits(survived: Tensor, ended: Tensor) -> Tensor:
    """Lower and upper limits (2, columns), such that every row of `ended` passes one.

    Each is the extreme of a column of `survived`, if many endings lie beyond it, and otherwise ±∞.
    All are ±∞ if that leaves any ending unexplained.
    """
    (low, high), beyond = survived.aminmax(dim=0), _beyond(survived, ended)
    believed = beyond.sum(1) >= FEWEST_BEYOND
    believed &= (beyond & believed[:, None]).any(2).any(0).all()
    return torch.stack([low, high]).where(believed, low.new_tensor([[-torch.inf], [torch.inf]]))


def fit_bonus(data: Dataset, network: Dynamics, run: Run) -> None:
    """Fit what ending pays beyond similar steps that go on, and note each row's bonus."""
    if (ending := network.ending) is None:
        return
    ended, rewards = data["ended"].nonzero()[:, 0], data["rewards"] - data["bonuses"]
    last, others = (evenly(rows, SURVEY_ROWS) for rows in (ended, (~data["ended"]).nonzero()[:, 0]))
    ends, goes_on = (network.inputs(data.inputs(network, r)).cpu().numpy() for r in (last, others))
    similar = others[Search(goes_on).nearest(ends, min(SIMILAR_STEPS, len(others)))]
    bonuses = rewards[last] - rewards[similar].mean(1)
    set_bonus_units(ending, bonuses, keep=not run.fresh)
    outcomes = read_outcomes(data, network, ending, last)
    minimise(
        ending.bonus.parameters(),
        lambda batch: bonus_loss(ending, outcomes[batch], bonuses[batch]),
        Rows(torch.arange(len(last)), last[:0], run.rows.generator),
        run.steps(BONUS_SHARE) if ending.bonus_units.scale > 0 else 0,
        ENDING_RATE,
    )
    with torch.no_grad():
        data["bonuses"][ended] = ending.paid(read_outcomes(data, network, ending, ended)).to(
            rewards
        )


@torch.no_grad()
def set_bonus_units(ending: Ending, bonuses: Tensor, keep: bool) -> None:
    """Suit the units and limits to `bonuses` (n,). With `keep`, the network pays what it did."""
    units, last = ending.bonus_units, ending.bonus[-1]
    assert isinstance(last, nn.Linear)
    old_centre, old_scale = units.centre.clone(), units.scale.clone()
    units.fit(bonuses[:, None])
    ending.bonus_limits.copy_(torch.stack([bonuses.min(), bonuses.max()]))
    if keep:
        last.weight.mul_(old_scale * units.gain)
        last.bias.copy_((old_centre + old_scale * last.bias - units.centre) * units.gain)

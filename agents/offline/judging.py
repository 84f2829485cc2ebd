"""Replay a log under a controller, and measure what that gains and how surely."""

from itertools import pairwise
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from lcdrl.agents.offline.adapters import as_policy
from lcdrl.agents.offline.goal import Goal
from lcdrl.agents.offline.replay import Replay
from lcdrl.agents.offline.verdict import Pair, Trace, Verdict, decide
from lcdrl.envs.policy import Policy
from lcdrl.progress import track

MEMBERS = 24
KERNELS = 2
STRETCH = 100  # steps that are replayed at once, which bounds the memory
BLOCKS = 20  # whose gains count as independent
LEAST_EXCITATION = 0.05  # of an action's moves, in deviations
# See `_interval`
BIAS = 0.1
NOVEL_BIAS = 0.3


@torch.no_grad()
def verdict_of(controller: Any, goal: Goal, bounds: Tensor, rng: np.random.Generator) -> Verdict:
    """By an ensemble of its own, which took no part in any training.

    Args:
        bounds: At which the actuators stop, shape (2, actions).
    """
    log = goal.log
    logged = goal.logged_rewards()
    policy, batch = as_policy(controller, log, MEMBERS)
    with torch.enable_grad():
        replay = Replay(log, MEMBERS, KERNELS, rng)
    parts = [
        _replayed(replay, policy, bounds, members) for members in torch.arange(MEMBERS).split(batch)
    ]
    before, actions, after, novel = (torch.cat(part, 1) for part in zip(*parts, strict=True))

    # A reward that is undefined where a replay went counts as the log's worst.
    gains = (
        goal.rewards(before, actions, after).nan_to_num(*[float(logged.min())] * 3)
        - logged[:, None]
    )
    was, now = ((goal.excess(rows) > 0).double().mean(0) for rows in (log.reached, after))
    moved = [
        rows.diff(dim=0)[~log.begins[1:]].abs().flatten(0, -2).mean(0)
        for rows in (log.actions, actions)
    ]
    interval = _interval(gains, float(novel.mean()))
    names = log.schema.actions
    decision, advice = decide(
        interval,
        dict(zip(goal.limit_names, (now - was).T.numpy(), strict=True)),
        [
            name
            for name, share in zip(names, replay.excitation(), strict=True)
            if share < LEAST_EXCITATION
        ],
        " or ".join(names),
    )
    return Verdict(
        decision,
        float(gains.mean()),
        interval,
        float(logged.mean()),
        dict(zip(goal.limit_names, map(Pair, was.tolist(), now.mean(0).tolist()), strict=True)),
        dict(zip(names, map(Pair, *(part.tolist() for part in moved)), strict=True)),
        float(novel.mean()),
        advice,
        _traces(goal, torch.cat([after, actions], -1)),
    )


def _replayed(replay: Replay, policy: Policy, bounds: Tensor, members: Tensor) -> list[Tensor]:
    """The whole log under these members: three parts of a `Run`, and which steps are novel."""
    log = replay.log
    states = replay.starts(torch.zeros_like(members), members)
    edges = sorted({*range(0, len(log), STRETCH), *log.begins.nonzero()[:, 0].tolist(), len(log)})
    parts = []
    for first, last in track([*pairwise(edges)], "Judging the controller"):
        if log.begins[first]:
            carry = replay.begin(policy, states, torch.float64)
        run = replay.run(policy, carry, bounds, states, last - first)
        parts.append((run.readings, run.actions, run.reached, replay.is_novel(run.states).double()))
        states = run.states[-1]
        carry = run.carry
    return [torch.cat(part) for part in zip(*parts, strict=True)]


def _interval(gains: Tensor, novel_share: float) -> tuple[float, float]:
    """The 90% interval of the mean of gains (steps, members).

    Three errors add in squares: the luck of the log's events, the members' disagreement, and the
    bias that they share. That is taken as a part of the blocks' gains. Where the log says little,
    a model tends to flatter, so novelty lowers the interval's low end alone.
    """
    blocks = [float(block.mean()) for block in gains.tensor_split(BLOCKS)]
    members = gains.mean(0).numpy()
    biases = np.array([BIAS + NOVEL_BIAS * novel_share, BIAS]) * np.abs(blocks).mean()
    errors = np.hypot(np.hypot(stats.sem(blocks), members.std()), biases)
    low, high = members.mean() + stats.t.ppf([0.05, 0.95], BLOCKS - 1) * errors
    return float(low), float(high)


def _traces(goal: Goal, rows: Tensor) -> dict[str, Trace]:
    """Of the outputs and the actions, from replayed rows (steps, members, columns)."""
    log = goal.log
    levels = goal.levels()
    return {
        log.names[column]: Trace(
            log.results[:, column].numpy(),
            np.quantile(rows[..., column].numpy(), [0.05, 0.5, 0.95], axis=1),
            levels.get(column, {}),
        )
        for column in log.drivers[: log.n_outputs + log.actions.shape[1]]
    }

"""Whether novelty or an ensemble's disagreement better tells where a kernel is wrong."""

from collections import defaultdict
from itertools import chain, count, product, repeat

import gymnasium as gym
import numpy as np
import torch
from scipy import stats
from torch import Tensor

from lcdrl import TransitionKernel, Transitions, collect
from lcdrl.checks import chosen
from lcdrl.data.spaces import Codec
from lcdrl.dynamics.scores import StepUnits
from lcdrl.experiments.kernel_error import FRESH_SEED
from lcdrl.experiments.output import Row
from lcdrl.seeding import draw_seed

FITTED_STEPS = {
    "Pendulum-v1": 400,
    "lcdrl/GustyPendulum-v0": 400,
    "Hopper-v5": 2000,
    "HalfCheetah-v5": 2000,
}
MEMBERS, MEMBER_SHARE = 4, 0.7
JUDGED_STEPS, HELD_STEPS = 3000, 8
WORST = 0.1


def study(seeds: range, tasks: tuple[str, ...]) -> list[Row]:
    """For each task, how well the two order a kernel's errors under another policy."""
    rows = []
    for task in chosen("task", tasks, FITTED_STEPS):
        found = defaultdict(list)
        for seed in seeds:
            known = collect(task, FITTED_STEPS[task], seed=seed)
            errors, signals = errors_and_signals(known, held_actions(task, seed + FRESH_SEED), seed)
            for score, name in product(SCORES, signals):
                found[f"{score}: {name}"].append(SCORES[score](signals[name], errors))
        rows.append({"task": task, "random steps fitted": FITTED_STEPS[task], **found})
    return rows


def held_actions(task: str, seed: int) -> Transitions:
    """Steps of a policy that keeps each random action for a while, and so leaves the data."""
    space = gym.make(task).action_space
    space.seed(seed)
    actions = chain.from_iterable(repeat(space.sample(), HELD_STEPS) for _ in count())
    return collect(task, JUDGED_STEPS, policy=lambda _: next(actions), seed=seed)


def errors_and_signals(
    known: Transitions, fresh: Transitions, seed: int
) -> tuple[Tensor, dict[str, Tensor]]:
    """The error at each fresh step, and each signal of it. All have shape (steps,).

    The error is that of the central next state, and the disagreement is the members' standard
    deviation of it. Both are Euclidean lengths, in standard deviations of s′ - s.
    """
    rng, (before, actions, after) = np.random.default_rng(seed), fresh.flat()
    units = StepUnits(Codec(known.observation_space), *known.flat())

    def misses(kernel: TransitionKernel) -> Tensor:
        return units.changes(after, kernel.outcome(before, actions, None).next_observations[:, 0])

    def member() -> TransitionKernel:
        rows = rng.random(len(known)) < MEMBER_SHARE
        return TransitionKernel(seed=draw_seed(rng)).fit(known[rows])

    model = TransitionKernel(seed=seed).fit(known)
    spread = torch.stack([misses(member()) for _ in range(MEMBERS)]).std(0)
    signals = {"novelty": model.novelty(before, actions), "ensemble": spread.norm(dim=1)}
    return misses(model).norm(dim=1), signals


def rank_correlation(signal: Tensor, errors: Tensor) -> float:
    """Spearman's."""
    return float(stats.spearmanr(signal, errors).statistic)


def area(signal: Tensor, errors: Tensor) -> float:
    """The chance that one of the `WORST` errors has a higher signal than one of the rest."""
    worst = errors > errors.quantile(1 - WORST)
    pairs = int(worst.sum()) * int((~worst).sum())
    return float(stats.mannwhitneyu(signal[worst], signal[~worst]).statistic) / pairs


SCORES = {"rank correlation": rank_correlation, "area": area}

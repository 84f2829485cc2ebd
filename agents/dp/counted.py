"""Optimism and caution in a model that counts.

There an unknown step is not a network's guess, but a pair that was tried too seldom. So some of
its probability goes to the best that could happen, or to the worst that has.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lcdrl.agents.algorithm import Setup
from lcdrl.agents.dp.policy import barred
from lcdrl.agents.dp.table import Table
from lcdrl.agents.uncertainty import Shaping
from lcdrl.data.spaces import Codec
from lcdrl.dynamics.counts import UNTRIED
from lcdrl.dynamics.view import ModelView
from lcdrl.envs.policy import Policy
from lcdrl.estimator.compiled import from_python

SWEEPS = 100  # in one call
SETTLED = 1e-6  # a share of the largest value
MOST_UNCERTAINTY = 0.95  # what was seen still decides among actions that are all uncertain
FAINT_HOPE = 1e-3  # in rewards: enough to go on searching while none has been found
QUICK_PAIRS = 4096  # a larger model waits for more news before it plans again


@from_python
def improve(
    values: np.ndarray, successors: np.ndarray, discounts: np.ndarray, rewards: np.ndarray
) -> np.ndarray:
    """Sweep V(s) = maxₐ rewards + Σ discounts · V(successors) in place. Returns Q, shape (S, A).

    Values have shape (S,), rewards (S, A), and the others (S, A, N).
    """
    scores = rewards.copy()
    for _ in range(SWEEPS):
        change = 0.0
        for s in range(len(values)):
            for a in range(rewards.shape[1]):
                total = rewards[s, a]
                for i in range(discounts.shape[2]):
                    total += discounts[s, a, i] * values[successors[s, a, i]]
                scores[s, a] = total
            best = scores[s].max()
            change = max(change, abs(best - values[s]))
            values[s] = best
        if change <= SETTLED * np.abs(values).max():
            break
    return scores


class Optimist(Policy):
    """Acts as if each pair led, as far as it is unknown, to the highest return that seems possible.

    Args:
        recount: Gives the model, once it has learned the latest real steps.
        eager: Hope for one large reward more than that.
        masks: What each state that had a mask adds to its actions' scores. `act` adds to this.
    """

    def __init__(
        self,
        view: ModelView,
        recount: Callable[[], ModelView],
        gamma: float,
        eager: bool,
        masks: dict[int, np.ndarray],
        setup: Setup,
    ) -> None:
        super().__init__()
        assert view.counts is not None
        self._recount = recount
        self._gamma = gamma
        self._hope = 1.0 if eager else FAINT_HOPE
        self._masks = masks
        self._rng = setup.rng
        self._pricing = Shaping(np.inf, limits=setup.limits)
        self._codecs = view.counts.codecs
        self._actions = view.actions.from_index(np.arange(view.counts.shape[1]))
        self._values = np.zeros(view.counts.shape[0])
        self.replan(view)

    def replan(self, view: ModelView) -> None:
        """Go on from the last values, with the counts as they now stand."""
        assert view.counts is not None
        (states, actions) = self._codecs
        shape = view.counts.shape
        indices = np.divmod(np.arange(shape[0] * shape[1]), shape[1])
        pairs = states.from_index(indices[0]), actions.from_index(indices[1])
        out = view.atoms(*pairs)
        net = out.rewards - self._pricing.charge(
            *pairs, out, torch.zeros(len(out.rewards), dtype=torch.float32)
        )
        shares = (
            torch.ones(out.rewards.shape, dtype=torch.float32)
            if out.weights is None
            else out.weights
        )
        rewards, going, weights = (
            t.detach().double().numpy().reshape(*shape, -1)
            for t in (net, 1 - out.terminated, shares / shares.sum(1, keepdim=True))
        )
        tries = view.counts.tries.reshape(shape)
        unknown = view.counts.ignorance.reshape(shape)
        paid = rewards[tries > 0]
        recurs = going[tries > 0] > 0
        highest = paid[recurs].max(initial=0) / (1 - self._gamma) + paid[~recurs].max(initial=0)
        highest += self._hope * (np.abs(paid).max() or 1.0)
        weights = weights * (1 - unknown[..., None])
        hoped = (weights * rewards).sum(2) + unknown * highest
        for state, bars in self._masks.items():
            hoped[state] += bars
        self._scores = improve(
            self._values,
            states.index(out.next_observations).reshape(weights.shape),
            self._gamma * weights * going,
            hoped,
        )
        self._until_doubled = tries.clip(min=1)
        self._doubled = 0

    def act(self, states: Tensor, carry: Any, mask: Tensor | None = None) -> tuple[Tensor, Any]:
        """For a batch of one. Ties fall at random."""
        # Until a pair's tries have doubled, they change the plan little.
        if self._doubled > self._scores.size // QUICK_PAIRS:
            self.replan(self._recount())
        state = self._codecs[0].index(states)[0]
        if (bars := barred(self._codecs[1], self._actions, mask)) is not None:
            self._masks[state] = bars.numpy() - bars.numpy().max()
        scores = self._scores[state] + self._masks.get(state, 0)
        action = self._rng.choice(np.flatnonzero(scores == scores.max()))
        self._until_doubled[state, action] -= 1
        self._doubled += self._until_doubled[state, action] <= 0
        return self._actions[action, None], carry


def cautious(table: Table, states: Codec, gamma: float, threshold: float, weight: float) -> Table:
    """The table of all the states, with each pair's uncertainty as the chance of one more outcome.

    That is the worst one seen at its state, or anywhere if none was, less `weight` typical rewards.
    """
    if not weight:
        return table
    chances = table.chances()
    successors = states.index(table.successors)
    going = gamma * (1 - table.terminated)
    values = np.zeros(len(chances))
    improve(values, successors, (chances * going).numpy(), (chances * table.rewards).sum(2).numpy())
    seen = (table.novelty < UNTRIED)[..., None] & (chances > 0)
    returns = (table.rewards + going * torch.from_numpy(values[successors])).where(seen, torch.inf)
    lowest, within = returns.flatten(1).min(1)
    source = torch.arange(len(lowest)).where(lowest.isfinite(), lowest.argmin())

    def with_worst(field: Tensor, cost: float = 0.0) -> Tensor:
        worst = field.flatten(1, 2)[source, within[source], None, None] - cost
        return torch.cat([field, worst.expand_as(field[:, :, :1])], 2)

    uncertainty = MOST_UNCERTAINTY * Shaping(threshold).uncertainty(table.novelty)[..., None]
    widened = Table(
        with_worst(table.successors),
        with_worst(table.rewards, weight * table.reward_size()),
        with_worst(table.terminated),
        torch.cat([(1 - uncertainty) * chances, uncertainty], 2),
        table.novelty,
    )
    return widened.without_impossible()

"""The model of finite spaces: how often each outcome has followed each state and action.

A *pair* is a state and an action. The outcomes of a pair that was tried n times have their
frequencies as probabilities. Those n tries are weighed against p, the chance that the pair is
noisy: 1 if it has shown several outcomes, and otherwise the share of repeated pairs that have. So
one try is enough where nothing is random. The pair's novelty is `UNTRIED` · p / (n + p). While that
is above 1, a prior of up to one step says that the action does what the state's other actions did.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from lcdrl.data.spaces import Codec
from lcdrl.dynamics.dataset import KEPT_ROWS, Dataset
from lcdrl.dynamics.law import Paths
from lcdrl.dynamics.model import Outcomes, StepFunction
from lcdrl.dynamics.neural import Recipe
from lcdrl.nn import evenly

MAX_PAIRS = 2**17  # beyond this, few pairs would ever be tried twice
UNTRIED = 12.0  # the novelty at which even the boldest agent wholly doubts a step
PRIOR_ATOMS = 8
REWARD_BINS = 32  # by rank, and as many by size, so that both the bulk and an outlier keep theirs


def countable(states: Codec, actions: Codec) -> bool:
    """Whether these spaces are finite, and small enough to be counted."""
    finite = not (states.n_continuous or actions.n_continuous)
    return finite and math.prod(states.sizes + actions.sizes) <= MAX_PAIRS


class Tally(NamedTuple):
    """Distinct outcomes, in the order of their fields. Each has shape (outcomes,).

    The costs have shape (outcomes, n_costs). Those within one power of 2 count as equal.
    """

    pairs: np.ndarray
    successors: np.ndarray
    ended: np.ndarray
    rewards: np.ndarray
    counts: np.ndarray
    costs: np.ndarray

    def _keys(self) -> list[np.ndarray]:
        """What tells outcomes apart, with the rewards last."""
        fractions, powers = np.frexp(np.nan_to_num(self.costs, nan=-1))
        return [*self[:3], *np.sign(fractions).T, *powers.T, self.rewards]

    def merged(self) -> "Tally":
        """With equal outcomes joined, and near rewards too where a successor has very many."""
        order = np.lexsort(self._keys()[::-1])
        rows = Tally(*(field[order] for field in self))
        rows = rows._joined(_changes(*rows._keys()))
        begins = _changes(*rows._keys()[:-1])
        first = np.flatnonzero(begins)
        group = begins.cumsum() - 1
        sizes = np.diff(first, append=len(group))
        if sizes.max() <= 2 * REWARD_BINS:
            return rows
        below = rows.counts.cumsum() - rows.counts
        rank = (below - below[first][group]) / np.add.reduceat(rows.counts, first)[group]
        excess = rows.rewards - rows.rewards[first][group]
        size = excess / excess[first + sizes - 1][group].clip(min=np.finfo(float).tiny)
        bins = (np.floor(REWARD_BINS * share) for share in (rank, size))
        return rows._joined(begins | (sizes <= 2 * REWARD_BINS)[group] | _changes(*bins))

    def _joined(self, begins: np.ndarray) -> "Tally":
        """One outcome, with the mean reward and costs, for each run of rows."""
        first = np.flatnonzero(begins)
        rows = Tally(*(field[first] for field in self))
        counts = np.add.reduceat(self.counts, first)
        excess = self.rewards - rows.rewards[begins.cumsum() - 1]  # equal rewards stay exact
        rewards = rows.rewards + np.add.reduceat(excess * self.counts, first) / counts
        costs = np.add.reduceat(self.costs * self.counts[:, None], first) / counts[:, None]
        return rows._replace(rewards=rewards, counts=counts, costs=costs)


def _changes(*columns: np.ndarray) -> np.ndarray:
    """Which rows differ from the one before. The first does."""
    return np.append(True, np.any([column[1:] != column[:-1] for column in columns], axis=0))


@dataclass(frozen=True)
class Counts:
    """A tally, as the inside of a kernel. Its methods take flat, checked tensors.

    Attributes:
        visited: The data's observations, or an even subset of them. Shape (n, obs_dim).
    """

    steps: ClassVar[None] = None  # it keeps only their counts
    name: ClassVar[str] = "counts"  # in a file

    codecs: tuple[Codec, Codec]
    tally: Tally
    visited: Tensor

    @classmethod
    def fit(cls, data: Dataset, codecs: tuple[Codec, Codec]) -> Self:
        """Count these steps."""
        visited = evenly(data["observations"], KEPT_ROWS)
        return cls(codecs, _tally(data, codecs).merged(), visited)

    def update(self, new: Dataset) -> Self:
        """With these steps counted too."""
        fields = zip(self.tally, _tally(new, self.codecs), strict=True)
        visited = evenly(torch.cat([self.visited, new["observations"]]), KEPT_ROWS)
        return replace(self, tally=Tally(*map(np.concatenate, fields)).merged(), visited=visited)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The numbers of states and of actions."""
        return tuple(math.prod(codec.sizes) for codec in self.codecs)

    @cached_property
    def _offsets(self) -> np.ndarray:
        """Where each pair's outcomes begin in the tally, and where the last one's end."""
        return self.tally.pairs.searchsorted(np.arange(math.prod(self.shape) + 1))

    @cached_property
    def tries(self) -> np.ndarray:
        """How often each pair was tried, shape (states · actions,)."""
        return np.bincount(self.tally.pairs, self.tally.counts, math.prod(self.shape))

    @cached_property
    def ignorance(self) -> np.ndarray:
        """p / (n + p) for each pair, and 0 at final states. Shape (states · actions,)."""
        noisy = np.diff(self._offsets) > 1
        chance = np.where(noisy, 1, (noisy.sum() + 1) / ((self.tries > 1).sum() + 2))
        return np.where(self._final.repeat(self.shape[1]), 0, chance / (self.tries + chance))

    @cached_property
    def _final(self) -> np.ndarray:
        """Which states the data has reached only as an episode ended, shape (states,)."""
        tally = self.tally
        final = np.zeros(self.shape[0], bool)
        final[tally.successors[tally.ended]] = True
        final[tally.successors[~tally.ended]] = final[tally.pairs // self.shape[1]] = False
        return final

    @property
    def deterministic(self) -> bool:
        """Whether no pair has shown two outcomes."""
        return bool(np.diff(self._offsets).max() == 1)

    @property
    def metrics(self) -> dict[str, float]:
        """Scores of each step under the counts of all the others, with distances of 0 or 1."""
        tally = self.tally
        tries = self.tries
        first = np.flatnonzero(_changes(tally.pairs, tally.successors))
        counts = np.add.reduceat(tally.counts, first)
        n = tries[tally.pairs[first]]
        error = 1 - (counts * (counts - 1) / (n - 1).clip(min=1)).sum() / tries.sum()
        spread = 1 - (counts**2 / n).sum() / tries.sum()
        energy = error - spread / 2
        return {"loss": 0.0, "held_out_error": float(error), "held_out_energy": float(energy)}

    def distribution(self, pairs: np.ndarray) -> tuple[np.ndarray, ...]:
        """Successors' indices, rewards, ends, probabilities and costs, each (pairs, N, ...).

        N is the same for any pairs. An outcome that only fills a row has no probability. A state
        that was never left stays as it is, and pays the mean reward. If it is final, it pays
        nothing and ends the episode. A cost that is unknown is the mean one.
        """
        tally = self.tally
        offsets = self._offsets
        n_actions = self.shape[1]
        pairs = pairs[:, None]
        states = pairs // n_actions
        own = offsets[pairs] + np.arange(np.diff(offsets).max())
        seen = own < offsets[pairs + 1]

        below = np.append(0, tally.counts.cumsum())
        low, high = (below[offsets[n_actions * edge]] for edge in (states, states + 1))
        levels = low + (high - low) * (np.arange(PRIOR_ATOMS) + 0.5) / PRIOR_ATOMS
        borrowed = (below.searchsorted(levels, "right") - 1).clip(max=len(tally.counts) - 1)
        prior = (1 - 1 / (UNTRIED * self.ignorance[pairs]).clip(min=1)) / PRIOR_ATOMS
        known = high > low
        final = self._final[states]

        rows = np.hstack([np.where(seen, own, borrowed[:, :1]), borrowed])
        weights = np.hstack([seen, (prior + final).repeat(PRIOR_ATOMS, 1)])
        weights[:, : own.shape[1]] *= tally.counts[rows[:, : own.shape[1]]]
        rows = np.where(weights > 0, rows, np.take_along_axis(rows, weights.argmax(1)[:, None], 1))
        guess = np.where(final, 0, np.average(tally.rewards, weights=tally.counts))
        costs = np.where(known[..., None], tally.costs[rows], np.where(final, 0, np.nan)[..., None])
        return (
            np.where(known, tally.successors[rows], states),
            np.where(known, tally.rewards[rows], guess),
            np.where(known, tally.ended[rows], final),
            weights / weights.sum(1, keepdims=True),
            np.where(np.isnan(costs), self._mean_costs, costs),
        )

    @cached_property
    def _mean_costs(self) -> np.ndarray:
        costs = self.tally.costs
        counts = self.tally.counts
        return counts @ np.nan_to_num(costs) / (counts @ np.isfinite(costs)).clip(min=1)

    def atoms(
        self,
        observations: Tensor,
        actions: Tensor,
        termination_fn: StepFunction | None,
        weighted: bool = True,
    ) -> Outcomes:
        """All outcomes, with their probabilities as `weights` even if those are not asked for."""
        states = self.codecs[0]
        pairs = _pairs(self.codecs, observations, actions)
        indices, *fields = self.distribution(pairs)
        rewards, ended, weights, costs = map(torch.from_numpy, fields)
        successors = states.from_index(indices).to(observations)
        if termination_fn is not None:
            ended = termination_fn(observations, actions, successors)
        rewards = rewards.to(successors)
        ended = ended.to(successors)
        spent = costs.to(successors) if costs.shape[-1] else None
        return Outcomes(successors, rewards, ended, None, weights.to(ended.device), spent)

    def outcome(
        self,
        observations: Tensor,
        actions: Tensor,
        levels: Tensor | None,
        smooth: bool,
        termination_fn: StepFunction | None,
        paths: Paths = None,
        logged: Tensor | None = None,
    ) -> Outcomes:
        """The outcome at each level (B,) of the probabilities, or the likeliest."""
        out = self.atoms(observations, actions, termination_fn)
        assert out.weights is not None
        if levels is None:
            return out.select(out.weights.argmax(1, keepdim=True))
        return out.at(levels[:, None])

    def novelty(self, observations: Tensor, actions: Tensor, floor: float) -> Tensor:
        """At least `floor`, shape (B,)."""
        ignorance = self.ignorance[_pairs(self.codecs, observations, actions)]
        return torch.from_numpy(UNTRIED * ignorance).float().clamp(min=floor)

    def to_state(self) -> dict[str, Any]:
        """In terms that `storage.save` takes."""
        return {"tally": self.tally._asdict(), "visited": self.visited}

    @classmethod
    def from_state(cls, state: dict[str, Any], recipe: Recipe) -> Self:
        """The inverse of `to_state`."""
        return cls(recipe.codecs, Tally(**state["tally"]), state["visited"])


def _pairs(codecs: tuple[Codec, Codec], observations: Tensor, actions: Tensor) -> np.ndarray:
    return codecs[0].index(observations) * math.prod(codecs[1].sizes) + codecs[1].index(actions)


def _tally(data: Dataset, codecs: tuple[Codec, Codec]) -> Tally:
    return Tally(
        _pairs(codecs, data["observations"], data["actions"]),
        codecs[0].index(data["successors"]),
        data["ended"].numpy(),
        data["rewards"].double().numpy(),
        np.ones(len(data), np.int64),
        data.costs.numpy(),
    )

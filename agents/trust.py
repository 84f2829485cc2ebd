"""What happens where the data runs out: one rule for every agent.

A step's *doubt* rises from 0 to 1 as its novelty passes an *edge*. As far as it is doubted, a step
earns nothing that the model promises, and costs a penalty. A wholly doubted step cannot end the
episode. So the edge of the data is never a place to gain from. While an agent explores, it is
also paid a little for each step that the data does not cover.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from lcdrl.dynamics import Model, Outcomes
from lcdrl.dynamics.fit.dataset import evenly
from lcdrl.dynamics.view import ModelView
from lcdrl.envs.episodes import MAX_NOVELTY
from lcdrl.envs.sampler import Sampler
from lcdrl.risk import Mean, RiskFunction
from lcdrl.seeding import draw_seed

KNOWN = 1.0  # the novelty of nine in ten held-out steps
EDGE = MAX_NOVELTY
BOLD_EDGE = 3 * EDGE  # while real steps can correct the model: caution would keep them too near
WARY_EDGE, LONG_EPISODE = 2.0, 1000  # see `online_edge`
NEAR_ENOUGH = 1.0  # in standard deviations; see `offline_edge`
RAMP = 1 / 3  # doubt rises over this share of the edge, on either side of it
EXPLORING_SHARE = 0.5  # of each call to `learn` seeks novelty; the rest refines the policy
# Of a state and an action. In more, few steps cannot cover the space, so novelty never runs out and
# seeking it only pays for flailing.
COVERABLE_FEATURES = 16
CURIOSITY = 0.5  # in typical rewards
MOST_CURIOUS = 20.0  # the novelty past `KNOWN` at which the bonus stops growing
SAMPLED_REWARDS, SORTED_REWARDS, SORTED_STATES = 1024, 100_000, 1000
RARE = 0.1  # the share of rewards at either end that does not count as typical


def online_edge(episodes: Sequence[tuple[float, int]], time_limit: int) -> float:
    """The edge for a policy that real steps will try, after episodes of these returns and lengths.

    Trying what the model only guesses corrects it quickly. But a mistake, such as a body landing on
    its back, can waste the rest of the episode. So the edge falls as 1 / its length. Where episodes
    lose and a mistake ends them, caution protects nothing, and would only learn to put off the end.
    """
    if lost_to_mistakes(episodes):
        return BOLD_EDGE
    length = np.mean([steps for _, steps in episodes]) if episodes else time_limit
    return float(np.clip(WARY_EDGE * LONG_EPISODE / length, WARY_EDGE, BOLD_EDGE))


def lost_to_mistakes(episodes: Sequence[tuple[float, int]]) -> bool:
    """Whether episodes of these returns and lengths lose on the whole, and some end early."""
    return sum(paid for paid, _ in episodes) < 0 and len({steps for _, steps in episodes}) > 1


def offline_edge(view: ModelView) -> float:
    """The edge for a policy that no real step will correct.

    Novelty is measured in the gaps of the data, which shrink as a log grows. A better model should
    not be trusted less far, so the edge stays `NEAR_ENOUGH` away, up to the bold edge.
    """
    return float(np.clip(view.novelty_at(NEAR_ENOUGH), EDGE, BOLD_EDGE))


@dataclass(frozen=True)
class RewardScale:
    """The units in which penalties and bonuses are set.

    Attributes:
        size: A typical reward's magnitude, above 0.
        cost: What a typical bad step loses; 0 where surviving pays.
    """

    size: float
    cost: float

    @classmethod
    def of(cls, rewards: Tensor) -> Self:
        """From rewards of any shape."""
        rewards = evenly(rewards.flatten(), SORTED_REWARDS)
        size = float(rewards.abs().quantile(1 - RARE)) or float(rewards.abs().max()) or 1.0
        return cls(size, max(0.0, -float(rewards.quantile(RARE))))

    @classmethod
    @torch.no_grad()
    def sample(cls, view: ModelView, rng: np.random.Generator) -> Self:
        """From what the model pays for random actions at visited states."""
        sampler = Sampler(view, draw_seed(rng))
        states = sampler.reset(SAMPLED_REWARDS, anywhere=True)
        return cls.of(sampler.step(states, view.actions.draw(SAMPLED_REWARDS, rng)).rewards)


@dataclass(frozen=True)
class Trust:
    """The rule above.

    Attributes:
        edge: The novelty at which doubt is ½.
        penalty: What a wholly doubted step costs, in the units of reward.
        curiosity: The factor on ln(novelty) that is paid beyond `KNOWN`, in the units of reward.
    """

    edge: float
    penalty: float = 0.0
    curiosity: float = 0.0

    @classmethod
    def of(cls, scale: RewardScale, edge: float, curious: bool) -> Self:
        """With the usual penalty, and the usual bonus if `curious`."""
        return cls(edge, scale.cost, CURIOSITY * scale.size if curious else 0.0)

    @property
    def floor(self) -> float:
        """The novelty below which the rule does nothing."""
        return KNOWN if self.curiosity else (1 - RAMP) * self.edge

    def doubt(self, novelty: Tensor) -> Tensor:
        """From 0 to 1, in the shape of `novelty`."""
        return ((novelty / self.edge - 1 + RAMP) / (2 * RAMP)).clamp(0, 1)

    def apply(self, rewards: Tensor, terminated: Tensor, novelty: Tensor) -> tuple[Tensor, Tensor]:
        """r - doubt · (r₊ + penalty) + bonus, and the termination. The shapes must broadcast."""
        doubt = self.doubt(novelty)
        bonus = self.curiosity * (novelty - KNOWN).clamp(0, MOST_CURIOUS).log1p()
        return rewards - doubt * (rewards.relu() + self.penalty) + bonus, terminated * (doubt < 1)


class ConfinedView(ModelView):
    """A kernel for a policy gradient, with two ways of exploiting it shut.

    Some directions have no data at all, such as that which takes a cosine above 1. Errors can grow
    along them step by step, and a gradient soon finds them. So a column may pass its extreme only
    by as much as that lies beyond its quartile. That is far where the data thins out, and hardly at
    all at a hard limit.

    A kernel widens its atoms by its own error on new steps. Drawn afresh at every step, that error
    would be a source of energy, with which a body could rise from where the real one is stuck. So
    the atoms are not widened here, unless `risk` must see their tails.

    An agent that has only crashed keeps far from the ground, and never learns that a gentle touch
    pays. So a neutral one may explore `fearless`: an ending then costs nothing.
    """

    def __init__(self, model: Model, risk: RiskFunction, fearless: bool = False) -> None:
        super().__init__(model)
        if self._trusted and risk == Mean():
            self.model = self.model._unwidened(fearless)
        visited, whole = self.visited(), self.observations.whole
        lower, upper = evenly(visited, SORTED_STATES).quantile(visited.new_tensor([0.25, 0.75]), 0)
        self._low = (2 * visited.amin(0) - lower).masked_fill(whole, -torch.inf)
        self._high = (2 * visited.amax(0) - upper).masked_fill(whole, torch.inf)

    def outcome(
        self, observations: Tensor, actions: Tensor, levels: Tensor | None, smooth: bool = False
    ) -> Outcomes:
        out = super().outcome(observations, actions, levels, smooth)
        return replace(out, next_observations=out.next_observations.clamp(self._low, self._high))


class CuriousModel:
    """A model whose sampled steps pay the bonus for novelty, for agents that only see rewards."""

    def __init__(self, view: ModelView, curiosity: float) -> None:
        self._view, self._trust = view, Trust(edge=torch.inf, curiosity=curiosity)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._view.model, name)

    def outcome(
        self, observations: Tensor, actions: Tensor, levels: Tensor | None, smooth: bool = False
    ) -> Outcomes:
        """As `ModelView.outcome`."""
        out = self._view.outcome(observations, actions, levels, smooth)
        novelty = self._view.novelty(observations, actions, self._trust.floor)[:, None]
        return replace(out, rewards=self._trust.apply(out.rewards, out.terminated, novelty)[0])

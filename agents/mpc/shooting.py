"""One decision: plans are played out in the model, scored, and improved."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lcdrl.agents.gradient.networks import Networks
from lcdrl.agents.mpc.search import SEARCHES, variations
from lcdrl.agents.objective import Objective
from lcdrl.agents.rollout import imagine, lambda_returns
from lcdrl.agents.uncertainty import Shaping
from lcdrl.config import MPCConfig
from lcdrl.dynamics.view import ModelView
from lcdrl.envs.policy import Policy
from lcdrl.envs.sampler import Sampler
from lcdrl.risk import Mean

HORIZON = 30
SHORTEST = 10  # where critics value the rest, a plan of wide actions is cut, to ease the search
LONGEST_GUIDED = 20  # the critics value the rest, and the actor makes each step dearer
REACH = 2.0  # of a correction, so that it can reverse an actor that is at a bound
MEAN_OUTCOMES = 8
TAIL_OUTCOMES = 32
ROWS = 2**13  # stepped at once, unless one decision needs more
NEGLIGIBLE_COST = 1e-3  # of a step, in typical costs: a learned chance is never quite 0
JUDGED_STARTS = 8
FAR = torch.finfo(torch.float32).max ** 0.5


@dataclass(frozen=True)
class Shooting:
    """Scores a plan by ρ(Σ γᵗ rₜ + γᴴ V(s_H)), up to termination and under the rule of `shaping`.

    With a horizon, plans end with the episode's steps that count. Under static CVaR, the first
    plan's VaR then becomes a budget b, and a later plan of return G is scored by the utility of
    b - G.

    Under limits, plans that keep them rank first, and the others by their excess. Only a plan's
    first step is taken, so each of its beginnings may cost only its steps' share of an episode's.

    A plan has a number in [-1, 1] for each feature of each action. A continuous column is scaled to
    its bounds, and a discrete one takes the category with the largest number.

    Attributes:
        guide: Networks that were trained in this model, if any. Their critics give V, which is
            otherwise 0. The plan is then added to what their actor prefers, so that it can answer
            what happens on the way, and the zero plan is the actor's own.
    """

    view: ModelView
    config: MPCConfig
    objective: Objective
    shaping: Shaping
    guide: Networks | None

    @property
    def shape(self) -> tuple[int, int]:
        """Of a plan."""
        features = self.view.actions.n_features
        guided = min(max(SHORTEST, HORIZON // features), LONGEST_GUIDED)
        usual = HORIZON if self.guide is None else guided
        given = self.objective.horizon or self.config.horizon
        return given or min(usual, self.view.time_limit), features

    def steps_left(self, taken: int) -> int:
        """The length of a plan after so many steps of an episode. The last step's aim goes on."""
        horizon = self.objective.horizon
        return max(1, horizon - taken) if horizon else self.shape[0]

    @cached_property
    def outcomes(self) -> int:
        """The runs on which a plan is scored."""
        neutral = self.objective.risk == Mean() and not self.shaping.limits
        usual = MEAN_OUTCOMES if neutral else TAIL_OUTCOMES
        return self.config.outcomes or (1 if self.view.deterministic else usual)

    @torch.no_grad()
    def decide(
        self,
        observations: Tensor,
        plans: Tensor,
        seed: int,
        mask: Tensor | None = None,
        budgets: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Flat actions (batch, action_dim), and the plans that they begin, from earlier `plans`."""
        config = self.config
        generator = torch.Generator().manual_seed(seed)
        noise = variations((config.iterations, config.candidates, *plans.shape[1:]), generator)
        together = max(1, ROWS // (config.candidates * self.outcomes))
        bars = torch.zeros(
            len(plans), self.shape[1], dtype=torch.float32
        )  # on the first step, whose mask is known
        if mask is not None:
            bars[:, self.view.actions.n_continuous :] = mask

        def search(rows: Tensor) -> Tensor:
            first = F.pad(bars[rows, None, None], (0, 0, 0, plans.shape[1] - 1))

            def score(candidates: Tensor) -> Tensor:
                returns, costs = self.play(observations[rows], candidates + first, seed)
                if budgets is None:
                    scores = self.objective.risk(returns)
                else:
                    scores = self.objective.utility(budgets[rows, None, None] - returns).mean(2)
                return scores if costs is None else _feasible_first(scores, self._excess(costs))

            return SEARCHES[config.method](score, plans[rows], noise)

        plans = torch.cat([*map(search, torch.arange(len(plans)).split(together))])
        return self.actions(observations, plans[:, 0] + bars), plans

    def actions(self, observations: Tensor, steps: Tensor) -> Tensor:
        """The flat actions that these steps of plans, (rows, features), stand for."""
        if self.guide is not None:
            steps = REACH * steps + self.guide.average.preferences(observations)
        return self.view.actions.from_unit(steps)

    @property
    def _episode(self) -> int:
        return self.objective.horizon or self.view.time_limit

    def _excess(self, costs: Tensor) -> Tensor:
        """Of the costs that `play` gives, in typical costs. Shape (batch, candidates)."""
        limits = self.shaping.limits
        assert limits is not None
        allowed = (torch.tensor(limits.bounds) / self._episode / limits.multipliers.sizes).float()
        allowed = allowed.clamp(min=NEGLIGIBLE_COST) * torch.arange(1, len(costs) + 1).view(
            -1, 1, 1, 1
        )
        return (costs / limits.multipliers.sizes - allowed).relu().sum((0, 3))

    def expected_costs(self, seed: int) -> np.ndarray:
        """An episode's costs (n_costs,), if it goes on as the plans for a few starts begin it."""
        starts = Sampler(self.view, seed).reset(JUDGED_STARTS)
        limits = self.shaping.limits
        plans = self.decide(
            starts, torch.zeros(len(starts), *self.shape, dtype=torch.float32), seed
        )[1]
        costs = self.play(starts, plans[:, None], seed)[1]
        assert costs is not None
        assert limits is not None
        rates = costs[-1, :, 0] / len(costs)
        return (
            self._episode
            * (rates * (rates > NEGLIGIBLE_COST * limits.multipliers.sizes)).mean(0).numpy()
        )

    @torch.no_grad()
    def play(self, observations: Tensor, plans: Tensor, seed: int) -> tuple[Tensor, Tensor | None]:
        """Returns (batch, candidates, outcomes) of plans (batch, candidates, horizon, features).

        Under limits there is also the risk of the costs up to each step, shape (horizon, batch,
        candidates, n_costs). Every plan meets the same luck, so that they differ by merit alone.
        """
        limits = self.shaping.limits
        neutral = self.objective.risk == Mean() and (limits is None or limits.risk == Mean())
        (batch, candidates, horizon, _) = plans.shape
        outcomes = self.outcomes
        sampler = Sampler(
            self.view,
            seed + 1,  # not the numbers that drew the plans
            smooth=outcomes == 1 or neutral,  # a tail must see whole endings
            denoise=outcomes == 1,
            copies=batch * candidates,
            even=True,
            strict=False,
        )
        policy = _Following(self, plans.flatten(0, 1).repeat_interleave(outcomes, 0))
        starts = observations.repeat_interleave(candidates * outcomes, 0)
        gamma = self.objective.discount
        steps, rewards, discounts = imagine(
            sampler, policy, starts, horizon, self.shaping, gamma, priced=self.guide is not None
        )
        values = torch.zeros_like(rewards)
        if self.guide is not None:
            values[-1] = self.guide.reward_size * self.guide.value(steps.next_observations[-1])
        returns = lambda_returns(rewards, discounts, values, lam=1.0)[0]
        # A model that overflows has lost its way, and promises nothing.
        returns = returns.nan_to_num(-FAR, -FAR, -FAR)
        if limits is None or steps.costs is None:
            return returns.view(batch, candidates, outcomes), None
        reached = steps.alive[..., None]
        totals = (reached * steps.costs.nan_to_num(FAR, FAR)).cumsum(0)
        totals = totals.view(horizon, batch, candidates, outcomes, -1)
        return returns.view(batch, candidates, outcomes), -limits.risk(-totals.mT)


class _Following(Policy):
    """Follows plans (rows, horizon, features), and carries what is left of them."""

    def __init__(self, shooting: Shooting, plans: Tensor) -> None:
        super().__init__()
        self._shooting = shooting
        self._plans = plans

    def begin(self, states: Tensor) -> Tensor:
        return self._plans

    def act(self, states: Tensor, carry: Tensor, mask: Tensor | None = None) -> tuple[Tensor, Any]:
        return self._shooting.actions(states, carry[:, 0]), carry[:, 1:]


def _feasible_first(scores: Tensor, excess: Tensor) -> Tensor:
    """Scores (batch, candidates), where those with any excess come last, the least first."""
    lowest, highest = scores.double().aminmax(dim=1, keepdim=True)
    return scores.double().where(excess == 0, lowest - (1 + excess) * (1 + highest - lowest))

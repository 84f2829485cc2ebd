"""One decision: plans are played out in the model, scored, and improved."""

from dataclasses import dataclass
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from lcdrl.agents.gradient.trainer import Trainer
from lcdrl.agents.mpc.config import MPCConfig
from lcdrl.agents.mpc.search import SEARCHES, variations
from lcdrl.agents.rollout import imagine, lambda_returns
from lcdrl.agents.uncertainty import Shaping
from lcdrl.dynamics.view import ModelView
from lcdrl.envs.sampler import Sampler
from lcdrl.risk import Mean, RiskFunction

HORIZON = 30
SHORTEST = 10  # where critics value the rest, a plan of wide actions is cut, to ease the search
LONGEST_GUIDED = 20  # the critics value the rest, and the actor makes each step dearer
REACH = 2.0  # of a correction, so that it can reverse an actor that is at a bound
MEAN_OUTCOMES, TAIL_OUTCOMES = 8, 32
TIE_BREAK = 0.01  # the mean's weight beside the shortfall, so that a met budget leaves an aim
ROWS = 2**13  # stepped at once, unless one decision needs more


@dataclass(frozen=True)
class Planner:
    """Scores a plan by ρ(Σ γᵗ rₜ + γᴴ V(s_H)), up to termination and under the rule of `shaping`.

    With a `horizon`, plans end with the episode's steps that count. Under static CVaR, the first
    plan's VaR then becomes a budget b, and later plans are scored by -E(b - G)₊ for their return G.

    A plan has a number in [-1, 1] for each feature of each action. A continuous column is scaled to
    its bounds, and a discrete one takes the category with the largest number.

    Attributes:
        guide: Networks that were trained in this model, if any. Their critics give V, which is
            otherwise 0. The plan is then added to what their actor prefers, so that it can answer
            what happens on the way, and the zero plan is the actor's own.
    """

    view: ModelView
    config: MPCConfig
    risk: RiskFunction
    gamma: float
    shaping: Shaping
    guide: Trainer | None
    horizon: int | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """Of a plan."""
        features = self.view.actions.n_features
        guided = min(max(SHORTEST, HORIZON // features), LONGEST_GUIDED)
        usual = HORIZON if self.guide is None else guided
        return self.horizon or self.config.horizon or min(usual, self.view.time_limit), features

    def steps_left(self, taken: int) -> int:
        """The length of a plan after so many steps of an episode. The last step's aim goes on."""
        return max(1, self.horizon - taken) if self.horizon else self.shape[0]

    @cached_property
    def outcomes(self) -> int:
        """The runs on which a plan is scored."""
        usual = MEAN_OUTCOMES if self.risk == Mean() else TAIL_OUTCOMES
        return self.config.outcomes or (1 if self.view.deterministic else usual)

    @torch.no_grad()
    def decide(
        self,
        observations: Tensor,
        plans: Tensor,
        seed: int,
        logit_mask: Tensor | None = None,
        budgets: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Flat actions (batch, action_dim), and the plans that they begin, from earlier `plans`."""
        config, generator = self.config, torch.Generator().manual_seed(seed)
        noise = variations((config.iterations, config.candidates, *plans.shape[1:]), generator)
        together = max(1, ROWS // (config.candidates * self.outcomes))
        bars = torch.zeros(len(plans), self.shape[1])  # on the first step, whose mask is known
        if logit_mask is not None:
            bars[:, self.view.actions.n_continuous :] = logit_mask

        def search(rows: Tensor) -> Tensor:
            first = F.pad(bars[rows, None, None], (0, 0, 0, plans.shape[1] - 1))

            def score(candidates: Tensor) -> Tensor:
                returns = self.returns(observations[rows], candidates + first, seed)
                if budgets is None:
                    return self.risk(returns)
                short = (budgets[rows, None, None] - returns).relu()
                return (TIE_BREAK * returns - short).mean(2)

            return SEARCHES[config.method](score, plans[rows], noise)

        plans = torch.cat([*map(search, torch.arange(len(plans)).split(together))])
        return self.actions(observations, plans[:, 0] + bars), plans

    def actions(self, observations: Tensor, steps: Tensor) -> Tensor:
        """The flat actions that these steps of plans, (rows, features), stand for."""
        if self.guide is not None:
            steps = REACH * steps + self.guide.average.preferences(observations)
        return self.view.actions.from_unit(steps)

    @torch.no_grad()
    def returns(self, observations: Tensor, plans: Tensor, seed: int) -> Tensor:
        """Shape (batch, candidates, outcomes), for plans (batch, candidates, horizon, features).

        Every plan meets the same luck, so that their scores differ by their merit alone.
        """
        (batch, candidates, horizon, _), outcomes = plans.shape, self.outcomes
        sampler = Sampler(
            self.view,
            seed + 1,  # not the numbers that drew the plans
            smooth=outcomes == 1 or self.risk == Mean(),  # a tail must see whole endings
            denoise=outcomes == 1,
            copies=batch * candidates,
            even=True,
            strict=False,
        )
        ahead = iter(plans.flatten(0, 1).repeat_interleave(outcomes, 0).unbind(1))
        starts = observations.repeat_interleave(candidates * outcomes, 0)

        def policy(states: Tensor) -> Tensor:
            return self.actions(states, next(ahead))

        steps, rewards, discounts = imagine(
            sampler, policy, starts, horizon, self.shaping, self.gamma
        )
        values = torch.zeros_like(rewards)
        if self.guide is not None:
            values[-1] = self.guide.reward_size * self.guide.value(steps.next_observations[-1])
        returns = lambda_returns(rewards, discounts, values, lam=1.0)[0]
        # A model that overflows has lost its way, and promises nothing.
        returns = returns.nan_to_num(*[-(torch.finfo().max ** 0.5)] * 3)
        return returns.view(batch, candidates, outcomes)

"""How far the policy gradient looks ahead.

A rollout must last long enough for an action to show its effect. Where a step changes the state
little, a short one leaves nearly everything to the critics, whose gradients are too rough for that.
Where a step changes much, or the critics have few steps to value, a long one only adds the model's
errors.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from lcdrl.agents.objective import Objective
from lcdrl.config import PolicyGradientConfig
from lcdrl.dynamics.view import ModelView
from lcdrl.envs.sampler import Sampler
from lcdrl.seeding import draw_seed

HORIZON_RANGE = (4, 12)
GAMMA_RANGE = (0.98, 0.995)
TIME_SCALES = 3  # in one rollout
ROLLOUT_SHARE = 0.06  # the most steps of a rollout, as a share of 1 / (1 - γ)
# In one update
MOST_ROLLOUTS = 128
EXACT_ROLLOUTS = 64  # where the model has no noise to average out
MODEL_STEPS = 768
NESTED_STEPS = 128  # in one update, where every atom of each step is valued
EPISODE_SHARE = 0.5  # 1 / (1 - γ), as a share of the time limit
SAMPLED_STEPS = 512


@dataclass(frozen=True)
class RolloutSettings:
    """The fields of `PolicyGradientConfig` that follow from the model where they are None."""

    gamma: float
    lam: float
    horizon: int
    batch_size: int

    @classmethod
    def choose(
        cls,
        config: PolicyGradientConfig,
        objective: Objective,
        view: ModelView,
        rng: np.random.Generator,
    ) -> Self:
        """For this model as it stands."""
        is_open = objective.gamma is None and objective.reactive
        gamma = usual_gamma(view) if is_open else objective.discount
        horizon = config.horizon or _horizon(view, gamma, rng)
        horizon = min(horizon, objective.horizon or horizon)
        steps = NESTED_STEPS if objective.nested and not view.deterministic else MODEL_STEPS
        most = EXACT_ROLLOUTS if view.deterministic else MOST_ROLLOUTS
        batch_size = config.batch_size or min(most, 4 * math.ceil(steps / horizon / 4))
        return cls(gamma, config.lam, horizon, batch_size)


def usual_gamma(view: ModelView) -> float:
    """The discount that looks half an episode ahead, within `GAMMA_RANGE`.

    A discount stands in for an end that the state does not show. Where a clock shows one that is
    near enough, it would only make the policy hurry.
    """
    if view.steps_left(view.starts()).max() <= 1 / (1 - GAMMA_RANGE[1]):
        return 1.0
    return float(np.clip(1 - 1 / (EPISODE_SHARE * view.time_limit), *GAMMA_RANGE))


def time_scale(before: Tensor, after: Tensor) -> float:
    """The steps in which a typical column moves by its own deviation, from (steps, features).

    It is the geometric mean of sd(s) / sd(s′ - s), over the columns in which both vary.
    """
    logs = (before.std(0) / (after - before).std(0)).log()
    return float(logs[logs.isfinite()].mean().nan_to_num().exp())


@torch.no_grad()
def _horizon(view: ModelView, gamma: float, rng: np.random.Generator) -> int:
    sampler = Sampler(view, draw_seed(rng))
    states = sampler.reset(SAMPLED_STEPS, anywhere=True)
    reached = sampler.step(states, view.actions.draw(SAMPLED_STEPS, rng)).next_observations
    history = view.history
    own = history.observations
    scale = time_scale(*(own.features(rows[:, : own.dim]) for rows in (states, reached)))
    steps = min(TIME_SCALES * scale, ROLLOUT_SHARE / (1 - gamma) if gamma < 1 else math.inf)
    delay = min(history.length - history.depth, HORIZON_RANGE[1])
    return round(np.clip(steps, *HORIZON_RANGE)) + delay

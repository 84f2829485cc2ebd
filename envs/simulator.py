"""Batched, differentiable steps through a model."""

import os
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from lcdrl.checks import count
from lcdrl.dynamics import Model, TransitionKernel
from lcdrl.dynamics.model import ModelView
from lcdrl.seeding import resolve_seed
from lcdrl.storage import PathLike


@dataclass(frozen=True)
class Steps:
    """A batch of steps: each field has shape (B, ...), or (horizon, B, ...) in a rollout.

    Attributes:
        observations, actions, next_observations: Flat, with a last axis of columns.
        rewards: What each step paid.
        terminated: 0 or 1, or a probability if the simulator is smooth.
        log_weights: The log-probability of any discrete choice behind the outcome, else 0.
    """

    observations: Tensor
    actions: Tensor
    rewards: Tensor
    next_observations: Tensor
    terminated: Tensor
    log_weights: Tensor

    def returns(self, gamma: float = 1.0) -> Tensor:
        """A rollout's discounted rewards up to termination, shape (B,)."""
        total = torch.zeros_like(self.rewards[0])
        for reward, terminated in zip(self.rewards.flip(0), self.terminated.flip(0), strict=True):
            total = reward + gamma * (1 - terminated) * total
        return total


class Simulator:
    """Samples a model on tensors, with gradients.

    An atom's index is drawn independently of the inputs, so the gradient of a sample is an
    unbiased gradient of the model's expectation, apart from jumps: see `Steps.log_weights`.

    Args:
        model: Any `Model`, or the path of a saved `TransitionKernel`.
        smooth: Give termination as a differentiable probability, not as a draw.
        denoise: If the model is `deterministic`, take its central outcome, which is also quicker.
    """

    def __init__(
        self,
        model: Model | PathLike,
        *,
        seed: int | None = None,
        smooth: bool = False,
        denoise: bool = False,
    ) -> None:
        self.model = TransitionKernel.load(model) if isinstance(model, str | os.PathLike) else model
        self.view, self.smooth = ModelView(self.model), smooth
        self._central = denoise and self.view.deterministic
        self.seed(seed)

    def seed(self, seed: int | None) -> None:
        """Restart the private random stream."""
        self.generator = torch.Generator().manual_seed(resolve_seed(seed))

    def reset(self, n: int, *, anywhere: bool = False) -> Tensor:
        """Draw n first observations, or with `anywhere` any that the data visited: (n, obs_dim)."""
        states = self.view.visited() if anywhere else self.view.starts()
        return states[torch.randint(len(states), (count("n", n),), generator=self.generator)]

    def step(self, observations: Any, actions: Any) -> Steps:
        """Draw one outcome of each step. Actions are clipped to their space."""
        view = self.view
        observations = view.observations.flatten(observations)
        actions = view.actions.clip(view.actions.flatten(actions))
        if len(actions) != len(observations):
            raise ValueError(f"Give {len(observations)} actions, one a row; got {len(actions)}.")
        levels, coins = torch.rand(2, len(observations), generator=self.generator)
        out = view.outcome(observations, actions, None if self._central else levels, self.smooth)
        rewards, terminated = out.rewards[:, 0], out.terminated[:, 0]
        return Steps(
            observations,
            actions,
            rewards,
            view.observations.clip(out.next_observations[:, 0]),
            terminated if self.smooth else (coins < terminated).to(rewards),
            torch.zeros_like(rewards) if out.log_weights is None else out.log_weights[:, 0],
        )

    def novelty(self, steps: Steps) -> Tensor:
        """The model's novelty of each step, in the shape of their rewards."""
        flat = (t.detach().flatten(0, -2) for t in (steps.observations, steps.actions))
        return self.view.novelty(*flat).view_as(steps.rewards)

    def rollout(self, policy: Callable[[Tensor], Any], observations: Any, horizon: int) -> Steps:
        """Follow `policy` for `horizon` steps. A row that terminates stays where it was."""
        observations = self.view.observations.flatten(observations)
        steps, ended = [], torch.zeros(len(observations), 1, dtype=torch.bool)
        for _ in range(count("horizon", horizon)):
            steps.append(step := self.step(observations, policy(observations)))
            # Past the end the model has no data, and its states could grow without bound.
            ended = ended | (step.terminated[:, None] > 0.999)
            observations = observations.where(ended, step.next_observations)
        return Steps(*(torch.stack([getattr(s, f.name) for s in steps]) for f in fields(Steps)))

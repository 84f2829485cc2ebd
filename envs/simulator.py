"""Batched, differentiable steps through a model."""

import os
import warnings
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from lcdrl.checks import count
from lcdrl.dynamics import Model, TransitionKernel
from lcdrl.dynamics.view import ModelView
from lcdrl.envs.policy import Reactive
from lcdrl.envs.sampler import Sampler, Steps
from lcdrl.modes import in_plain_mode
from lcdrl.seeding import resolve_seed
from lcdrl.storage import PathLike


def open_model(model: Model | PathLike) -> ModelView:
    """A view of the model, or of the `TransitionKernel` in this file."""
    return ModelView(
        TransitionKernel.load(model) if isinstance(model, str | os.PathLike) else model
    )


@in_plain_mode
class Simulator:
    """Samples a model on tensors, with gradients.

    An atom's index is drawn independently of the inputs, so the gradient of a sample is an
    unbiased gradient of the model's expectation, apart from jumps: see `Steps.log_weights`.

    Args:
        model: Any `Model`, or the path of a saved `TransitionKernel`.
        smooth: Give termination as a differentiable probability, not as a draw.
        denoise: If the model is `deterministic`, take its central outcome, which is also quicker.

    Examples:
        >>> from lcdrl import TransitionKernel, collect
        >>> model = TransitionKernel(seed=0).fit(collect("Pendulum-v1", 200, seed=0))
        >>> simulator, torque = Simulator(model, seed=0), torch.zeros(8, 1, requires_grad=True)
        >>> rollout = simulator.rollout(lambda _: torque, simulator.reset(8), horizon=5)
        >>> rollout.returns().mean().backward()
        >>> rollout.rewards.shape, torque.grad.shape
        (torch.Size([5, 8]), torch.Size([8, 1]))
    """

    def __init__(
        self,
        model: Model | PathLike,
        *,
        seed: int | None = None,
        smooth: bool = False,
        denoise: bool = False,
    ) -> None:
        self.view = open_model(model)
        self.model = self.view.model
        self._sampler = Sampler(self.view, resolve_seed(seed), smooth=smooth, denoise=denoise)

    @property
    def generator(self) -> torch.Generator:
        """The private random stream."""
        return self._sampler.generator

    @property
    def smooth(self) -> bool:
        """Whether termination is a probability."""
        return self._sampler.smooth

    @smooth.setter
    def smooth(self, smooth: bool) -> None:
        self._sampler.smooth = smooth

    def seed(self, seed: int | None) -> None:
        """Restart the private random stream."""
        self.generator.manual_seed(resolve_seed(seed))

    def reset(self, n: int, *, anywhere: bool = False) -> Tensor:
        """Draw n first observations, or with `anywhere` any that the data visited: (n, obs_dim)."""
        return self._sampler.reset(count("n", n), anywhere=anywhere)

    def step(self, observations: Any, actions: Any) -> Steps:
        """Draw one outcome of each step, from observations (B, obs_dim) and actions (B, act_dim).

        All values are in the environment's units. Actions are clipped to their space.
        """
        observations = self.view.observations.flatten(observations)
        return self._sampler.step(observations, self._checked(actions, observations))

    def novelty(self, steps: Steps) -> Tensor:
        """The model's novelty of each step, in the shape of their rewards."""
        return self._sampler.novelty(steps)

    def rollout(self, policy: Callable[[Tensor], Any], observations: Any, horizon: int) -> Steps:
        """Follow `policy`, a map from (B, obs_dim) to (B, act_dim), for `horizon` steps.

        The result's fields have shape (horizon, B, ...). A row that terminates stays where it was.
        """
        starts = self.view.observations.flatten(observations)
        horizon = count("horizon", horizon)
        checked = Reactive(lambda seen: self._checked(policy(seen), seen))
        rollout = self._sampler.rollout(checked, starts, horizon)
        return Steps(*(getattr(rollout, field.name) for field in fields(Steps)))

    def _checked(self, actions: Any, observations: Tensor) -> Tensor:
        flat = self.view.actions.flatten(actions).to(observations.device)
        usable = usable_actions(self.view, flat, len(observations))
        return usable.float() if self.view.single else usable


def usable_actions(view: ModelView, actions: Tensor, rows: int) -> Tensor:
    """Flat actions clipped to their space, if there is one for each row.

    A real plant would not clip them at the range that its log happened to show, so that is told.
    """
    if len(actions) != rows:
        raise ValueError(f"Give {rows} actions, one a row; got {len(actions)}.")
    clipped = view.actions.clip(actions)
    if view.schema.logged_bounds and not clipped.allclose(actions):
        warnings.warn(
            f"An action is beyond the range of the log, {view.actions.space}, and was clipped to "
            "it. To go further, give the log an action_space and fit again.",
            stacklevel=2,
        )
    return clipped

"""The step under every rollout and learned environment. It trusts its inputs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from lcdrl.dynamics.view import ModelView

CERTAIN_END = 0.999  # a probability of termination at which a rollout stops moving
BELOW_ONE = 1 - 1e-6

# From flat observations (B, obs_dim) to flat actions (B, action_dim) within their space.
Policy = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Steps:
    """A batch of steps: each field has shape (B, ...), or (horizon, B, ...) in a rollout.

    Attributes:
        observations, actions, next_observations: Flat, with a last axis of columns.
        rewards: What each step paid.
        terminated: 0 or 1, or a probability if the simulator is smooth.
        log_weights: The log-probability of any discrete choice behind the outcome, else 0.
        costs: With a last axis in the order of the model's `cost_names`, or None if it has none.
    """

    observations: Tensor
    actions: Tensor
    rewards: Tensor
    next_observations: Tensor
    terminated: Tensor
    log_weights: Tensor
    costs: Tensor | None = None

    @staticmethod
    def stack(steps: Sequence["Steps"]) -> "Steps":
        """A rollout, from its steps."""
        given = [name for name, field in vars(steps[0]).items() if field is not None]
        return Steps(*(torch.stack([getattr(step, name) for step in steps]) for name in given))

    def returns(self, gamma: float = 1.0) -> Tensor:
        """A rollout's discounted rewards up to termination, shape (B,)."""
        total = torch.zeros_like(self.rewards[0])
        for reward, terminated in zip(self.rewards.flip(0), self.terminated.flip(0), strict=True):
            total = reward + gamma * (1 - terminated) * total
        return total


class Sampler:
    """Draws outcomes of flat, checked tensors from a private random stream.

    Args:
        smooth: Give termination as a differentiable probability, not as a draw.
        denoise: If the model is `deterministic`, take its central outcome, which is also quicker.
        copies: The batch is this many blocks, which all get the same noise.
        even: Spread each step's noise evenly over a block, so that a few rows stand for it well.
        strict: Refuse a reward or an ending that is not finite. If False, the caller must cope.
    """

    def __init__(
        self,
        view: ModelView,
        seed: int,
        *,
        smooth: bool = False,
        denoise: bool = False,
        copies: int = 1,
        even: bool = False,
        strict: bool = True,
    ) -> None:
        self.view, self.smooth, self._copies, self._even = view, smooth, copies, even
        self._central, self._strict = denoise and view.deterministic, strict
        self.generator = torch.Generator().manual_seed(seed)

    def reset(self, n: int, *, anywhere: bool = False) -> Tensor:
        """Draw n first observations, or with `anywhere` any that the data visited: (n, obs_dim)."""
        states = self.view.visited() if anywhere else self.view.starts()
        return states[torch.randint(len(states), (n,), generator=self.generator)]

    def step(self, observations: Tensor, actions: Tensor, logged: Tensor | None = None) -> Steps:
        """Draw one outcome of each step, with any disturbances and context of `logged` ones."""
        certain = self._central and self.smooth
        levels, coins = (None, None) if certain else self._noise(observations)
        levels = None if self._central else levels
        if logged is None:
            out = self.view.outcome(observations, actions, levels, self.smooth)
        else:
            out = self.view.replayed(observations, actions, levels, logged)
        rewards, terminated = out.rewards.squeeze(1), out.terminated.squeeze(1)
        if self._strict:
            _require_finite(rewards.detach() + terminated.detach(), observations, actions)
        return Steps(
            observations,
            actions,
            rewards,
            out.next_observations.squeeze(1),
            terminated if self.smooth or coins is None else (coins < terminated).to(rewards),
            torch.zeros_like(rewards) if out.log_weights is None else out.log_weights.squeeze(1),
            None if out.costs is None else out.costs.squeeze(1),
        )

    def _noise(self, rows: Tensor) -> tuple[Tensor, ...]:
        """A level for each row's outcome and a coin for its end, both uniform on [0, 1)."""
        noise = torch.rand(2, len(rows) // self._copies, generator=self.generator)
        if self._even:  # one draw in each equal share of [0, 1), in a random order
            shares = torch.rand(noise.shape, generator=self.generator).argsort(1)
            noise = ((shares + noise) / noise.shape[1]).clamp(max=BELOW_ONE)
        noise = noise.to(rows.device)
        return (noise.repeat(1, self._copies) if self._copies > 1 else noise).unbind()

    def rollout(self, policy: Policy, observations: Tensor, horizon: int) -> Steps:
        """Follow `policy` for `horizon` steps. A row that terminates stays where it was."""
        steps, ended = [], observations.new_zeros(len(observations), 1, dtype=torch.bool)
        for _ in range(horizon):
            steps.append(step := self.step(observations, policy(observations)))
            # Past the end the model has no data, and its states could grow without bound.
            ended = ended | (step.terminated[:, None] > CERTAIN_END)
            observations = observations.where(ended, step.next_observations)
        return Steps.stack(steps)

    def novelty(self, steps: Steps, floor: float = 0.0) -> Tensor:
        """As `ModelView.novelty`, in the shape of the steps' rewards."""
        observations, actions = (
            t.detach().flatten(0, -2) for t in (steps.observations, steps.actions)
        )
        return self.view.novelty(observations, actions, floor).view_as(steps.rewards)


def _require_finite(values: Tensor, observations: Tensor, actions: Tensor) -> None:
    if not values.isfinite().all():
        row = int(values.isfinite().logical_not().nonzero()[0])
        raise ValueError(
            "The model's reward or ending is not finite at the observation "
            f"{observations[row].tolist()} and the action {actions[row].tolist()}. Make it, and "
            "any reward_fn, finite everywhere: imagined steps go beyond the data."
        )

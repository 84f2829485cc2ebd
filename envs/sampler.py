"""The step under every rollout and learned environment. It trusts its inputs."""

from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from lcdrl.dynamics.law import Paths
from lcdrl.dynamics.view import ModelView
from lcdrl.envs.policy import Policy

CERTAIN_END = 0.999  # a probability of termination at which a rollout stops moving
LAST_LEVEL = 1 - 1e-6  # the highest that stays below 1 in float32


def survival(going_on: Tensor) -> Tensor:
    """The chance of reaching each step, from each one's chance of going on. Both (horizon, B)."""
    return torch.cat([torch.ones_like(going_on[:1]), going_on[:-1]]).cumprod(0)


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

    @property
    def alive(self) -> Tensor:
        """For each step of a rollout, the chance that no earlier one has terminated."""
        return survival(1 - self.terminated)

    def returns(self, gamma: float = 1.0) -> Tensor:
        """A rollout's discounted rewards up to termination, shape (B,)."""
        return (survival(gamma * (1 - self.terminated)) * self.rewards).sum(0)


@dataclass(frozen=True, kw_only=True)
class Rollout(Steps):
    """A policy's steps.

    Attributes:
        carries: The policy's, before each step and after the last.
        reached: The observations from which to go on, shape (B, obs_dim).
    """

    carries: list[Any]
    reached: Tensor


S = TypeVar("S", bound=Steps)


class Sampler:
    """Draws outcomes of flat, checked tensors from a private random stream.

    Args:
        smooth: Give termination as a differentiable probability, not as a draw.
        denoise: If the model is `deterministic`, take its central outcome, which is also quicker.
        copies: The batch is this many blocks, which all get the same noise.
        even: Spread each step's noise evenly over a block, so that a few rows stand for it well.
        strict: Refuse a reward or an ending that is not finite. If False, the caller must cope.
        by_members: Give each of a kernel's members a block of the rows, in place of their mean.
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
        by_members: bool = False,
    ) -> None:
        self.view = view
        self.smooth = smooth
        self._copies = copies
        self._even = even
        self._central = denoise and view.deterministic
        self._strict = strict
        self._paths: Paths = "blocks" if by_members else None
        self.generator = torch.Generator().manual_seed(seed)

    def reset(self, n: int, *, anywhere: bool = False) -> Tensor:
        """Draw n first observations, or with `anywhere` any that the data visited: (n, obs_dim)."""
        states = self.view.visited() if anywhere else self.view.starts()
        return states[torch.randint(len(states), (n,), generator=self.generator)]

    def step(self, observations: Tensor, actions: Tensor, logged: Tensor | None = None) -> Steps:
        """Draw one outcome of each step, with any disturbances and context of `logged` ones."""
        return self._checked(self._step(observations, actions, logged))

    def _step(self, observations: Tensor, actions: Tensor, logged: Tensor | None = None) -> Steps:
        certain = self._central and self.smooth
        levels, coins = (None, None) if certain else self._noise(observations)
        levels = None if self._central else levels
        out = self.view.outcome(observations, actions, levels, self.smooth, self._paths, logged)
        rewards = out.rewards.squeeze(1)
        terminated = out.terminated.squeeze(1)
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
        noise = torch.rand(
            2, len(rows) // self._copies, generator=self.generator, dtype=torch.float32
        )
        if self._even:  # one draw in each equal share of [0, 1), in a random order
            shares = torch.rand(noise.shape, generator=self.generator, dtype=torch.float32).argsort(
                1
            )
            noise = ((shares + noise) / noise.shape[1]).clamp(max=LAST_LEVEL)
        noise = noise.to(rows.device)
        return (noise.repeat(1, self._copies) if self._copies > 1 else noise).unbind()

    def rollout(
        self, policy: Policy, observations: Tensor, horizon: int, carry: Any = None
    ) -> Rollout:
        """Follow `policy` for `horizon` steps, from the start of an episode unless it has a carry.

        A row that terminates stays where it was.
        """
        carries = [policy.begin(observations) if carry is None else carry]
        ended = observations.new_zeros(len(observations), 1, dtype=torch.bool)
        steps = []
        for _ in range(horizon):
            actions, carry = policy.act(observations, carries[-1])
            steps.append(step := self._step(observations, actions))
            carries.append(policy.paid(carry, step.rewards))
            # Past the end the model has no data, and its states could grow without bound.
            ended = ended | (step.terminated[:, None] > CERTAIN_END)
            observations = observations.where(ended, step.next_observations)
        given = [name for name, field in vars(steps[0]).items() if field is not None]
        fields = (torch.stack([getattr(step, name) for step in steps]) for name in given)
        return self._checked(Rollout(*fields, carries=carries, reached=observations))

    def novelty(self, steps: Steps, floor: float = 0.0) -> Tensor:
        """As `ModelView.novelty`, in the shape of the steps' rewards."""
        observations, actions = (
            t.detach().flatten(0, -2) for t in (steps.observations, steps.actions)
        )
        return self.view.novelty(observations, actions, floor).view_as(steps.rewards)

    def _checked(self, steps: S) -> S:
        if not self._strict or (finite := (steps.rewards + steps.terminated).isfinite()).all():
            return steps
        row = tuple((~finite).nonzero()[0])
        raise ValueError(
            "The model's reward or ending is not finite at the observation "
            f"{steps.observations[row].tolist()} and the action {steps.actions[row].tolist()}. "
            "Make it, and any reward_fn, finite everywhere: imagined steps go beyond the data."
        )

"""The losses of the actor and the critics, from short rollouts through the model.

The actor ascends G₀ + α H₀, where G is the λ-return of a rollout with the entropy H counted as
reward. Continuous actions get its pathwise gradient. Discrete actions, and the model's jumps, get
the score-function gradient, with the critics as control variates. Nested risk is charged to the
rewards. All values are in units of `Networks.reward_size`.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from lcdrl.agents.gradient.horizon import RolloutSettings
from lcdrl.agents.gradient.networks import Actor, Assessment, Draw, Networks
from lcdrl.agents.gradient.premium import premium
from lcdrl.agents.rollout import imagine, lambda_returns
from lcdrl.agents.uncertainty import Shaping
from lcdrl.dynamics.view import ModelView
from lcdrl.envs.policy import Policy
from lcdrl.envs.sampler import Sampler, Steps, survival


class Losses(NamedTuple):
    """Of one batch of rollouts.

    Attributes:
        gain, entropy: The means of G₀ + α H₀ and of H₀, without gradients.
    """

    actor: Tensor
    critics: Tensor
    gain: Tensor
    entropy: Tensor


class Drawing(Policy):
    """The actor with its noise. It carries its last `Draw`, so that a rollout keeps them all."""

    def __init__(self, actor: Actor, generator: torch.Generator) -> None:
        super().__init__()
        self.actor = actor
        self.generator = generator

    def act(self, states: Tensor, carry: Any, mask: Tensor | None = None) -> tuple[Tensor, Draw]:
        draw = self.actor(states, self.generator)
        return draw.actions, draw


def policy_loss(
    networks: Networks,
    sampler: Sampler,
    starts: Tensor,
    shaping: Shaping,
    settings: RolloutSettings,
    temperature: float,
) -> Losses:
    """From rollouts that begin at these states (batch, state_dim), with α as the `temperature`."""
    actor = networks.actor
    policy = Drawing(actor, sampler.generator)
    steps, rewards, discounts = imagine(
        sampler, policy, starts, settings.horizon, shaping, settings.gamma
    )
    rewards = rewards.float()
    discounts = discounts.float()
    draws = [*steps.carries[1:], actor(steps.next_observations[-1], sampler.generator)]
    every = actor.assess(Draw(*map(torch.stack, zip(*draws, strict=True))))
    taken = Assessment(*(field[:-1] for field in every))

    if networks.augmentation.objective.nested and not sampler.view.deterministic:
        rewards = rewards - _premiums(networks, sampler.view, steps, settings.gamma)
    # A discrete choice's entropy is never below 0, so all of it would pay for never finishing.
    spare_entropy = every.entropy[1:] - actor.discrete_entropy
    rewards = rewards / networks.reward_size + discounts * temperature * spare_entropy
    valued = slice(-1 if settings.lam == 1 else 1, None)
    bases, terms = networks.targets(every.seen[valued])
    next_values = (bases + (terms * every.chances[valued]).sum(-1)).amin(0)
    returns = lambda_returns(rewards, discounts, next_values.expand_as(rewards), settings.lam)

    bases, terms = networks.critics(taken.seen.detach())
    errors = returns.detach() - bases - (terms * taken.chosen).sum(-1)
    reached = survival(discounts.detach())
    critic_loss = (reached * errors.square()).mean()

    expected = (terms.detach().mean(0) * taken.chances).sum(-1)
    surprise = (taken.log_chance + steps.log_weights.float()) * errors.detach().mean(0)
    gain = returns[0] + temperature * taken.entropy[0]
    actor_loss = -(gain + (reached * (expected + surprise)).sum(0)).mean()
    return Losses(actor_loss, critic_loss, gain.detach().mean(), taken.entropy[0].detach().mean())


def _premiums(networks: Networks, view: ModelView, steps: Steps, gamma: float) -> Tensor:
    """What nested risk charges for each step, in the units of reward."""
    atoms = view.atoms(steps.observations.flatten(0, 1), steps.actions.flatten(0, 1))
    going = atoms.terminated < 1
    futures = torch.zeros_like(atoms.rewards, dtype=torch.float32)
    futures[going] = gamma * networks.reward_size * networks.value(atoms.next_observations[going])
    return premium(networks.augmentation.objective.risk, atoms, futures).view_as(steps.rewards)

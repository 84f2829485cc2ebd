"""The networks and return estimates of `PolicyGradient`."""

import copy

import torch
from torch import Tensor, nn

from lcdrl.dynamics.spaces import Codec
from lcdrl.nn import Standardiser, mlp


def lambda_returns(rewards: Tensor, discounts: Tensor, next_values: Tensor, lam: float) -> Tensor:
    """Gₜ = rₜ + γₜ ((1 - λ) V(sₜ₊₁) + λ Gₜ₊₁), ending in V. All shapes are (horizon, batch)."""
    returns, following = [], next_values[-1]
    for reward, discount, value in reversed(
        list(zip(rewards, discounts, next_values, strict=True))
    ):
        following = reward + discount * value.lerp(following, lam)
        returns.append(following)
    return torch.stack(returns[::-1])


class ActorCritic(nn.Module):
    """A policy that is a squashed Gaussian in continuous columns and categorical in the others."""

    reward_scale: Tensor
    calibrated: Tensor

    def __init__(self, states: Codec, actions: Codec, width: int) -> None:
        super().__init__()
        self.states, self.actions = states, actions
        self.units = Standardiser(states.n_features)
        self.actor = mlp(states.n_features, actions.n_continuous + actions.n_features, width, 2)
        self.critic = mlp(states.n_features, 1, width, 3)
        for parameter in (*self.actor[-1].parameters(), *self.critic[-1].parameters()):
            parameter.data.mul_(0.1)
        self.target = copy.deepcopy(self.critic).requires_grad_(False)
        self.register_buffer("reward_scale", torch.ones(()))
        self.register_buffer("calibrated", torch.tensor(False))
        low, high = (bound[~actions.discrete].float() for bound in (actions.low, actions.high))
        self.middle, self.radius = (high + low) / 2, (high - low) / 2

    def inputs(self, observations: Tensor) -> Tensor:
        """Standardised features of flat observations."""
        return self.units(self.states.features(observations))

    @torch.no_grad()
    def restandardise(self, observations: Tensor) -> None:
        """Follow the data's new centre and scale, leaving the networks' functions as they were."""
        readers = (self.actor[0], self.critic[0], self.target[0]) if self.calibrated else ()
        self.units.refit(self.states.features(observations), *readers)

    def act(
        self, observations: Tensor, generator: torch.Generator | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Draw flat actions, or take the mode if there is no generator.

        Returns:
            Actions (batch, action_dim), differentiable in their continuous columns; the
            log-probability (batch,) of their discrete columns; and an entropy estimate (batch,).
        """
        n = self.actions.n_continuous
        heads = self.actor(self.inputs(observations)).split([n, n, *self.actions.sizes], -1)
        latent, log_spread = heads[0], 2.5 * heads[1].sigmoid() - 2.5 + 0.3
        if generator is not None:
            latent = latent + log_spread.exp() * torch.randn(latent.shape, generator=generator)
        # ln(1 - tanh²), in a form that does not overflow
        squash = -2 * (latent + nn.functional.softplus(-2 * latent))
        entropy = (log_spread + squash).sum(-1)
        blocks, log_chance = [self.middle + self.radius * latent.tanh()], torch.zeros_like(entropy)
        for logits in heads[2:]:
            log_chances = logits.log_softmax(-1)
            scores = log_chances.detach()
            if generator is not None:  # the Gumbel trick
                scores = scores - torch.empty_like(scores).exponential_(generator=generator).log()
            blocks.append(scores)
            log_chance = (
                log_chance + log_chances.gather(-1, scores.argmax(-1, keepdim=True))[..., 0]
            )
            entropy = entropy - (log_chances.exp() * log_chances).sum(-1)
        return self.actions.from_features(torch.cat(blocks, -1)), log_chance, entropy

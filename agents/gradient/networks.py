"""The actor and the critics of `PolicyGradient`."""

import copy
import math
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lcdrl.agents.gradient.augmentation import Augmentation
from lcdrl.data.lags import Differences
from lcdrl.data.spaces import Codec
from lcdrl.dynamics.view import ModelView
from lcdrl.envs.policy import Policy
from lcdrl.nn import Standardiser, mlp

DEPTH = 2
LOG_SPREAD_RANGE = (-4.5, 0.5)
VALUE_SIZE = 10.0  # in typical rewards: keeps a critic's outputs within Adam's quick reach
FIRST_TEMPERATURE = 0.1
DISCRETE_ENTROPY = 0.35  # wanted of each discrete column, as a share of the most it can have
NORMAL_ENTROPY = math.log(2 * math.pi * math.e) / 2


class Draw(NamedTuple):
    """Actions, and how they came about. Every field begins with the batch's axes.

    Attributes:
        actions: Flat, shape (..., action_dim), and differentiable in their continuous columns.
        x: Standardised features of the observations.
        latent: The continuous columns before they are squashed, shape (..., continuous).
        log_spread: ln of the deviation with which those were drawn, likewise.
        logits: Of each category of each discrete column, shape (..., categories).
    """

    actions: Tensor
    x: Tensor
    latent: Tensor
    log_spread: Tensor
    logits: Tensor


class Assessment(NamedTuple):
    """What training needs to know of a `Draw`.

    Attributes:
        seen: x, and then the continuous columns of the actions in [-1, 1]. The critics take this.
        chances: The probability of each category, shape (..., categories).
        chosen: 1 for the categories that were drawn and else 0, likewise.
        log_chance: The log-probability of the discrete columns, shape (...).
        entropy: An unbiased estimate, shape (...).
    """

    seen: Tensor
    chances: Tensor
    chosen: Tensor
    log_chance: Tensor
    entropy: Tensor


class Actor(nn.Module):
    """A policy that is a squashed Gaussian in continuous columns and categorical in the others.

    It works on its own device, and gives actions on that of the observations.
    """

    log_spread_range: Tensor

    def __init__(self, states: Codec, actions: Codec, width: int) -> None:
        super().__init__()
        self.states = states
        self.actions = actions
        self.discrete_entropy = DISCRETE_ENTROPY * math.log(math.prod(actions.sizes))
        self.differences = Differences(states.n_features)
        self.units = Standardiser(states.n_features)
        self.body = mlp(states.n_features, actions.n_continuous + actions.n_features, width, DEPTH)
        self.register_buffer(
            "log_spread_range", torch.tensor(LOG_SPREAD_RANGE, dtype=torch.float32)
        )

    def features(self, observations: Tensor) -> Tensor:
        """Of flat observations (..., obs_dim), with any lags as differences."""
        observations = observations.to(self.log_spread_range.device)
        return self.differences(self.states.features(observations))

    def read(self, observations: Tensor) -> Tensor:
        """x: the same, standardised."""
        return self.units(self.features(observations))

    def _heads(self, x: Tensor) -> list[Tensor]:
        """The latent mean, its raw spread and the logits."""
        n = self.actions.n_continuous
        return self.body(x).split([n, n, self.actions.n_features - n], -1)

    def _flat(self, latent: Tensor, scores: Tensor, mask: Tensor | None) -> Tensor:
        """The action with these latent columns, and the best-scoring category of each other one."""
        squashed = latent.tanh()
        scores = scores if mask is None else scores + mask.to(scores.device)
        unit = torch.cat([squashed, scores], -1) if self.actions.sizes else squashed
        return self.actions.from_unit(unit, inside=True)

    def mode(self, observations: Tensor, mask: Tensor | None = None) -> Tensor:
        """The deterministic flat actions for flat observations. See `Codec.logit_mask`."""
        latent, _, logits = self._heads(self.read(observations))
        return self._flat(latent, logits, mask).to(observations.device)

    def preferences(self, observations: Tensor) -> Tensor:
        """The mode's continuous columns in [-1, 1], and then the probability of each category."""
        latent, _, logits = self._heads(self.read(observations))
        columns = logits.split(self.actions.sizes, -1) if self.actions.sizes else []
        preferred = torch.cat([latent.tanh(), *(column.softmax(-1) for column in columns)], -1)
        return preferred.to(observations.device)

    def gumbel(self, rows: int, generator: torch.Generator) -> Tensor:
        """Gumbel noise (rows, categories): the largest logit plus noise is a draw of the policy."""
        return (
            -torch.empty(rows, sum(self.actions.sizes), dtype=torch.float32)
            .exponential_(generator=generator)
            .log()
        )

    def forward(
        self,
        observations: Tensor,
        generator: torch.Generator,
        mask: Tensor | None = None,
    ) -> Draw:
        """Draw an action for each flat observation."""
        x = self.read(observations)
        mean, raw_spread, logits = self._heads(x)
        lowest, highest = self.log_spread_range.unbind()
        log_spread = lowest.lerp(highest, raw_spread.sigmoid())
        noise = torch.randn(mean.shape, generator=generator, dtype=torch.float32)
        latent = mean.addcmul(log_spread.exp(), noise.to(x.device))
        scores = logits.detach()
        if self.actions.sizes:
            scores = scores + self.gumbel(len(scores), generator).to(x.device)
        actions = self._flat(latent, scores, mask).to(observations.device)
        return Draw(actions, x, latent, log_spread, logits)

    def assess(self, draw: Draw) -> Assessment:
        """Kept apart from `forward`, so that it runs once for all the steps of a rollout."""
        codec = self.actions
        latent = draw.latent
        columns = draw.logits.split(codec.sizes, -1) if codec.sizes else [draw.logits]
        log_chances = torch.cat([column.log_softmax(-1) for column in columns], -1)
        chances = log_chances.exp()
        chosen = codec.features(draw.actions.detach())[..., codec.n_continuous :].to(chances)
        squash = 2 * (math.log(2) - latent - F.softplus(-2 * latent))  # ln(1 - tanh²), safely
        entropy = (NORMAL_ENTROPY + draw.log_spread + squash).sum(-1)
        return Assessment(
            torch.cat([draw.x, latent.tanh()], -1),
            chances,
            chosen,
            (chosen * log_chances).sum(-1),
            entropy - (chances * log_chances).sum(-1),
        )


class Critics(nn.Module):
    """Two action values with layer normalisation, in typical rewards.

    Each is a base, which reads the continuous columns of the action, plus one term for the category
    of each discrete column. So one pass gives the value of every category.
    """

    def __init__(self, states: Codec, actions: Codec, width: int) -> None:
        super().__init__()
        sizes = (states.n_features + actions.n_continuous, 1 + sum(actions.sizes), width, DEPTH)
        self.first = mlp(*sizes, norm=True)
        self.second = mlp(*sizes, norm=True)

    def forward(self, seen: Tensor, both: bool = True) -> tuple[Tensor, Tensor]:
        """From `Assessment.seen`, the bases (critics, ...) and terms (critics, ..., categories)."""
        out = torch.stack([critic(seen) for critic in (self.first, self.second)[: 1 + both]])
        return VALUE_SIZE * out[..., 0], out[..., 1:]


class Networks(nn.Module):
    """An actor and its critics as they train, and the slow copy of each.

    Attributes:
        average: The actor's running average, which is a steadier policy than the actor.
        reward_size: A typical reward, which is the critics' unit, or 0 until that is known.
    """

    log_temperature: Tensor
    reward_size: Tensor

    def __init__(
        self, actor: Actor, width: int, augmentation: Augmentation, device: torch.device
    ) -> None:
        super().__init__()
        self.augmentation = augmentation
        self.actor = copy.deepcopy(actor).to(device).requires_grad_(True)
        self.average = copy.deepcopy(self.actor).requires_grad_(False)
        self.critics = Critics(actor.states, actor.actions, width).to(device)
        self.targets = copy.deepcopy(self.critics).requires_grad_(False)
        self.register_buffer(
            "log_temperature", torch.tensor(math.log(FIRST_TEMPERATURE), dtype=torch.float32)
        )
        self.register_buffer("reward_size", torch.zeros((), dtype=torch.float32))

    def standardise(self, view: ModelView, untrained: bool) -> None:
        """Take the units of the model's data, leaving trained networks' functions alone."""
        for actor in (self.actor, self.average) if untrained else ():
            actor.differences.set(view.lags, view.angles)
        features = self.actor.features(view.visited()).cpu()
        units = Standardiser(features.shape[1]).fit(features)
        critics = [
            net[0] for pair in (self.critics, self.targets) for net in (pair.first, pair.second)
        ]
        for actor, others in ((self.actor, critics), (self.average, [])):
            actor.units.adopt(units, *([] if untrained else [actor.body[0], *others]))

    def value(self, observations: Tensor) -> Tensor:
        """A slow critic's value of flat observations (..., obs_dim) under the slow actor.

        It is differentiable with the actor's choice held fixed, which at the best one is no loss.
        """
        x = self.actor.read(observations)
        with torch.no_grad():
            preferred = self.average.preferences(observations).to(x.device)
        n = self.actor.actions.n_continuous
        bases, terms = self.targets(torch.cat([x, preferred[..., :n]], -1), both=False)
        return (bases + (terms * preferred[..., n:]).sum(-1))[0].to(observations.device)


class ActorPolicy(Policy):
    """An actor's mode, or with a generator its draws. It carries the augmentation's columns."""

    def __init__(
        self, actor: Actor, augmentation: Augmentation, generator: torch.Generator | None
    ) -> None:
        super().__init__()
        self.actor = actor
        self.augmentation = augmentation
        self.generator = generator

    def begin(self, states: Tensor) -> Tensor:
        return self.augmentation.first(self.augmentation.best.expand(states.shape[0]))

    def act(self, states: Tensor, carry: Tensor, mask: Tensor | None = None) -> tuple[Tensor, Any]:
        objective = self.augmentation.objective
        if not objective.reactive:
            states = torch.cat([states, carry], 1)
        if objective.horizon:  # the last step's policy goes on
            carry = carry.select_scatter((carry[:, 0] - 1).clamp(min=1), 1, 0)
        if self.generator is None:
            return self.actor.mode(states, mask), carry
        return self.actor(states, self.generator, mask).actions, carry

    def paid(self, carry: Tensor, rewards: Tensor) -> Tensor:
        if not self.augmentation.objective.static:
            return carry
        return carry.select_scatter(self.augmentation.spend(carry[:, -1], rewards), 1, -1)

"""One update of the actor and the critics, from short rollouts through the model."""

import copy
import math
from typing import Literal

import torch
from torch import Tensor, nn

from lcdrl.agents.gradient.augmentation import Augmentation
from lcdrl.agents.gradient.config import PolicyGradientConfig
from lcdrl.agents.gradient.horizon import RolloutSettings
from lcdrl.agents.gradient.networks import Actor, Choice, Critics, Draw
from lcdrl.agents.gradient.premium import premium
from lcdrl.agents.rollout import imagine, lambda_returns, within_data
from lcdrl.agents.uncertainty import Shaping
from lcdrl.data.spaces import Codec
from lcdrl.dynamics.dataset import draw_with_recent
from lcdrl.dynamics.view import ModelView
from lcdrl.envs.sampler import Sampler, Steps
from lcdrl.nn import Descent, Standardiser, soft_update

RATE_BY_WIDTH, MOST_RATE = 0.128, 3e-3
MAX_NORM, WEIGHT_DECAY = 10.0, 0.01
TARGET_RATE, AVERAGE_RATE = 0.1, 0.02  # at which the slow critics and the slow actor follow
FIRST_TEMPERATURE, TEMPERATURE_RANGE = 0.1, (1e-4, 10.0)
COOLING = {"online": 3e-3, "offline": 1e-2}  # of its logarithm, in each update
EXPLORING_ENTROPY, REFINING_ENTROPY = -0.5, -1.0  # wanted of each continuous column, in [-1, 1]
DISCRETE_ENTROPY = 0.35  # wanted of each discrete column, as a share of the most it can have
WALKERS, WALK_STEPS, WALK_EVERY = 256, 10, 25  # the rollouts that find imagined starts
SMALL_FEATURES = 9
SETTLING_UPDATES = 300  # for new critics to catch up with a trained actor, before they steer it

# Online, the data follows the policy. Offline there are no real steps to vary, so entropy falls
# sooner.
Phase = Literal["online", "offline"]


def is_small(states: Codec, actions: Codec) -> bool:
    """Whether narrow networks do for these spaces."""
    return states.n_features + actions.n_features <= SMALL_FEATURES


class Trainer(nn.Module):
    """The networks as they train. All values are in units of `reward_size`.

    The actor ascends G₀ + α H₀, where G is the λ-return of a rollout with the entropy H counted as
    reward. Continuous actions get its pathwise gradient. Discrete actions, and the model's jumps,
    get the score-function gradient, with the critics as control variates. Nested risk is charged
    to the rewards. A horizon or a budget comes as columns of the observation: see `Augmentation`.

    Attributes:
        average: The actor's running average, which is a steadier policy than the actor.
        reward_size: A typical reward, or 0 until that is known.
        settling: Updates for which the actor is still held.
    """

    log_temperature: Tensor
    reward_size: Tensor
    settling: Tensor

    def __init__(
        self, actor: Actor, config: PolicyGradientConfig, width: int, augmentation: Augmentation
    ) -> None:
        super().__init__()
        self.config, self.augmentation, codec = config, augmentation, actor.actions
        self.actor = copy.deepcopy(actor).requires_grad_(True)
        self.average = copy.deepcopy(actor).requires_grad_(False)
        self.critics = Critics(actor.states, codec, width)
        self.targets = copy.deepcopy(self.critics).requires_grad_(False)
        self.register_buffer("log_temperature", torch.tensor(math.log(FIRST_TEMPERATURE)))
        self.register_buffer("reward_size", torch.zeros(()))
        self.register_buffer("settling", torch.tensor(0))
        rate = config.learning_rate or min(MOST_RATE, RATE_BY_WIDTH / width)
        self._actor_descent, self._critic_descent = (
            Descent(n.parameters(), rate, weight_decay=WEIGHT_DECAY, max_norm=MAX_NORM)
            for n in (self.actor, self.critics)
        )
        self._imagined = torch.empty(0)
        self._discrete_entropy = DISCRETE_ENTROPY * math.log(math.prod(codec.sizes))

    def resume_from(self, actor: Actor) -> None:
        """Go on from an actor that was trained without these critics."""
        self.actor.load_state_dict(actor.state_dict())
        self.average.load_state_dict(actor.state_dict())
        self.settling.fill_(SETTLING_UPDATES)

    def standardise(self, view: ModelView, untrained: bool) -> None:
        """Take the units of the model's data, leaving trained networks' functions alone."""
        for actor in (self.actor, self.average) if untrained else ():
            actor.differences.set(view.lags, view.angles)
        features = self.actor.features(view.visited())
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
        with torch.no_grad():
            preferred = self.average.preferences(observations)
        n = self.actor.actions.n_continuous
        x = self.actor.read(observations)
        bases, terms = self.targets(torch.cat([x, preferred[..., :n]], -1), both=False)
        return (bases + (terms * preferred[..., n:]).sum(-1))[0]

    def update(
        self, sampler: Sampler, shaping: Shaping, rollouts: RolloutSettings, phase: Phase
    ) -> dict[str, float]:
        """Take one step with each network, and return scalars to log."""
        config, generator = self.config, sampler.generator
        tuned = float(self.log_temperature.exp())
        temperature = tuned if config.entropy is None else config.entropy
        draws: list[Draw] = []

        def policy(observations: Tensor) -> Tensor:
            draws.append(self.actor(observations, generator))
            return draws[-1].actions

        starts = self._starts(sampler, shaping, rollouts.batch_size, phase == "online")
        steps, rewards, discounts = imagine(
            sampler, policy, starts, rollouts.horizon, shaping, rollouts.gamma
        )
        rewards, discounts = rewards.float(), discounts.float()
        policy(steps.next_observations[-1])
        every = self.actor.assess(Draw(*map(torch.stack, zip(*draws, strict=True))))
        taken = Choice(*(field[:-1] for field in every))

        if self.augmentation.objective.nested and not sampler.view.deterministic:
            rewards = rewards - self._premiums(sampler.view, steps, rollouts.gamma)
        # A discrete choice's entropy is never below 0, so all of it would pay for never finishing.
        spare = every.entropy[1:] - self._discrete_entropy
        rewards = rewards / self.reward_size + discounts * temperature * spare
        judged = slice(-1 if config.lam == 1 else 1, None)
        bases, terms = self.targets(every.seen[judged])
        next_values = (bases + (terms * every.chances[judged]).sum(-1)).amin(0)
        returns = lambda_returns(rewards, discounts, next_values.expand_as(rewards), config.lam)

        bases, terms = self.critics(taken.seen.detach())
        errors = returns.detach() - bases - (terms * taken.chosen).sum(-1)
        reached = torch.cat([torch.ones_like(discounts[:1]), discounts[:-1].detach()]).cumprod(0)
        critic_loss = (reached * errors.square()).mean()

        expected = (terms.detach().mean(0) * taken.chances).sum(-1)
        surprise = (taken.log_chance + steps.log_weights.float()) * errors.detach().mean(0)
        gain = returns[0] + temperature * taken.entropy[0]
        actor_loss = -(gain + (reached * (expected + surprise)).sum(0)).mean()

        entropy = taken.entropy[0].detach().mean()
        excess = (entropy - self._wanted_entropy(shaping.bonus > 0)).sign()
        self._descend(actor_loss, critic_loss, excess * COOLING[phase])
        return {
            "train/actor_loss": -gain.mean().item(),
            "train/critic_loss": critic_loss.item(),
            "train/entropy": entropy.item(),
            "train/ent_coef": temperature,
        }

    def _premiums(self, view: ModelView, steps: Steps, gamma: float) -> Tensor:
        """What nested risk charges for each step, in the units of reward."""
        atoms = view.atoms(steps.observations.flatten(0, 1), steps.actions.flatten(0, 1))
        futures, going = torch.zeros(atoms.rewards.shape), atoms.terminated < 1
        futures[going] = gamma * self.reward_size * self.value(atoms.next_observations[going])
        return premium(self.augmentation.objective.risk, atoms, futures).view_as(steps.rewards)

    def _wanted_entropy(self, exploring: bool) -> float:
        """Less once exploring is over, since a noisy policy's mode is not the best action."""
        each = EXPLORING_ENTROPY if exploring else REFINING_ENTROPY
        return each * self.actor.actions.n_continuous + self._discrete_entropy

    def _descend(self, actor_loss: Tensor, critic_loss: Tensor, cooling: Tensor) -> None:
        if self.settling:
            self.settling -= 1
        else:
            self._actor_descent.step(actor_loss)
            soft_update(self.average.parameters(), self.actor.parameters(), AVERAGE_RATE)
            self.log_temperature -= cooling
            self.log_temperature.clamp_(*map(math.log, TEMPERATURE_RANGE))
        self._critic_descent.step(critic_loss)
        soft_update(self.targets.parameters(), self.critics.parameters(), TARGET_RATE)

    @torch.no_grad()
    def _starts(self, sampler: Sampler, shaping: Shaping, size: int, online: bool) -> Tensor:
        """States of the data, and as many that the policy reaches from there.

        Without the second kind, the critics would only guess at where the policy leads. A log shows
        where another policy went, so offline some walks begin an episode, or go on from the last.
        """
        visited, generator = sampler.view.visited(), sampler.generator

        def real(n: int) -> Tensor:
            return visited[draw_with_recent(len(visited), n, generator)]

        def imagined(n: int) -> Tensor:
            if not len(self._imagined):
                return real(n)
            return self._imagined[torch.randint(len(self._imagined), (n,), generator=generator)]

        if self._critic_descent.taken % WALK_EVERY == 0:
            sources = [real] if online else [real, sampler.reset, imagined]
            walkers = torch.cat([source(WALKERS // len(sources)) for source in sources])
            walk = sampler.rollout(lambda s: self.actor(s, generator).actions, walkers, WALK_STEPS)
            ended = torch.rand(walk.terminated.shape, generator=generator) < walk.terminated
            alive = (ended.cumsum(0) == 0) & within_data(sampler, walk, shaping.threshold)
            self._imagined = walk.next_observations[alive]
        further = imagined(size // 2)
        return torch.cat([real(size - size // 2), further])

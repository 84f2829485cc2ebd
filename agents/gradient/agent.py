"""An actor-critic that improves its policy by gradients through the model."""

from dataclasses import asdict, dataclass
from typing import Any

import gymnasium as gym
import torch
from torch import Tensor

from lcdrl import storage
from lcdrl.agents.base import Agent, Metrics
from lcdrl.agents.curiosity import EXPLORING_SHARE, curiosity
from lcdrl.agents.gradient.networks import ActorCritic, lambda_returns
from lcdrl.checks import Settings, given_or_default
from lcdrl.dynamics import TransitionKernel
from lcdrl.dynamics.model import ModelView
from lcdrl.dynamics.spaces import Codec
from lcdrl.envs.episodes import MAX_NOVELTY
from lcdrl.envs.simulator import Simulator, Steps
from lcdrl.nn import Descent
from lcdrl.seeding import borrowed_global_state, draw_seed, torch_generator

CURIOSITY = 0.5  # in typical rewards


@dataclass(frozen=True, kw_only=True)
class PolicyGradientConfig(Settings):
    """Settings for `PolicyGradient`.

    Attributes:
        gamma: The discount.
        lam: λ of the returns.
        horizon: Model steps in each rollout.
        batch_size: Rollouts in each update.
        updates: Updates after each round of real steps. `plan` takes five times as many.
        learning_rate: Of the actor and the critic.
        entropy: Weight of the policy's entropy, relative to a typical reward.
        width: Neurons in each hidden layer.
    """

    gamma: float = 0.97
    lam: float = 0.9
    horizon: int = 8
    batch_size: int = 128
    updates: int = 250
    learning_rate: float = 3e-3
    entropy: float = 0.01
    width: int = 64

    def __post_init__(self) -> None:
        super().__post_init__()
        self._positive("horizon", "batch_size", "updates", "learning_rate", "width")
        self._within(0, 0.9999, "gamma")
        self._within(0, 1, "lam", "entropy")


class PolicyGradient(Agent):
    """Ascends λ-returns of short rollouts through the model, with a critic for what follows.

    Continuous actions get the pathwise gradient. Discrete actions, and jumps in the model, get
    the score-function gradient. The other arguments are those of `Agent`.
    """

    def __init__(
        self,
        env: str | gym.Env | None = None,
        config: PolicyGradientConfig | None = None,
        *,
        model: TransitionKernel | None = None,
        seed: int | None = None,
        tensorboard_log: storage.PathLike | None = None,
    ) -> None:
        self.config = given_or_default(config, PolicyGradientConfig)
        super().__init__(env, model, seed, tensorboard_log)

    def _build(self, states: Codec, actions: Codec) -> None:
        with borrowed_global_state(draw_seed(self.rng)):
            self._networks = ActorCritic(states, actions, self.config.width)
        self._noise = torch_generator(self.rng)

    def _act(self, observations: Tensor, deterministic: bool) -> Tensor:
        return self._networks.act(observations, None if deterministic else self._noise)[0]

    def _improve(self, view: ModelView, online: bool) -> Metrics:
        config, networks = self.config, self._networks
        simulator = Simulator(view.model, seed=draw_seed(self.rng), smooth=True, denoise=True)
        generator, visited = simulator.generator, view.visited()
        floor = self._calibrate(view)
        updates = config.updates * (1 if online else 5)
        actor = Descent(networks.actor.parameters(), config.learning_rate, updates, max_norm=1.0)
        critic = Descent(networks.critic.parameters(), config.learning_rate, max_norm=10.0)
        carried, losses = visited[:0], torch.zeros(2)
        for _ in range(updates):
            # Half of the rollouts go on from the last ones. Otherwise the critic would never see
            # states that the policy can reach but the data has not, and would guess their value.
            fresh = torch.randint(
                len(visited), (config.batch_size - len(carried),), generator=generator
            )
            steps, losses = self._update(
                simulator,
                torch.cat([visited[fresh], carried]),
                actor,
                critic,
                None if online else floor,
            )
            alive = (1 - steps.terminated.detach()).prod(0) > 0.5
            alive &= (
                view.novelty(steps.observations[-1].detach(), steps.actions[-1].detach())
                < 2 * MAX_NOVELTY
            )
            carried = steps.next_observations[-1].detach()[alive][: config.batch_size // 2]
        return {
            "train/actor_loss": float(losses[0]),
            "train/critic_loss": float(losses[1]),
            "model/imagined_return": self._imagined_return(view),
        }

    @torch.no_grad()
    def _calibrate(self, view: ModelView) -> float:
        """Set the networks' units, and return the lowest reward that random actions get."""
        networks = self._networks
        networks.restandardise(view.visited())
        rewards = self._random_rewards(view)
        if not networks.calibrated and (size := rewards.square().mean().sqrt()) > 0:
            networks.reward_scale.copy_(size)
        networks.calibrated.fill_(True)
        return float(rewards.min())

    def _update(
        self,
        simulator: Simulator,
        starts: Tensor,
        actor: Descent,
        critic: Descent,
        floor: float | None,
    ) -> tuple[Steps, Tensor]:
        """One step for each network. With a `floor`, rewards sink to it as the data runs out."""
        config, networks = self.config, self._networks
        choices: list[tuple[Tensor, ...]] = []

        def policy(observations: Tensor) -> Tensor:
            choices.append(networks.act(observations, simulator.generator))
            return choices[-1][0]

        steps = simulator.rollout(policy, starts, config.horizon)
        _, log_chances, entropies = map(torch.stack, zip(*choices, strict=True))
        rewards, log_weights = steps.rewards.float(), steps.log_weights.float()
        if floor is not None:
            novelty = simulator.novelty(steps)
            rewards = rewards + (novelty / MAX_NOVELTY - 1).clamp(0, 1) * (floor - rewards)
        elif self._spent < EXPLORING_SHARE:
            rewards = rewards + CURIOSITY * networks.reward_scale * curiosity(
                simulator.novelty(steps)
            )
        survival = 1 - steps.terminated.float()
        reached = torch.cat([torch.ones_like(survival[:1]), survival[:-1].detach()]).cumprod(0)
        # Scaling by the horizon 1 / (1 - γ) keeps the critic's outputs within Adam's quick reach.
        size = 0.2 / (1 - config.gamma)
        next_values = size * networks.target(networks.inputs(steps.next_observations))[..., 0]
        returns = lambda_returns(
            rewards / networks.reward_scale, config.gamma * survival, next_values, config.lam
        )
        values = size * networks.critic(networks.inputs(steps.observations.detach()))[..., 0]

        advantages = (returns - values).detach()
        objective = returns + (log_chances + log_weights) * advantages + config.entropy * entropies
        losses = (
            -(reached * objective).mean(),
            (reached * (values - returns.detach()).square()).mean(),
        )
        actor.step(losses[0])
        critic.step(losses[1])
        with torch.no_grad():
            for slow, fast in zip(networks.target.parameters(), critic.parameters, strict=True):
                slow.lerp_(fast, 0.2)
        return steps, torch.stack(losses).detach()

    def settings(self) -> storage.State:
        return asdict(self.config)

    @classmethod
    def _arguments(cls, saved: storage.State, replaced: storage.State) -> dict[str, Any]:
        return {"config": PolicyGradientConfig(**saved)}

    def _policy_state(self) -> storage.State:
        return {"networks": self._networks.state_dict(), "noise": self._noise.get_state()}

    def _restore_policy(self, state: storage.State) -> None:
        self._networks.load_state_dict(state["networks"])
        self._noise.set_state(state["noise"])

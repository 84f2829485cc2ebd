"""The agent that trains any Stable-Baselines3 algorithm inside the learned model."""

import warnings
from dataclasses import asdict
from functools import partial
from typing import Any, Self

import gymnasium as gym
from stable_baselines3.common.base_class import BaseAlgorithm

from lcdrl.agents import algorithms
from lcdrl.agents.agent import Agent
from lcdrl.agents.sb3.training import SB3Training
from lcdrl.config import DynaConfig
from lcdrl.dynamics import Model
from lcdrl.modes import in_plain_mode
from lcdrl.storage import State

# The arguments of `Agent` that are no hyperparameters of SB3.
OWN_OPTIONS = (
    "model", "seed", "tensorboard_log", "verbose", "history", "cost_limit", "cost_fn", "cost_risk",
    "device",
)  # fmt: skip


@in_plain_mode
class Dyna(Agent):
    """Trains an SB3 agent on rollouts of the model, between rounds of real steps.

    Off-policy agents replay the real steps too. The SB3 agent's own clock, which its callbacks
    read, counts model steps. Its schedules span one call of `learn` or `plan`. Unless it is paid
    for novelty, a round ends on the weights that did best in the model.

    Args:
        algorithm: An SB3 class such as `SAC`, or its name.
        policy: As in SB3; "MlpPolicy" or "MultiInputPolicy", by the spaces, if None.
        callback: SB3 callbacks. One that returns False ends `learn`.
        options: Those of `Agent` from `model` on. Any other is a hyperparameter of the algorithm,
            and replaces the default in `algorithms.defaults`.

    Examples:
        >>> from stable_baselines3 import SAC
        >>> agent = Dyna(SAC, "Pendulum-v1", seed=0).learn(200)
        >>> agent.real_steps, type(agent.sb3).__name__
        (200, 'SAC')
    """

    config_class = DynaConfig
    algorithm: SB3Training

    def __init__(
        self,
        algorithm: str | type[BaseAlgorithm],
        env: str | gym.Env | None = None,
        config: DynaConfig | None = None,
        *,
        policy: Any = None,
        callback: Any = None,
        **options: Any,
    ) -> None:
        own = {name: options.pop(name) for name in OWN_OPTIONS if name in options}
        self.make_algorithm = partial(SB3Training, algorithms.resolve(algorithm), policy, options)
        super().__init__(env, config, **own)
        self.algorithm.callback = callback

    @property
    def sb3(self) -> BaseAlgorithm:
        """The SB3 agent. Its own `save` writes a file that loads without lcdrl, by unpickling."""
        _ = self.spaces
        return self.algorithm.sb3

    def learn(self, total_timesteps: int, callback: Any = None, **options: Any) -> Self:
        """As `Agent.learn`, but a `callback` sees model steps. It replaces the constructor's."""
        self.algorithm.begin_call(callback)
        if options.get("reset_num_timesteps") and self.env is not None:
            self.sb3.num_timesteps = 0
        return super().learn(total_timesteps, **options)

    def plan(self, model: Model, callback: Any = None) -> Self:
        """As `Agent.plan`. A `callback` replaces the constructor's."""
        self.algorithm.begin_call(callback)
        return super().plan(model)

    def settings(self) -> State:
        training = self.algorithm
        given = {"algorithm": training.sb3_class, "policy": training.policy_class}
        stored = {}
        unsaved = []
        for name, value in (given | training.hyperparameters).items():
            try:
                stored[name] = algorithms.encode(value)
            except TypeError:
                unsaved.append(name)
        return {"config": asdict(self.config), "stored": stored, "unsaved": unsaved}

    @classmethod
    def _arguments(cls, saved: State, replaced: State) -> State:
        if missing := set(saved["unsaved"]) - replaced.keys():
            message = f"{sorted(missing)} held your own code, which is not saved. Pass it to load."
            if missing & {"algorithm", "policy", "policy_kwargs"}:
                raise ValueError(message)
            warnings.warn(message, stacklevel=2)
        return algorithms.decode(saved["stored"]) | {"config": DynaConfig(**saved["config"])}

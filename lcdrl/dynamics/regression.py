"""The kernel's network and trainer, for the centre and the scale of any y given x."""

from typing import Any, Self

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from lcdrl.config import DynamicsConfig
from lcdrl.data.history import History
from lcdrl.data.spaces import Codec
from lcdrl.data.transitions import Transitions
from lcdrl.dynamics.calibration import calibrate
from lcdrl.dynamics.dataset import Dataset
from lcdrl.dynamics.network import Dynamics
from lcdrl.dynamics.neural import Recipe
from lcdrl.dynamics.trainer import Trainer
from lcdrl.seeding import draw_seed

CONFIG = DynamicsConfig(n_atoms=8, width=48, depth=2, steps=1200, held_out=1 / 3, noise="gaussian")


class Regressor(nn.Module):
    """A kernel whose step goes from 0 to y under the action x."""

    def __init__(self, network: Dynamics) -> None:
        super().__init__()
        self.network = network
        self.sizes = (network.actions.dim, network.states.dim)

    @classmethod
    @torch.no_grad()
    def fit(cls, x: Tensor, y: Tensor, rng: np.random.Generator) -> Self:
        """To rows of shapes (rows, inputs) and (rows, outputs)."""
        states, actions = (spaces.Box(-np.inf, np.inf, t.shape[1:], np.float64) for t in (y, x))
        steps = Transitions(
            observations=torch.zeros_like(y),
            actions=x,
            next_observations=y,
            observation_space=states,
            action_space=actions,
        )
        data = Dataset.of(steps)
        plain = {index: {"quantity"} for index in range(y.shape[1])}
        recipe = Recipe(
            (Codec(states), Codec(actions)), CONFIG, 0, x.device, {}, plain, jumps=False
        )
        network = recipe.network(data, draw_seed(rng))
        calibrate(network, data, fresh=True)
        Trainer(network, data, CONFIG, rng, 1.0, CONFIG.steps).run(CONFIG.steps)
        return cls(network)

    def _read(self, x: Tensor) -> Tensor:
        return self.network.inputs(nn.functional.pad(x, (self.sizes[1], 0)))

    def forward(self, x: Tensor) -> Tensor:
        """The centre of y, shape (batch, outputs)."""
        law = self.network.laws[0]
        x = self._read(x)
        return self.network.targets.inverse(law.centre(x, law.read(x)))[:, :-1]

    def scale(self, x: Tensor) -> Tensor:
        """The size of y's noise, up to a factor for each column. Shape (batch, outputs)."""
        law = self.network.laws[0]
        return law.relative_scale(law.read(self._read(x)))[:, :-1]


class LoggedReward:
    """A `reward_fn` that is learned from the rewards of a log."""

    def __init__(self, regression: Any) -> None:
        self.regression = regression

    @classmethod
    def fit(cls, data: Transitions, rng: np.random.Generator) -> Self:
        """It reads the present columns of a step, and no history."""
        before, actions, after = data.flat()
        own = History.within(data).observations.dim
        rewards = torch.tensor(data.rewards)[:, None]
        return cls(Regressor.fit(_step(before[:, :own], actions, after[:, :own]), rewards, rng))

    def __call__(self, observations: Tensor, actions: Tensor, successors: Tensor) -> Tensor:
        own = (self.regression.sizes[0] - actions.shape[1]) // 2
        return self.regression(_step(observations[:, :own], actions, successors[:, :own]))[:, 0]


def _step(before: Tensor, actions: Tensor, after: Tensor) -> Tensor:
    return torch.cat([after, actions.to(after), after - before], 1).double()

"""The kernel's network and trainer, for the centre and the scale of any y given x."""

from typing import Self

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from lcdrl.data.spaces import Codec
from lcdrl.data.transitions import Transitions
from lcdrl.dynamics.config import DynamicsConfig
from lcdrl.dynamics.dataset import Dataset, Split, held_out_rows
from lcdrl.dynamics.layout import LEAST_WIDTH, Layout
from lcdrl.dynamics.network import Dynamics
from lcdrl.dynamics.trainer import Trainer
from lcdrl.seeding import SeededWeights, draw_seed, torch_generator

CONFIG = DynamicsConfig(n_atoms=1, depth=2, noise="none")


class Regression(nn.Module):
    """A kernel whose step goes from 0 to y under the action x."""

    def __init__(self, n_inputs: int, n_outputs: int, seed: int = 0) -> None:
        super().__init__()
        self.sizes = n_inputs, n_outputs
        x, y = (Codec(spaces.Box(-np.inf, np.inf, (size,), np.float64)) for size in self.sizes)
        layout = Layout(CONFIG.n_atoms, LEAST_WIDTH, CONFIG.depth, LEAST_WIDTH // 2, 0, False)
        with SeededWeights(seed):
            self.network = Dynamics(y, x, layout).requires_grad_(False).eval()

    @classmethod
    def fit(cls, x: Tensor, y: Tensor, rng: np.random.Generator) -> Self:
        """To rows in their order in time, shapes (rows, inputs) and (rows, outputs)."""
        self = cls(x.shape[1], y.shape[1], draw_seed(rng))
        steps = Transitions(
            observations=torch.zeros_like(y),
            actions=x,
            next_observations=y,
            observation_space=self.network.states.space,
            action_space=self.network.actions.space,
        )
        held = torch.from_numpy(held_out_rows(len(x), CONFIG.held_out))
        split = Split((~held).nonzero()[:, 0], held.nonzero()[:, 0], torch_generator(rng))
        trainer = Trainer(self.network, Dataset.of(steps), CONFIG, rng)
        trainer.polish(split, trainer.fit(split, CONFIG.steps, 1.0, fresh=True))
        return self

    def _read(self, x: Tensor) -> Tensor:
        return self.network.inputs(nn.functional.pad(x, (self.sizes[1], 0)))

    def forward(self, x: Tensor) -> Tensor:
        """The centre of y, shape (batch, outputs)."""
        return self.network.targets.inverse(self.network.step.centre(self._read(x))[:, 0])[:, :-1]

    def scale(self, x: Tensor) -> Tensor:
        """The size of y's noise, up to a factor for each column. Shape (batch, outputs)."""
        return self.network.step.scale(self.network.step.read(self._read(x)))[:, :-1]


class LoggedReward:
    """A `reward_fn` that is learned from the rewards of a log."""

    def __init__(self, regression: Regression) -> None:
        self.regression = regression

    @classmethod
    def fit(cls, data: Transitions, rng: np.random.Generator) -> Self:
        """It reads the present columns of a step, and no history."""
        before, actions, after = data.flat()
        own, rewards = data._past_columns().start, torch.tensor(data.rewards)[:, None]
        return cls(Regression.fit(_step(before[:, :own], actions, after[:, :own]), rewards, rng))

    def __call__(self, observations: Tensor, actions: Tensor, successors: Tensor) -> Tensor:
        own = (self.regression.sizes[0] - actions.shape[1]) // 2
        return self.regression(_step(observations[:, :own], actions, successors[:, :own]))[:, 0]


def _step(before: Tensor, actions: Tensor, after: Tensor) -> Tensor:
    return torch.cat([after, actions.to(after), after - before], 1).double()

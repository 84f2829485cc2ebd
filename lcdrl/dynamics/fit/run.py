"""What the stages of one fit share."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from lcdrl.dynamics.config import DynamicsConfig
from lcdrl.dynamics.fit.dataset import Batch, Dataset
from lcdrl.dynamics.fit.descent import Rows
from lcdrl.dynamics.network import Dynamics, StepNetwork

REFERENCE_ROWS = 2000  # the size of data for which `DynamicsConfig.steps` is given
GROWTH_RANGE = (0.7, 8.0)


@dataclass(frozen=True)
class Effort:
    """Factors on every stage's steps, and on the learning rates of the location and the ending."""

    steps: float
    rate: float


@dataclass
class Run:
    """One pass through some stages.

    Attributes:
        rows: Those to train on, and those to judge by.
        fresh: Whether the network is untrained.
        examples: Every row in the network's units, from the stage that sets those.
        best_steps: Where each stage's held-out loss was lowest.
        transport_loss: The last one.
    """

    config: DynamicsConfig
    rng: np.random.Generator
    rows: Rows
    effort: Effort
    fresh: bool = False
    examples: Batch = field(init=False)
    best_steps: dict[str, int] = field(default_factory=dict)
    transport_loss: float = 0.0

    def steps(self, share: float) -> int:
        """The steps of a stage that takes this share of `DynamicsConfig.steps`."""
        rows = len(self.rows.train) + len(self.rows.held)
        growth = np.clip((rows / REFERENCE_ROWS) ** 0.5, *GROWTH_RANGE)
        return max(1, round(self.config.steps * share * growth * self.effort.steps))


def learns_shape(config: DynamicsConfig) -> bool:
    """Whether the atoms are trained, and are not a fixed table."""
    return config.noise in ("lipnet", "stdnet")


def scores_atoms(step: StepNetwork, config: DynamicsConfig) -> bool:
    """Whether the network is finished on its atoms' scores, and not on its likelihood alone."""
    return learns_shape(config) and bool(step.noisy.any())


# Changes the network in place, and perhaps the dataset's regimes and bonuses.
Stage = Callable[[Dataset, Dynamics, Run], None]

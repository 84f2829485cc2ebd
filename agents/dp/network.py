"""Functions as networks that are fitted at sampled states."""

import copy
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lcdrl.agents.dp.backups import slip_cost
from lcdrl.agents.dp.problem import Accuracy, Problem
from lcdrl.agents.dp.table import Table
from lcdrl.data.spaces import Codec
from lcdrl.nn import TINY, Descent, Standardiser, mlp
from lcdrl.seeding import SeededWeights

WIDTH = 64
DEPTH = 3
BATCH = 256
STEPS_PER_BACKUP = 18  # fewer, larger steps leave errors that the backups amplify
BACKUP_RATE = 1e-3
THOROUGH_RATE = 5e-3
THOROUGH_STEPS = 150
POLICY_RATE = 1e-2
POLICY_STEPS = 100
THOROUGH_POLICY_STEPS = 500
SLOWEST_SHRINK = 0.5  # of the values' scale in one backup, or the last layer's weights would leap
SLIP_BIAS = 0.03  # the most that `slip_cost` may move the values, as a share of the largest
LEAST_SCALE = 1e-6
# A regret below these shares of the typical and the largest is none
TIE = 0.1
ROUNDING = 1e-7


class NetworkFunction(nn.Module):
    """From flat observations (..., obs_dim) to (..., channels)."""

    centre: Tensor
    scale: Tensor

    def __init__(self, states: Codec, channels: int, seed: int = 0) -> None:
        super().__init__()
        self.states = states
        self.units = Standardiser(states.n_features)
        with SeededWeights(seed):
            self.body = mlp(states.n_features, channels, WIDTH, DEPTH)
        self.register_buffer("centre", torch.zeros(channels, dtype=torch.float32))
        self.register_buffer("scale", torch.ones((), dtype=torch.float32))

    def inputs(self, observations: Tensor) -> Tensor:
        """Standardised features."""
        return self.units(self.states.features(observations))

    def forward(self, observations: Tensor) -> Tensor:
        return self.centre + self.scale * self.body(self.inputs(observations))

    @torch.no_grad()
    def follow(self, inputs: Tensor, values: Tensor) -> None:
        """Take the units of `values` (S, channels), and shift to match their mean at `inputs`."""
        centre = values.mean(0)
        last = self.body[-1]
        assert isinstance(last, nn.Linear)
        least = (SLOWEST_SHRINK * self.scale).clamp(min=LEAST_SCALE)
        scale = (values - centre).square().mean().sqrt().clamp(min=least)
        last.weight *= self.scale / scale
        last.bias.sub_(self.body(inputs).mean(0))
        self.centre.copy_(centre)
        self.scale.copy_(scale)

    def to_state(self) -> dict[str, Any]:
        """In terms that `storage.save` takes."""
        return {"weights": self.state_dict()}


class NetworkSolver:
    """Holds values in a network, which takes a few steps of regression after each backup.

    Args:
        previous: An earlier value function and policy to begin from.
    """

    iterations = 60
    stages = ()

    def __init__(
        self,
        codec: Codec,
        states: Tensor,
        table: Table,
        channels: int,
        previous: tuple[Any, Any] | None,
        seed: int,
    ) -> None:
        self._successors = table.successors
        self._generator = torch.Generator().manual_seed(seed)
        sizes = (channels, channels * table.rewards.shape[1])
        networks: Any = copy.deepcopy(previous) or [NetworkFunction(codec, n, seed) for n in sizes]
        for network in networks:
            network.units.refit(codec.features(states), *([network.body[0]] if previous else []))
        self._value, self._policy = networks
        if previous is None:
            self._value.scale.zero_()
        self._x = self._value.inputs(states)
        self._descent = Descent(self._value.parameters(), BACKUP_RATE)

    def _train(self, descent: Descent, loss: Callable[[Tensor], Tensor], steps: int) -> None:
        with torch.enable_grad():
            for _ in range(steps):
                descent.step(loss(torch.randint(len(self._x), (BATCH,), generator=self._generator)))

    def held(self, values: Tensor) -> Tensor:
        """Values (S, C) in the precision in which they are backed up."""
        return values.float()

    def advance(
        self,
        problem: Problem,
        before: Tensor,
        action_values: Tensor,
        tolerance: float | None,
        left: int,
    ) -> tuple[Tensor, bool]:
        """As `GridSolver.advance`. A network never settles."""
        values = action_values.amax(1)
        if problem.budgets is None and problem.table.terminated.any():
            most = SLIP_BIAS * float(before.abs().max()) / problem.objective.span
            cost = slip_cost(action_values)
            values -= cost * min(1, most / max(float(cost.median()), TINY))
        return values, False

    def conclude(
        self, problem: Problem, before: Tensor, values: Tensor, tolerance: float | None
    ) -> tuple[NetworkFunction, Accuracy]:
        """The function with these values, and its estimated error.

        A network is never exact at all its states, so the bound of a grid would condemn every one.
        Along an episode the mean of its residuals adds up, and their scatter only as a random
        walk's steps do.
        """
        span = problem.objective.span
        next_values = self.extend(values, thorough=True)
        value, fitted = self.current()
        residuals = problem.sweep(next_values).amax(1) - fitted
        if problem.budgets is None and not problem.table.terminated.any():
            # T(V + c) = TV + γc, so the slowest part of the error is solved for.
            shift = span * residuals.mean()
            value.centre += shift
            fitted = fitted + shift
            residuals = residuals - residuals.mean()
        error = float((span * residuals.mean(0).abs() + span**0.5 * residuals.std(0)).mean())
        return value, Accuracy.of_fit(float(residuals.abs().mean()), error, fitted, tolerance)

    def extend(self, values: Tensor, thorough: bool = False) -> Callable[[Any], Tensor]:
        """From values (S, C), a function that gives the next values at an index of the table."""
        network = self._value
        network.follow(self._x, values)
        targets = (values - network.centre) / network.scale
        descent = (
            Descent(network.parameters(), THOROUGH_RATE, THOROUGH_STEPS)
            if thorough
            else self._descent
        )
        self._train(
            descent,
            lambda rows: F.mse_loss(network.body(self._x[rows]), targets[rows]),
            descent.steps or STEPS_PER_BACKUP,
        )
        # Without the clamp, the backup's maximum would feed on the network's overshoots.
        low, high = values.amin(0), values.amax(0)
        return lambda index: network(self._successors[index]).clamp(low, high)

    def value(self, values: Tensor) -> NetworkFunction:
        """The function with these values (S, C)."""
        self.extend(values, thorough=True)
        return self.current()[0]

    def current(self) -> tuple[NetworkFunction, Tensor]:
        """The function as it was last fitted, and its values at the states, shape (S, C)."""
        network = self._value
        return copy.deepcopy(network), network.centre + network.scale * network.body(self._x)

    def misfit(self, values: Tensor) -> float:
        """The mean distance of that function from these values (S, C)."""
        return float((self.current()[1] - values).abs().mean())

    def policy(self, action_values: Tensor, thorough: bool = True) -> NetworkFunction:
        """Scores whose argmax is the best action, from action values (S, A, C).

        Advantages are tiny beside the values, so the network learns which action is best.
        """
        regrets = action_values.amax(1, keepdim=True) - action_values
        tie = TIE * regrets.amax(1).median() + ROUNDING * regrets.max()
        labels = (-regrets / tie.clamp(min=TINY)).softmax(1)
        body = self._policy.body
        steps = THOROUGH_POLICY_STEPS if thorough else POLICY_STEPS

        def loss(rows: Tensor) -> Tensor:
            return F.cross_entropy(body(self._x[rows]).view(BATCH, *labels.shape[1:]), labels[rows])

        self._train(Descent(body.parameters(), POLICY_RATE, steps), loss, steps)
        return copy.deepcopy(self._policy)

"""Functions on a rectangular grid, interpolated multilinearly."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from scipy.sparse import csr_array
from torch import Tensor

from lcdrl.agents.dp.backups import nested
from lcdrl.agents.dp.problem import EXACT_TOLERANCE, GRID_TOLERANCE, Accuracy, Problem
from lcdrl.agents.dp.table import Table
from lcdrl.agents.objective import Objective
from lcdrl.data.spaces import Codec
from lcdrl.nn import TINY
from lcdrl.risk import Mean

ROUNDINGS = 2  # in the last place of the largest value, which no backup removes
# Backups of one action, between those of all
RISKY_FOLLOWS = 25
NEUTRAL_FOLLOWS = 100


@dataclass(frozen=True)
class Grid:
    """Every combination of the points along each column.

    Attributes:
        axes: Each column's ascending points.
        exact: Which columns take no values between their points.
    """

    axes: list[Tensor]
    exact: list[bool]

    @classmethod
    def over(cls, codec: Codec, low: Tensor, high: Tensor, points: int | tuple[int, ...]) -> "Grid":
        """Cover a box evenly, with `points` along continuous columns and every category."""
        continuous = (~codec.discrete).nonzero()[:, 0].tolist()
        counts = [points] * len(continuous) if isinstance(points, int) else list(points)
        if len(counts) != len(continuous):
            raise ValueError(
                f"Give one number of points, or one for each of the {len(continuous)} continuous "
                f"dimensions of the {codec.name}; got {points}."
            )
        low, high = codec.low.where(codec.discrete, low), codec.high.where(codec.discrete, high)
        axes = []
        exact = []
        wanted = dict(zip(continuous, counts, strict=True))
        for column, (first, last) in enumerate(zip(low.tolist(), high.tolist(), strict=True)):
            whole = bool(codec.whole[column])
            first, last = (math.ceil(first), math.floor(last)) if whole else (first, last)
            every = int(last - first) + 1 if whole or first == last else math.inf
            size = int(min(every, wanted.get(column, every)))
            axes.append(torch.linspace(first, last, size, dtype=torch.float64))
            exact.append(size == every)
        return cls(axes, exact)

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(map(len, self.axes))

    def points(self) -> Tensor:
        """Shape (size, dim), with the last column changing fastest."""
        return torch.cartesian_prod(*self.axes).reshape(self.size, -1)

    def locate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Indices and weights (..., corners) of the grid points around each point (..., dim).

        A point outside the grid takes the nearest one inside, as does one between exact points.
        """
        indices = torch.zeros(*points.shape[:-1], 1, dtype=torch.int32, device=points.device)
        weights = torch.ones_like(indices, dtype=torch.float32)
        for column, (axis, exact) in enumerate(zip(self.axes, self.exact, strict=True)):
            if len(axis) == 1:
                continue
            knots = axis.to(points)
            values = points[..., column, None].contiguous()
            cell = torch.bucketize(values, knots[1:-1])
            share = ((values - knots[cell]) / knots.diff()[cell]).nan_to_num().clamp(0, 1).float()
            indices = indices * len(axis) + cell.int()
            if exact:
                indices = indices + (share > 0.5)
            else:
                indices = torch.cat([indices, indices + 1], -1)
                weights = torch.cat([weights * (1 - share), weights * share], -1)
        return indices, weights


def interpolate(values: Tensor, indices: Tensor, weights: Tensor) -> Tensor:
    """Values (size, C) at the located points, shape (..., C)."""
    if indices.shape[-1] == 1:
        return F.embedding(indices[..., 0], values)
    flat = F.embedding_bag(
        indices.flatten(0, -2), values, per_sample_weights=weights.flatten(0, -2), mode="sum"
    )
    return flat.unflatten(0, indices.shape[:-1])


@dataclass(frozen=True)
class GridFunction:
    """From flat observations (batch, obs_dim) to (batch, channels)."""

    grid: Grid
    values: Tensor

    def __call__(self, observations: Tensor) -> Tensor:
        values = self.values.to(observations.device)
        indices, weights = self.grid.locate(observations)
        if torch.compiler.is_exporting():  # in ONNX, `embedding_bag` fixes the size of the batch
            return (F.embedding(indices, values) * weights[..., None]).sum(-2)
        return interpolate(values, indices, weights)

    def to_state(self) -> dict[str, Any]:
        """In terms that `storage.save` takes."""
        return {"grid": vars(self.grid), "values": self.values}


class GridSolver:
    """Holds values at a grid's points. Interpolation weights are computed once.

    Args:
        stages: Indices of states, in an order such that each set leads only to earlier ones.

    Attributes:
        exact: Whether nothing is interpolated. Single values are then held in double precision.
    """

    iterations = 2000

    def __init__(self, grid: Grid, table: Table, stages: list[Tensor]) -> None:
        self.grid = grid
        self.stages = stages
        self.exact = all(grid.exact)
        self._indices, self._weights = grid.locate(table.successors)

    def held(self, values: Tensor) -> Tensor:
        """Values (S, C) in the precision in which they are backed up."""
        return values.double() if self.exact and values.shape[1] == 1 else values.float()

    def extend(self, values: Tensor, thorough: bool = False) -> Callable[[Any], Tensor]:
        """From values (S, C), a function that gives the next values at an index of the table."""
        values = self.held(values)
        return lambda index: interpolate(values, self._indices[index], self._weights[index])

    def misfit(self, values: Tensor) -> float:
        """0, since a grid holds the values as they are."""
        return 0.0

    def advance(
        self,
        problem: Problem,
        before: Tensor,
        action_values: Tensor,
        tolerance: float | None,
        left: int,
    ) -> tuple[Tensor, bool]:
        """The values to go on from after backing up those `before`, and whether they settled."""
        values, best = action_values.max(1)
        settled = self._errors(problem, before, values)[2].max() <= self._tolerance(tolerance)
        if problem.budgets is None and left and not settled:
            values = self._follow(problem.table, best[:, 0], values, problem.objective)
        return values, bool(settled)

    def conclude(
        self, problem: Problem, before: Tensor, values: Tensor, tolerance: float | None
    ) -> tuple[GridFunction, Accuracy]:
        """From the values on either side of the last backup."""
        residuals, errors, shares = self._errors(problem, before, values)
        worst = shares.argmax()
        converged = bool(shares[worst] <= max(self._tolerance(tolerance), GRID_TOLERANCE))
        return self.value(values), Accuracy(
            float(residuals[worst]), float(errors[worst]), converged
        )

    def _tolerance(self, given: float | None) -> float:
        return given or (EXACT_TOLERANCE if self.exact else GRID_TOLERANCE)

    @staticmethod
    def _errors(problem: Problem, before: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each channel's residual, its error, and that as a share of its size. Shapes (C,).

        A backup T contracts by γ, so TV is within γ max |TV - V| / (1 - γ) of the solution.
        """
        residuals = (values - before).abs().amax(0)
        rounding = ROUNDINGS * torch.finfo(values.dtype).eps * values.abs().amax(0)
        errors = (residuals - rounding).relu() * problem.objective.discount * problem.objective.span
        return residuals, errors, errors / problem.sizes(values).clamp(min=TINY)

    def _follow(self, table: Table, best: Tensor, values: Tensor, objective: Objective) -> Tensor:
        """Repeat the nested backup of one action (S,) for each state.

        That is far cheaper than backing up all of them, and does most of the work.
        """
        index = torch.arange(len(best))[:, None], best[:, None]
        chosen = table[index]
        indices = self._indices[index]
        weights = self._weights[index]
        if objective.risk != Mean():
            for _ in range(RISKY_FOLLOWS):
                next_values = interpolate(values, indices, weights)
                values = nested(chosen, next_values, objective.discount, objective.risk)[:, 0]
            return values
        # The mean is linear, so the atoms merge into one sparse transition matrix.
        chances = chosen.chances().to(values)
        chances = chances / chances.sum(2, keepdim=True)
        entries = (objective.discount * chances * (1 - chosen.terminated))[..., None] * weights
        row_starts = np.arange(len(best) + 1) * entries[0].numel()
        parts = (entries.numpy().ravel(), indices.numpy().ravel(), row_starts)
        matrix = csr_array(parts, shape=(len(best), len(best)))
        matrix.sum_duplicates()
        rewards = (chances * chosen.rewards).sum(2).numpy()
        result = values.numpy()
        for _ in range(NEUTRAL_FOLLOWS):
            result = rewards + matrix @ result
        return torch.from_numpy(result)

    def value(self, values: Tensor) -> GridFunction:
        """The function with these values (S, C)."""
        return GridFunction(self.grid, values.float())

    def policy(self, action_values: Tensor, thorough: bool = True) -> GridFunction:
        """Scores whose argmax is the best action, from action values (S, A, C)."""
        advantages = action_values - action_values.amax(1, keepdim=True)
        return GridFunction(self.grid, advantages.flatten(1).float())

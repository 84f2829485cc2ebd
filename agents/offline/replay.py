"""What a log would have been under other actions, on the same events.

A member of the ensemble predicts the outputs' change from the past p as f(p) = p · W + g(p). The
line W reads a long past. The kernel g adds what is not linear in a short one, and gives the noise's
scale σ. The member's own residual r of each logged step is replayed, so the outputs' *deviation*
from the log grows by

    f(p + δp) - f(p) + r · (σ(p + δp) / σ(p) - 1).

The logged actions thus give back the log exactly. Everything is in standard deviations.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from gymnasium import spaces
from torch import Tensor

from lcdrl.agents.offline.log import Filter, Log
from lcdrl.agents.uncertainty import THRESHOLD
from lcdrl.data.spaces import MAX_FEATURES
from lcdrl.dynamics.dataset import held_out_rows
from lcdrl.dynamics.model import Outcomes
from lcdrl.dynamics.regression import Regressor
from lcdrl.dynamics.uncertainty import HELD_OUT, Support
from lcdrl.dynamics.view import ModelView
from lcdrl.envs.policy import Policy
from lcdrl.envs.sampler import Sampler
from lcdrl.linear import posterior_mean, residuals, with_intercept
from lcdrl.seeding import torch_generator

# Under feedback, a short past is biased
LEAST_LAGS = 24
SPARE_LAGS = 8
ROWS_PER_INPUT = 5
SLOW_TIMES = (8, 32, 64, 128, 256)
# What the kernel reads
RECENT_LAGS = 3
RECENT_AVERAGES = 1
BLOCKS = 50  # of the log, which are resampled whole
DITHER = 0.02  # in deviations of a step
FARTHEST = 20.0  # an unstable run stops growing here


class Run(NamedTuple):
    """Replayed steps in the user's units, as in `Log`. Shapes (horizon, batch, columns).

    Attributes:
        states: Of the replay, after each step.
        carry: The controller's, after the last.
    """

    readings: Tensor
    actions: Tensor
    reached: Tensor
    states: Tensor
    carry: Any


class Replay:
    """A `Model` whose state is a step of the log, a member, and the deviations from the log.

    Members differ in their resample of the log, the length of their past, their draw from the
    prior, and their kernel. So they disagree wherever the log leaves the plant open.

    Args:
        inflation: A factor on each line's distance from their mean. It needs a single kernel.

    Attributes:
        recent: What the kernels read along the log, shape (steps, features).
    """

    deterministic = True

    def __init__(
        self, log: Log, members: int, kernels: int, rng: np.random.Generator, inflation: float = 1.0
    ) -> None:
        self.log = log
        self.members = members
        outputs = log.n_outputs
        self._moved = outputs + log.actions.shape[1]  # of the drivers
        self._lags = lags = _lags(log)
        self._filter = Filter(lags, SLOW_TIMES)
        self._clean = torch.from_numpy(log.age >= lags - 1)
        self._recent = [*range(min(lags, RECENT_LAGS)), *range(lags, lags + RECENT_AVERAGES)]
        rows, changes = _dithered(log, rng)
        past = self._filter.over(rows, log.begins)
        self.recent = past[..., self._recent].flatten(1)
        self._fit(past, changes, kernels, inflation, rng)

        self._widths = [1, 1, outputs, self._moved * self._filter.size]
        self.observation_space = spaces.Box(-np.inf, np.inf, (sum(self._widths),))
        self.action_space = spaces.Box(-np.inf, np.inf, log.actions.shape[1:])
        self._goes_on = (~log.begins).float()[:, None]
        self._output_scale = log.scale[:outputs].float()
        self._action_scale = log.scale[log.readings.shape[1] :].float()
        self._sampler = Sampler(ModelView(self), 0, smooth=True, denoise=True, strict=False)

    def _fit(
        self,
        past: Tensor,
        changes: Tensor,
        kernels: int,
        inflation: float,
        rng: np.random.Generator,
    ) -> None:
        log = self.log
        clean = self._clean
        generator = torch_generator(rng)
        blocks = torch.arange(len(log)) * BLOCKS // len(log)
        design = with_intercept(past.flatten(1)).double()
        # A priori, one deviation of an input moves an output by about one typical step.
        prior = changes.std(0).clamp(min=1e-6).repeat(design.shape[1], 1).double()
        prior[: log.n_outputs * self._filter.size] = 1
        unexplained = changes - design @ posterior_mean(
            design[clean], changes[clean], 0 * prior, prior, 1e-6
        )
        noise = unexplained[clean].std(0).clamp(min=1e-4)

        shares = (clean & (blocks % kernels == share) for share in range(kernels))
        self._kernels = [Regressor.fit(self.recent[own], unexplained[own], rng) for own in shares]
        self._logged = torch.stack([self._bend(kernel, self.recent) for kernel in self._kernels], 1)
        lag = F.pad(torch.arange(self._filter.size).repeat(past.shape[1]), (0, 1))
        shortest = max(self._lags // 2, min(self._lags, log.plant_order + 1))
        lines = []
        bends = self._logged[:, torch.arange(self.members) % kernels, : log.n_outputs]
        left = changes[:, None] - bends
        for member, kept in enumerate(np.linspace(shortest, self._lags, self.members)):
            resample = torch.from_numpy(rng.exponential(size=BLOCKS)).sqrt()
            weights = (resample[blocks] * clean)[:, None]
            own = prior * ((lag < kept) | (lag >= self._lags))[:, None]
            drawn = own * torch.randn(own.shape, generator=generator, dtype=torch.float32)
            lines.append(
                posterior_mean(design * weights, left[:, member] * weights, drawn, own, noise)
            )
        spread = torch.stack(lines)
        spread = spread.mean(0).lerp(spread, inflation)
        self._lines = spread[:, : self._moved * self._filter.size].float()
        self._residuals = (left - (design @ spread).transpose(0, 1)).float()

    @staticmethod
    def _bend(kernel: Regressor, recent: Tensor) -> Tensor:
        """g and then σ. A policy gets no gradient from σ, which is too rough to steer by."""
        return torch.cat([kernel(recent), kernel.scale(recent.detach())], 1)

    def starts(self, steps: Tensor, members: Tensor) -> Tensor:
        """The states of the log itself at these steps. Both have shape (batch,)."""
        return F.pad(torch.stack([steps, members], 1).float(), (0, sum(self._widths[2:])))

    def readings(self, states: Tensor) -> Tensor:
        """What a controller sees, shape (..., readings)."""
        steps = states[..., 0].long()
        return self.log.readings[steps] + self._in_units(states) * self._goes_on[steps]

    def _in_units(self, states: Tensor) -> Tensor:
        """The deviations of the readings, shape (..., readings)."""
        outputs = states[..., 2 : 2 + self.log.n_outputs] * self._output_scale
        return F.pad(outputs, (0, self.log.readings.shape[1] - self.log.n_outputs))

    def begin(self, controller: Policy, states: Tensor, dtype: torch.dtype) -> Any:
        """The carry with which a controller takes over from the log at these states."""
        actuators = self.log.actions[states[:, 0].long()]
        return controller.begin(torch.cat([self.readings(states), actuators], 1).to(dtype))

    def run(
        self, controller: Policy, carry: Any, bounds: Tensor, states: Tensor, horizon: int
    ) -> Run:
        """Follow a policy of the readings, whose actuators stop at the bounds (2, actions)."""
        steps = self._sampler.rollout(_InReplay(self, controller, bounds), states, horizon, carry)
        at = steps.observations[..., 0].long()
        ends = steps.next_observations
        before = self.readings(steps.observations)
        after = self.log.reached[at] + self._in_units(ends)
        return Run(before, steps.actions.double(), after, ends, steps.carries[-1])

    def is_novel(self, states: Tensor) -> Tensor:
        """Whether the steps that reached these states (..., columns) are far from all the log's."""
        flat = states.flatten(0, -2)
        past = flat[:, -self._widths[-1] :].unflatten(1, (self._moved, -1))
        novelty = self._support.novelty(self._inputs(flat[:, 0].long() - 1, past), THRESHOLD)
        return (novelty > THRESHOLD).view(states.shape[:-1])

    @cached_property
    def _support(self) -> Support:
        quantities = torch.zeros(self.recent.shape[1], dtype=torch.bool)
        return Support.of(self.recent, quantities, held_out_rows(len(self.log), HELD_OUT))

    def excitation(self) -> list[float]:
        """For each action, the share of its moves' deviation that no line in the rest explains.

        The rest is all else that drives the plant, now and in the past. Context is no part of it.
        """
        log = self.log
        shares = []
        past = self._filter.over(log.standard[:, log.drivers], log.begins)[self._clean]
        design = past[..., : self._lags].flatten(1).double()
        for column in range(log.n_outputs, self._moved):
            own = torch.arange(design.shape[1]) == column * self._lags
            rest = design[:, ~own]
            actions = design[:, own]
            left = residuals(rest, actions)
            moves = float(actions.diff(dim=0).std())
            shares.append(float(left.std()) / moves if moves else 0.0)
        return shares

    def _inputs(self, steps: Tensor, past: Tensor) -> Tensor:
        """What the kernels read at these steps, under the deviations' past (batch, moved, size)."""
        moved = past[..., self._recent].flatten(1)
        return self.recent[steps] + F.pad(moved, (0, self.recent.shape[1] - moved.shape[1]))

    def atoms(self, observations: Tensor, actions: Tensor) -> Outcomes:
        """The one outcome of each step. After the log's last step comes its first."""
        step, member = observations[:, :2].detach().split(1, 1)
        at = step[:, 0].long()
        who = member[:, 0].long()
        rows = torch.arange(len(step))
        outputs, past = (observations[:, 2:] * self._goes_on[at]).split(self._widths[2:], 1)
        now = torch.cat([outputs, (actions - self.log.actions[at]).float() / self._action_scale], 1)
        past = self._filter(past.unflatten(1, (self._moved, -1)), now)
        recent = self._inputs(at, past)
        kernel = who % len(self._kernels)
        bent = torch.stack([self._bend(each, recent) for each in self._kernels], 1)[rows, kernel]
        (centre, scale) = bent.chunk(2, 1)
        (was, usual) = self._logged[at, kernel].chunk(2, 1)
        change = (past.flatten(1)[:, None] @ self._lines[who])[:, 0] + centre - was
        change = change + self._residuals[at, who] * (scale / usual - 1)
        deviations = torch.cat([(outputs + change).clamp(-FARTHEST, FARTHEST), past.flatten(1)], 1)
        states = torch.cat([(step + 1) % len(self.log), member, deviations], 1)
        return Outcomes(states[:, None], torch.zeros_like(step), torch.zeros_like(step))


class _InReplay(Policy):
    def __init__(self, replay: Replay, controller: Policy, bounds: Tensor) -> None:
        super().__init__()
        self._replay = replay
        self._controller = controller
        self._bounds = bounds

    def act(self, states: Tensor, carry: Any, mask: Tensor | None = None) -> tuple[Tensor, Any]:
        actions, carry = self._controller.act(self._replay.readings(states), carry)
        return actions.clamp(*self._bounds.to(actions)), carry


def _dithered(log: Log, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """The drivers and the outputs' changes, as if the sensors had a little more noise.

    Without any noise many lines fit a long past exactly, and most of them are unstable.
    """
    rows = log.standard[:, log.drivers]
    outputs = log.n_outputs
    changes = ((log.reached - log.readings)[:, :outputs] / log.scale[:outputs]).float()
    noise = torch.randn(len(log) + 1, outputs, generator=torch_generator(rng), dtype=torch.float32)
    noise *= DITHER * changes.std(0)
    return rows + F.pad(noise[:-1], (0, rows.shape[1] - outputs)), changes + noise.diff(dim=0)


def _lags(log: Log) -> int:
    """As many as the plant needs, if the log's runs are long and many enough to fit them."""
    drivers = len(log.drivers)
    wanted = max(LEAST_LAGS, log.plant_order + SPARE_LAGS)
    for lags in range(wanted, 0, -1):
        inputs = drivers * (lags + len(SLOW_TIMES))
        rows = (log.age >= lags - 1).sum()
        if inputs + drivers < MAX_FEATURES and rows >= max(ROWS_PER_INPUT * inputs, len(log) / 3):
            return lags
    raise ValueError(f"The log is too short for {drivers} columns. Log for longer, or name fewer.")

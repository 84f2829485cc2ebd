"""A model's free run on held-out data, beside a line and the first value held."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from lcdrl.data.columns import Angle, find_angles, find_copies, short_way, unwrapped, wrapped
from lcdrl.data.history import History
from lcdrl.data.transitions import Transitions
from lcdrl.dynamics.free_run import Step, free_run, given_rows, paths_step
from lcdrl.dynamics.view import ModelView
from lcdrl.linear import least_squares, with_intercept
from lcdrl.nn import Standardiser

PATHS = 64
BAND = (0.05, 0.95)
MOST_STEPS = 5000
LONGEST_RUN = 1000
AS_GOOD = 0.9  # a model must be below this share of another's error to be called better
NEGLIGIBLE = 1e-3  # of a column's range: smaller errors are all as good as each other
RUNAWAY = 3.0  # ranges of a column, by which a path that leaves them is unstable
HONEST_BAND = (0.7, 0.98)  # errors move together along a run, so its share of 90% is rough

FlatSteps = tuple[Tensor, Tensor, Tensor]  # flat observations, actions and next observations


@dataclass(frozen=True)
class Comparison:
    """Free runs, in the data's own units. Arrays have shape (steps, columns), unless stated.

    Attributes:
        columns: Those of the flat observation that are judged: no category, and no copy.
        starts: Where a run begins from the logged observation, shape (steps,).
        real: The logged next observations. An angle goes on past its seam.
        paths: The model's, shape (paths, steps, columns).
        linear, unchanged: Those of a linear model with the same history, and the first value held.
        span: The range of each column in all the data, shape (columns,).
    """

    columns: np.ndarray
    starts: np.ndarray
    real: np.ndarray
    paths: np.ndarray
    linear: np.ndarray
    unchanged: np.ndarray
    span: np.ndarray

    def errors(self) -> np.ndarray:
        """Root mean squares of the paths' mean, of `linear` and of `unchanged`: (3, columns)."""
        guesses = np.stack([self.paths.mean(0), self.linear, self.unchanged])
        return np.sqrt(np.square(guesses - self.real).mean(1))

    def band(self) -> np.ndarray:
        """The ends of the paths' central 90%, shape (2, steps, columns)."""
        return np.quantile(self.paths, BAND, axis=0)

    def held(self) -> np.ndarray:
        """The share of the real values within that band, shape (columns,)."""
        low, high = self.band()
        return ((low <= self.real) & (self.real <= high)).mean(0)

    def only(self, columns: int) -> Self:
        """Keep those among the first columns of the observation."""
        kept = self.columns < columns
        return replace(self, **{k: v[..., kept] for k, v in vars(self).items() if k != "starts"})

    def sentences(self, names: list[str]) -> list[str]:
        """The findings. `names` label all the columns of the observation."""
        runs = self.starts.sum()
        lines = []
        strays = np.quantile(np.abs(self.paths - self.real), BAND[1], axis=0).max(0)
        figures = zip(self.columns, self.errors().T, self.held(), strays, self.span, strict=True)
        for column, (own, linear, unchanged), held, stray, span in figures:
            name = names[column]
            slack = NEGLIGIBLE * span
            lines.append(
                f"{name} is off by {own:.3g}. A linear model is off by {linear:.3g}, and holding "
                f"the first value by {unchanged:.3g}. The model's 90% band holds {held:.0%} of the "
                "measured values."
            )
            if stray > RUNAWAY * span:
                lines.append(
                    f"The model is unstable: {name} runs far outside the data. Trust it for a few "
                    "steps only. If the plant itself is stable, give more data or another history."
                )
            elif own > AS_GOOD * unchanged:
                lines.append(f"For {name} the model is no better than holding the first value.")
            elif AS_GOOD * own > linear + slack:
                lines.append(f"For {name} a linear model is better.")
            elif own + slack > AS_GOOD * linear:
                lines.append(f"For {name} a linear model is as good.")
            if own > slack and not HONEST_BAND[0] <= held <= HONEST_BAND[1]:
                lines.append(f"That band is too {'narrow' if held < HONEST_BAND[0] else 'wide'}.")
        opening = (
            f"The model simulated {len(self.real):,} steps that it was not fitted to, given only "
            f"the actions and {runs:,} first {'state' if runs == 1 else 'states'}. Errors are root "
            "mean squares, in each column's own units."
        )
        return [opening, *lines] if lines else []


def compare(
    view: ModelView, data: Transitions, fitted: FlatSteps, rng: np.random.Generator
) -> Comparison:
    """Run the model on the first steps of `data`, and a line that is fitted to those others."""
    data = data[:MOST_STEPS]
    states = view.observations
    before = states.flatten(data.observations)
    actions = view.actions.flatten(data.actions)
    after = states.flatten(data.next_observations)
    every = [torch.cat(pair) for pair in zip(fitted, (before, actions, after), strict=True)]
    copies = find_copies(torch.cat(every[:2], 1), every[2])
    angles = find_angles(every[0], every[2], copies)
    span = every[2].amax(0) - every[2].amin(0)
    judged = ~states.discrete & (span > 0)
    judged[[*copies, *History.within(data).unpredicted]] = False
    given = given_rows(data) | (np.arange(len(data)) % LONGEST_RUN == 0)

    # An angle is followed by its turns, so that a path and its mean pass the seam whole.
    turns = short_way(after - before, angles)
    real = (
        free_run(lambda now, turn, _: now + turn, before, turns, after, given, 1)[0]
        if angles
        else after
    )

    def run(step: Step, samples: int = 1) -> np.ndarray:
        misses = short_way(free_run(step, before, actions, after, given, samples) - after, angles)
        return (real + misses)[..., judged].double().numpy()

    return Comparison(
        columns=judged.nonzero()[:, 0].numpy(),
        starts=given,
        real=real[:, judged].double().numpy(),
        paths=run(paths_step(view.outcome, PATHS, rng), PATHS),
        linear=run(_linear_step(view, fitted, angles))[0],
        unchanged=run(lambda observations, *_: observations)[0],
        span=span[judged].double().numpy(),
    )


def _linear_step(view: ModelView, steps: FlatSteps, angles: tuple[Angle, ...]) -> Step:
    """The least-squares line through these steps."""

    def inputs(observations: Tensor, actions: Tensor) -> Tensor:
        observations = view.history.without_context(observations)
        return torch.cat([unwrapped(observations, angles), view.actions.features(actions)], 1)

    known = inputs(*steps[:2])
    units = Standardiser(known.shape[1]).fit(known)
    line = least_squares(units(known), short_way(steps[2] - steps[0], angles))

    def step(observations: Tensor, actions: Tensor, logged: Tensor) -> Tensor:
        changes = with_intercept(units(inputs(observations, actions))) @ line
        reached = wrapped(observations + changes, angles)
        return view.history.replayed(reached, logged)

    return step

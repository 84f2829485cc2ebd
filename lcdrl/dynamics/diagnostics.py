"""How far a model can be trusted, judged on real transitions alone."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lcdrl.data.check import check
from lcdrl.data.columns import find_copies
from lcdrl.data.history import History
from lcdrl.data.transitions import Transitions
from lcdrl.dynamics.comparison import Comparison, compare
from lcdrl.dynamics.dataset import KEPT_ROWS
from lcdrl.dynamics.free_run import free_run, paths_step
from lcdrl.dynamics.model import Model
from lcdrl.dynamics.scores import StepUnits
from lcdrl.dynamics.view import ModelView
from lcdrl.estimator.scores import energy_score
from lcdrl.modes import in_plain_mode

MAX_ROWS = 5000
ROLLOUT_STEPS = 50
ROLLOUT_PATHS = 64
ATOMS = 64  # of the blind model, and in place of weighted outcomes
LEAST_GAIN = 0.05  # on the blind model's score, below which the inputs explain little
TAIL_MARGIN = 0.03  # of a 10% tail's share, beyond two standard errors
MOST_NOVEL = 0.25  # of the steps; a tenth is expected


@dataclass(frozen=True)
class Diagnosis:
    """What `diagnose` found. Scores are in standard deviations of a step's change.

    Attributes:
        error: Mean absolute error of the mean next observation.
        energy_score: Of the next observation's atoms. Lower is better.
        blind_energy_score: The same for a model that draws changes from the data at random.
        ranks: Each real outcome's rank among its atoms, in [0, 1], with ties broken at random:
            uniform if the model is calibrated. Shape (steps, columns); any reward comes last.
        novel_share: Share of the steps whose novelty is above 1.
        real_path: Flat observations along one stretch of the data, shape (steps + 1, obs_dim).
        model_paths: The model's under the same actions, shape (paths, steps + 1, obs_dim).
        free_run: The model run freely, beside a linear model and the first value held.
        names: Of the columns of `ranks`, as far as the data has them.
        copies: The columns that only repeat the step before, or that are replayed from the log.
            They count in no score.
    """

    error: float
    energy_score: float
    blind_energy_score: float
    ranks: np.ndarray
    novel_share: float
    real_path: np.ndarray
    model_paths: np.ndarray
    free_run: Comparison | None = None
    names: tuple[str, ...] = ()
    copies: tuple[int, ...] = ()

    def coverage(self, level: float) -> np.ndarray:
        """The share of real outcomes below the predicted `level` quantile, shape (columns,)."""
        return (self.ranks < level).mean(0)

    def only(self, columns: int) -> "Diagnosis":
        """Keep the first columns of the observation, and any reward."""
        dropped = np.arange(columns, self.real_path.shape[1])
        arrays = ("ranks", "real_path", "model_paths")
        kept: dict[str, Any] = {n: np.delete(getattr(self, n), dropped, axis=-1) for n in arrays}
        names = tuple(name for index, name in enumerate(self.names) if index not in dropped)
        copies = tuple(copy for copy in self.copies if copy < columns)
        free_run = self.free_run and self.free_run.only(columns)
        return replace(self, **kept, free_run=free_run, names=names, copies=copies)

    def labels(self, names: list[str] | None = None) -> list[str]:
        """One for each column of `ranks`: these names as far as they go, and then the data's."""
        labels = [f"column {index}" for index in range(self.ranks.shape[1])]
        for known in (self.names, names or ()):
            labels[: len(known)] = known
        return labels[: self.ranks.shape[1]]

    def verdict(self, names: list[str] | None = None) -> str:
        """The findings in a few sentences. `names` label the columns of `ranks`."""
        steps = len(self.ranks)
        names = self.labels(names)
        gain = 1 - self.energy_score / max(self.blind_energy_score, 1e-12)
        lines = self.free_run.sentences(names) if self.free_run else []
        lines.append(
            "The energy score is the error of a whole predicted distribution, so lower is better. "
            f"On {steps:,} single steps it is {self.energy_score:.3g}, against "
            f"{self.blind_energy_score:.3g} for a model that ignores the state and action."
        )
        if gain < LEAST_GAIN:
            lines.append("They explain little: add columns, or past steps with `history`.")
        margin = TAIL_MARGIN + 2 * (0.1 * 0.9 / steps) ** 0.5
        for column in (column for column in range(len(names)) if column not in self.copies):
            for side, beyond, ranks, quantiles in (
                ("lower", "below", self.ranks[:, column], (5, 10)),
                ("upper", "above", 1 - self.ranks[:, column], (95, 90)),
            ):
                five = (ranks < 0.05).mean()
                ten = (ranks < 0.1).mean()
                tail = (
                    "sound" if abs(ten - 0.1) <= margin else "too thin" if ten > 0.1 else "too wide"
                )
                lines.append(
                    f"The {side} tail of {names[column]} is {tail}: {five:.0%} of outcomes fell "
                    f"{beyond} its {quantiles[0]}% quantile, and {ten:.0%} {beyond} its "
                    f"{quantiles[1]}% quantile."
                )
        if self.novel_share > MOST_NOVEL:
            lines.append(
                f"{self.novel_share:.0%} of these steps lie outside the data: collect more."
            )
        return "\n".join(lines)


@torch.no_grad()
@in_plain_mode
def diagnose(model: Model, data: Transitions, *, seed: int = 0) -> Diagnosis:
    """Judge a model on transitions that it was not fitted to (at most 5,000 of them).

    The linear model is fitted to a kernel's own data. For any other model it is fitted to `data`,
    which favours it.

    Examples:
        >>> from lcdrl import TransitionKernel, collect
        >>> model = TransitionKernel(seed=0).fit(collect("Pendulum-v1", 200, seed=0))
        >>> diagnosis = diagnose(model, collect("Pendulum-v1", 50, seed=1))
        >>> bool(diagnosis.energy_score < diagnosis.blind_energy_score)
        True
    """
    view = ModelView(model)
    rng = np.random.default_rng(seed)
    data = check(data)[0].aligned(view.history)
    rows = np.sort(rng.permutation(len(data))[:MAX_ROWS])
    observations, actions, successors = _predicted_steps(view, data[rows])
    out = view.atoms(observations, actions).equally_likely(ATOMS)
    held = view.history.replayed(out.next_observations, observations[:, None])
    out = replace(out, next_observations=held)
    atoms = out.next_observations
    outcomes = successors
    if data.rewards is not None:
        atoms = torch.cat([atoms, out.rewards[..., None]], 2)
        outcomes = torch.cat([outcomes, torch.from_numpy(data.rewards[rows, None]).to(atoms)], 1)
    some = _predicted_steps(view, data[:: len(data) // KEPT_ROWS + 1])
    units = StepUnits(view.observations, *some)
    changes = units.changes(observations, successors)
    blind = changes[torch.from_numpy(rng.integers(len(rows), size=(len(rows), ATOMS)))]
    error, energy = units.scores(out.next_observations, successors)
    copies = find_copies(torch.cat(some[:2], 1), some[2])
    real_path, model_paths = _rollouts(view, data, rng)
    return Diagnosis(
        error=error,
        energy_score=energy,
        blind_energy_score=float(energy_score(blind, changes[:, None]).mean()),
        ranks=randomised_ranks(atoms, outcomes, rng),
        novel_share=float((view.novelty(observations, actions) > 1).float().mean()),
        real_path=real_path.numpy(),
        model_paths=model_paths.numpy(),
        free_run=compare(view, data, view.fitted_steps() or some, rng),
        names=_names(data, view.observations.dim),
        copies=tuple(sorted({*copies, *History.within(data).unpredicted})),
    )


def _names(data: Transitions, columns: int) -> tuple[str, ...]:
    known = data.schema.observations
    names = (*known, *(f"observation{index}" for index in range(len(known), columns)))
    return names if data.rewards is None else (*names, data.schema.reward or "reward")


def randomised_ranks(atoms: Tensor, outcomes: Tensor, rng: np.random.Generator) -> np.ndarray:
    """F(y-) + U · (F(y) - F(y-)) in each column, for atoms (B, N, columns) and y (B, columns).

    Values within rounding error of each other are tied. An outcome between two atoms is placed
    at random between their levels, since each atom stands for the middle of its share.
    """
    tolerance = 1e-5 * outcomes.std(0, correction=0) + 1e-7 * outcomes.abs()
    gaps = atoms - outcomes[:, None]
    n = atoms.shape[1]
    below = (gaps < -tolerance[:, None]).sum(1).numpy()
    tied = (gaps.abs() <= tolerance[:, None]).sum(1).numpy()
    u = rng.random(below.shape)
    return np.clip(below + np.where(tied > 0, u * tied, u - 0.5), 0, n) / n


def _steps(view: ModelView, data: Transitions) -> tuple[Tensor, Tensor, Tensor]:
    return (
        view.observations.flatten(data.observations),
        view.actions.flatten(data.actions),
        view.observations.flatten(data.next_observations),
    )


def _predicted_steps(view: ModelView, data: Transitions) -> tuple[Tensor, Tensor, Tensor]:
    """With no change in the columns that are replayed, so that they count in no score."""
    observations, actions, successors = _steps(view, data)
    return observations, actions, view.history.replayed(successors, observations)


def _rollouts(
    view: ModelView, data: Transitions, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """Replay the start of the last of the longest unbroken stretches, open-loop."""
    edges = np.append(np.flatnonzero(data.episode_starts()), len(data))
    lengths = np.diff(edges).clip(max=ROLLOUT_STEPS)
    start = edges[np.flatnonzero(lengths == lengths.max())[-1]]
    observations, actions, successors = _steps(view, data[start : start + lengths.max()])
    step = paths_step(view.outcome, ROLLOUT_PATHS, rng)
    begins = np.arange(len(actions)) == 0
    paths = free_run(step, observations, actions, successors, begins, ROLLOUT_PATHS)
    first = observations[:1]
    return torch.cat([first, successors]), torch.cat([first.expand(len(paths), 1, -1), paths], 1)

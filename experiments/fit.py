"""`lcdrl fit`."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from tyro.conf import Positional

from lcdrl import DynamicsConfig, TransitionKernel, Transitions
from lcdrl.dynamics import diagnose
from lcdrl.dynamics.fit.dataset import held_out_rows
from lcdrl.experiments import plots
from lcdrl.experiments.output import claim

FILES = ("model.lcdrl", "verdict.txt", "calibration.png", "rollouts.png")
MIN_ROWS = 20


@dataclass(frozen=True)
class Fit:
    """Fit a transition kernel to a log, and say how far it can be trusted."""

    log: Positional[Path]
    """A CSV file, or an .npz file as Transitions.to_npz writes it."""
    observations: tuple[str, ...] = ()
    """The columns that make up the state."""
    actions: tuple[str, ...] = ()
    """The columns that make up the action."""
    rewards: str | None = None
    """The column of rewards, if there is one."""
    next_observations: tuple[str, ...] = ()
    """The columns of the next state; by default it is the next row's."""
    terminated: str | None = None
    """A column that is true where the task ended the episode."""
    truncated: str | None = None
    """A column that is true where the episode was cut off."""
    episode: str | None = None
    """A column whose value changes when a new episode begins."""
    history: int = 0
    """Past steps to add to each state."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, if the file leaves it ambiguous."""
    encoding: str | None = None
    """The text encoding, if it is not found."""
    seed: int = 0
    """Fixes the result."""
    out: Path = Path("model")
    """The folder for the model, the plots and the verdict."""
    overwrite: bool = False
    """Replace a model that is already in the folder."""
    kernel: DynamicsConfig = field(default_factory=DynamicsConfig)

    def run(self) -> None:
        """Judge a fit on stretches that it has not seen, then fit to the whole log."""
        claim(self.out, FILES, self.overwrite)
        data = self._read()
        if len(data) < MIN_ROWS:
            raise ValueError(f"The log gives {len(data)} transitions. Give at least {MIN_ROWS}.")
        print(f"Fitting {len(data):,} transitions.", flush=True)
        held = held_out_rows(len(data), 0.2, stretch=50)
        trial = TransitionKernel(self.kernel, seed=self.seed).fit(data[~held])
        diagnosis = diagnose(trial, data[held], seed=self.seed)
        TransitionKernel(self.kernel, seed=self.seed).fit(data).save(self.out / "model.lcdrl")

        columns = diagnosis.real_path.shape[1]
        names = list(self.observations) or [f"observation {i}" for i in range(columns)]
        # Columns of past steps are copies, and say nothing of the model.
        diagnosis = diagnosis.only(len(names))
        names += [] if data.rewards is None else [self.rewards or "reward"]
        plots.calibration(self.out / "calibration.png", diagnosis, names)
        plots.trajectories(self.out / "rollouts.png", diagnosis, names)
        verdict = diagnosis.verdict(names)
        (self.out / "verdict.txt").write_text(verdict + "\n", encoding="utf-8")
        print(f"{verdict}\nSaved in {self.out}: {', '.join(FILES)}")

    def _read(self) -> Transitions:
        if self.log.suffix.lower() == ".npz":
            return Transitions.from_npz(self.log).with_history(self.history)
        if not (self.observations and self.actions):
            raise ValueError("Name the log's columns with --observations and --actions.")
        return Transitions.from_csv(
            self.log,
            observations=self.observations,
            actions=self.actions,
            rewards=self.rewards,
            next_observations=self.next_observations or None,
            terminated=self.terminated,
            truncated=self.truncated,
            episode=self.episode,
            history=self.history,
            decimal=self.decimal,
            encoding=self.encoding,
        )

"""`lcdrl fit`."""

import textwrap
from dataclasses import dataclass, field
from pathlib import Path

import torch

from lcdrl import DynamicsConfig, TransitionKernel, Transitions, progress
from lcdrl.checks import count
from lcdrl.cli.folders import (
    claim,
)
from lcdrl.cli.log_flags import LogFlags
from lcdrl.cli.words import kinds
from lcdrl.data.inference import infer_space
from lcdrl.data.spaces import Codec
from lcdrl.dynamics import diagnose
from lcdrl.dynamics.comparison import LONGEST_RUN
from lcdrl.dynamics.dataset import held_out_rows
from lcdrl.experiments import plots

FILES = ("model.lcdrl", "verdict.txt", "calibration.png", "rollouts.png")
MIN_ROWS = 20
HELD_OUT = 0.2  # the share that judges
STRETCHES = 10  # the fewest into which the log is cut


@dataclass(frozen=True, kw_only=True)
class FitCommand(LogFlags):
    """Fit a transition kernel to a log, and say how far it can be trusted."""

    costs: tuple[str, ...] = ()
    """The columns of any costs, for the --cost-limit of lcdrl plan."""
    next_observations: tuple[str, ...] = ()
    """The columns of the next state; by default it is the next row's."""
    terminated: str | None = None
    """A column that is true where the task ended the episode."""
    truncated: str | None = None
    """A column that is true where the episode was cut off."""
    continuous_actions: bool = False
    """Take a column of a few whole numbers as a quantity, and not as a choice among them."""
    columns: tuple[str, ...] = ()
    """Kinds in place of those that would be found, such as price=exogenous stock=levels,bounded.
    The others are quantity, switch, counter, angle and context."""
    out: Path = Path("model")
    """The folder for the model, the plots and the diagnosis."""
    kernel: DynamicsConfig = field(default_factory=DynamicsConfig)

    @progress.shown()
    def run(self) -> None:
        """Judge a fit on stretches that it has not seen, then fit to the whole log."""
        torch.set_num_threads(count("threads", self.threads))
        claim(self.out, FILES, self.overwrite)
        data = self._read(
            costs=self.costs or None,
            next_observations=self.next_observations or None,
            terminated=self.terminated,
            truncated=self.truncated,
        )
        data = _with_quantities(data) if self.continuous_actions else data
        if len(data) < MIN_ROWS:
            raise ValueError(f"The log gives {len(data)} transitions. Give at least {MIN_ROWS}.")
        if Codec(data.action_space).sizes:
            print(f"The actions are discrete: {data.action_space}. See --continuous-actions.")
        data = data.with_history(self.history)
        print(f"Fitting {len(data):,} transitions, with a history of {data.history}.", flush=True)
        held = held_out_rows(len(data), HELD_OUT, min(len(data) // STRETCHES, LONGEST_RUN))
        model = TransitionKernel(self.kernel, seed=self.seed, columns=kinds(self.columns))
        diagnosis = diagnose(model.fit(data[~held]), data[held], seed=self.seed)
        model.fit(data, warm=False).save(self.out / "model.lcdrl")

        plots.calibration(self.out / "calibration.png", diagnosis)
        if diagnosis.free_run and len(diagnosis.free_run.columns):
            plots.free_runs(self.out / "rollouts.png", diagnosis.free_run, diagnosis.labels())
        else:
            plots.trajectories(self.out / "rollouts.png", diagnosis)
        found = textwrap.indent(str(model.columns), "  ")
        verdict = f"The columns, which --columns can overrule:\n{found}\n{diagnosis.verdict()}"
        if not data.history and self.history != "auto" and data.with_history("auto").history:
            verdict += "\nPast steps would help to predict the next: fit with --history auto."
        (self.out / "verdict.txt").write_text(verdict + "\n", encoding="utf-8")
        print(f"{verdict}\nSaved in {self.out}: {', '.join(FILES)}")


def _with_quantities(data: Transitions) -> Transitions:
    """With every column of the actions as a number within its logged range."""
    actions = data.flat()[1].double().numpy()
    space = infer_space("actions", actions, is_action=True)
    return data.replace(actions=actions, action_space=space)

"""`lcdrl fit`."""

import textwrap

import torch

from lcdrl import TransitionKernel, Transitions, progress
from lcdrl.checks import count
from lcdrl.cli.flags import FitFlags
from lcdrl.cli.folders import (
    claim,
)
from lcdrl.cli.reading import ReadsLog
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


class FitCommand(FitFlags, ReadsLog):
    """Does what those flags ask."""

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

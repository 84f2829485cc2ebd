"""`lcdrl paper`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from tyro.conf import Positional

from lcdrl.checks import count
from lcdrl.experiments.output import write_table
from lcdrl.experiments.paper import accuracy, model3, rates, scalar, search, speed, suite

STUDIES = {
    "models12": scalar.models,
    "model3": model3.study,
    "rates": rates.study,
    "rbsp": search.study,
    "ablations": scalar.ablations,
    "speed": speed.study,
    "defaults": accuracy.study,
    "suite": suite.study,
}


@dataclass(frozen=True)
class PaperCommand:
    """Reproduce the paper's studies, with plots and a table for each."""

    study: Positional[
        Literal[
            "models12", "model3", "rates", "rbsp", "ablations", "speed", "defaults", "suite", "all"
        ]
    ]
    """`defaults` measures lcdrl's own settings, and `suite` compares them with peers."""
    size: Literal["quick", "full"] = "full"
    """A quick study takes seconds, and only shows the shape of the result."""
    seed: int = 0
    """Fixes the data and the fits."""
    out: Path = Path("figures")
    """The folder for the results."""

    def run(self) -> None:
        """Write `<study>.md`, `<study>.csv` and the plots."""
        seed = count("seed", self.seed, minimum=0)
        self.out.mkdir(parents=True, exist_ok=True)
        for name in STUDIES if self.study == "all" else [self.study]:
            print(f"{name} ({self.size})", flush=True)
            write_table(self.out / name, STUDIES[name](self.out, self.size == "quick", seed))

"""`lcdrl paper`."""

from lcdrl.checks import count
from lcdrl.cli.flags import PaperFlags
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


class PaperCommand(PaperFlags):
    """Does what those flags ask."""

    def run(self) -> None:
        """Write `<study>.md`, `<study>.csv` and the plots."""
        seed = count("seed", self.seed, minimum=0)
        self.out.mkdir(parents=True, exist_ok=True)
        for name in STUDIES if self.study == "all" else [self.study]:
            print(f"{name} ({self.size})", flush=True)
            write_table(self.out / name, STUDIES[name](self.out, self.size == "quick", seed))

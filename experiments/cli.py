"""The `lcdrl` command."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import tyro

from lcdrl.experiments.benchmark import Benchmark
from lcdrl.experiments.fit import Fit
from lcdrl.experiments.measure import Measure
from lcdrl.experiments.paper import Paper
from lcdrl.experiments.plan import Plan
from lcdrl.experiments.train import Evaluate, Train

COMMANDS: dict[str, Any] = {
    "train": Train,
    "evaluate": Evaluate,
    "fit": Fit,
    "plan": Plan,
    "paper": Paper,
    "benchmark": Benchmark,
    "measure": Measure,
}


def parse(arguments: Sequence[str] | None = None) -> Any:
    """The command that these arguments ask for."""
    return tyro.extras.subcommand_cli_from_dict(
        COMMANDS,
        prog="lcdrl",
        description="Model-based reinforcement learning on learned transition distributions.",
        args=arguments,
        config=(tyro.conf.FlagCreatePairsOff,),
    )


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # its encoding may lack a symbol
            stream.reconfigure(errors="replace")
    if os.getcwd() not in sys.path:  # for the user's own modules; last, so that none hides another
        sys.path.append(os.getcwd())
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        return parse(arguments).run() or 0
    except (ValueError, OSError, ImportError, FloatingPointError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130

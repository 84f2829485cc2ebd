"""The `lcdrl` command."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from pkgutil import resolve_name
from typing import Any

import tyro

from lcdrl.cli import flags
from lcdrl.signals import unwinding

# Each command's line in `lcdrl --help`
COMMANDS = {
    "train": "Learn a model of an environment from few real steps, and a policy.",
    "evaluate": "Run a trained agent in its real environment.",
    "fit": "Fit a model to a log, and say how far it can be trusted.",
    "plan": "Make a policy from a fitted model, with no environment.",
    "improve": "Make a better controller from a log, with a verdict on it.",
    "judge": "Compare any controller with the one in a log.",
    "export": "Write a controller or a policy as ONNX.",
    "paper": "Reproduce the paper's experiments.",
    "benchmark": "Run tasks × agents × seeds, and report on them.",
    "measure": "Measure the model beside other models.",
    "tables": "Run the manual's benchmarks, and write their tables.",
}


def parse(arguments: Sequence[str] | None = None) -> Any:
    """The command that these arguments ask for."""
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    parser = argparse.ArgumentParser(
        prog="lcdrl",
        description="Model-based reinforcement learning on learned transition distributions.",
        epilog="For the flags of a command, run: lcdrl COMMAND --help",
    )
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    name = parser.parse_args(arguments[:1]).command
    given = tyro.cli(
        getattr(flags, f"{name.title()}Flags"),
        prog=f"lcdrl {name}",
        args=arguments[1:],
        config=(tyro.conf.FlagCreatePairsOff,),
    )
    return resolve_name(f"lcdrl.cli.{name}:{name.title()}Command")(**vars(given))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # its encoding may lack a symbol
            stream.reconfigure(errors="replace")
    if os.getcwd() not in sys.path:  # for the user's own modules; last, so that none hides another
        sys.path.append(os.getcwd())
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        with unwinding():
            return parse(arguments).run() or 0
    except (ValueError, OSError, ImportError, FloatingPointError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130

"""`lcdrl export`."""

import glob
import json
import logging
import warnings
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from tyro.conf import Positional

from lcdrl.agents.loop import Agent
from lcdrl.agents.offline.controller import Controller
from lcdrl.agents.policy import RecurrentPolicy
from lcdrl.experiments.improve import stored
from lcdrl.experiments.output import claim
from lcdrl.storage import atomic

INPUTS, OUTPUTS = ("observations", "memory", "episode_start"), ("actions", "next_memory")
BATCH = 2  # of the example: the exporter takes a size of 1 as fixed


@dataclass(frozen=True)
class Export:
    """Write a controller or an agent's policy as ONNX, which runs without lcdrl."""

    folder: Positional[Path]
    """The folder of lcdrl improve, plan or train, or the .lcdrl file in it."""
    out: Path | None = None
    """The file to write; by default policy.onnx in that folder."""
    overwrite: bool = False
    """Replace that file."""

    def run(self) -> None:
        """The columns' names and the sample time go into the file's metadata, as JSON."""
        if not find_spec("onnxscript"):
            raise ImportError("Exporting needs the extra `onnx`: pip install 'lcdrl[onnx]'.")
        path = (
            self.out
            or (self.folder if self.folder.is_dir() else self.folder.parent) / "policy.onnx"
        )
        claim(path.parent, [glob.escape(path.name)], self.overwrite)
        found = stored(self.folder)
        module, seen, notes = (_of_controller if isinstance(found, Controller) else _of_agent)(
            found
        )
        notes["memory_size"] = size = getattr(module, "memory_size", 0)
        memory = torch.zeros(BATCH, size, dtype=seen.dtype), torch.ones(BATCH, dtype=torch.bool)
        program = _exported(module, (seen, *memory) if size else (seen,))
        program.model.metadata_props.update({key: json.dumps(note) for key, note in notes.items()})
        with atomic(path) as scratch:
            scratch.write_bytes(program.model_proto.SerializeToString())
        read, given = (", ".join(notes[key]) for key in ("observations", "actions"))
        print(f"Saved {path}, which takes {read} and gives {given}.")


def _of_controller(controller: Controller) -> tuple[nn.Module, Tensor, dict[str, Any]]:
    names = controller.readings + controller.actions
    notes = {
        "observations": names,
        "actions": controller.actions,
        "sample_time": controller.sample_time,
    }
    return controller.policy, torch.zeros(BATCH, len(names)), notes


def _of_agent(agent: Agent) -> tuple[nn.Module, Tensor, dict[str, Any]]:
    try:
        module, memory = agent.policy, agent._memory
    except (AttributeError, NotImplementedError, RuntimeError) as error:
        raise ValueError(f"This agent cannot be exported. {error}") from None
    if memory.length and not isinstance(module, RecurrentPolicy):
        module = RecurrentPolicy(module, memory)
    names, own = list(memory.column_names().values()), memory.observations
    notes = {
        "observations": names[: own.dim],
        "actions": names[own.dim :],
        "sample_time": memory.schema.period,
    }
    return module, own.clip(torch.zeros(BATCH, own.dim, dtype=memory.states.dtype)), notes


def _exported(module: nn.Module, example: tuple[Tensor, ...]) -> Any:
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):  # they are about PyTorch's own internals
        return torch.onnx.export(
            module,
            example,
            input_names=INPUTS[: len(example)],
            output_names=OUTPUTS[: len(example)],
            dynamic_shapes=[{0: "batch"}] * len(example),
            verbose=False,
        )

"""A controller or an agent's policy as an ONNX file, which runs without lcdrl."""

import json
import logging
import warnings
from importlib.util import find_spec
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lcdrl.agents.agent import Agent
from lcdrl.agents.offline.controller import Controller
from lcdrl.agents.policy import PolicyModule
from lcdrl.storage import PathLike, atomic

INPUTS = ("observations", "memory", "episode_start")
OUTPUTS = ("actions", "next_memory")
BATCH = 2  # of the example: the exporter takes a size of 1 as fixed


class Metadata(NamedTuple):
    """What the file says of itself, each as JSON."""

    observations: list[str]
    actions: list[str]
    sample_time: float | None
    memory_size: int


def export(source: Agent | Controller, path: PathLike) -> Metadata:
    """Write the deterministic policy as one file, atomically. It takes a batch of any size."""
    if not find_spec("onnxscript"):
        raise ImportError("Exporting needs the extra `onnx`: pip install 'lcdrl[onnx]'.")
    module, seen, metadata = (
        _of_controller(source) if isinstance(source, Controller) else _of_agent(source)
    )
    example = [seen]
    if metadata.memory_size:
        example += seen.new_zeros(BATCH, metadata.memory_size), torch.ones(BATCH, dtype=torch.bool)
    program = _program(module, tuple(example))
    for key, value in zip(Metadata._fields, metadata, strict=True):
        program.model.metadata_props[key] = json.dumps(value)
    with atomic(path) as scratch:
        scratch.write_bytes(program.model_proto.SerializeToString())
    return metadata


def _of_controller(controller: Controller) -> tuple[nn.Module, Tensor, Metadata]:
    module = controller.policy_in(torch.float32)
    names = [*controller.readings, *controller.actions]
    metadata = Metadata(names, [*controller.actions], controller.sample_time, module.memory_size)
    return module, torch.zeros(BATCH, len(names), dtype=torch.float32), metadata


def _of_agent(agent: Agent) -> tuple[nn.Module, Tensor, Metadata]:
    try:
        history = agent.spaces
        module = PolicyModule(agent.algorithm.exportable(), history, recurrent=history.length > 0)
    except RuntimeError as error:
        raise ValueError(f"This agent cannot be exported. {error}") from None
    names = list(history.column_names().values())
    own = history.observations
    metadata = Metadata(
        names[: own.dim], names[own.dim :], history.schema.period, module.memory_size
    )
    return module, own.clip(torch.zeros(BATCH, own.dim, dtype=history.states.dtype)), metadata


def _program(module: nn.Module, example: tuple[Tensor, ...]) -> Any:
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

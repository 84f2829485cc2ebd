"""The `.lcdrl` file: safetensors for the arrays, JSON for the rest, and nothing pickled."""

import json
import os
import secrets
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import Tensor

FORMAT_VERSION = 7
MAX_FILE_BYTES = 4 * 2**30

PathLike = str | os.PathLike[str]
State = dict[str, Any]
T = TypeVar("T")


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only once the block has succeeded."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:  # it names the scratch file, or none
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        scratch.unlink(missing_ok=True)


def readable(path: PathLike, limit: int = MAX_FILE_BYTES) -> Path:
    """Return the path, if it names a file of at most `limit` bytes."""
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"There is no file at {path}. Check the path.")
    if path.stat().st_size > limit:
        raise ValueError(f"{path} is over the limit of {limit / 2**30:g} GiB. Use a part of it.")
    return path


def save(path: PathLike, kind: str, state: State) -> None:
    """Write nested dicts and lists of tensors, arrays and JSON values."""
    tensors: dict[str, Tensor] = {}

    def detach(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, Tensor | np.ndarray):
            raise TypeError(f"Cannot store a {type(value).__name__} without pickling it.")
        name = str(len(tensors))
        is_tensor = isinstance(value, Tensor)
        tensor = value.detach().cpu() if isinstance(value, Tensor) else torch.tensor(value.copy())
        tensors[name] = tensor.clone(memory_format=torch.contiguous_format)
        return {"$tensor" if is_tensor else "$array": name}

    text = json.dumps(state, default=detach)
    metadata = {"format": "lcdrl", "version": str(FORMAT_VERSION), "kind": kind, "state": text}
    metadata["checksum"] = _checksum(text, tensors)
    with atomic(path) as scratch:
        scratch.write_bytes(safetensors.torch.save(tensors, metadata))


def _checksum(text: str, tensors: dict[str, Tensor]) -> str:
    """The CRC-32 of the state, and then of each tensor's name, type, shape and bytes."""
    total = zlib.crc32(text.encode())
    for name, tensor in sorted(tensors.items()):
        total = zlib.crc32(f"{name} {tensor.dtype} {list(tensor.shape)}".encode(), total)
        total = zlib.crc32(tensor.numpy().reshape(-1).data, total)
    return f"{total:08x}"


def kind_of(path: PathLike) -> str | None:
    """What a file holds, or None if it cannot be read, which `load` explains."""
    try:
        with safetensors.safe_open(readable(path), framework="pt") as file:
            return (file.metadata() or {}).get("kind")
    except safetensors.SafetensorError:
        return None


def load(path: PathLike, builders: dict[str, Callable[[State], T]]) -> T:
    """Read a file and pass its state to the builder of its kind."""
    from lcdrl.compat import upgrade  # it builds on the layers that are stored

    path = readable(path)
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            metadata = file.metadata() or {}
            _check_header(path, metadata, list(builders))
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise ValueError(
            f"{path} is truncated, or is not an lcdrl file. Copy or save it again. ({error})"
        ) from None

    def attach(node: State) -> Any:
        if node.keys() == {"$tensor"}:
            return tensors[node["$tensor"]]
        return tensors[node["$array"]].numpy() if node.keys() == {"$array"} else node

    try:
        if "checksum" in metadata and metadata["checksum"] != _checksum(metadata["state"], tensors):
            raise ValueError(f"{path} is damaged: its checksum is wrong. Copy or save it again.")
        kind = metadata["kind"]
        state = json.loads(metadata["state"], object_hook=attach)
        upgrade(state, kind, int(metadata["version"]))
        return builders[kind](state)
    except (KeyError, TypeError, RuntimeError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is damaged. Copy or save it again. ({error!r})") from error


def _check_header(path: Path, metadata: dict[str, str], kinds: list[str]) -> None:
    if metadata.get("format") != "lcdrl" or not metadata.get("version", "").isdecimal():
        raise ValueError(f"{path} is not an lcdrl file. Pass one that `save` wrote.")
    if int(metadata["version"]) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has the newer format version {metadata['version']}, and this lcdrl reads "
            f"up to {FORMAT_VERSION}. Upgrade lcdrl."
        )
    if (kind := metadata.get("kind")) not in kinds:
        raise ValueError(f"{path} holds a {kind}, not a {' or '.join(kinds)}. Use {kind}.load.")

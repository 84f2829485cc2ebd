"""Calling a user's `reward_fn` or `termination_fn`, whether it is written in PyTorch or NumPy."""

from typing import Any

import torch
from torch import Tensor

from lcdrl.checks import as_tensor
from lcdrl.dynamics.model import StepFunction

NUDGE = 1e-4  # of a column's size, in central differences


def apply_to_atoms(
    name: str, function: StepFunction, observations: Tensor, actions: Tensor, successors: Tensor
) -> Tensor:
    """Call a function of single steps on successors (B, N, obs_dim). Shape (B, N)."""
    shape = successors.shape[:2]
    observations, actions = (t.repeat_interleave(shape[1], 0) for t in (observations, actions))
    steps = [observations, actions, successors.flatten(0, 1)]
    needs_slope = name == "reward_fn" and any(part.requires_grad for part in steps)
    try:
        values = function(*map(_own_copy, steps))
    except (TypeError, RuntimeError, AttributeError) as error:
        try:
            values = _on_arrays(function, steps)
        except Exception:
            error.add_note(f"{name} failed on tensors of shape (n, columns), and on arrays too.")
            raise error from None
    flat = as_tensor(name, values).to(successors)
    if flat.numel() != shape.numel():
        raise ValueError(f"{name} must return shape ({shape.numel()},), got {tuple(flat.shape)}.")
    if needs_slope and not isinstance(values, Tensor):
        flat = flat.flatten() + _first_order(function, steps)
    return flat.reshape(shape)


def _own_copy(values: Tensor) -> Tensor:
    """One that the function may change in place. Where it has no finite slope, as √0, that is 0."""
    passed = values.view_as(values)
    if passed.requires_grad:
        passed.register_hook(lambda slope: None if slope is None else slope.nan_to_num(0, 0, 0))
    return passed.clone()


def _on_arrays(function: Any, steps: list[Tensor]) -> Any:
    return function(*(part.detach().cpu().numpy().copy() for part in steps))


def _first_order(function: Any, steps: list[Tensor]) -> Tensor:
    """Zeros, shape (n,), whose gradient is the function's, by central differences."""
    widths, joined = [part.shape[1] for part in steps], torch.cat(steps, 1)
    x = joined.detach().double()
    moves = torch.cat([torch.full(part.shape[1:], part.requires_grad) for part in steps])
    sizes = NUDGE * x.abs().amax(0).clamp(min=NUDGE)
    nudges = sizes.diag()[moves, None]
    nudged = list(torch.cat([x + nudges, x - nudges]).flatten(0, 1).split(widths, 1))
    try:
        values = _on_arrays(function, nudged)
    except (TypeError, AttributeError):  # it takes tensors, and turns them into arrays itself
        values = function(*map(torch.clone, nudged))
    up, down = as_tensor("reward_fn", values).to(x).reshape(2, -1, len(x))
    slopes = ((up - down).T / (2 * sizes[moves])).nan_to_num(0, 0, 0)
    return (slopes.to(joined) * (joined - joined.detach())[:, moves]).sum(1)

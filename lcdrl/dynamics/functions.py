"""Calling a user's `reward_fn`, `termination_fn` or `cost_fn`, in PyTorch or in NumPy."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lcdrl.checks import as_tensor
from lcdrl.data.costs import checked_costs
from lcdrl.dynamics.model import StepFunction

NUDGE = 1e-4  # of a column's size, in central differences
WIDE_NUDGE = 0.25  # of a column's deviation over the batch, for a cost


class Functions(NamedTuple):
    """A kernel's own, each of states (B, dim), actions (B, dim) and successors (B, N, dim)."""

    reward: StepFunction | None = None
    termination: StepFunction | None = None
    costs: Callable[[Tensor, Tensor, Tensor], dict[str, Tensor]] | None = None


def apply_to_atoms(
    name: str, function: StepFunction, observations: Tensor, actions: Tensor, successors: Tensor
) -> Tensor:
    """Call a function of single steps on successors (B, N, obs_dim). Shape (B, N)."""
    steps = _single_steps(observations, actions, successors)
    values, in_torch = _called(name, function, steps)
    if name == "reward_fn" and not in_torch and any(part.requires_grad for part in steps):
        x = torch.cat(steps, 1).detach().double()
        values = values + _first_order(name, function, steps, x, NUDGE * x.abs().amax(0))
    return values.reshape(successors.shape[:2])


def known_costs(
    functions: Mapping[str, StepFunction], observations: Tensor, actions: Tensor, successors: Tensor
) -> dict[str, Tensor]:
    """As `apply_to_atoms`, for each of these costs.

    A cost is often a step from 0 to 1, with no slope. So its gradient is that of wide differences.
    """
    costs = {}
    for name, function in functions.items():
        steps = _single_steps(observations, actions, successors)
        x = torch.cat(steps, 1).detach()
        values = _called("cost_fn", function, [part.detach() for part in steps])[0].detach()
        checked_costs(name, values[x.isfinite().all(1)].cpu())
        if any(part.requires_grad for part in steps):
            sizes = WIDE_NUDGE * x.std(0, correction=0)
            values = values + _first_order("cost_fn", function, steps, x, sizes)
        costs[name] = values.reshape(successors.shape[:2])
    return costs


def _single_steps(observations: Tensor, actions: Tensor, successors: Tensor) -> list[Tensor]:
    repeated = (t.repeat_interleave(successors.shape[1], 0) for t in (observations, actions))
    return [*repeated, successors.flatten(0, 1)]


def _called(name: str, function: Any, steps: list[Tensor]) -> tuple[Tensor, bool]:
    """The values, shape (n,), and whether the function gave them as a tensor."""
    try:
        values = function(*map(_own_copy, steps))
    except (TypeError, RuntimeError, AttributeError) as error:
        try:
            values = function(*(part.detach().cpu().numpy().copy() for part in steps))
        except Exception:
            error.add_note(f"{name} failed on tensors of shape (n, columns), and on arrays too.")
            raise error from None
    flat = as_tensor(name, values).to(steps[2])
    if flat.numel() != len(steps[2]):
        raise ValueError(f"{name} must return shape ({len(steps[2])},), got {tuple(flat.shape)}.")
    return flat.flatten(), isinstance(values, Tensor)


def _own_copy(values: Tensor) -> Tensor:
    """One that the function may change in place. Where it has no finite slope, as √0, that is 0."""
    passed = values.view_as(values)
    if passed.requires_grad:
        passed.register_hook(lambda slope: None if slope is None else slope.nan_to_num(0, 0, 0))
    return passed.clone()


def _first_order(name: str, function: Any, steps: list[Tensor], x: Tensor, sizes: Tensor) -> Tensor:
    """Zeros, shape (n,), whose gradient is the function's by central differences of these sizes.

    x holds the steps side by side, in the precision in which to nudge them.
    """
    widths = [part.shape[1] for part in steps]
    joined = torch.cat(steps, 1)
    moves = torch.cat([torch.full(part.shape[1:], part.requires_grad) for part in steps])
    sizes = sizes.clamp(min=NUDGE**2)
    nudges = sizes.diag()[moves, None]
    nudged = list(torch.cat([x + nudges, x - nudges]).flatten(0, 1).split(widths, 1))
    up, down = _called(name, function, nudged)[0].detach().reshape(2, -1, len(x))
    slopes = ((up - down).T / (2 * sizes[moves])).nan_to_num(0, 0, 0)
    return (slopes.to(joined) * (joined - joined.detach())[:, moves]).sum(1)

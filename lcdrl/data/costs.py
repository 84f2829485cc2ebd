"""Costs, as environments and logs report them. A cost is a finite number of at least 0."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

COST = "cost"  # the name of a task's only cost, or of the sum of several

# From a real step's info, and its observation, action and next observation, to its costs.
CostReader = Callable[[Mapping[str, Any], Any], dict[str, float]]


def by_name(given: Any) -> dict[str, Any]:
    """One thing for each cost, from a mapping of names or from the thing for the only one."""
    named = dict(given) if isinstance(given, Mapping) else {} if given is None else {COST: given}
    if not all(isinstance(name, str) for name in named):
        raise ValueError(f"Name each cost with text, got {[*named]}.")
    return named


def checked_costs(name: str, values: Any) -> np.ndarray:
    """As a vector of floats, if all of these are costs."""
    try:
        costs = np.asarray(values, float).ravel()
    except (TypeError, ValueError):
        raise ValueError(f"Make the cost {name!r} a number, got {values!r}.") from None
    if len(wrong := np.flatnonzero(~(np.isfinite(costs) & (costs >= 0)))):
        place = f" in row {wrong[0]}" if len(costs) > 1 else ""
        raise ValueError(
            f"The cost {name!r} is {costs[wrong[0]]}{place}. Make it finite and at least 0. A gain "
            "belongs in the reward."
        )
    return costs


def reported_cost(info: Mapping[str, Any], name: str) -> float:
    """`info[name]`, or `info["cost"][name]` if that is a dict."""
    offered = {**info, **by_name(info.get(COST))}
    if (value := offered.get(name)) is None:
        raise ValueError(
            f"A step's info has no cost {name!r}; it has {[*offered]}. Report it at every step, "
            "as 0 where there is none, or give the agent a cost_fn."
        )
    if isinstance(value, Mapping):
        raise ValueError(f"The environment has the costs {[*value]}. Give cost_limit as a dict.")
    if len(costs := checked_costs(name, value)) != 1:
        raise ValueError(f"Make the cost {name!r} one number, got {value!r}.")
    return float(costs[0])


def as_info(names: Sequence[str], costs: np.ndarray) -> dict[str, np.ndarray]:
    """Each of the costs (..., n_costs) under its name, and their sum as "cost" unless one is."""
    named = dict(zip(names, np.moveaxis(costs, -1, 0), strict=True))
    return {COST: costs.sum(-1)} | named if named else {}


class OfferedCosts:
    """Reads the costs that an environment's first step offers, for as long as they are costs.

    Nobody has asked for them, so a fault only ends the reading.
    """

    def __init__(self) -> None:
        self._names: list[Any] | None = None

    def __call__(self, info: Mapping[str, Any], _step: Any) -> dict[str, float]:
        try:
            self._names = [*by_name(info.get(COST))] if self._names is None else self._names
            return {name: reported_cost(info, name) for name in self._names}
        except ValueError as error:
            self._names = []
            warnings.warn(f"Costs are left out from here on. {error}", stacklevel=2)
            return {}

"""Limits on the costs of an episode: what a step costs, and whether a policy keeps them."""

import math
import warnings
from collections import deque
from collections.abc import Mapping
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from lcdrl import storage
from lcdrl.agents.multipliers import Multipliers
from lcdrl.agents.objective import as_risk, saved_risk
from lcdrl.data.costs import COST, by_name, reported_cost
from lcdrl.data.spaces import Codec
from lcdrl.data.transitions import Transitions
from lcdrl.dynamics.functions import known_costs
from lcdrl.dynamics.model import CostFunction
from lcdrl.dynamics.view import ModelView
from lcdrl.envs.sampler import Sampler
from lcdrl.risk import RiskFunction, describe

CostLimit = float | Mapping[str, float] | None

SAMPLED_COSTS = 2048
RESAMPLES = 32
COMPARED_EPISODES = 5
MOST_CORRECTION = 10.0
SLACK = 0.1  # a share of the bound


class Limits:
    """ρ(an episode's total of each cost) ≤ its bound. `Agent` describes the arguments.

    Attributes:
        bounds: In the order of `names`, shape (n_costs,).
        expected: What `measure` gave for the policy that is kept, or None before there is one.
    """

    def __init__(self, cost_limit: CostLimit, cost_fn: CostFunction, risk: RiskFunction) -> None:
        bounds = by_name(cost_limit)
        if not (bounds and all(map(_is_bound, bounds.values()))):
            raise ValueError(
                f"Set cost_limit to a finite number of at least 0, or a dict of such; got "
                f"{cost_limit!r}."
            )
        self.names = tuple(bounds)
        self.bounds = np.array([*bounds.values()], float)
        self.functions = by_name(cost_fn)
        if callable(cost_fn) and len(bounds) == 1:
            self.functions = {self.names[0]: cost_fn}
        if not (
            self.functions.keys() <= bounds.keys() and all(map(callable, self.functions.values()))
        ):
            raise ValueError(f"Give cost_fn as a function, or a dict of them for {[*bounds]}.")
        self.risk = risk
        self.expected: np.ndarray | None = None
        self.multipliers = Multipliers(self.bounds)
        self._promised: np.ndarray | None = None
        self.forget()

    @classmethod
    def of(
        cls, cost_limit: CostLimit, cost_fn: CostFunction, cost_risk: RiskFunction | str | None
    ) -> Self | None:
        """From an agent's arguments, or None if they set no limit."""
        if cost_limit is not None:
            return cls(cost_limit, cost_fn, as_risk(cost_risk))
        if cost_fn is not None or cost_risk is not None:
            raise ValueError(
                "cost_fn and cost_risk need a cost_limit. Give one, or leave them out."
            )
        return None

    def read(
        self, kernel: Any, codecs: tuple[Codec, Codec], info: Mapping[str, Any], step: Any
    ) -> dict[str, float]:
        """The costs of a real step, as a `CostReader` gives them. A known cost needs no `info`."""
        if functions := by_name(getattr(kernel, "cost_fn", None)) | self.functions:
            before, action, after = map(Codec.flatten, (*codecs, codecs[0]), step)
            known = known_costs(functions, before, action, after[:, None])
            info = {**info, **by_name(info.get(COST)), **known}
        return {name: reported_cost(info, name) for name in self.names}

    @torch.no_grad()
    def follow(self, view: ModelView, reward_size: float, seed: int) -> None:
        """Find the costs among the model's, and take its units."""
        offered = view.cost_names
        if len(offered) == len(self.names) == 1:
            offered = self.names
        self._columns = {name: column for column, name in enumerate(offered)}
        self._shown = view.history.shown.dim
        sampler = Sampler(view, seed, strict=False)
        states = sampler.reset(SAMPLED_COSTS, anywhere=True)
        actions = view.actions.draw(SAMPLED_COSTS, np.random.default_rng(seed))
        step = sampler.step(states, actions)
        costs = self.costs(states, actions, step.next_observations, step.costs)
        self.multipliers.take_units(reward_size, costs)

    def costs(
        self, observations: Tensor, actions: Tensor, successors: Tensor, learned: Tensor | None
    ) -> Tensor:
        """The limited costs (..., n_costs), for successors (..., obs_dim) and a model's own costs.

        The successors may have one axis more than the steps, for their atoms.
        """
        seen = observations[..., : self._shown].flatten(0, -2)
        acted = actions.flatten(0, -2)
        reached = successors[..., : self._shown].reshape(len(seen), -1, self._shown)
        known = known_costs(self.functions, seen, acted, reached)
        costs = {name: cost.reshape(successors.shape[:-1]) for name, cost in known.items()}
        if learned is not None:
            costs = {name: learned[..., column] for name, column in self._columns.items()} | costs
        if missing := [name for name in self.names if name not in costs]:
            raise ValueError(
                f"The model has no cost {missing[0]!r}; it has {[*costs] or 'none'}. Fit it to "
                "data with that cost, or give a cost_fn."
            )
        return torch.stack([costs[name].float() for name in self.names], -1)

    def charged(self, data: Transitions, view: ModelView) -> Transitions:
        """Real steps, whose rewards pay for their costs. An unknown cost counts as none."""
        own = data.with_costs(view.cost_names).costs
        learned = None if own is None else torch.from_numpy(np.nan_to_num(own))
        paid = self.costs(*data.flat(), learned) @ self.multipliers.prices
        return data.replace(rewards=data.rewards - paid.numpy())

    def measure(self, totals: Tensor) -> np.ndarray:
        """From imagined episodes' costs (..., episodes, n_costs), what is held to the bounds.

        It is their risk and one standard error of that, times any correction by real episodes.
        """
        losses = -totals.double().mT
        episodes = totals.shape[-2]
        drawn = np.random.default_rng(0).integers(episodes, size=(RESAMPLES, episodes))
        measured = self.risk(losses[..., drawn]).std(-1) - self.risk(losses)
        return measured.numpy() * self._correction()

    def excess(self, measured: np.ndarray) -> np.ndarray:
        """How far costs (..., n_costs) pass the bounds, in typical costs. Shape (...)."""
        return ((measured - self.bounds).clip(min=0) / self.multipliers.sizes.numpy()).sum(-1)

    def promise(self, measured: np.ndarray) -> None:
        """Note what `measure` gave for the policy that takes the next real steps."""
        self._promised = measured / self._correction()

    def observe(self, costs: Mapping[str, float]) -> None:
        """Set a real episode's total costs beside what the model promised."""
        if self._promised is not None:
            real = np.array([costs.get(name, 0.0) for name in self.names])
            slack = SLACK * self.bounds + np.finfo(np.float32).tiny
            self._ratios.append((real + slack) / (self._promised + slack))

    def forget(self) -> None:
        """Drop the real episodes, which say nothing of another model."""
        self._ratios = deque([np.ones(len(self.names))], COMPARED_EPISODES)

    def _correction(self) -> np.ndarray:
        """The median of real over promised costs. One surprise is for the model to learn."""
        return np.quantile(self._ratios, 0.5, 0, method="lower").clip(1, MOST_CORRECTION)

    def scalars(self) -> dict[str, float]:
        """To log."""
        figures = {
            "train/cost_limit": self.bounds,
            "train/multiplier": self.multipliers.prices.numpy(),
        }
        figures |= {} if self.expected is None else {"model/imagined_cost": self.expected}
        return {
            cost_tag(tag, name): float(value)
            for tag, values in figures.items()
            for name, value in zip(self.names, values, strict=True)
        }

    def conclude(self) -> None:
        """Warn of each limit that the kept policy is expected to break."""
        if self.expected is None:
            return
        for name, cost, bound in zip(self.names, self.expected, self.bounds, strict=True):
            if cost > bound:
                warnings.warn(
                    f"No policy was found that keeps {name!r} within its limit of {bound:g}. The "
                    f"safest was kept, and the model expects {cost:.3g} of it. Give it more steps "
                    "or data, or check that the limit can be kept at all.",
                    stacklevel=4,
                )

    def to_state(self) -> storage.State:
        """Everything but the functions, in terms that `storage.save` takes."""
        return {
            "bounds": dict(zip(self.names, self.bounds.tolist(), strict=True)),
            "functions": [*self.functions],
            "risk": describe(self.risk),
            "multipliers": self.multipliers.values,
            "unit": self.multipliers.unit,
        }

    def restore(self, state: storage.State) -> None:
        """Take the multipliers of `to_state`, if they are for these limits."""
        if [*state["bounds"].items()] == [*zip(self.names, self.bounds, strict=True)]:
            self.multipliers.values = state["multipliers"]
            self.multipliers.unit = state["unit"]


def saved_arguments(state: storage.State | None) -> storage.State:
    """An agent's arguments, from `Limits.to_state`. The stand-in for a function raises."""
    if state is None:
        return {}
    return {
        "cost_limit": state["bounds"],
        "cost_fn": dict.fromkeys(state["functions"], _unsaved_cost) or None,
        "cost_risk": saved_risk(state["risk"]),
    }


def cost_tag(tag: str, name: str) -> str:
    """The name under which a scalar is logged for one cost."""
    return tag if name == COST else f"{tag}/{name}"


def _unsaved_cost(*_: Tensor) -> Tensor:
    raise ValueError("This agent had a cost_fn, which no file can hold. Pass it to load.")


def _is_bound(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < math.inf

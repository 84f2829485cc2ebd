"""A history that is kept one step at a time, for a policy that sees only the present."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from gymnasium import Space, spaces
from torch import Tensor

from lcdrl.checks import as_tensor
from lcdrl.data.history import Column, own_width, shifts, state_columns
from lcdrl.data.schema import Schema
from lcdrl.data.spaces import MAX_FEATURES, Codec, space_from_state, space_to_state
from lcdrl.data.transitions import Transitions


@dataclass(frozen=True)
class Memory:
    """Relates observations to *states*, each of which is an observation and then its *past*.

    The columns are those of `Transitions.with_history`. With no history the past has none.

    Attributes:
        states, actions: Those of a model or a policy.
        schema: Says what history the states hold.
    """

    states: Codec
    actions: Codec
    schema: Schema = field(default_factory=Schema)

    @classmethod
    def of(cls, observations: Codec, actions: Codec, length: int, depth: int | None = None) -> Self:
        """A memory of `length` steps, whose latest `depth` have their observation too.

        Before an episode, the action is taken to have been the one nearest to 0.
        """
        if not length:
            return cls(observations, actions)
        depth = length if depth is None else depth
        if (columns := (1 + depth) * observations.dim + length * actions.dim) > MAX_FEATURES:
            raise ValueError(
                f"A history of {length} makes states of {columns} numbers, and the limit is "
                f"{MAX_FEATURES}. Shorten it, or observe less."
            )
        padding = tuple(actions.clip(torch.zeros(actions.dim, dtype=torch.float64)).tolist())
        schema = Schema(
            histories=(length,),
            padding=padding,
            depth=depth,
            sensed=space_to_state(observations.space),
        )
        return cls(Codec(_state_space(observations, actions, length, depth)), actions, schema)

    @classmethod
    def of_data(cls, data: Transitions) -> Self:
        """That which the steps' observations hold already."""
        return cls(Codec(data.observation_space), Codec(data.action_space, "actions"), data._schema)

    @property
    def length(self) -> int:
        """The past steps in a state."""
        return sum(self.schema.histories)

    @property
    def depth(self) -> int:
        """How many of those have their observation, and not only their action."""
        return self.length if self.schema.depth is None else self.schema.depth

    @cached_property
    def observations(self) -> Codec:
        """What the environment shows. Of a log, only the number of columns is known."""
        if not self.length:
            return self.states
        if self.schema.sensed is not None:
            return Codec(space_from_state(self.schema.sensed))
        own = own_width(self.states.dim, self.actions.dim, self.schema.histories, self.schema.depth)
        return Codec(spaces.Box(-np.inf, np.inf, (own,), _float_type(self.states)))

    @cached_property
    def columns(self) -> list[Column]:
        """Of a state."""
        sizes = self.observations.dim, self.actions.dim
        return state_columns(*sizes, self.schema.histories, self.schema.depth)

    @cached_property
    def _shifts(self) -> list[int]:
        return shifts(self.columns, self.observations.dim)

    @property
    def shown(self) -> Codec:
        """What the user gave as observations: whole states, if they came with their history."""
        return self.states if self.schema.sensed is None else self.observations

    def column_names(self) -> dict[int, str]:
        """By position among a state's columns and then an action's, without any history."""
        own, acted = self.observations.dim, self.actions.dim
        states = self.schema.observations or [f"observation{index}" for index in range(own)]
        actions = self.schema.actions or [f"action{index}" for index in range(acted)]
        return dict(enumerate(states)) | dict(enumerate(actions, self.states.dim))

    def observes(self, space: Space) -> bool:
        """Whether this is a space of observations, or of whole states."""
        logged = self.length and self.schema.sensed is None
        fits = Codec(space).dim == self.observations.dim if logged else False
        return fits or self.observations.stands_for(space) or self.states.stands_for(space)

    def stacked(self, data: Transitions) -> Transitions:
        """These steps between states, if they are between observations."""
        if not self.length or Codec(data.observation_space).dim != self.observations.dim:
            return data
        data = data._in_order_of(self.observations.space, self.actions.space)
        names = ("histories", "padding", "depth", "sensed")
        own = {name: getattr(self.schema, name) for name in names}
        return data._stacked(self.columns, self.states.space, replace(data._schema, **own))

    def read(self, given: Any) -> tuple[Tensor, bool]:
        """One observation or state, or a batch, as flat rows; and whether it was only one."""
        codec = self.observations
        if self.length and hasattr(given, "__len__") and not isinstance(given, dict | tuple):
            given = as_tensor("observation", given)
            if given.shape[-1:] == (self.states.dim,) and (codec.space.shape or given.ndim > 1):
                codec = self.states
            elif self.schema.sensed is None and given.ndim > 1 and not given.numel() % codec.dim:
                given = given.reshape(-1, codec.dim)
        return codec.flatten(given).to(self.states.dtype), codec.is_single(given)

    def recall(self, flat: Tensor, past: Tensor | None, begins: Tensor | None = None) -> Tensor:
        """The states (batch, state_dim) of flat observations. States are returned as they are.

        Args:
            past: What `remember` gave after the last step, or None if every episode begins.
            begins: Which episodes begin, shape (batch,). Their first observation repeats.
        """
        if flat.shape[1] == self.states.dim:
            return flat
        padding = flat.new_tensor(self.schema.padding or [0.0] * self.actions.dim)
        step = torch.cat([flat, padding.expand(flat.shape[0], -1)], 1)
        first = step[:, [place for place, _ in self.columns]]
        if past is None:
            return first
        states = torch.cat([flat, past.to(flat)], 1)
        return states if begins is None else first.where(begins[:, None], states)

    def remember(self, states: Tensor, actions: Tensor) -> Tensor:
        """The past of the states that these steps lead to, shape (batch, state_dim - obs_dim)."""
        return torch.cat([states, actions.to(states)], 1)[:, self._shifts]


def _state_space(observations: Codec, actions: Codec, length: int, depth: int) -> Space:
    """Finite spaces stay finite. Elsewhere past categories are numbers, so that steps are near."""
    past = [observations, actions] * depth + [actions] * (length - depth)
    if not (observations.n_continuous or actions.n_continuous):
        return spaces.Tuple([part.space for part in (observations, *past)])
    parts = past if observations.sizes else [observations, *past]
    dtype = _float_type(observations)
    low, high = (torch.cat([getattr(p, end) for p in parts]).numpy() for end in ("low", "high"))
    box = spaces.Box(low.astype(dtype), high.astype(dtype), dtype=dtype)
    return spaces.Tuple([observations.space, box]) if observations.sizes else box


def _float_type(codec: Codec) -> Any:
    return np.float64 if codec.dtype == torch.float64 else np.float32

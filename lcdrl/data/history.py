"""Past steps as part of the state: (sₜ, sₜ₋₁, aₜ₋₁, …, sₜ₋ₙ, aₜ₋ₙ).

A *state* is an observation and then its *past*. With no history the past has no columns. The
observation of a log holds the plant's *outputs*, then the *disturbances* that drive it, and then
any *context*, such as set points, which drives nothing.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from gymnasium import Space, spaces
from torch import Tensor

from lcdrl.checks import as_tensor
from lcdrl.data.schema import Schema
from lcdrl.data.spaces import MAX_FEATURES, Codec, space_from_state, space_to_state


def ages(starts: np.ndarray) -> np.ndarray:
    """The steps since each row's run began, from the flags of the first rows. Shapes (rows,)."""
    rows = np.arange(len(starts))
    return rows - np.maximum.accumulate(np.where(starts, rows, 0))


@dataclass(frozen=True)
class History:
    """Relates observations to states: a whole log at once, or one step at a time.

    Attributes:
        states, actions: Those of a model or a policy.
        schema: Says what history the states hold.
    """

    states: Codec
    actions: Codec
    schema: Schema = field(default_factory=Schema)

    @classmethod
    def of(cls, observations: Codec, actions: Codec, length: int, depth: int | None = None) -> Self:
        """A history of `length` steps, whose latest `depth` have their observation too.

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
        schema = Schema(
            histories=(length,),
            padding=tuple(actions.clip(torch.zeros(actions.dim, dtype=torch.float64)).tolist()),
            depth=depth,
            sensed=space_to_state(observations.space),
        )
        return cls(Codec(_state_space(observations, actions, length, depth)), actions, schema)

    @classmethod
    def within(cls, data: Any) -> Self:
        """That which the observations of some `Transitions` hold already."""
        return cls(Codec(data.observation_space), Codec(data.action_space, "actions"), data.schema)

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
        width = self.states.dim
        for n in reversed(self.schema.histories):
            width = self._width_before(width, n)
        return Codec(spaces.Box(-np.inf, np.inf, (width,), _float_type(self.states)))

    def _width_before(self, width: int, n: int) -> int:
        """The columns that n appended steps make into so many."""
        depth = n if self.schema.depth is None else self.schema.depth
        return (width - n * self.actions.dim) // (1 + depth)

    @property
    def shown(self) -> Codec:
        """What the user gave as observations: whole states, if they came with their history."""
        return self.states if self.schema.sensed is None else self.observations

    @property
    def past_size(self) -> int:
        """The columns of the past."""
        return self.states.dim - self.observations.dim

    @cached_property
    def columns(self) -> list[tuple[int, int]]:
        """Each state column's place among an observation's and then an action's, and its age."""
        own = self.observations.dim
        columns = [(place, 0) for place in range(own)]
        for n in self.schema.histories:
            step = columns + [(own + place, 0) for place in range(self.actions.dim)]
            columns += [(place, age + lag) for lag in range(1, n + 1) for place, age in step]
        return [(place, age) for place, age in columns if place >= own or age <= self.depth]

    @cached_property
    def _shifts(self) -> list[int]:
        """For each past column of the next state, its place among a state's and an action's."""
        own = self.observations.dim
        now = {column: index for index, column in enumerate(self.columns)}
        return [
            now.get((place, age - 1), self.states.dim + place - own)
            for place, age in self.columns[own:]
        ]

    @property
    def _padding(self) -> tuple[float, ...]:
        return self.schema.padding or (0.0,) * self.actions.dim

    def column_names(self) -> dict[int, str]:
        """By position among a state's columns and then an action's, without any history."""
        own = self.observations.dim
        states = self.schema.observations or [f"observation{index}" for index in range(own)]
        actions = self.schema.actions or [f"action{index}" for index in range(self.actions.dim)]
        return dict(enumerate(states)) | dict(enumerate(actions, self.states.dim))

    def observes(self, space: Space) -> bool:
        """Whether this is a space of observations, or of whole states."""
        if self.length and self.schema.sensed is None and Codec(space).dim == self.observations.dim:
            return True
        return self.observations.stands_for(space) or self.states.stands_for(space)

    def stack(self, observations: Tensor, actions: Tensor, age: np.ndarray) -> Tensor:
        """The states (rows, state_dim) of a log's flat steps, which have these `ages`."""
        steps = torch.cat([observations, actions], 1)
        states = steps.new_empty(len(age), self.states.dim)
        rows = np.arange(len(age))
        for index, (place, lag) in enumerate(self.columns):
            states[:, index] = steps[rows - np.minimum(lag, age), place]
            if place >= self.observations.dim:
                states[torch.from_numpy(lag > age), index] = self._padding[
                    place - self.observations.dim
                ]
        return states

    def padded(self, states: np.ndarray, age: np.ndarray) -> np.ndarray:
        """Which of a log's states hold observations from before their run. Shape (rows,)."""
        if not self.depth:
            return np.zeros(len(age), bool)
        last = self.schema.histories[-1]
        own = self._width_before(self.states.dim, last)
        n = self.schema.depth or last
        past = states[:, own : own + n * (own + self.actions.dim)].reshape(len(age), n, -1)
        begins = (past == past[:, :1]).all((1, 2)) & (past[:, 0, :own] == states[:, :own]).all(1)
        return begins[np.arange(len(age)) - age] & (age < n)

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

    def first(self, flat: Tensor) -> Tensor:
        """The states (batch, state_dim) with which flat observations begin an episode."""
        if flat.shape[1] == self.states.dim:
            return flat
        padding = flat.new_tensor(self._padding).expand(flat.shape[0], -1)
        return torch.cat([flat, padding], 1)[:, [place for place, _ in self.columns]]

    def remember(self, states: Tensor, actions: Tensor) -> Tensor:
        """The past of the states that these steps lead to, shape (batch, past_size)."""
        return torch.cat([states, actions.to(states)], 1)[:, self._shifts]

    @property
    def exogenous(self) -> slice:
        """The present disturbances and context."""
        own = self.observations.dim
        return slice(own - len(self.schema.disturbances + self.schema.context), own)

    @property
    def unpredicted(self) -> range:
        """Those, and then the past."""
        return range(self.exogenous.start, self.states.dim)

    def without_context(self, states: Tensor) -> Tensor:
        """States (..., state_dim) with 0 for any context, present or past."""
        context = range(self.observations.dim - len(self.schema.context), self.observations.dim)
        mask = torch.tensor([place in context for place, _ in self.columns], device=states.device)
        return states.masked_fill(mask, 0)

    def replayed(self, states: Tensor, logged: Tensor) -> Tensor:
        """States (..., state_dim) with the disturbances and context of these logged ones."""
        states = states.clone()
        states[..., self.exogenous] = logged[..., self.exogenous].to(states)
        return states


def _state_space(observations: Codec, actions: Codec, length: int, depth: int) -> Space:
    """Finite spaces stay finite. Elsewhere past categories are numbers, so that steps are near."""
    past = [observations, actions] * depth + [actions] * (length - depth)
    if not (observations.n_continuous or actions.n_continuous):
        return spaces.Tuple([part.space for part in (observations, *past)])
    parts = past if observations.sizes else [observations, *past]
    dtype = _float_type(observations)
    low = torch.cat([part.low for part in parts]).numpy().astype(dtype)
    high = torch.cat([part.high for part in parts]).numpy().astype(dtype)
    box = spaces.Box(low, high, dtype=dtype)
    return spaces.Tuple([observations.space, box]) if observations.sizes else box


def _float_type(codec: Codec) -> Any:
    return np.float64 if codec.dtype == torch.float64 else np.float32

"""The spaces on which an agent's policy acts, and the history in them."""

from dataclasses import replace
from typing import Any, Literal

from gymnasium import Space

from lcdrl.checks import count
from lcdrl.data.history import History
from lcdrl.data.history_length import choose_history
from lcdrl.data.spaces import Codec, in_order_of, keys_of
from lcdrl.data.transitions import Transitions
from lcdrl.dynamics import Model, TransitionKernel
from lcdrl.dynamics.view import ModelView

HistoryLength = int | Literal["auto"]


def checked_length(history: Any) -> HistoryLength:
    """An agent's argument `history`."""
    if not isinstance(history, str):
        return count("history", history, minimum=0)
    if history != "auto":
        raise ValueError(f'Set history to a number of past steps or to "auto", got {history!r}.')
    return "auto"


def require_spaces(history: History, observation_space: Space, action_space: Space) -> None:
    """Refuse spaces that are not the policy's."""
    for own, fits, space in (
        (history.shown, history.observes, observation_space),
        (history.actions, history.actions.stands_for, action_space),
    ):
        if not fits(space):
            raise ValueError(
                f"This agent's {own.name} are {own.space}, got {space}. Give the data the "
                "environment's spaces, or make a new agent."
            )


def following(own: History, model: History) -> tuple[History, bool]:
    """A policy's spaces with a model's history and order of keys, and whether those are new."""
    same_states = own.states.stands_for(model.states.space)
    observed = model.states if same_states else model.observations
    require_spaces(own, observed.space, model.actions.space)
    actions = Codec(in_order_of(own.actions.space, model.actions.space), "actions")
    if not same_states:
        return History(Codec(model.states.space), actions, model.schema), True
    states = Codec(in_order_of(own.states.space, model.states.space))
    ordered = History(states, actions, model.schema if model.length else own.schema)
    if _keys(ordered) == _keys(own):
        return replace(own, schema=ordered.schema), False
    return ordered, True


def history_needed(data: Transitions, history: History) -> History:
    """This history, or a longer one if these steps between its observations call for that."""
    if Codec(data.observation_space).dim != history.observations.dim:  # the environment stacks them
        return history
    current = history.length, history.depth
    if (chosen := choose_history(data.changes(), current)) == current:
        return history
    return History.of(history.observations, history.actions, *chosen)


def with_history(model: Model, wanted: HistoryLength) -> Model:
    """The model, or else a kernel like it that is fitted to its steps with the wanted history."""
    own = ModelView(model).history
    if not wanted or wanted == own.length or (wanted == "auto" and own.length):
        return model
    kernel = model if isinstance(model, TransitionKernel) and not own.length else None
    if kernel is None or (data := kernel.fitted.known_steps()) is None:
        if wanted == "auto":
            return model
        raise ValueError(
            f"This model has a history of {own.length}, and cannot be given another. "
            f'Fit a TransitionKernel to data.with_history({wanted}), or pass history="auto".'
        )
    if wanted == "auto":
        history = history_needed(data, own)
    else:
        history = History.of(own.states, own.actions, wanted)
    return kernel.blank().fit(data.aligned(history)) if history.length else model


def _keys(history: History) -> list[Any]:
    return [keys_of(codec.space) for codec in (history.observations, history.actions)]

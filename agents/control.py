"""From a policy on flat tensors to one on an environment's own values."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from lcdrl.checks import as_tensor
from lcdrl.data.collection import Behaviour
from lcdrl.data.history import Past, own_width
from lcdrl.data.schema import Schema
from lcdrl.data.spaces import Codec

# From flat observations (batch, obs_dim), the last rewards or None as episodes begin, and what
# `Codec.logit_mask` makes of a mask, to flat actions (batch, action_dim).
Chooser = Callable[[Tensor, Any, Tensor | None], Tensor]


def control(
    choose: Chooser, states: Codec, actions: Codec, schema: Schema | None = None
) -> Behaviour:
    """The behaviour that `Agent.controller` describes."""
    schema = schema or Schema()
    padding = torch.tensor(schema.padding or [0.0] * actions.dim, dtype=torch.float64)
    pasts = [Past(n, padding) for n in schema.histories]
    own = own_width(states.dim, actions.dim, *schema.histories)
    last: Tensor | None = None

    def read(observation: Any, begins: bool) -> tuple[Tensor, bool]:
        if not pasts or (given := as_tensor("observation", observation)).shape[-1:] == (
            states.dim,
        ):
            return states.flatten(observation), states.is_single(observation)
        if given.numel() % own:
            raise ValueError(f"Give observations of {own} numbers, got shape {tuple(given.shape)}.")
        flat = given.reshape(-1, own).to(states.dtype)
        for past in pasts:
            flat = past.stack(flat, None if begins else last)
        return states.flatten(flat), given.numel() == own and given.ndim < 2

    @torch.no_grad()
    def act(observation: Any, reward: Any, mask: Any = None) -> Any:
        nonlocal last
        flat, single = read(observation, reward is None)
        last = actions.clip(choose(flat, reward, actions.logit_mask(mask)).to(actions.dtype))
        return actions.unflatten(last, single)

    return act

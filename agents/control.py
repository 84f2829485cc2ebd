"""From a policy on flat tensors to one on an environment's own values."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from lcdrl.data.collection import Behaviour
from lcdrl.data.memory import Memory

# From flat states (batch, state_dim), the last rewards or None as episodes begin, and what
# `Codec.logit_mask` makes of a mask, to flat actions (batch, action_dim).
Chooser = Callable[[Tensor, Any, Tensor | None], Tensor]


def control(choose: Chooser, memory: Memory, past: Tensor | None = None) -> Behaviour:
    """The behaviour that `Agent.controller` describes. `past` is that of an episode under way."""
    actions = memory.actions

    @torch.no_grad()
    def act(observation: Any, reward: Any, mask: Any = None) -> Any:
        nonlocal past
        flat, single = memory.read(observation)
        states = memory.recall(flat, None if reward is None else past)
        chosen = actions.clip(choose(states, reward, actions.logit_mask(mask)).to(actions.dtype))
        past = memory.remember(states, chosen)
        return actions.unflatten(chosen, single)

    return act

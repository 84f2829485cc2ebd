"""The one way to act. Rollouts, `predict`, controllers, verdicts and exports all go through it."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn


class Policy(nn.Module):
    """Acts on flat states (batch, state_dim), and hands on a *carry*: all that it must remember.

    An agent's carry is a tensor (batch, size). It has no columns if the state is enough.
    """

    def begin(self, states: Tensor) -> Any:
        """The carry with which these states begin their episodes."""
        return states.new_zeros(states.shape[0], 0)

    def act(self, states: Tensor, carry: Any, mask: Tensor | None = None) -> tuple[Tensor, Any]:
        """Flat actions (batch, action_dim), and the next carry. See `Codec.logit_mask`."""
        raise NotImplementedError

    def paid(self, carry: Any, rewards: Tensor) -> Any:
        """The carry, once those actions have earned these rewards (batch,)."""
        return carry


class Reactive(Policy):
    """A function of the state alone."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def act(self, states: Tensor, carry: Any, mask: Tensor | None = None) -> tuple[Tensor, Any]:
        return self.function(states), carry

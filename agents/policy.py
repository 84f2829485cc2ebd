"""From a policy on flat states to one on an environment's own values, or to a module to export."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lcdrl.checks import as_tensor
from lcdrl.data.collection import Behaviour
from lcdrl.data.history import History
from lcdrl.envs.policy import Policy


class WithHistory(Policy):
    """A policy of states, as one of observations. Its carry is the past, and then the policy's.

    It takes whole states too, and keeps the actions within their space.
    """

    def __init__(self, policy: Policy, history: History) -> None:
        super().__init__()
        self.policy = policy
        self.history = history

    def begin(self, states: Tensor) -> Tensor:
        states = self.history.first(states)
        return torch.cat([states[:, self.history.observations.dim :], self.policy.begin(states)], 1)

    def act(self, states: Tensor, carry: Tensor, mask: Tensor | None = None) -> tuple[Tensor, Any]:
        history = self.history
        past, own = self._parts(carry)
        if states.shape[1] < history.states.dim:
            states = torch.cat([states, past.to(states)], 1)
        actions, own = self.policy.act(states, own, mask)
        actions = history.actions.clip(actions.to(history.actions.dtype))
        return actions, torch.cat([history.remember(states, actions), own], 1)

    def paid(self, carry: Tensor, rewards: Tensor) -> Tensor:
        past, own = self._parts(carry)
        return torch.cat([past, self.policy.paid(own, rewards)], 1)

    def _parts(self, carry: Tensor) -> tuple[Tensor, Tensor]:
        size = self.history.past_size
        return carry[:, :size], carry[:, size:].float()


@torch.no_grad()
def predict(
    policy: WithHistory, flat: Tensor, state: Any, episode_start: Any
) -> tuple[Tensor, np.ndarray | None]:
    """Flat actions, and the carry as SB3's `state`. That is None if there is nothing to carry."""
    carry = policy.begin(flat)
    if state is not None and carry.shape[1]:
        if not (isinstance(state, np.ndarray) and state.shape == carry.shape):
            raise ValueError("Pass the state that predict returned for the same batch, or None.")
        begins = as_tensor("episode_start", False if episode_start is None else episode_start)
        carry = carry.where(begins.bool().reshape(-1, 1), torch.tensor(state))
    actions, carry = policy.act(flat, carry)
    return actions, carry.numpy() if carry.shape[1] else None


def controller(policy: WithHistory, past: Tensor | None = None) -> Behaviour:
    """The function that `Agent.controller` describes. `past` is that of an episode under way."""
    history = policy.history
    carry: Tensor | None = None

    @torch.no_grad()
    def act(observation: Any, reward: Any, mask: Any = None) -> Any:
        nonlocal carry
        flat, single = history.read(observation)
        if carry is None and reward is not None and past is not None:
            flat = torch.cat([flat[:, : history.observations.dim], past.to(flat)], 1)
        if carry is None or reward is None:
            carry = policy.begin(flat)
        else:
            carry = policy.paid(carry, as_tensor("reward", reward).float().flatten())
        actions, carry = policy.act(flat, carry, history.actions.logit_mask(mask))
        return history.actions.unflatten(actions, single)

    return act


class PolicyModule(nn.Module):
    """A deterministic policy, in the form that `torch.export` and ONNX take.

    Args:
        recurrent: Take observations and a memory. If False, it takes whole states.

    Attributes:
        memory_size: The columns of that memory.
    """

    def __init__(self, policy: Policy, history: History, recurrent: bool) -> None:
        super().__init__()
        self.policy = WithHistory(policy, history) if recurrent else policy
        self.memory_size = history.past_size if recurrent else 0
        self._width = history.states.dim - self.memory_size
        self._actions = history.actions
        self._dtype = history.states.dtype
        self.requires_grad_(False).eval()

    def forward(
        self,
        observations: Tensor,
        memory: Tensor | None = None,
        episode_start: Tensor | None = None,
    ) -> Any:
        """Flat actions (batch, action_dim), and any memory to pass in at the next step.

        Args:
            observations: Flat, shape (batch, obs_dim), in the environment's own units.
            memory: Shape (batch, memory_size). It is ignored where an episode begins.
            episode_start: Flags, shape (batch,).
        """
        flat = observations.reshape(-1, self._width).to(self._dtype)
        carry = self.policy.begin(flat)
        if not self.memory_size:
            return self._actions.clip(self.policy.act(flat, carry)[0])
        if memory is None or episode_start is None:
            raise TypeError("This policy has a history. Give it a memory and episode_start too.")
        return self.policy.act(flat, carry.where(episode_start.bool()[:, None], memory))

"""A policy as a module that `torch.export` and ONNX take."""

from collections.abc import Callable

from torch import Tensor, nn

from lcdrl.data.memory import Memory
from lcdrl.data.spaces import Codec


class Policy(nn.Module):
    """From flat observations (batch, obs_dim) to deterministic flat actions (batch, action_dim).

    Both are in the environment's own units.

    Args:
        parts: The modules that `act` uses.
    """

    def __init__(self, states: Codec, act: Callable[[Tensor], Tensor], *parts: nn.Module) -> None:
        super().__init__()
        self.states, self.act, self.parts = states, act, nn.ModuleList(parts)
        self.requires_grad_(False).eval()

    def forward(self, observations: Tensor) -> Tensor:
        return self.act(observations.reshape(-1, self.states.dim).to(self.states.dtype))


class RecurrentPolicy(nn.Module):
    """A `Policy` of states, as one of observations whose memory is an input and an output.

    Attributes:
        memory_size: The columns of the memory.
    """

    def __init__(self, policy: nn.Module, memory: Memory) -> None:
        super().__init__()
        self.policy, self._memory = policy, memory
        self.memory_size = memory.states.dim - memory.observations.dim
        self.eval()

    def forward(
        self, observations: Tensor, memory: Tensor, episode_start: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Flat actions (batch, action_dim), and the memory to pass in at the next step.

        Args:
            observations: Flat, shape (batch, obs_dim).
            memory: Shape (batch, memory_size). It is ignored where an episode begins.
            episode_start: Flags, shape (batch,).
        """
        own = self._memory
        flat = observations.reshape(-1, own.observations.dim).to(own.states.dtype)
        states = own.recall(flat, memory, episode_start.bool())
        actions = self.policy(states)
        return actions, own.remember(states, actions)

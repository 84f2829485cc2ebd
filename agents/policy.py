"""A policy as a module that `torch.export` and ONNX take."""

from collections.abc import Callable

from torch import Tensor, nn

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

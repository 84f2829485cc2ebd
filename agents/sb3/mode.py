"""An SB3 policy's deterministic action, in tensor operations alone.

SB3's own way goes through NumPy and `torch.distributions`, and neither can be exported.
"""

from typing import Any

import torch
from gymnasium import spaces
from torch import Tensor

from lcdrl.data.spaces import Codec
from lcdrl.envs.policy import Policy
from lcdrl.envs.sb3 import SB3Codec


class Mode(Policy):
    """Of an SB3 policy, for the codecs of the states and actions that it stands for."""

    def __init__(self, policy: Any, states: Codec, actions: Codec) -> None:
        super().__init__()
        self.policy = policy
        self._states = SB3Codec(states)
        self._actions = SB3Codec(actions)
        self._own = Codec(policy.action_space, "actions")
        parts = self._states.space.values() if isinstance(self._states.space, spaces.Dict) else ()
        self._widths = [Codec(part).dim for part in parts]

    def act(self, states: Tensor, carry: Any, mask: Tensor | None = None) -> tuple[Tensor, Any]:
        policy = self.policy
        own = self._own
        out = self._head(self._as_seen(states - self._states.offset.to(states.device)))
        if isinstance(own.space, spaces.MultiBinary):  # one logit for each
            out = torch.stack([torch.zeros_like(out), out], -1).flatten(1)
        if own.sizes and mask is not None:
            out = out + mask
        flat = own.from_unit(out) if policy.squash_output else own.from_features(out)
        return self._actions.from_flat(flat), carry

    def _as_seen(self, flat: Tensor) -> Any:
        space = self._states.space
        if not isinstance(space, spaces.Dict):
            return flat.reshape(-1, *space.shape or ())
        blocks = flat.split(self._widths, 1)
        return {
            key: block.reshape(-1, *part.shape or ())
            for (key, part), block in zip(space.items(), blocks, strict=True)
        }

    def _head(self, seen: Any) -> Tensor:
        """Each category's score, or else continuous actions: in [-1, 1] if they are squashed."""
        policy = self.policy
        if hasattr(policy, "q_net"):
            return policy.q_net(seen)
        if hasattr(policy, "quantile_net"):
            return policy.quantile_net(seen).mean(1)
        if hasattr(policy, "action_net"):
            features = policy.extract_features(seen)
            features = features if policy.share_features_extractor else features[0]
            out = policy.action_net(policy.mlp_extractor.forward_actor(features))
            return out.tanh() if policy.squash_output else out
        if hasattr(policy.actor, "get_action_dist_params"):
            return policy.actor.get_action_dist_params(seen)[0].tanh()
        return policy.actor(seen)

"""Where files that Stable-Baselines3 saved look for these classes."""

from lcdrl.agents.sb3.replay import MixedDictReplayBuffer, MixedReplayBuffer, ModelRollouts

__all__ = ["MixedDictReplayBuffer", "MixedReplayBuffer", "ModelRollouts"]

"""Models as environments, and stochastic tasks."""

from lcdrl.envs.learned import LearnedEnv, LearnedVectorEnv
from lcdrl.envs.sb3 import LearnedVecEnv
from lcdrl.envs.simulator import Simulator

__all__ = ["LearnedEnv", "LearnedVecEnv", "LearnedVectorEnv", "Simulator"]

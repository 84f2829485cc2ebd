"""Risk-averse dynamic programming."""

from lcdrl.agents.dp.agent import RiskAverseDP
from lcdrl.config import DPConfig

__all__ = ["DPConfig", "RiskAverseDP"]

"""The flags that choose and set up an agent, which `lcdrl train` and `lcdrl plan` share."""

from dataclasses import dataclass, field
from typing import Any

from lcdrl.agents import DPConfig, DynaConfig, MPCConfig, PolicyGradientConfig
from lcdrl.data.costs import COST

OBJECTIVE_FLAGS = {  # by the kind of agent, which also names its config's flags
    "pg": ("risk", "static", "horizon"),
    "dp": ("risk", "static", "horizon"),
    "mpc": ("risk", "static", "horizon"),
    "dyna": (),
}


@dataclass(frozen=True, kw_only=True)
class AgentFlags:
    """An agent, its objective and its settings."""

    agent: str = "auto"
    """pg, dp, mpc, or SB3's ppo, a2c, dqn, sac, td3, ddpg, tqc or crossq; or 'auto'."""
    risk: str | None = None
    """For dp, pg and mpc: a risk measure, such as cvar:0.2."""
    static: bool = False
    """For dp, pg and mpc: the CVaR of the whole return, not of each step."""
    horizon: int | None = None
    """For dp, pg and mpc: how many steps of an episode count."""
    gamma: float | None = None
    """The discount."""
    cost_limit: tuple[str, ...] = ()
    """The most that an episode may cost on average: a number, or several such as heat=5 wear=1."""
    cost_risk: str | None = None
    """A risk measure of an episode's cost, such as cvar:0.1, to limit in place of its mean."""
    seed: int = 0
    """Fixes the result."""
    overwrite: bool = False
    """Replace a run that is already in the folder."""
    threads: int = 1
    """Cores to use. Small networks gain little from more, and crawl if those cores are busy."""
    pg: PolicyGradientConfig = field(default_factory=PolicyGradientConfig)
    dp: DPConfig = field(default_factory=DPConfig)
    mpc: MPCConfig = field(default_factory=MPCConfig)
    dyna: DynaConfig = field(default_factory=DynaConfig)

    @property
    def _objective(self) -> dict[str, Any]:
        """Those of its flags that were given."""
        flags = {"risk": self.risk, "static": self.static or None, "horizon": self.horizon}
        return {name: value for name, value in flags.items() if value is not None}

    @property
    def _configured(self) -> list[str]:
        """The kinds of agent whose config's flags were given."""
        configs = {kind: getattr(self, kind) for kind in OBJECTIVE_FLAGS}
        return [kind for kind, config in configs.items() if config != type(config)()]

    @property
    def _wanted(self) -> str:
        """The agent's name, or "auto" if no flag says."""
        own = [kind for kind in self._configured if kind != "dyna"]
        return own[0] if self.agent == "auto" and own else self.agent.lower()

    def _agent_settings(self, name: str) -> dict[str, Any]:
        kind = name if name in OBJECTIVE_FLAGS else "dyna"
        stray = [f"--{other}.*" for other in self._configured if other != kind]
        stray += [f"--{flag}" for flag in self._objective if flag not in OBJECTIVE_FLAGS[kind]]
        if stray:
            raise ValueError(
                f"The flags {', '.join(stray)} do not apply to the agent {name}. Change --agent."
            )
        discount = {} if self.gamma is None else {"gamma": self.gamma}
        limits = {"cost_limit": self._bounds, "cost_risk": self.cost_risk}
        own = {"config": getattr(self, kind), "seed": self.seed}
        return own | self._objective | discount | limits

    @property
    def _bounds(self) -> dict[str, float] | None:
        words = [word.rpartition("=") for word in self.cost_limit]
        try:
            return {name or COST: float(bound) for name, _, bound in words} or None
        except ValueError:
            given = " ".join(self.cost_limit)
            raise ValueError(f"Give --cost-limit a number or name=number, got {given}.") from None

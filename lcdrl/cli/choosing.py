"""The agent that `lcdrl train` and `lcdrl plan` are asked for."""

from typing import Any

from lcdrl.cli.flags import AgentFlags
from lcdrl.data.costs import COST

OBJECTIVE_FLAGS = {  # by the kind of agent, which also names its config's flags
    "pg": ("risk", "static", "horizon"),
    "dp": ("risk", "static", "horizon"),
    "mpc": ("risk", "static", "horizon"),
    "dyna": (),
}


class ChoosesAgent(AgentFlags):
    """Turns those flags into the arguments of an agent."""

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

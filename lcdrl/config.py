"""The settings of the transition kernel and of each agent."""

from dataclasses import dataclass
from typing import Literal

from lcdrl.settings import Settings

CONTROLLER_UPDATES = 150  # of `improve`
MOST_MEMBERS = 8


@dataclass(frozen=True, kw_only=True)
class DynamicsConfig(Settings):
    """Settings for `TransitionKernel`.

    Attributes:
        n_atoms: Equally likely outcomes of an ordinary step. Rare outcomes add half as many.
        k: Neighbours in each target of the atoms.
        width: Neurons in each layer of a member; 64 or 128, by the spaces and the size of the
            data, if None.
        depth: Its hidden layers.
        steps: Steps of Adam on 2,000 transitions. They grow with the root of the data's size.
            `update` takes a 2,000th for each new transition, and more while the data is small.
        held_out: Each member leaves out its own share of the transitions, on which its errors are
            then honest. The share is rounded to 1/n, for n members from 2 to 8.
        search: Find neighbours within the cells of a random binary space partition, or exactly.
            'auto' chooses as `ConditionalKernel` does.
        noise: What gives the atoms their shape: the paper's LipNet, or, for comparison, its
            StdNet, independent Gaussians, or nothing, which puts all atoms on the mean. The last
            two keep no rare outcomes.
        transport: Add the paper's sparse Sinkhorn loss to the scores of each step's own outcome.

    Examples:
        >>> from lcdrl import TransitionKernel
        >>> TransitionKernel(DynamicsConfig(n_atoms=128)).config.n_atoms
        128
    """

    n_atoms: int = 64
    k: int = 32
    width: int | None = None
    depth: int = 3
    steps: int = 2000
    held_out: float = 0.25
    search: Literal["auto", "exact", "rbsp"] = "rbsp"
    noise: Literal["lipnet", "stdnet", "gaussian", "none"] = "lipnet"
    transport: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._positive("n_atoms", "k", "width", "depth", "steps")
        self._within(0.01, 0.5, "held_out")

    @property
    def members(self) -> int:
        """The networks that learn the typical step side by side."""
        return min(round(1 / self.held_out), MOST_MEMBERS)


@dataclass(frozen=True, kw_only=True)
class PolicyGradientConfig(Settings):
    """Settings for `PolicyGradient`.

    Attributes:
        gamma: The discount. If None it is 0.98 to 0.995, and higher for longer episodes, or 1
            where a clock in the state ends them soon.
        lam: λ of the returns. At 1 the critics judge only each rollout's end, which is quickest.
        horizon: Model steps in each rollout. If None it is 4 to 12, and longer where a step
            changes the state less.
        batch_size: Rollouts in each update; 768 / horizon, and at most 128, or 64 in a model
            with no noise, if None.
        updates: Updates for every 200 real steps; `plan` takes five times as many. If None it is
            200, and up to 600 while the data and the networks are small.
        learning_rate: Of the actor and the critics; if None, 0.128 / width and at most 0.003,
            and up to three times that in the first updates.
        entropy: Weight of the policy's entropy, relative to a typical reward. If None it is tuned
            to keep the policy exploring.
        width: Neurons in each hidden layer; 64 or 128, by the spaces, if None.

    Examples:
        >>> from lcdrl.agents import PolicyGradient
        >>> PolicyGradient(config=PolicyGradientConfig(horizon=12, updates=400)).config.horizon
        12
    """

    gamma: float | None = None
    lam: float = 1.0
    horizon: int | None = None
    batch_size: int | None = None
    updates: int | None = None
    learning_rate: float | None = None
    entropy: float | None = None
    width: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._positive("horizon", "batch_size", "updates", "learning_rate", "width")
        self._within(0, 0.9999, "gamma")
        self._within(0, 1, "lam", "entropy")


@dataclass(frozen=True, kw_only=True)
class DPConfig(Settings):
    """Settings for `RiskAverseDP`. None and "auto" are chosen from the spaces and the model.

    Attributes:
        solver: A grid, which "auto" takes for finite spaces and for up to two continuous columns
            besides a clock or a few levels, or a network.
        grid_points: Evenly spaced, along every continuous column of the observation or along each.
        action_points: Likewise for the action.
        budget_points: Budgets at which static CVaR is solved; 161, and up to 4,001 where that
            is cheap.
        states: At which the network is fitted.
        iterations: Most Bellman backups: 2,000 on a grid, and 60 a pass for the network.
        tolerance: The bound on the values' error that counts as converged, as a share of their
            typical size: 1e-7 on finite states, 0.001 on other grids, and 0.1 for the network.
        caution: Weight of the penalty on steps that are far from the data; 0 for none.
        max_memory: In GiB. A larger problem is refused.

    Examples:
        >>> from lcdrl.agents import RiskAverseDP
        >>> RiskAverseDP(config=DPConfig(grid_points=101)).config.grid_points
        101
    """

    solver: Literal["auto", "grid", "fitted"] = "auto"
    grid_points: int | tuple[int, ...] | None = None
    action_points: int | tuple[int, ...] | None = None
    budget_points: int | None = None
    states: int | None = None
    iterations: int | None = None
    tolerance: float | None = None
    caution: float = 1.0
    max_memory: float = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._positive(
            "grid_points", "action_points", "states", "iterations", "tolerance", "max_memory"
        )
        self._within(3, 10_000, "budget_points")
        self._within(0, float("inf"), "caution")


@dataclass(frozen=True, kw_only=True)
class MPCConfig(Settings):
    """Settings for `MPC`. A decision's cost grows with the product of the first four.

    Attributes:
        horizon: Steps in a plan. If None it is 30, and at most the time limit. Where `learn` has
            fitted a value for what follows, it is 30 over the action's features, within 10 to 20.
        candidates: Plans that are scored in each iteration.
        outcomes: Runs on which each plan is scored. If None it is 1 in a deterministic model, 8
            for the mean, and 32 for any other risk.
        iterations: How often the candidates are drawn again, nearer to the best so far.
        method: "icem" draws around the best tenth, and acts on the best plan. "mppi" averages all
            plans, weighted by their scores.
        updates: Of the value, for every 200 real steps; as for `PolicyGradient` if None. With 0,
            no value is fitted.
        learning_rate: Of the value, likewise.

    Examples:
        >>> from lcdrl.agents import MPC
        >>> MPC(config=MPCConfig(horizon=15)).config.horizon
        15
    """

    horizon: int | None = None
    candidates: int = 128
    outcomes: int | None = None
    iterations: int = 2
    method: Literal["icem", "mppi"] = "icem"
    updates: int | None = None
    learning_rate: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._positive("learning_rate")
        self._within(1, 1000, "horizon", "iterations")
        self._within(1, 1024, "outcomes")
        self._within(4, 2**16, "candidates")
        self._within(0, float("inf"), "updates")


@dataclass(frozen=True, kw_only=True)
class DynaConfig(Settings):
    """Settings for `Dyna`. Where None, they depend on the kind of algorithm.

    Attributes:
        model_steps: Model steps after each round of real ones; `plan` takes five times as many.
            16,000 off-policy and 32,000 on-policy.
        horizon: Length of the rollouts, which begin at real states. Off-policy, 50 for
            continuous actions and 100 for discrete ones; on-policy, 200.
        n_envs: Rollouts that step together.
        real_share: Share of each off-policy batch that is real.

    Examples:
        >>> from lcdrl.agents import Dyna
        >>> Dyna("sac", config=DynaConfig(model_steps=5000)).config.model_steps
        5000
    """

    model_steps: int | None = None
    horizon: int | None = None
    n_envs: int = 32
    real_share: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        self._positive("model_steps", "horizon", "n_envs")
        self._within(0, 1, "real_share")

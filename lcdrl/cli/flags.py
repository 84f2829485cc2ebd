"""Every command's flags, with their help. Nothing here imports PyTorch, which takes seconds."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from tyro.conf import Positional

from lcdrl.config import (
    CONTROLLER_UPDATES,
    DPConfig,
    DynaConfig,
    DynamicsConfig,
    MPCConfig,
    PolicyGradientConfig,
)
from lcdrl.experiments.tasks import CLASSIC_CONTROL

StudyName = Literal[
    "kernels", "columns", "hedge", "ablation", "risk", "newsvendor", "selling", "chance",
    "verdicts", "plants", "swing-up", "timing", "scaling", "cost",
]  # fmt: skip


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


@dataclass(frozen=True)
class LogFlags:
    """A log, and the roles of its columns."""

    log: Positional[tuple[Path, ...]]
    """Text, xlsx, Parquet or .mat, or an .npz as Transitions.to_npz writes it. Each is a run."""
    observations: tuple[str, ...] = ()
    """The columns that are measured, and that actions move. Without a header, give positions."""
    actions: tuple[str, ...] = ()
    """The columns that are set."""
    disturbances: tuple[str, ...] = ()
    """Measured columns that drive the plant, and that no action moves."""
    context: tuple[str, ...] = ()
    """Columns that only the reward and the controller read, such as set points and prices."""
    rewards: str | None = None
    """The column of rewards, if there is one."""
    episode: str | None = None
    """A column whose value changes when a new episode begins."""
    time: str | None = None
    """A column of numbers or dates, which orders the rows and splits runs at its gaps."""
    history: int | Literal["auto"] = 0
    """Past steps to add to each state. 'auto' chooses on held-out steps."""
    missing: Literal["error", "skip"] = "error"
    """With skip, a row that lacks a number is left out, and splits its run."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, if the file leaves it ambiguous."""
    encoding: str | None = None
    """The text encoding, if it is not found."""
    seed: int = 0
    """Fixes the result."""
    overwrite: bool = False
    """Replace results that are already in the folder."""
    threads: int = 1
    """Cores to use."""


@dataclass(frozen=True, kw_only=True)
class GoalFlags(LogFlags):
    """What a controller is asked for."""

    target: tuple[str, ...] = ()
    """What to keep columns at, such as level=set_point or level=1.5."""
    reward: str | None = None
    """Or your own module:function of a row."""
    limit: tuple[str, ...] = ()
    """Limits on measurements, in quotes, such as 'level<16' 'room>floor'."""
    bounds: tuple[str, ...] = ()
    """Where the actuators stop, such as valve=0:100."""


@dataclass(frozen=True)
class TrainFlags(AgentFlags):
    """Learn a model of an environment from few real steps, and a policy through it."""

    env: Positional[str | None] = None
    """A Gymnasium id, or 'module:Class'. 'module:Name-v0' imports your module first."""
    steps: int | None = None
    """Real steps to learn from: 1,000, or with --resume those that the run had left."""
    resume: Path | None = None
    """A run to go on with, in its own settings."""
    out: Path | None = None
    """The run's folder; a new one under runs/ by default."""
    env_kwargs: tuple[str, ...] = ()
    """Settings for the environment, such as g=8."""
    eval_episodes: int = 5
    """Real episodes that measure each round, and are not learned from. 0 takes none at all."""
    history: int | Literal["auto"] = "auto"
    """Past steps to act on, where the observation hides some state. 'auto' chooses, often none."""
    columns: tuple[str, ...] = ()
    """Kinds in place of those that would be found, by position, such as 0=exogenous 2=counter."""
    kernel: DynamicsConfig = field(default_factory=DynamicsConfig)


@dataclass(frozen=True)
class EvaluateFlags:
    """Run a trained agent in its real environment, and show the distribution of its returns."""

    folder: Positional[Path]
    """The folder that `lcdrl train` wrote."""
    episodes: int = 20
    """Deterministic episodes to run."""
    seed: int = 10_000
    """Resets the first episode; later ones count up from it."""
    alpha: float | None = None
    """The worst share, for the CVaR; the agent's own, or 0.2, by default."""
    env: str | None = None
    """Another environment than the run's."""
    video: bool = False
    """Also write the first episode to episode.gif, if the environment can render."""


@dataclass(frozen=True, kw_only=True)
class FitFlags(LogFlags):
    """Fit a transition kernel to a log, and say how far it can be trusted."""

    costs: tuple[str, ...] = ()
    """The columns of any costs, for the --cost-limit of lcdrl plan."""
    next_observations: tuple[str, ...] = ()
    """The columns of the next state; by default it is the next row's."""
    terminated: str | None = None
    """A column that is true where the task ended the episode."""
    truncated: str | None = None
    """A column that is true where the episode was cut off."""
    continuous_actions: bool = False
    """Take a column of a few whole numbers as a quantity, and not as a choice among them."""
    columns: tuple[str, ...] = ()
    """Kinds in place of those that would be found, such as price=exogenous stock=levels,bounded.
    The others are quantity, switch, counter, angle and context."""
    out: Path = Path("model")
    """The folder for the model, the plots and the diagnosis."""
    kernel: DynamicsConfig = field(default_factory=DynamicsConfig)


@dataclass(frozen=True)
class PlanFlags(AgentFlags):
    """Make a policy from a fitted model, with no environment."""

    model: Positional[Path]
    """The model.lcdrl of lcdrl fit or lcdrl train, or its folder."""
    target: tuple[str, ...] = ()
    """What to keep columns at, such as level=1.5 or level=set_point. It replaces any reward."""
    reward: str | None = None
    """Or your own module:function of the observations, actions and next observations."""
    termination: str | None = None
    """Likewise a function that says which steps end an episode."""
    out: Path = Path("policy")
    """The folder for the agent and the picture."""


@dataclass(frozen=True, kw_only=True)
class ImproveFlags(GoalFlags):
    """Make a controller from a log of a plant under feedback, and judge it against the log."""

    rates: tuple[str, ...] = ()
    """The most that an action may change in a step: a number, or several such as valve=5."""
    move_price: tuple[str, ...] = ()
    """Likewise the reward that a unit of change costs. The default stops a valve's chatter."""
    updates: int = CONTROLLER_UPDATES
    """Gradient steps of the policy."""
    out: Path = Path("controller")
    """The folder for the controller, the verdict and the picture."""


@dataclass(frozen=True, kw_only=True)
class JudgeFlags(GoalFlags):
    """Say whether a controller would have done better than the logged one, on the same events."""

    controller: str
    """The folder or file of lcdrl improve, plan or train. Or module:name, which is an object with
    reset and step or with SB3's predict, or a class or function that gives one."""
    out: Path = Path("verdict")
    """The folder for the verdict and the picture."""


@dataclass(frozen=True)
class ExportFlags:
    """Write a controller or an agent's policy as ONNX, which runs without lcdrl."""

    folder: Positional[Path]
    """The folder of lcdrl improve, plan or train, or the .lcdrl file in it."""
    out: Path | None = None
    """The file to write; by default policy.onnx in that folder."""
    overwrite: bool = False
    """Replace that file."""


@dataclass(frozen=True)
class PaperFlags:
    """Reproduce the paper's studies, with plots and a table for each."""

    study: Positional[
        Literal[
            "models12", "model3", "rates", "rbsp", "ablations", "speed", "defaults", "suite", "all"
        ]
    ]
    """`defaults` measures lcdrl's own settings, and `suite` compares them with peers."""
    size: Literal["quick", "full"] = "full"
    """A quick study takes seconds, and only shows the shape of the result."""
    seed: int = 0
    """Fixes the data and the fits."""
    out: Path = Path("figures")
    """The folder for the results."""


@dataclass(frozen=True)
class BenchmarkFlags:
    """Run tasks × agents × seeds. The same command again resumes, and others add to the folder."""

    env: tuple[str, ...] = tuple(CLASSIC_CONTROL)
    """Gymnasium ids. 'suite' stands for six bodies that are scored beside published returns,
    'quick' for three of those, and 'bodies' for four MuJoCo tasks."""
    agent: tuple[str, ...] = ()
    """Agents as in train, or plain SB3: sb3-ppo, sb3-dqn, sb3-sac, sb3-sac-10 (10 updates a step),
    sb3-sac-ln (5, with layer-norm critics), and with a memory sb3-sac-stacked, sb3-dqn-stacked and
    sb3-recurrentppo. By default 'auto', and sb3-sac-ln too for 'bodies'."""
    seeds: int | None = None
    """How many seeds: 5 by default, but 3 for 'suite' and 2 for 'quick'."""
    first_seed: int = 0
    """The first of them."""
    steps: int | None = None
    """Real steps in each run; by default from 1,000 to 20,000, by the task."""
    episodes: int = 20
    """Evaluation episodes at each point of a curve."""
    threshold: float | None = None
    """The return that counts as solved; the task's own by default."""
    stop_when_solved: bool = False
    """End each run when it first reaches the threshold."""
    env_kwargs: tuple[str, ...] = ()
    """Settings for the environments, such as g=8."""
    ray: str | None = None
    """'local' for a private Ray on this machine, or a cluster's address."""
    cpus: int | None = None
    """Cores to use on this machine; all by default."""
    threads: int = 1
    """Cores for each run."""
    out: Path = Path("sweep")
    """The folder for the results."""


@dataclass(frozen=True)
class MeasureFlags:
    """Measure the transition kernel beside other models, and write tables."""

    what: Positional[StudyName]
    """kernels: error and tails. columns: the same in 20 columns. hedge: rare falls of a price.
    ablation: what each part of the kernel buys. risk, newsvendor, selling: what plans earn.
    chance: how often they break a limit. verdicts: how often `judge` is right. plants, swing-up:
    errors on public records of real plants. timing, scaling, cost: the speed of each call that
    users make, of very large fits, and of a real step."""
    seeds: int = 5
    """Draws of the data."""
    env: str = "HalfCheetah-v5"
    """For cost: the environment."""
    steps: int = 6000
    """For cost: the real steps."""
    out: Path = Path("figures")
    """The folder for the results."""
    task: tuple[str, ...] = ()
    """For risk: only these tasks, such as Ledge."""
    agent: tuple[str, ...] = ()
    """For risk: only these agents, such as dp."""
    data: Path = Path()
    """For plants and swing-up: the folder that holds the records."""


@dataclass(frozen=True)
class TablesFlags:
    """Run the manual's benchmarks, and write their tables into its page. Run again to resume."""

    only: tuple[str, ...] = ()
    """Names of tables, such as kernels or suite. All of them take under four hours on two cores."""
    data: Path = Path()
    """The folder that holds the records of measured plants."""
    page: Path = Path("docs/benchmarks.md")
    """The page whose tables are replaced."""
    out: Path = Path("tables")
    """The folder for the results. Choose a new one once the code has changed."""
    cpus: int = 2
    """Cores to use."""

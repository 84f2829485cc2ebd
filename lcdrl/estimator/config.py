"""Settings of the neural estimator."""

from dataclasses import dataclass
from typing import Any, Literal, Self

from lcdrl.checks import count
from lcdrl.settings import Settings


@dataclass(frozen=True, kw_only=True)
class KernelConfig(Settings):
    """Settings for `ConditionalKernel`. None and "auto" are chosen from the data.

    Attributes:
        k: Neighbours in each target.
        n_atoms: Equally likely outcomes that the network puts out.
        network: LipNet, or the residual network with batch normalisation.
        width: Neurons in each hidden layer.
        depth: Hidden layers.
        activation: Of every hidden layer. ReLU follows jumps better, and ELU finds modes better.
        lipschitz: The factor L on LipNet's output. It is not a bound on the slope.
        tau: Momentum τ of LipNet's power iteration.
        segments: Pieces of the learned `Warp` of each input column; 0 for no warp.
        steps: Steps of Adam.
        batch_size: Queries in each step.
        learning_rate: Adam's rate at its peak.
        decay: Lower the rate to 0 along a cosine.
        standardise: Work on centred and scaled columns.
        queries: Draw queries from the data, or uniformly from its bounding box.
        search: Exact, or search within the cells of a random binary space partition.
        transport: Sinkhorn, or sorting, which is exact but needs one output dimension.
        epsilon: Sinkhorn's final regularisation, relative to the normalised cost.
        warmup: Steps with a larger ε and a dense plan; a fifth of all steps if None.
        sparse: After the warm-up, keep only the largest entry of each row and column of the plan.
        gamma: Share γ of the sparse plan that goes from each neighbour to its best atom.
        finish: Share of the steps, at the end, that descend the energy score of the
            neighbours in place of the transport cost.
        guide: Centre y on a regression, and seek neighbours by a summary of x. This needs
            `standardise`, queries from the data and 32 points, and is otherwise left out.

    Examples:
        >>> KernelConfig(steps=3000, guide=False).steps
        3000
        >>> KernelConfig.paper(k=50).width
        100
    """

    k: int | None = None
    n_atoms: int | None = None
    network: Literal["lipnet", "stdnet"] = "lipnet"
    width: int | None = None
    depth: int = 3
    activation: Literal["elu", "relu"] | None = None
    lipschitz: float = 1.0
    tau: float = 1e-3
    segments: int | None = None
    steps: int = 1000
    batch_size: int = 64
    learning_rate: float = 1e-2
    decay: bool = True
    standardise: bool = True
    queries: Literal["data", "uniform"] = "data"
    search: Literal["auto", "exact", "rbsp"] = "auto"
    transport: Literal["auto", "sinkhorn", "sort"] = "auto"
    epsilon: float | None = None
    warmup: int | None = None
    sparse: bool = True
    gamma: float = 0.5
    finish: float | None = None
    guide: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._positive("k", "n_atoms", "width", "depth", "steps", "batch_size")
        self._positive("lipschitz", "tau", "learning_rate", "epsilon")
        self._within(0, 1, "tau", "gamma", "finish")
        self._within(0, float("inf"), "warmup", "segments")
        if self.network == "stdnet" and self.batch_size < 2:
            raise ValueError("Batch normalisation needs a batch_size of at least 2.")

    @classmethod
    def paper(cls, k: int = 100, **changes: Any) -> Self:
        """The configuration table of arXiv:2406.09375, as for its Models 1 and 2.

        Model 3 is `paper(k=300, batch_size=256, steps=10_000, search="rbsp")`. On Models 1 and 2
        the table gives `network="stdnet"` a `learning_rate` of 0.01.
        """
        k = count("k", k)
        table: dict[str, Any] = {
            "k": k,
            "n_atoms": k,
            "width": 2 * k,
            "depth": 5,
            "activation": "relu" if changes.get("network") == "stdnet" else "elu",
            "lipschitz": 0.1,
            "tau": 1e-3,
            "segments": 0,
            "steps": 5000,
            "batch_size": 100,
            "learning_rate": 1e-3,
            "decay": False,
            "standardise": False,
            "queries": "uniform",
            "search": "exact",
            "transport": "sinkhorn",
            "epsilon": 0.05,
            "warmup": 500,
            "gamma": 0.5,
            "finish": 0.0,
            "guide": False,
        }
        return cls(**table | changes)

"""Settings of the transition kernel."""

from dataclasses import dataclass
from typing import Literal

from lcdrl.checks import Settings


@dataclass(frozen=True, kw_only=True)
class DynamicsConfig(Settings):
    """Settings for `TransitionKernel`.

    Attributes:
        n_atoms: Equally likely outcomes of each step.
        k: Neighbours in each target of the atoms.
        width: Neurons in each layer of the location network; 64 to 256, by the spaces and the
            size of the data, if None.
        depth: Its hidden layers.
        steps: Most steps of Adam for the location network, on 2,000 transitions. The other parts
            take fixed shares of this, and all grow with the root of the data's size. `update`
            takes a 2,000th of it for each new transition, and more while the data is small.
        held_out: Share of the transitions that decides when a fit stops.
        search: Find neighbours exactly, or within the cells of a random binary space partition.
            'auto' takes whichever is quicker for the data's size.
        noise: What gives the atoms their shape: the paper's LipNet, or, for comparison, its
            StdNet, independent Gaussians, or nothing, which puts all atoms on the mean.
        transport: Train the atoms by the Sinkhorn divergence. If False its blur is so large that
            no transport is left, which makes it the energy distance.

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
    held_out: float = 0.15
    search: Literal["auto", "exact", "rbsp"] = "auto"
    noise: Literal["lipnet", "stdnet", "gaussian", "none"] = "lipnet"
    transport: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._positive("n_atoms", "k", "width", "depth", "steps")
        self._within(0.01, 0.5, "held_out")

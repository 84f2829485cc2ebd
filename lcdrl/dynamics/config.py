"""Settings of the transition kernel."""

from dataclasses import dataclass
from typing import Literal

from lcdrl.checks import Settings

MOST_MEMBERS = 8


@dataclass(frozen=True, kw_only=True)
class DynamicsConfig(Settings):
    """Settings for `TransitionKernel`.

    Attributes:
        n_atoms: Equally likely outcomes of an ordinary step. Rare outcomes add half as many.
        k: Neighbours in each target of the atoms.
        width: Neurons in each layer of a member; 64 to 256, by the spaces and the size of the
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

"""Settings of the transition kernel."""

from dataclasses import dataclass

from lcdrl.checks import Settings


@dataclass(frozen=True, kw_only=True)
class DynamicsConfig(Settings):
    """Settings for `TransitionKernel`.

    Attributes:
        n_atoms: Equally likely outcomes of each step.
        k: Neighbours in each target.
        width: Neurons in each layer of the location network.
        depth: Its hidden layers.
        steps: Most steps of Adam for the location network, on 2,000 transitions. The other stages
            take fixed shares of this, and all grow with the root of the data's size.
        held_out: Share of the transitions that decides when to stop and how wide the atoms are.
    """

    n_atoms: int = 64
    k: int = 16
    width: int = 64
    depth: int = 3
    steps: int = 2000
    held_out: float = 0.15

    def __post_init__(self) -> None:
        super().__post_init__()
        self._positive("n_atoms", "k", "width", "depth", "steps")
        self._within(0.01, 0.5, "held_out")

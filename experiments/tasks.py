"""The tasks of `lcdrl benchmark`. No agent sees any of this."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Task:
    """How a task is measured.

    Attributes:
        steps: Real steps in a run.
        threshold: The return that counts as solved.
        spacing: The fewest real steps between two points of a curve, where evaluation is slow.
    """

    steps: int = 1000
    threshold: float | None = None
    spacing: int = 0


CLASSIC_CONTROL = {
    "Pendulum-v1": Task(1000, -150.0),
    "CartPole-v1": Task(1000, 475.0),
    "MountainCar-v0": Task(2000, -110.0),
    "MountainCarContinuous-v0": Task(3000, 90.0),
    "Acrobot-v1": Task(5000, -100.0),
}
BODIES = {
    "HalfCheetah-v5": Task(6000, 3000.0, spacing=1000),
    "Hopper-v5": Task(16_000, 2000.0, spacing=2000),
    "InvertedDoublePendulum-v5": Task(4000, 9000.0, spacing=600),
    "Reacher-v5": Task(3000, -5.5),
}


def task(env: str) -> Task:
    """The task with this Gymnasium id, or the defaults for any other."""
    return (CLASSIC_CONTROL | BODIES).get(env, Task())

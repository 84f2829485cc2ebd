"""The tasks of `lcdrl benchmark`. No agent sees any of this."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Task:
    """How a task is measured.

    Attributes:
        steps: Real steps in a run.
        threshold: The return that counts as solved.
        spacing: The fewest real steps between two points of a curve, where evaluation is slow.
        cost_limit: On an episode's mean cost.
    """

    steps: int = 1000
    threshold: float | None = None
    spacing: int = 0
    cost_limit: float | None = None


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
FINITE = {
    "FrozenLake-v1": Task(2000, 0.55, spacing=400),
    "FrozenLake8x8-v1": Task(20_000, 0.6, spacing=4000),
    "CliffWalkingSlippery-v1": Task(5000, -72.0, spacing=2500),
    "Taxi-v4": Task(10_000, 7.5, spacing=2000),
}
HIDDEN_STATES = {
    "lcdrl/BlindPendulum-v0": Task(1000, -160.0),
    "lcdrl/LatePendulum-v0": Task(1200, -200.0),
    "lcdrl/NoisyBlindPendulum-v0": Task(3000, -250.0, spacing=600),
    "lcdrl/BlindCartPole-v0": Task(2000, 475.0, spacing=600),
}
LIMITED = {
    "lcdrl/SlowPendulum-v0": Task(600, -160.0, cost_limit=1.0),
    "lcdrl/SlowCheetah-v0": Task(10_000, 2500.0, spacing=2500, cost_limit=25.0),
}
OTHERS = {
    "LunarLander-v3": Task(20_000, 200.0, spacing=2000),
    "Walker2d-v5": Task(20_000, spacing=4000),
}
CONTROL_SUITE = Task(10_000, spacing=2500)


def task(env: str) -> Task:
    """The task with this Gymnasium id, or the defaults for any other."""
    other = CONTROL_SUITE if env.startswith("dm_control/") else Task()
    return (CLASSIC_CONTROL | BODIES | FINITE | HIDDEN_STATES | LIMITED | OTHERS).get(env, other)

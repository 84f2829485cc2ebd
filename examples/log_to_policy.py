"""From a tank's log, and no environment, to a policy that holds its level at 1."""

import numpy as np

from lcdrl import TransitionKernel, Transitions
from lcdrl.agents import PolicyGradient
from lcdrl.dynamics import diagnose

rng = np.random.default_rng(0)


def tank(level: float, valve: float) -> float:
    """Stands in for the real plant. lcdrl sees only its log."""
    return max(0.0, level + 0.4 * valve - 0.2 * level**0.5 + rng.normal(0, 0.01))


def main(steps: int = 1000) -> None:
    valves = rng.uniform(0, 1, steps)
    levels = [0.5]
    for valve in valves[:-1]:
        levels.append(tank(levels[-1], valve))
    table = {"level": levels, "valve": valves}  # a path such as "log.csv" works too
    log = Transitions.from_table(table, observations=["level"], actions=["valve"])

    model = TransitionKernel(reward_fn=lambda _, __, after: -abs(after[:, 0] - 1), seed=0)
    held_out = len(log) // 5
    model.fit(log[:-held_out])
    print(diagnose(model, log[-held_out:]).verdict())

    agent = PolicyGradient(seed=0).plan(model)
    level = 0.7
    for _ in range(20):
        valve, _ = agent.predict([level], deterministic=True)
        level = tank(level, valve.item())
    print(f"The real level after 20 steps: {level:.2f}")


if __name__ == "__main__":
    main()

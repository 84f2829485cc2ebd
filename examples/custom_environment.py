"""Learn to run a boiler of your own from 1,000 real steps."""

import gymnasium as gym
import numpy as np

from lcdrl.agents import RiskAverseDP, evaluate


class Boiler(gym.Env):
    """Pressure pays. But surges come at random, and above 1 a valve trips, which is dear."""

    observation_space = gym.spaces.Box(0, 1, (1,))  # the pressure
    action_space = gym.spaces.Box(0, 1, (1,))  # the heat

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple:
        super().reset(seed=seed)
        self.pressure = 0.5
        self.steps = 0
        return np.float32([self.pressure]), {}

    def step(self, action: np.ndarray) -> tuple:
        surge = self.np_random.uniform(0.25, 0.35) if self.np_random.random() < 0.1 else 0
        pressure = 0.1 + 0.4 * self.pressure + 0.6 * float(action[0]) + surge
        pressure += self.np_random.normal(0, 0.02)
        self.pressure, reward = (0.2, -1.0) if pressure > 1 else (pressure, pressure)
        self.steps += 1
        return np.float32([self.pressure]), reward, False, self.steps == 20, {}


def main(steps: int = 1000) -> None:
    agent = RiskAverseDP(Boiler(), gamma=0.9, seed=0).learn(steps, progress=True)
    steady = evaluate(lambda pressure: np.float32([0.4]), Boiler())
    print(f"Return with a steady heat: {steady.mean():.1f}")
    print(f"Return of the agent: {evaluate(agent, Boiler()).mean():.1f}")


if __name__ == "__main__":
    main()

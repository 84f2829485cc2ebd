"""Train Stable-Baselines3's SAC inside a learned model, and keep it as a plain SB3 agent."""

from pathlib import Path

from stable_baselines3 import SAC

from lcdrl.agents import Dyna, evaluate


def main(steps: int = 1000) -> None:
    agent = Dyna(SAC, "Pendulum-v1", seed=0, tensorboard_log="runs/sb3").learn(steps, progress=True)
    agent.sb3.save(path := Path("runs/sb3/sac.zip"))
    plain = SAC.load(path)  # needs no lcdrl; it is a pickle, so load only files that you trust
    print(f"Return after {agent.real_steps} steps: {evaluate(plain, 'Pendulum-v1').mean():.0f}")


if __name__ == "__main__":
    main()

"""Teach a cheetah to run from 6,000 real steps. This needs the extra `mujoco`, and some minutes."""

from lcdrl.agents import PolicyGradient, evaluate


def main(steps: int = 6000, episodes: int = 5) -> None:
    agent = PolicyGradient("HalfCheetah-v5", seed=0, tensorboard_log="runs/cheetah")
    agent.learn(steps, progress=True, checkpoint="runs/cheetah/agent.lcdrl")
    print(f"Return: {evaluate(agent, 'HalfCheetah-v5', episodes).mean():.0f}")


if __name__ == "__main__":
    main()

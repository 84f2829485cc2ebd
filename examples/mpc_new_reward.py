"""Give one model two new aims. MPC follows each at once, with no training and no new data."""

from lcdrl import TransitionKernel, collect
from lcdrl.agents import MPC

# An observation is (cos θ, sin θ, speed), and θ is 0 upright.
AIMS = {
    "Hang still": lambda _, __, after: -after[:, 0] - 0.1 * after[:, 2] ** 2,
    "Spin forwards": lambda _, __, after: after[:, 2],
}


def main(steps: int = 2000, shown: int = 200) -> None:
    model = TransitionKernel(seed=0).fit(collect("Pendulum-v1", steps, seed=0))
    agent = MPC(seed=0).plan(model)
    for aim, reward_fn in AIMS.items():
        model.reward_fn = reward_fn
        speeds = collect("Pendulum-v1", shown, policy=agent, seed=1).observations[:, 2]
        print(f"{aim}: the mean speed in the second half is {speeds[shown // 2 :].mean():.1f}")


if __name__ == "__main__":
    main()

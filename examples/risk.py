"""Trade for the best mean, and then for the best mean of the worst fifth of the episodes."""

from lcdrl import TransitionKernel, collect
from lcdrl.agents import RiskAverseDP, evaluate
from lcdrl.risk import CVaR

ENV = "lcdrl/Trading-v0"


def main(steps: int = 2000, episodes: int = 500) -> None:
    model = TransitionKernel(seed=0).fit(collect(ENV, steps, seed=0))
    worst = CVaR(0.2)
    agents = {
        "Neutral": RiskAverseDP(horizon=10, seed=0),
        "Averse": RiskAverseDP(risk=worst, static=True, horizon=10, seed=0),
    }
    for name, agent in agents.items():
        returns = evaluate(agent.plan(model), ENV, episodes)
        print(f"{name}: mean {returns.mean():.2f}, worst fifth {worst(returns):.2f}")


if __name__ == "__main__":
    main()

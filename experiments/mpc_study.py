"""What model predictive control earns with each search, and how long a decision takes."""

from collections import defaultdict
from itertools import product

import torch
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from torch import Tensor, nn

from lcdrl.agents import MPC, MPCConfig
from lcdrl.agents.mpc.search import SEARCHES
from lcdrl.agents.persistence import to_state
from lcdrl.dynamics.layout import LEAST_WIDTH
from lcdrl.experiments.output import Row
from lcdrl.experiments.resources import median_seconds
from lcdrl.nn import mlp

TASKS, REAL_STEPS = ("Pendulum-v1", "CartPole-v1"), 400
EPISODES, FIRST_EPISODE = 20, 10_000  # as in `evaluate`
TIMINGS = 200


def returns(seeds: range, tasks: tuple[str, ...] = TASKS, steps: int = REAL_STEPS) -> list[Row]:
    """What an agent earns after `learn`, with each search over the same model and critics."""
    found = defaultdict(list)
    for task, seed in product(tasks, seeds):
        state = to_state(MPC(task, seed=seed).learn(steps))
        for method in SEARCHES:
            agent = MPC.from_state(state, None, config=MPCConfig(method=method))  # type: ignore[arg-type]
            found[task, method].append(_mean_return(agent, task))
    return [
        {"task": key[0], "search": key[1], "return, by seed": own} for key, own in found.items()
    ]


def _mean_return(agent: MPC, task: str) -> float:
    """On the episodes of `evaluate`, but side by side, which is several times as quick."""
    envs = make_vec_env(task, EPISODES, seed=FIRST_EPISODE)
    return float(evaluate_policy(agent, envs, EPISODES)[0])  # type: ignore[arg-type]


def decision_times() -> list[Row]:
    """Milliseconds for one decision on Pendulum, on one thread, beside `plain_mppi`."""
    torch.set_num_threads(1)
    agent, upright = MPC(TASKS[0], seed=0).learn(REAL_STEPS), torch.tensor([1.0, 0.0, 0.0])
    network = mlp(4, 4, LEAST_WIDTH, agent.model.config.depth)

    def row(name: str) -> Row:
        plan = torch.zeros(agent._ready_planner().shape)
        calls = {
            "lcdrl": lambda: agent.predict(upright.numpy(), deterministic=True),
            "plain MPPI": lambda: plain_mppi(network, upright, plan, agent.config),
        }
        times = {who: 1000 * median_seconds(call, TIMINGS) for who, call in calls.items()}
        return {"after": name, "horizon": len(plan), **times}

    learned = row("learn")
    agent.plan(agent.model)
    return [learned, row("plan")]


@torch.no_grad()
def plain_mppi(network: nn.Module, state: Tensor, plan: Tensor, config: MPCConfig) -> Tensor:
    """The least that a planner can do: white noise, and no novelty, termination or value.

    `network` maps a state and an action to the state's change and the reward. A plan has shape
    (horizon, action_dim).
    """
    for _ in range(config.iterations):
        plans = (plan + torch.randn(config.candidates, *plan.shape)).clamp(-1, 1)
        states, scores = state.expand(config.candidates, -1), torch.zeros(config.candidates)
        for actions in plans.unbind(1):
            out = network(torch.cat([states, actions], 1))
            states, scores = states + out[:, :-1], scores + out[:, -1]
        plan = torch.einsum("c,cha->ha", scores.softmax(0), plans)
    return plan

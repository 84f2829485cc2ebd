"""Clone the logged controller, and then follow the gradient of the reward through the replay."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lcdrl.agents.multipliers import Multipliers
from lcdrl.agents.offline.goal import Goal
from lcdrl.agents.offline.policy import ControlPolicy
from lcdrl.agents.offline.replay import FARTHEST, Replay
from lcdrl.linear import ridge_regression
from lcdrl.nn import Descent
from lcdrl.progress import track
from lcdrl.seeding import SeededWeights, draw_seed, torch_generator

MEMBERS = 16
RUNS = 128
INFLATION = 2.0  # of the members' disagreement, which keeps a margin where the log says little
CLONING_STEPS = 300
CLONING_BATCH = 256
CLONING_RATE = 1e-2
RATE = 1e-2
BETAS = (0.8, 0.95)
LEAST_HORIZON = 48
HORIZON = 2  # in lengths of the plant's history
RESTARTS = 0.1  # the share of the runs that begin anew after each update
MOVE_PRICE = 0.1  # of a move by one deviation of a logged action, in those of the logged reward
CHANCE = 0.002  # of passing a limit, in a step
SHARPNESS = 20.0
MULTIPLIER_PACE = 0.3


def cloned(goal: Goal, bounds: Tensor, rates: Tensor, rng: np.random.Generator) -> ControlPolicy:
    """A policy that acts as the log's controller did."""
    log = goal.log
    generator = torch_generator(rng)
    readings = log.readings.float()
    actions = log.actions.float()
    with SeededWeights(draw_seed(rng)):
        sizes = readings.shape[1], actions.shape[1]
        policy = ControlPolicy(*sizes, log.drivers, goal.set_points(), goal.excess)
    policy.centre.copy_(log.centre)
    policy.scale.copy_(log.scale)
    policy.restrict(bounds, rates)
    policy.usual.copy_(ridge_regression(*log.standard.split(sizes, 1))[0])
    policy.gain.fill_(1 / _horizon(goal))

    past = policy.filter.over(log.standard[:, log.drivers], log.begins)
    features = policy.features(readings[1:], past[:-1])
    actions = actions[1:]
    policy.low = features.amin(0) - 1
    policy.high = features.amax(0) + 1
    descent = Descent(policy.parameters(), CLONING_RATE, CLONING_STEPS)
    for rows in torch.randint(len(actions), (CLONING_STEPS, CLONING_BATCH), generator=generator):
        misses = policy.wanted(features[rows]) - actions[rows]
        descent.step((misses / policy.scale[sizes[0] :]).abs().mean())
    return policy


def train(
    policy: ControlPolicy, goal: Goal, move_prices: Tensor, updates: int, rng: np.random.Generator
) -> None:
    """Maximise the mean of reward - Σ price · |move|, under a multiplier for each limit.

    A run goes on from where the last update left it, so the policy meets the slow results of its
    own actions.

    Args:
        move_prices: In reward for each unit of each action, or NaN for the default.
    """
    log = goal.log
    generator = torch_generator(rng)
    unit = float(goal.logged_rewards().std()) or 1.0
    replay = Replay(log, MEMBERS, 1, rng, INFLATION)
    usual = MOVE_PRICE * unit / log.scale[log.readings.shape[1] :]
    move_prices = move_prices.where(move_prices.isfinite(), usual).float()
    multipliers = Multipliers(np.full(len(goal.excess), CHANCE))
    descent = Descent(policy.parameters(), RATE, updates, max_norm=1.0, betas=BETAS)

    def fresh() -> tuple[Tensor, Tensor]:
        steps = torch.randint(len(log), (RUNS,), generator=generator)
        states = replay.starts(steps, torch.arange(RUNS) % MEMBERS)
        return states, replay.begin(policy, states, torch.float32)

    with torch.no_grad():
        (states, memory) = fresh()
        settled = torch.zeros(RUNS, dtype=torch.bool)

    for _ in track(range(updates), "Improving the controller"):
        run = replay.run(policy, memory, log.unbounded, states, _horizon(goal))
        excess = goal.excess(run.reached)
        moves = run.actions.diff(dim=0).abs().float() @ move_prices
        earned = goal.rewards(run.readings, run.actions, run.reached).nan_to_num(0, 0, 0)
        costs = F.softplus(excess, SHARPNESS).mean((0, 1)).float() @ multipliers.prices
        descent.step(costs + (moves.mean() - earned.mean()) / unit)

        if settled.any():  # a run's first steps may be past a limit by the log's fault
            passed = (excess[:, settled] > 0).double().mean((0, 1))
            multipliers.adapt(passed.numpy(), online=False, steps=MULTIPLIER_PACE)
        with torch.no_grad():
            lost = run.states[-1, :, 2:].abs().amax(1) > FARTHEST / 2
            settled = ~lost & (
                torch.rand(RUNS, generator=generator, dtype=torch.float32) > RESTARTS
            )
            pairs = zip((run.states[-1], run.carry), fresh(), strict=True)
            states, memory = (old.where(settled[:, None], new) for old, new in pairs)


def _horizon(goal: Goal) -> int:
    return max(LEAST_HORIZON, HORIZON * goal.log.plant_order)

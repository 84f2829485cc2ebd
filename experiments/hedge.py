"""Rare falls of a price, and what they do to a hedged call, as a model learns them from a table.

A call at a strike of 100 is sold with 20 days to run. Each day the spot's logarithm moves by a
normal of deviation 1.26%, and with a chance of 2% also by a normal of mean -4% and deviation 2%.
The action is the shares to hold. A day pays their gain, less that of the call at its Black-Scholes
price, less a fee of 0.2% on what is traded. The log follows the call's delta, with noise on it.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.special import ndtr

from lcdrl import TransitionKernel, Transitions
from lcdrl.envs import Simulator
from lcdrl.experiments.output import Row
from lcdrl.risk import CVaR

DAYS = 20
STRIKE = 100.0
FEE = 0.002
DEVIATION = 0.0126
CHANCE = 0.02
JUMP = -0.04
JUMP_DEVIATION = 0.02
PRICED_DEVIATION = 0.0141
LOGGED_EPISODES = 200
PLAYED_EPISODES = 10_000
DITHER = 0.2
FALL = 0.96
TAIL = CVaR(0.1)
COLUMNS = ["spot", "days", "held"]


def call(states: Tensor) -> tuple[Tensor, Tensor]:
    """Its price and its delta, from (..., columns) to (...)."""
    spot = states[..., 0]
    width = PRICED_DEVIATION * states[..., 1].clamp(min=1e-12).sqrt()
    moneyness = (spot / STRIKE).log() / width + width / 2
    return spot * ndtr(moneyness) - STRIKE * ndtr(moneyness - width), ndtr(moneyness)


def delta_hedge(states: Tensor) -> Tensor:
    """The policy, from (n, columns) to (n, 1)."""
    return call(states)[1][:, None]


def reward(states: Tensor, actions: Tensor, reached: Tensor) -> Tensor:
    """As a `reward_fn`."""
    (spot, _, held) = states.T
    shares = actions[:, 0]
    gain = shares * (reached[:, 0] - spot) - (call(reached)[0] - call(states)[0])
    return gain - FEE * spot * (shares - held).abs()


def play(policy: Callable[[Tensor], Tensor], episodes: int, generator: torch.Generator) -> Tensor:
    """Shape (episodes, DAYS, 8): each step's state, action, next state and reward."""
    jump_gain = CHANCE * (math.exp(JUMP + JUMP_DEVIATION**2 / 2) - 1)
    drift = -(DEVIATION**2) / 2 - math.log1p(jump_gain)  # the spot is a martingale
    states = torch.tensor([STRIKE, DAYS, 0.0]).double().repeat(episodes, 1)
    steps = []
    for _ in range(DAYS):
        actions = policy(states).clamp(0, 1)
        usual, jump = torch.randn(2, episodes, generator=generator)
        jumps = torch.rand(episodes, generator=generator) < CHANCE
        move = drift + DEVIATION * usual + jumps * (JUMP + JUMP_DEVIATION * jump)
        reached = torch.stack([states[:, 0] * move.exp(), states[:, 1] - 1, actions[:, 0]], 1)
        steps.append(
            torch.cat([states, actions, reached, reward(states, actions, reached)[:, None]], 1)
        )
        states = reached
    return torch.stack(steps, 1)


def log(seed: int, episodes: int = LOGGED_EPISODES) -> Transitions:
    """Read as a table, so that nothing is declared of the columns."""
    generator = torch.Generator().manual_seed(seed)

    def policy(states: Tensor) -> Tensor:
        return delta_hedge(states) + DITHER * torch.randn(len(states), 1, generator=generator)

    following = [f"next {name}" for name in COLUMNS]
    values = play(policy, episodes, generator).flatten(0, 1).T.numpy()
    table = dict(zip([*COLUMNS, "shares", *following, "reward"], values, strict=True))
    return Transitions.from_table(
        table | {"done": table["next days"] == 0},
        observations=COLUMNS,
        actions=["shares"],
        next_observations=following,
        rewards="reward",
        terminated="done",
    )


@torch.no_grad()
def study(seeds: range) -> list[Row]:
    """The share of falls of over 4%, and the CVaR(0.1) of a delta hedge's return."""
    real = play(delta_hedge, PLAYED_EPISODES, torch.Generator().manual_seed(10_000))
    rows = []
    for seed in seeds:
        data = log(seed)
        model = TransitionKernel(seed=seed).fit(data)
        (before, actions, after) = data.flat()
        falls = model.atoms(before, actions).next_observations[..., 0] < FALL * before[:, :1]
        row = {
            "seed": seed,
            "% falls in the log": 100 * float((after[:, 0] < FALL * before[:, 0]).double().mean()),
            "in the atoms": 100 * float(falls.double().mean()),
            "real CVaR": float(TAIL(real[..., -1].sum(1))),
        }
        for name, known in (("in the model", None), ("with reward_fn", reward)):
            model.reward_fn = known
            simulator = Simulator(model, seed=seed)
            rollout = simulator.rollout(delta_hedge, simulator.reset(PLAYED_EPISODES), DAYS)
            row[name] = float(TAIL(rollout.returns()))
        rows.append(row)
    return rows

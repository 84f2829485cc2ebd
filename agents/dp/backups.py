"""The two Bellman backups. Both turn next values (S, A, N, C) into action values (S, A, C).

Nested risk has one channel, the value. Static CVaR has one channel for each budget b, holding
-W(s, b) = -min E(b - G)₊ for the return G (Bäuerle and Ott, 2011). Higher is better in both.
"""

import numpy as np
import torch
from numba import prange
from torch import Tensor

from lcdrl.agents.dp.table import Table
from lcdrl.estimator.compiled import threaded
from lcdrl.estimator.transport import as_array
from lcdrl.risk import RiskFunction

# Once a budget is safe, every action has W = 0. This slope on the return breaks the tie.
TIE_BREAK = 1e-4
SLIP_CHANCE = 0.25


def nested(table: Table, next_values: Tensor, gamma: float, risk: RiskFunction) -> Tensor:
    """Q(s, a) = ρ[r + γ (1 - d) V(s′)]."""
    returns = torch.addcmul(table.rewards, 1 - table.terminated, next_values[..., 0], value=gamma)
    values = risk(returns) if table.weights is None else risk(returns, table.weights)
    if not isinstance(values, Tensor) or values.shape != returns.shape[:-1]:
        raise ValueError("The risk function must reduce a tensor's last axis, and no other.")
    return values[..., None].to(next_values)


def final_utility(budgets: Tensor) -> Tensor:
    """-W when no rewards remain."""
    return -budgets.relu() - TIE_BREAK * budgets


def static(table: Table, next_values: Tensor, gamma: float, budgets: Tensor) -> Tensor:
    """W(s, a, b) = E[d (b - r)₊ + (1 - d) γ W(s′, (b - r) / γ)], negated."""
    fields = (table.rewards, table.terminated, table.chances(), next_values)
    values = _shifted_mean(
        *(as_array(t.flatten(0, 1)) for t in fields), as_array(budgets), float(gamma)
    )
    return torch.from_numpy(values).unflatten(0, table.rewards.shape[:2])


@threaded
def _shifted_mean(
    rewards: np.ndarray,
    terminated: np.ndarray,
    weights: np.ndarray,
    utilities: np.ndarray,
    budgets: np.ndarray,
    gamma: float,
) -> np.ndarray:
    """Budgets ascend, so one walk along them interpolates all the shifted ones."""
    total = np.zeros((len(rewards), len(budgets)), np.float32)
    last = len(budgets) - 1
    inverse_gaps = 1 / (budgets[1:] - budgets[:-1])
    for row in prange(len(rewards)):
        for atom in range(rewards.shape[1]):
            if weights[row, atom] == 0:
                continue
            u = utilities[row, atom]
            cell = 0
            for j in range(len(budgets)):
                b = (budgets[j] - rewards[row, atom]) * (1 / gamma)
                if terminated[row, atom]:
                    value = -max(b, 0) - TIE_BREAK * b
                elif b <= budgets[0]:  # no return is this low, so W is flat
                    value = u[0] - TIE_BREAK * (b - budgets[0])
                elif b >= budgets[last]:  # no return is this high, so W = b - E G
                    value = u[last] - (1 + TIE_BREAK) * (b - budgets[last])
                else:
                    while budgets[cell + 1] < b:
                        cell += 1
                    share = (b - budgets[cell]) * inverse_gaps[cell]
                    value = u[cell] + share * (u[cell + 1] - u[cell])
                total[row, j] += weights[row, atom] * gamma * value
    return total


def slip_cost(action_values: Tensor, chance: float = SLIP_CHANCE) -> Tensor:
    """What a `chance` of a random action costs, (S, C) from action values (S, A, C).

    Where survival pays, all safe states have the same value, so a network's errors choose the
    action and the policy drifts to the brink. Charging this breaks such ties towards states that
    forgive a slip.
    """
    return chance * (action_values.amax(1) - action_values.mean(1))

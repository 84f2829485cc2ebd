"""Every outcome of every action at a set of states, computed once."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from lcdrl.agents.uncertainty import KNOWN, RewardScale, Shaping
from lcdrl.dynamics import Outcomes
from lcdrl.dynamics.view import ModelView
from lcdrl.envs.sampler import LAST_LEVEL
from lcdrl.progress import track

GOLDEN_RATIO = 0.6180339887  # its multiples, modulo 1, are as evenly mixed as any sequence
OPTIMISM = 2.0  # in typical rewards: this plan is only for exploring, so it can be eager
BLOCK_PAIRS = 4096
BLOCK_PAIRS_WITH_ATOMS = 256


@dataclass(frozen=True)
class Table:
    """N outcomes of each of A actions at each of S states.

    Attributes:
        successors: Flat next observations, shape (S, A, N, obs_dim).
        rewards, terminated: Shape (S, A, N); the second is 0 or 1.
        weights: Probabilities (S, A, N), or None if they are equal.
        novelty: At least `KNOWN`, shape (S, A).
    """

    successors: Tensor
    rewards: Tensor
    terminated: Tensor
    weights: Tensor | None
    novelty: Tensor

    def __getitem__(self, index: Any) -> "Table":
        """Index the states and actions."""
        return Table(*(None if t is None else t[index] for t in vars(self).values()))  # type: ignore[arg-type]

    def chances(self) -> Tensor:
        """The outcomes' probabilities, shape (S, A, N)."""
        if self.weights is None:
            return self.rewards.new_tensor(1 / self.rewards.shape[2]).expand_as(self.rewards)
        return self.weights

    def without_impossible(self) -> "Table":
        """With as few outcomes as the most varied pair needs. The others repeat a possible one."""
        weights, order = self.chances().sort(dim=2, descending=True, stable=True)
        most = int((weights > 0).sum(2).max())
        order = order.where(weights > 0, order[..., :1])[..., :most]
        return Table(
            self.successors.take_along_dim(order[..., None], 2),
            self.rewards.gather(2, order),
            self.terminated.gather(2, order),
            weights[..., :most],
            self.novelty,
        )

    def reward_size(self) -> float:
        """The size of the rewards near the data."""
        return RewardScale.of(
            self.rewards[self.novelty <= max(KNOWN, float(self.novelty.min()))]
        ).size

    def _under(self, shaping: Shaping) -> "Table":
        rewards, terminated = shaping.apply(self.rewards, self.terminated, self.novelty[..., None])
        return replace(self, rewards=rewards, terminated=terminated)

    def optimistic(self) -> "Table":
        """With a bonus that grows with the distance from the data."""
        return self._under(Shaping(threshold=math.inf, bonus=OPTIMISM * self.reward_size()))

    def cautious(self, threshold: float, weight: float) -> "Table":
        """With steps beyond the threshold costing `weight` typical rewards, or as it is for 0."""
        return (
            self._under(Shaping(threshold, penalty=weight * self.reward_size())) if weight else self
        )


def outcomes(view: ModelView, states: Tensor, actions: Tensor) -> Outcomes:
    """The model's atoms, or only the central one if their spread is not real noise.

    Nested risk would charge for that spread at every step, and make the policy timid.
    """
    if view.deterministic:
        return view.outcome(states, actions, None)
    return view.atoms(states, actions)


@torch.no_grad()
def tabulate(
    view: ModelView,
    states: Tensor,
    actions: Tensor,
    most_atoms: int | None,
    pricing: Shaping,
) -> Table:
    """Ask the model about all pairs of states (S, obs_dim) and actions (A, action_dim).

    With `most_atoms`, each state keeps an even stride through its atoms. The rewards pay what
    `pricing` charges for costs.
    """
    fields: list[Tensor] = []
    size = max(1, (BLOCK_PAIRS if view.deterministic else BLOCK_PAIRS_WITH_ATOMS) // len(actions))
    for start in track(range(0, len(states), size), "Asking the model"):
        block = states[start : start + size]
        pairs = block.repeat_interleave(len(actions), 0), actions.repeat(len(block), 1)
        out = outcomes(view, *pairs)
        if most_atoms and out.rewards.shape[1] > most_atoms:
            offsets = (torch.arange(len(block), dtype=torch.float32) + start) * GOLDEN_RATIO % 1
            levels = (torch.arange(most_atoms) + offsets[:, None]) / most_atoms
            out = out.thinned(levels.clamp(max=LAST_LEVEL).repeat_interleave(len(actions), 0))
        novelty = view.novelty(*pairs, floor=KNOWN)
        parts = (
            out.next_observations,
            out.rewards.float() - pricing.charge(*pairs, out, novelty),
            out.terminated.float(),
            novelty,
            *([] if out.weights is None else [out.weights]),
        )
        # Kept blocks would fragment the heap, so they are copied into place.
        fields = fields or [p.new_empty(len(states), len(actions), *p.shape[1:]) for p in parts]
        for field, part in zip(fields, parts, strict=True):
            field[start : start + size] = part.unflatten(0, (len(block), len(actions)))
    successors, rewards, ends, novelty, *weighted = fields
    if not (rewards.isfinite().all() and successors.isfinite().all()):
        raise ValueError("The model gave non-finite outcomes. Make it finite over its spaces.")
    table = Table(successors, rewards, ends, weighted[0] if weighted else None, novelty)
    if ends.frac().any():
        # A chance of ending is two outcomes: averaging first would hide it from the risk measure.
        weights = torch.cat([ends, 1 - ends], 2) * table.chances().repeat(1, 1, 2)
        flags = torch.cat([torch.ones_like(ends), torch.zeros_like(ends)], 2)
        table = Table(
            successors.repeat(1, 1, 2, 1), rewards.repeat(1, 1, 2), flags, weights, novelty
        )
    return table.without_impossible() if weighted else table

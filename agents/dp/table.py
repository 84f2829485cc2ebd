"""Every outcome of every action at a set of states, computed once."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from lcdrl.agents.curiosity import curiosity
from lcdrl.dynamics import Outcomes
from lcdrl.dynamics.model import ModelView


@dataclass(frozen=True)
class Table:
    """N outcomes of each of A actions at each of S states.

    Attributes:
        successors: Flat next observations, shape (S, A, N, obs_dim).
        rewards, terminated: Shape (S, A, N); the second is 0 or 1.
        weights: Probabilities (S, A, N), or None if they are equal.
        novelty: Shape (S, A).
    """

    successors: Tensor
    rewards: Tensor
    terminated: Tensor
    weights: Tensor | None
    novelty: Tensor

    def __getitem__(self, index: Any) -> "Table":
        """Index the states and actions."""
        return Table(*(None if t is None else t[index] for t in vars(self).values()))  # type: ignore[arg-type]

    def _reward_size(self) -> float:
        """The size of the rewards near the data, apart from rare large ones."""
        known = self.rewards[self.novelty <= max(1.0, float(self.novelty.min()))].abs().flatten()
        return float(known[:: len(known) // 100_000 + 1].quantile(0.9)) or float(known.max()) or 1.0

    def optimistic(self) -> "Table":
        """With a bonus that grows with the distance from the data."""
        bonus = 2 * self._reward_size() * curiosity(self.novelty)
        return replace(self, rewards=self.rewards + bonus[..., None])

    def cautious(self, weight: float) -> "Table":
        """With a penalty from a novelty of 2, which is `weight` typical rewards at 4 and beyond.

        There the model's rewards count only if they are negative, and it cannot end an episode.
        """
        doubt = (self.novelty[..., None] / 2 - 1).clamp(0, 1)
        if weight == 0 or not doubt.any():
            return self
        rewards = self.rewards - doubt * (self.rewards.relu() + weight * self._reward_size())
        return replace(self, rewards=rewards, terminated=self.terminated * (doubt < 1))


def outcomes(view: ModelView, states: Tensor, actions: Tensor) -> Outcomes:
    """The model's atoms, or only the central one if their spread is not real noise.

    Nested risk would charge for that spread at every step, and make the policy timid.
    """
    if view.deterministic:
        return view.outcome(states, actions, None)
    return view.atoms(states, actions)


@torch.no_grad()
def tabulate(
    view: ModelView, states: Tensor, actions: Tensor, most_atoms: int | None = None
) -> Table:
    """Ask the model about all pairs of states (S, obs_dim) and actions (A, action_dim).

    With `most_atoms`, each state keeps an even stride through its atoms.
    """
    fields: list[Tensor] = []
    size = max(1, (4096 if view.deterministic else 256) // len(actions))
    for start in range(0, len(states), size):
        block = states[start : start + size]
        pairs = block.repeat_interleave(len(actions), 0), actions.repeat(len(block), 1)
        out = outcomes(view, *pairs)
        if most_atoms and (n := out.rewards.shape[1]) > most_atoms:
            offsets = (torch.arange(len(block)) + start) * 0.6180339887 % 1
            levels = (torch.arange(most_atoms) + offsets[:, None]) / most_atoms
            out = out.select(
                (n * levels).long().clamp(max=n - 1).repeat_interleave(len(actions), 0)
            )
        parts = (
            out.next_observations,
            out.rewards.float(),
            out.terminated.float(),
            view.novelty(*pairs),
        )
        # Kept blocks would fragment the heap, so they are copied into place.
        fields = fields or [p.new_empty(len(states), len(actions), *p.shape[1:]) for p in parts]
        for field, part in zip(fields, parts, strict=True):
            field[start : start + size] = part.unflatten(0, (len(block), len(actions)))
    successors, rewards, ends, novelty = fields
    if not (rewards.isfinite().all() and successors.isfinite().all()):
        raise ValueError("The model gave non-finite outcomes. Make it finite over its spaces.")
    if ((ends == 0) | (ends == 1)).all():
        return Table(successors, rewards, ends, None, novelty)
    # A chance of ending is two outcomes: averaging it first would hide it from the risk measure.
    weights = torch.cat([ends, 1 - ends], 2) / ends.shape[2]
    flags = torch.cat([torch.ones_like(ends), torch.zeros_like(ends)], 2)
    return Table(successors.repeat(1, 1, 2, 1), rewards.repeat(1, 1, 2), flags, weights, novelty)

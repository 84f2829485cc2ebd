"""Paying an agent for novelty, so that its real steps go where the model has no data."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from lcdrl.dynamics import Outcomes
from lcdrl.dynamics.model import ModelView

EXPLORING_SHARE = 0.5  # of each call to `learn` seeks novelty; the rest refines the policy


def curiosity(novelty: Tensor) -> Tensor:
    """An exploration bonus: 0 within the data, and growing slowly to about 3 far from it."""
    return (novelty - 1).clamp(0, 20).log1p()


class CuriousModel:
    """A model whose sampled steps pay `weight` times their `curiosity` on top of their reward."""

    def __init__(self, view: ModelView, weight: float) -> None:
        self._view, self._weight = view, weight

    def __getattr__(self, name: str) -> Any:
        return getattr(self._view.model, name)

    def outcome(
        self, observations: Tensor, actions: Tensor, levels: Tensor | None, smooth: bool = False
    ) -> Outcomes:
        """As `ModelView.outcome`."""
        out = self._view.outcome(observations, actions, levels, smooth)
        bonus = self._weight * curiosity(self._view.novelty(observations, actions))
        return replace(out, rewards=out.rewards + bonus[:, None])

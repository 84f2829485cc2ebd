"""Where the policy gradient's rollouts begin."""

import torch
from torch import Tensor

from lcdrl.agents.rollout import within_data
from lcdrl.dynamics.dataset import draw_with_recent
from lcdrl.envs.policy import Policy
from lcdrl.envs.sampler import Sampler

WALKERS = 256
WALK_STEPS = 10


class Starts:
    """States of the data, and as many that the policy reaches from there.

    Without the second kind, the critics would only guess at where the policy leads.
    """

    def __init__(self) -> None:
        self._reached: Tensor | None = None

    @torch.no_grad()
    def walk(self, sampler: Sampler, policy: Policy, threshold: float, online: bool) -> None:
        """Find states that the policy now reaches.

        A log shows where another policy went, so offline some walks begin an episode, or go on
        from the last. Online, a few episodes leave gaps in which the next may begin, so some begin
        with the columns of two real states mixed. Those that are too novel come to nothing.
        """
        if online:
            walkers = torch.cat(
                [self._real(sampler, WALKERS // 2), self._mixed(sampler, WALKERS // 2)]
            )
        else:
            each = 4 * (WALKERS // 12)
            parts = self._real(sampler, each), sampler.reset(each), self._imagined(sampler, each)
            walkers = torch.cat(parts)
        walk = sampler.rollout(policy, walkers, WALK_STEPS)
        coins = torch.rand(walk.terminated.shape, generator=sampler.generator, dtype=torch.float32)
        going = (coins < walk.terminated).cumsum(0) == 0
        self._reached = walk.next_observations[going & within_data(sampler, walk, threshold)]

    def draw(self, sampler: Sampler, size: int) -> Tensor:
        """Shape (size, state_dim)."""
        starts = torch.cat(
            [self._real(sampler, size - size // 2), self._imagined(sampler, size // 2)]
        )
        return starts[torch.randperm(size, generator=sampler.generator)]

    def _real(self, sampler: Sampler, n: int) -> Tensor:
        visited = sampler.view.visited()
        return visited[draw_with_recent(len(visited), n, sampler.generator)]

    def _mixed(self, sampler: Sampler, n: int) -> Tensor:
        first = self._real(sampler, n)
        coins = torch.rand(first.shape, generator=sampler.generator, dtype=torch.float32)
        return first.where(coins < 0.5, self._real(sampler, n))

    def _imagined(self, sampler: Sampler, n: int) -> Tensor:
        if self._reached is None or not len(self._reached):
            return self._real(sampler, n)
        return self._reached[torch.randint(len(self._reached), (n,), generator=sampler.generator)]

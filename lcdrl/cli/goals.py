"""What `lcdrl improve` and `lcdrl judge` ask of a controller."""

from typing import Any

import torch

from lcdrl import Transitions
from lcdrl.agents.offline.goal import RowReward
from lcdrl.agents.offline.log import Log
from lcdrl.checks import count
from lcdrl.cli import words
from lcdrl.cli.flags import GoalFlags
from lcdrl.cli.reading import ReadsLog


class HasGoal(GoalFlags, ReadsLog):
    """Turns those flags into the arguments of `improve` and `judge`."""

    def _arguments(self) -> dict[str, Any]:
        """Those that `improve` and `judge` share."""
        torch.set_num_threads(count("threads", self.threads))
        if sum(map(bool, (self.target, self.reward))) != 1 and (self.target or not self.rewards):
            raise ValueError("Give either --target or --reward, or a column of --rewards.")
        given = {"limits": words.limits(self.limit), "bounds": words.ranges(self.bounds)}
        reward = words.imported(self.reward)
        log = self._read().with_history(self.history)
        reward = reward or self._tracking(log)
        return given | {"log": log, "reward": reward, "seed": self.seed, "progress": True}

    def _tracking(self, data: Transitions) -> RowReward | None:
        """Less the misses, in the first target's units. The others count by their deviations."""
        if not self.target:
            return None
        log = Log.of(data)
        targets = words.targets(self.target, log.names)
        names = log.names
        weights = (log.scale[next(iter(targets))] / log.scale).tolist()
        return lambda row: (
            -sum(
                weights[place]
                * abs(row[names[place]] - (row[names[to]] if isinstance(to, int) else to))
                for place, to in targets.items()
            )
        )

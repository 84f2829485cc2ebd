"""What the replays of a controller showed, and the decision that follows."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from lcdrl import storage
from lcdrl.figures import label, panels

Decision = Literal["better", "worse", "undecided"]
TOLERATED = 0.01  # of the steps: so many more than in the log may be past a limit
SHOWN_STEPS = 600
SHOWN_COLUMNS = 8
OPENINGS = {
    "better": "The controller is better than the logged one.",
    "worse": "The controller is worse than the logged one. Keep that.",
    "undecided": "It is undecided whether the controller is better than the logged one.",
}


class Pair(NamedTuple):
    """A figure in the log, and under the controller that was judged."""

    logged: float
    new: float


class Trace(NamedTuple):
    """One column along the log.

    Attributes:
        logged: Shape (steps,).
        replayed: The members' 5%, 50% and 95% quantiles, shape (3, steps).
        levels: Its set point and limits by their names, each of shape (steps,).
    """

    logged: np.ndarray
    replayed: np.ndarray
    levels: dict[str, np.ndarray]


@dataclass(frozen=True)
class Verdict:
    """A controller beside the log, on the log's own events. Print it to read it in sentences.

    Attributes:
        decision: "better", "worse" or "undecided".
        gain: The mean reward of a step, less the log's.
        interval: Holds the true gain with a chance of 90%.
        logged_reward: The log's own mean.
        past_limits: The share of the steps past each limit, such as "level < 16".
        moves: The mean size of each action's change in a step, in its own units.
        novel_share: The share of the controller's steps of which the log says little.
        advice: The reason for the decision, and what to log if it is undecided.
    """

    decision: Decision
    gain: float
    interval: tuple[float, float]
    logged_reward: float
    past_limits: dict[str, Pair]
    moves: dict[str, Pair]
    novel_share: float
    advice: str
    _traces: dict[str, Trace] = field(repr=False, compare=False)

    def __str__(self) -> str:
        low, high = self.interval
        lines = [
            f"{OPENINGS[self.decision]} {self.advice}".strip(),
            f"A step earns {self.logged_reward + self.gain:.3g}, against {self.logged_reward:.3g} "
            "in the log.",
            f"The gain is {self.gain:+.3g}, with a 90% interval of {low:+.3g} to {high:+.3g}.",
            *(
                f"The limit {name} is passed in {share.new:.1%} of the steps, against "
                f"{share.logged:.1%}."
                for name, share in self.past_limits.items()
            ),
            *(
                f"{name} moves by {move.new:.3g} in a step, against {move.logged:.3g}."
                for name, move in self.moves.items()
            ),
            f"It spends {self.novel_share:.0%} of its time where the log says little.",
        ]
        return "\n".join(lines)

    def plot(self, path: storage.PathLike) -> None:
        """Draw the log's last steps, and their replay under the controller."""
        traces = [*self._traces.items()][:SHOWN_COLUMNS]
        figure, axes = panels(len(traces), 1, width=10, height=1.9)
        for axis, (name, trace) in zip(axes[:, 0], traces, strict=True):
            steps = np.arange(len(trace.logged))[-SHOWN_STEPS:]
            low, middle, high = trace.replayed[:, steps]
            axis.plot(steps, trace.logged[steps], color="0.55", linewidth=1, label="log")
            axis.plot(steps, middle, color="C0", linewidth=1, label="replay")
            axis.fill_between(steps, low, high, color="C0", alpha=0.25, linewidth=0)
            for index, (words, level) in enumerate(trace.levels.items(), 1):
                axis.plot(steps, level[steps], f"C{index}--", linewidth=1, label=label(f" {words}"))
            axis.set_ylabel(label(name))
            axis.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        axes[0, 0].set_title(OPENINGS[self.decision])
        axes[-1, 0].set_xlabel("step of the log")
        figure.savefig(path)


def decide(
    interval: tuple[float, float], passed: dict[str, np.ndarray], unexcited: list[str], actions: str
) -> tuple[Decision, str]:
    """The decision and its advice. Limits come before the reward.

    Args:
        passed: For each limit, each member's share of steps past it, less the log's.
        unexcited: The actions that never moved of their own accord.
        actions: The names of them all.
    """
    by_hand = "Log a stretch in which {} is now and then stepped by hand, or a set point is moved"
    if unexcited:
        names = " and ".join(unexcited)
        why = (
            f"In this log {names} follows from the other columns, so its own effect cannot be told."
        )
        return "undecided", f"{why} {by_hand.format(names)}."
    for name, more in passed.items():
        if np.quantile(more, 0.05) > TOLERATED:
            return "worse", f"It passes the limit {name} more often."
    if interval[1] < 0:
        if kept := [name for name, more in passed.items() if more.mean() < -TOLERATED]:
            return "undecided", f"It earns less, but keeps {kept[0]} better. That choice is yours."
        return "worse", ""
    if interval[0] <= 0:
        return "undecided", f"The interval holds 0. {by_hand.format(actions)}, or log for longer."
    if doubtful := [name for name, more in passed.items() if more.mean() > TOLERATED]:
        why = f"It earns more, but may pass the limit {doubtful[0]} more often."
        return "undecided", f"{why} {by_hand.format(actions)}, near that limit."
    return "better", ""

"""Settings of the policy gradient agent."""

from dataclasses import dataclass

from lcdrl.checks import Settings


@dataclass(frozen=True, kw_only=True)
class PolicyGradientConfig(Settings):
    """Settings for `PolicyGradient`.

    Attributes:
        gamma: The discount. If None it is 0.98 to 0.995, and higher for longer episodes, or 1
            where a clock in the state ends them soon.
        lam: λ of the returns. At 1 the critics judge only each rollout's end, which is quickest.
        horizon: Model steps in each rollout. If None it is 4 to 12, and longer where a step
            changes the state less.
        batch_size: Rollouts in each update; 768 / horizon, and at most 128, if None.
        updates: Updates for every 200 real steps; `plan` takes five times as many. If None it is
            200, and up to 800 while the data and the networks are small.
        learning_rate: Of the actor and the critics; 0.128 / width, and at most 0.003, if None.
        entropy: Weight of the policy's entropy, relative to a typical reward. If None it is tuned
            to keep the policy exploring.
        width: Neurons in each hidden layer; 64 or 128, by the spaces, if None.

    Examples:
        >>> from lcdrl.agents import PolicyGradient
        >>> PolicyGradient(config=PolicyGradientConfig(horizon=12, updates=400)).config.horizon
        12
    """

    gamma: float | None = None
    lam: float = 1.0
    horizon: int | None = None
    batch_size: int | None = None
    updates: int | None = None
    learning_rate: float | None = None
    entropy: float | None = None
    width: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._positive("horizon", "batch_size", "updates", "learning_rate", "width")
        self._within(0, 0.9999, "gamma")
        self._within(0, 1, "lam", "entropy")

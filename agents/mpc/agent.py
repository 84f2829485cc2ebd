"""The agent that plans anew at every step."""

from lcdrl.agents.agent import Agent
from lcdrl.agents.mpc.algorithm import RecedingHorizon
from lcdrl.config import MPCConfig


class MPC(Agent):
    """Model predictive control: at every step it tries plans in the model, and begins the best.

    `plan` trains nothing, so the agent acts at once, and follows a change of the model's
    `reward_fn`. `learn` also trains an actor and critics as `PolicyGradient` does. They guide the
    plans and value what follows them, until the rewards change or `plan` is called.

    It takes the arguments of `Agent`. A `risk` is applied to a plan's whole return. `gamma` is by
    default chosen as by `PolicyGradient`. A plan ends, so it may be 1, and the critics then take
    the usual one. With a `horizon`, which `static` needs, plans reach to its last step.

    Examples:
        >>> from lcdrl import TransitionKernel, collect
        >>> model = TransitionKernel(seed=0).fit(collect("Pendulum-v1", 200, seed=0))
        >>> act = MPC(seed=0).plan(model).controller()
        >>> act([1.0, 0.0, 0.5], None).shape
        (1,)
    """

    config_class = MPCConfig
    make_algorithm = RecedingHorizon

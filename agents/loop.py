"""The loop that every agent shares: collect real steps, update the model, improve the policy."""

import itertools
import warnings
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import gymnasium as gym
import numpy as np
import torch
from tqdm.auto import tqdm

from lcdrl import storage
from lcdrl.agents import persistence
from lcdrl.agents.base import BaseAgent, Metrics
from lcdrl.agents.control import Chooser, control
from lcdrl.agents.evaluation import evaluation_scalars
from lcdrl.agents.experience import learns_online
from lcdrl.agents.history import memory_needed, with_history
from lcdrl.agents.logger import Logger, brief, episode_scalars, report
from lcdrl.agents.return_gap import ReturnGap
from lcdrl.agents.sb3.callbacks import CallbackRunner
from lcdrl.agents.uncertainty import (
    EXPLORING_SHARE,
    RewardScale,
)
from lcdrl.checks import count, whole
from lcdrl.data.collection import Behaviour, Collector, affordable
from lcdrl.data.costs import COST
from lcdrl.data.environment import make_env
from lcdrl.dynamics import Model
from lcdrl.dynamics.kernel import MIN_TRANSITIONS
from lcdrl.dynamics.view import ModelView
from lcdrl.precision import as_the_user, in_float32
from lcdrl.seeding import draw_seed

ROUND_STEPS = 200
ROUND_GROWTH = 0.3  # later rounds add this share of the data, since a few more steps change little
ROUNDED_TO = 100
LAST_ROUND = 1.5  # a round may be this much longer, so that no short one is left over
PLAN_ROUNDS = 5  # `plan` works as long as this many rounds


@in_float32
class Agent(BaseAgent):
    """Alternates real steps, an update of the model, and improving a policy inside it.

    A *round* is 200 real steps, and later about a third of the data. It ends with a policy to
    keep, and with logged scalars.

    Args:
        env: A Gymnasium id or environment, or a `VecEnv` of SB3. Only `learn` needs one.
        model: The kernel to fit, for its settings or its `reward_fn`.
        seed: Fixes the result. Global random state is left as it was found.
        tensorboard_log: A folder, in which this agent opens a new run.
        verbose: Above 0, `learn` prints a line after each round.
        history: Past observations and actions on which the model and the policy act, for a task
            whose observation hides some of its state. "auto" chooses from the steps so far.
        cost_limit: The most that an episode's sum of `info["cost"]` may be, on average. A dict
            gives several costs their limits, by their keys in `info`.
        cost_fn: A known cost in place of `info`'s, in the form of a `reward_fn`, or a dict of them.
        cost_risk: A measure from `lcdrl.risk` or its name, which is limited in place of the mean.
            CVaR(0.1) is the mean cost of the costliest tenth of the episodes.

    Attributes:
        model: The model that was last planned on, or the one that is yet to be fitted.
        real_steps: How many real steps `learn` has taken.
        planned: Whether the agent has planned at least once.
        history: One dict of logged scalars for each round.
    """

    _interval: int | None = None  # real steps between updates of the model; a round if None
    _advised_history = _advised_limit = False

    def learn(
        self,
        steps: int | None = None,
        callback: Any = None,
        *,
        eval_env: str | gym.Env | None = None,
        eval_episodes: int = 5,
        on_round: Callable[[Self], bool | None] | None = None,
        progress: bool = False,
        checkpoint: storage.PathLike | None = None,
        total_timesteps: int | None = None,
        progress_bar: bool = False,
        log_interval: int | None = 1,
        tb_log_name: str | None = None,
        reset_num_timesteps: bool | None = None,
    ) -> Self:
        """Take at most `steps` more real steps, and learn from all so far.

        Args:
            callback: SB3 callbacks, called after each real step. One that returns False ends this.
            eval_env: Where to measure the policy after each round. Nothing is learned from these
                episodes, and they do not count as steps.
            on_round: Called with the agent after each round. Returning False ends the learning.
            progress: Show a progress bar.
            checkpoint: A file to which the agent is saved about once a minute, and at the end.
            total_timesteps: SB3's name for `steps`.
            progress_bar: SB3's name for `progress`.
            log_interval: Rounds between the lines that `verbose` prints, or None for only the last.
            tb_log_name: Of the TensorBoard run; the agent's class by default.
            reset_num_timesteps: True opens a new run, and callbacks count from 0. False goes on in
                the latest run of that name, after `load` too. No step or policy is ever forgotten.
        """
        if (steps is None) == (total_timesteps is None):
            raise TypeError("Give learn either steps or total_timesteps.")
        budget = count("steps", whole(total_timesteps if steps is None else steps))
        affordable(len(self._experience) + budget)
        eval_episodes = count("eval_episodes", eval_episodes)
        collector = self._ready_collector(eval_env)
        self._open_run(tb_log_name, reset_num_timesteps)
        goal, self._spent, gap = self.real_steps + budget, 0.0, ReturnGap()
        callbacks, hidden = (
            CallbackRunner(self, collector, callback, budget),
            not (progress or progress_bar),
        )
        with (
            tqdm(total=budget, desc="Real steps", unit="step", disable=hidden) as bar,
            persistence.checkpoints(self.save, checkpoint) as save_if_due,
            collector.resumed(),
            callbacks.training(),
        ):

            def goes_on() -> bool:
                self._spent = 1 - (goal - self.real_steps) / budget
                bar.update()
                save_if_due()
                return callbacks.step()

            for number in itertools.count(1):
                size = _round_size(len(self._experience), goal - self.real_steps)
                earlier, on_policy = len(collector.episodes), self.planned and not self._curious
                with callbacks.rollout():
                    metrics = self._round(collector, size, goes_on)
                if eval_env is not None and self.planned:
                    metrics |= evaluation_scalars(self, eval_env, eval_episodes)
                bar.set_postfix(brief(metrics), refresh=False)
                every = collector.episodes
                played = every[earlier:] if on_policy else []
                self._log(metrics | gap.measure(metrics, played, every))
                with collector.paused():
                    ends = on_round is not None and as_the_user(on_round, self) is False
                ends = ends or callbacks.stopped or self._stopped() or self.real_steps >= goal
                if self.verbose and (ends or (log_interval and number % log_interval == 0)):
                    report(self.real_steps, metrics)
                if ends:
                    break
        gap.conclude()
        if self._limits:
            self._limits.conclude()
        return self

    def _open_run(self, name: str | None, reset: bool | None) -> None:
        if reset:
            self._count_from = self.real_steps
        if reset or self._logger.run is None or name not in (None, self._logger.name):
            self._logger = Logger(name or self._logger.name, continued=reset is False)

    def _ready_collector(self, eval_env: str | gym.Env | None) -> Collector:
        """The collector, once nothing stands in the way of learning."""
        if self._collector is None:
            raise ValueError("learn needs an environment. Pass env, or call plan(model).")
        env, log = self._collector.env, self.data
        if log is not None and (
            log.rewards is None
            or (log.observation_space, log.action_space)
            != (env.observation_space, env.action_space)
        ):
            raise ValueError(f"Give agent.data rewards and the environment's spaces; it is {log}.")
        spaces = [codec.space for codec in self._shown]
        if log is not None and (ordered := log._in_order_of(*spaces)) is not log:
            self.data = ordered
        if eval_env is not None:
            judged = make_env(eval_env)
            if judged.unwrapped is env.unwrapped:
                raise ValueError("Give eval_env an environment of its own, or an id.")
            self._bind(judged.observation_space, judged.action_space)
        return self._collector

    def plan(self, model: Model) -> Self:
        """Learn a policy from `model` alone, with no real step.

        If the agent asks for a history and the kernel has none, a new kernel is fitted to the same
        steps with one, and becomes `agent.model`.
        """
        if not ModelView(model).has_rewards:
            raise ValueError("This model's data had no rewards. Give it a reward_fn to plan on it.")
        own = self._bound
        if not (own and own.length and own.states.stands_for(model.observation_space)):
            model = with_history(model, self._wanted_history)
        self._follow(model)
        if self._limits:
            self._limits.forget()
        with torch.enable_grad():
            metrics = self._improve(self._view(model), online=False)
        self.model, self.planned = model, True
        self._log(metrics | (self._limits.scalars() if self._limits else {}))
        if self._limits:
            self._limits.conclude()
        return self

    def _round(self, collector: Collector, steps: int, goes_on: Callable[[], bool]) -> Metrics:
        """Take the steps, with the model keeping up, and then improve the policy."""
        behaviour: Behaviour = collector.random_action
        if self.planned:
            behaviour = control(
                self._exploring(), self._memory, self._experience.past(self._memory)
            )
        interval = self.planned and learns_online(self._kernel) and self._interval
        for taken in range(1, steps + 1):
            before = len(self._experience)
            try:
                self._experience.take_step(collector, behaviour)
            finally:
                self.real_steps += len(self._experience) - before
            last = self._review_costs(collector) or taken == steps
            due, stop = last or bool(interval and taken % interval == 0), not goes_on()
            if stop and self.planned:  # keep the policy that the callback has judged
                return {}
            if (due or stop) and len(self._experience) >= MIN_TRANSITIONS:
                if last:
                    self._review_history()
                self._catch_up()
            if stop or last:
                break
        return episode_scalars(collector) | self._conclude()

    def _review_costs(self, collector: Collector) -> bool:
        """Note the last real step's costs, and say whether to give up random steps for them."""
        if (limits := self._limits) is None:
            if COST in collector.real.info and not self._advised_limit:
                self._advised_limit = True
                warnings.warn(
                    'The environment reports info["cost"], which this agent ignores. To keep it '
                    "down, give the agent a cost_limit.",
                    stacklevel=5,
                )
            return False
        if any(collector.latest[4:]):
            limits.observe(collector.spent)
        can_react = self._interval and len(self._experience) >= self._interval
        past = limits.excess(np.array([collector.spent[name] for name in limits.names]))
        return bool(can_react and past and not self.planned)

    def _view(self, model: Model) -> ModelView:
        """A view of a model that is new or has learned more, which any limits then follow."""
        view = ModelView(model)
        if self._limits:
            self._limits.follow(view, RewardScale.sample(view, self.rng).size, draw_seed(self.rng))
        return view

    def _review_history(self) -> None:
        """Lengthen the history if the steps so far call for that, or else advise it."""
        automatic, data = self._wanted_history == "auto", self.data
        assert data is not None
        if not automatic and (self.history_length or self._advised_history):
            return
        if automatic and self.planned and self._spent == 1:  # a new policy could not be tried
            return
        if (needed := memory_needed(data, self._memory)) is self._memory:
            return
        if automatic:
            self._adopt(needed)
        else:
            self._advised_history = True
            warnings.warn(
                "Past steps predict much that the observation does not, so it seems to hide some "
                'of the state. Give the agent history="auto".',
                stacklevel=5,
            )

    def _catch_up(self) -> None:
        """Let the model learn the steps that are new to it, and the policy follow."""
        learned, self.model = self._experience.teach(self._kernel, self._memory), self._kernel
        with torch.enable_grad():  # a first round that was interrupted has left no policy
            self._keep_up(
                self._view(self.model), learned if self.planned else len(self._experience)
            )

    def _conclude(self) -> Metrics:
        """End a round with a policy to keep."""
        if len(self._experience) < MIN_TRANSITIONS:
            return {}
        view = ModelView(self.model)
        with torch.enable_grad():
            metrics = {f"kernel/{k}": v for k, v in view.metrics.items()}
            metrics |= self._improve(view, online=True)
        if self.history_length:
            metrics["model/history"] = self.history_length
        self.planned = True
        return metrics | (self._limits.scalars() if self._limits else {})

    @property
    def _interrupted(self) -> bool:
        """Whether the last real steps are in no round that has ended."""
        return self.real_steps > (self.history[-1]["real_steps"] if self.history else 0)

    def _finish_round(self) -> None:
        """Learn from the steps of an interrupted last round, and take no more."""
        self._open_run(None, reset=False)
        self._spent = 1.0
        self._catch_up()
        self._log(self._conclude())

    def _log(self, metrics: Metrics) -> None:
        self.history.append({"real_steps": self.real_steps, **metrics})
        self._write(metrics)

    def save(self, path: storage.PathLike) -> None:
        """Write the policy, the kernel and the real steps, atomically. Nothing is pickled."""
        storage.save(path, type(self).__name__, persistence.to_state(self))

    @classmethod
    def load(
        cls, path: storage.PathLike, env: str | gym.Env | None = None, **settings: Any
    ) -> Self:
        """Read what `save` wrote. Pass `env` to go on learning.

        `settings` replace saved ones, and give any `reward_fn`, `termination_fn` or `cost_fn`.
        """
        return storage.load(path, {cls.__name__: lambda s: cls.from_state(s, env, **settings)})

    @classmethod
    def from_state(cls, state: storage.State, env: str | gym.Env | None, **settings: Any) -> Self:
        """Build an agent from the contents of its file."""
        return persistence.from_state(cls, state, env, settings)

    @property
    def _curious(self) -> bool:
        """Whether real steps should now seek what the model does not know."""
        return self._spent < EXPLORING_SHARE and not self._limits

    def _exploring(self) -> Chooser:
        """How to take the next round's real steps."""
        return self._chooser(deterministic=False)

    def _keep_up(self, view: ModelView, steps: int) -> None:
        """Learn within a round, from a model that has just learned `steps` more real steps."""

    def _stopped(self) -> bool:
        """Whether something inside the agent has asked `learn` to end."""
        return False

    @abstractmethod
    def _improve(self, view: ModelView, online: bool) -> Metrics:
        """End a round if `online`, and otherwise plan to the end and cautiously."""


def _round_size(collected: int, left: int) -> int:
    size = max(ROUND_STEPS, ROUNDED_TO * int(ROUND_GROWTH * collected / ROUNDED_TO))
    return left if left < LAST_ROUND * size else size

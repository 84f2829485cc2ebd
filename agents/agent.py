"""The one agent: it takes real steps, updates its model, and lets an algorithm improve in that."""

import itertools
import warnings
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from typing import Any, ClassVar, Self

import gymnasium as gym
import numpy as np
import torch
from tqdm.auto import tqdm

from lcdrl import storage
from lcdrl.agents.algorithm import ROUND_STEPS, Algorithm, Metrics, Setup, Stage
from lcdrl.agents.checkpoints import checkpoints
from lcdrl.agents.evaluation import evaluation_scalars
from lcdrl.agents.experience import Experience
from lcdrl.agents.limits import CostLimit, Limits, saved_arguments
from lcdrl.agents.logging import Board, brief, episode_scalars, report
from lcdrl.agents.objective import Objective, as_risk, saved_risk
from lcdrl.agents.policy import PolicyModule, WithHistory, controller, predict
from lcdrl.agents.return_gap import ReturnGap
from lcdrl.agents.sb3.callbacks import CallbackRunner
from lcdrl.agents.spaces import (
    HistoryLength,
    checked_length,
    following,
    history_needed,
    require_spaces,
    with_history,
)
from lcdrl.agents.uncertainty import RewardScale, is_sparse
from lcdrl.checks import as_device, count, given_or_default, whole
from lcdrl.data.collection import Behaviour, Collector, affordable
from lcdrl.data.costs import COST, CostReader
from lcdrl.data.environment import make_env
from lcdrl.data.history import History
from lcdrl.data.schema import Schema
from lcdrl.data.spaces import Codec, space_from_state, space_to_state
from lcdrl.dynamics import Model, TransitionKernel, Transitions
from lcdrl.dynamics.kernel import FUNCTIONS, MIN_TRANSITIONS
from lcdrl.dynamics.model import CostFunction
from lcdrl.dynamics.view import ModelView
from lcdrl.modes import in_plain_mode
from lcdrl.risk import RiskFunction
from lcdrl.seeding import draw_seed, resolve_seed

ROUND_GROWTH = 0.3  # later rounds add this share of the data, since a few more steps change little
ROUNDED_TO = 100
LAST_ROUND = 1.5  # a round may be this much longer, so that no short one is left over
SB3_POLICIES = ("MlpPolicy", "CnnPolicy", "MultiInputPolicy")


@in_plain_mode
class Agent:
    """Alternates real steps, an update of the model, and improving a policy inside it.

    A *round* is 200 real steps, and later about a third of the data. It ends with a policy to
    keep, and with logged scalars.

    Args:
        env: A Gymnasium id or environment, or a `VecEnv` of one. Only `learn` needs it.
        config: The settings of this kind of agent.
        risk: A measure from `lcdrl.risk`, its name ("cvar:0.2") or your own function; the mean
            if None.
        gamma: The discount. If None it is 1 with a horizon, and otherwise as each agent says.
        horizon: Steps that count, from the start of an episode; all if None.
        static: Maximise the CVaR of the whole return. The policy then depends on the rewards so
            far, so it acts through `controller`, not `predict`.
        learning_rate: In place of the config's, if that has one.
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
        device: Where the kernel, an actor and its critics are trained. "auto" is the CPU, where
            such small networks are quick.

    Attributes:
        model: The model that was last planned on, or the one that is yet to be fitted.
        real_steps: How many real steps `learn` has taken.
        planned: Whether the agent has planned at least once.
        history: One dict of logged scalars for each round.
    """

    config_class: ClassVar[Any]
    make_algorithm: Callable[[Any, Setup], Algorithm]

    def __init__(
        self,
        env: str | gym.Env | None = None,
        config: Any = None,
        *,
        risk: RiskFunction | str | None = None,
        gamma: float | None = None,
        horizon: int | None = None,
        static: bool = False,
        learning_rate: float | None = None,
        model: TransitionKernel | None = None,
        seed: int | None = None,
        tensorboard_log: storage.PathLike | None = None,
        verbose: int = 0,
        history: HistoryLength = 0,
        cost_limit: CostLimit = None,
        cost_fn: CostFunction = None,
        cost_risk: RiskFunction | str | None = None,
        device: str | torch.device = "auto",
    ) -> None:
        name = type(self).__name__
        if isinstance(env, str) and env in SB3_POLICIES:
            raise TypeError(
                f"{name} chooses its own policy. Leave out {env!r}, and put the environment in its "
                'place, as in PolicyGradient("Pendulum-v1").'
            )
        if model is not None and not hasattr(model, "fit"):
            raise TypeError("model must be a TransitionKernel. Pass any other model to plan().")
        self.config = given_or_default(config, self.config_class)
        if learning_rate is not None:
            if not hasattr(self.config, "learning_rate"):
                raise TypeError(f"{name} has no learning_rate. Leave it out.")
            self.config = replace(self.config, learning_rate=learning_rate)
        self.seed = resolve_seed(seed)
        self.rng = np.random.default_rng(self.seed)
        self.device = as_device(device)
        self.limits = Limits.of(cost_limit, cost_fn, cost_risk)
        self.objective = Objective(risk=as_risk(risk), gamma=gamma, horizon=horizon, static=static)
        setup = Setup(self.objective, self.limits, self.rng, self.seed, self.device)
        self.algorithm = self.make_algorithm(self.config, setup)

        self.model: Any = model or TransitionKernel(seed=self.seed, device=self.device)
        self.verbose = verbose
        self.board = Board(tensorboard_log, name)
        self.history: list[Metrics] = []
        self.real_steps = 0
        self.planned = False
        self.env: gym.Env | None = None
        self._experience = Experience(self.model)
        self._wanted_history = checked_length(history)
        self._started = False
        self._counted_from = 0
        self._stateless = False  # whether the last call of `predict` came with no state
        self._advised: set[str] = set()
        if env is not None:
            self.set_env(env)

    # Learning

    def learn(
        self,
        total_timesteps: int,
        callback: Any = None,
        *,
        eval_env: str | gym.Env | None = None,
        eval_episodes: int = 5,
        on_round: Callable[[Self], bool | None] | None = None,
        progress: bool = False,
        checkpoint: storage.PathLike | None = None,
        progress_bar: bool = False,
        log_interval: int | None = 1,
        tb_log_name: str | None = None,
        reset_num_timesteps: bool | None = None,
    ) -> Self:
        """Take at most `total_timesteps` more real steps, and learn from all so far.

        Args:
            callback: SB3 callbacks, called after each real step. One that returns False ends this.
            eval_env: Where to measure the policy after each round. Nothing is learned from these
                episodes, and they do not count as steps.
            on_round: Called with the agent after each round. Returning False ends the learning.
            progress: Show a progress bar.
            checkpoint: A file to which the agent is saved about once a minute, and at the end.
            progress_bar: SB3's name for `progress`.
            log_interval: Rounds between the lines that `verbose` prints, or None for only the last.
            tb_log_name: Of the TensorBoard run; the agent's class by default.
            reset_num_timesteps: True opens a new run, and `num_timesteps` counts from 0. False goes
                on in the latest run of that name, after `load` too. Nothing is ever forgotten.
        """
        budget = count("total_timesteps", whole(total_timesteps))
        affordable(len(self._experience) + budget)
        eval_episodes = count("eval_episodes", eval_episodes)
        collector = self._experience.ready()
        if eval_env is not None:
            self._require_separate(make_env(eval_env), collector.env)
        if reset_num_timesteps:
            self._counted_from = self.real_steps
        self.board.choose_run(tb_log_name, reset_num_timesteps)
        goal = self.real_steps + budget
        gap = ReturnGap()
        callbacks = CallbackRunner(self, collector, callback, budget)
        hidden = not (progress or progress_bar)
        with (
            tqdm(total=budget, desc="Real steps", unit="step", disable=hidden) as bar,
            checkpoints(self.save, checkpoint) as save_if_due,
            callbacks.training(),
        ):

            def stage() -> Stage:
                share = 1 - (goal - self.real_steps) / budget
                sparse = self.planned and is_sparse(ModelView(self.model))
                return Stage(self._experience, self.planned, True, share, sparse=sparse)

            def goes_on() -> bool:
                bar.update()
                save_if_due()
                return callbacks.step()

            for number in itertools.count(1):
                size = _round_size(len(self._experience), goal - self.real_steps)
                earlier = len(collector.episodes)
                on_policy = self.planned and not self.algorithm.curious(stage())
                with callbacks.rollout():
                    metrics = self._round(collector, size, stage, goes_on)
                if eval_env is not None and self.planned:
                    metrics |= evaluation_scalars(self, eval_env, eval_episodes)
                bar.set_postfix(brief(metrics), refresh=False)
                played = collector.episodes[earlier:] if on_policy else []
                self._log(metrics | gap.measure(metrics, played, collector.episodes))
                ends = on_round is not None and on_round(self) is False
                ends |= callbacks.stopped or self.algorithm.halted or self.real_steps >= goal
                if self.verbose and (ends or (log_interval and number % log_interval == 0)):
                    report(self.real_steps, metrics)
                if ends:
                    break
        gap.conclude()
        if self.limits:
            self.limits.conclude()
        return self

    def _round(
        self,
        collector: Collector,
        steps: int,
        stage: Callable[[], Stage],
        goes_on: Callable[[], bool],
    ) -> Metrics:
        """Take the steps, with the model and the policy keeping up, and keep a policy."""
        experience = self._experience
        behaviour: Behaviour = collector.random_action
        interval = None
        if self.planned:
            explorer = self.algorithm.explorer(ModelView(self.model), stage())
            explorer = WithHistory(explorer, self.spaces)
            behaviour = controller(explorer, experience.past(self.spaces))
            interval = self.algorithm.interval if experience.learns_online else None
        for taken in range(1, steps + 1):
            before = len(experience)
            try:
                collector.step(behaviour)
            finally:
                self.real_steps += len(experience) - before
            last = self._review_costs(collector) or taken == steps
            stopped = not goes_on()
            if stopped and self.planned:  # keep the policy that the callback has judged
                return {}
            if stopped or last:
                break
            if interval and taken % interval == 0:
                self._improve(replace(stage(), ends_round=False))
        if len(experience) < MIN_TRANSITIONS:
            return episode_scalars(collector)
        if last:
            self._review_history(stage())
        return episode_scalars(collector) | self._improve(stage())

    def _improve(self, stage: Stage) -> Metrics:
        """Let the model learn the steps that are new to it, and the policy follow."""
        new_steps = self._experience.teach(self.spaces)
        if not self.planned:  # a first round that was interrupted has left no policy
            new_steps = len(self._experience)
        self.model = self._experience.kernel
        view = ModelView(self.model)
        metrics = {f"kernel/{name}": value for name, value in view.metrics.items()}
        if self.history_length:
            metrics["model/history"] = self.history_length
        stage = replace(stage, new_steps=new_steps, sparse=is_sparse(view))
        return metrics | self._improve_in(self.model, stage)

    def _improve_in(self, model: Model, stage: Stage) -> Metrics:
        view = ModelView(model)
        if self.limits:
            self.limits.follow(view, RewardScale.sample(view, self.rng).size, draw_seed(self.rng))
        with torch.enable_grad():
            metrics = self.algorithm.improve(view, stage)
        self.model = model
        self.planned |= stage.ends_round
        return metrics | (self.limits.scalars() if self.limits else {})

    def plan(self, model: Model) -> Self:
        """Learn a policy from `model` alone, with no real step.

        If the agent asks for a history and the kernel has none, a new kernel is fitted to the same
        steps with one, and becomes `agent.model`.
        """
        if not ModelView(model).has_rewards:
            raise ValueError("This model's data had no rewards. Give it a reward_fn to plan on it.")
        own = self.spaces if self._started else None
        if not (own and own.length and own.states.stands_for(model.observation_space)):
            model = with_history(model, self._wanted_history)
        history = ModelView(model).history
        is_new = True
        if own is not None:
            history, is_new = following(own, history)
        if is_new:
            self._start(history)
            if self.env is not None:
                self.set_env(self.env)
        self.algorithm.history = history
        if self.limits:
            self.limits.forget()
        self._log(self._improve_in(model, Stage(self._experience, self.planned)))
        if self.limits:
            self.limits.conclude()
        return self

    @property
    def interrupted(self) -> bool:
        """Whether the last real steps are in no round that has ended."""
        return self.real_steps > (self.history[-1]["real_steps"] if self.history else 0)

    def finish_round(self) -> None:
        """Learn from the steps of an interrupted last round, and take no more."""
        self.board.choose_run(None, reset=False)
        self._log(self._improve(Stage(self._experience, self.planned, online=True)))

    def _review_costs(self, collector: Collector) -> bool:
        """Note the last real step's costs, and say whether to give up random steps for them."""
        if (limits := self.limits) is None:
            if COST in collector.real.info:
                self._advise(
                    'The environment reports info["cost"], which this agent ignores. To keep it '
                    "down, give the agent a cost_limit."
                )
            return False
        if collector.latest.ended:
            limits.observe(collector.spent)
        interval = self.algorithm.interval
        can_react = interval is not None and len(self._experience) >= interval
        excess = limits.excess(np.array([collector.spent[name] for name in limits.names]))
        return bool(can_react and excess and not self.planned)

    def _review_history(self, stage: Stage) -> None:
        """Lengthen the history if the steps so far call for that, or else advise it."""
        advice = (
            "Past steps predict much that the observation does not, so it seems to hide some of "
            'the state. Give the agent history="auto".'
        )
        automatic = self._wanted_history == "auto"
        if not automatic and (self.history_length or advice in self._advised):
            return
        if automatic and self.planned and stage.progress == 1:  # a new policy could not be tried
            return
        assert self.data is not None
        if (needed := history_needed(self.data, self.spaces)) is self.spaces:
            return
        if automatic:
            self._start(needed)
        else:
            self._advise(advice)

    def _advise(self, message: str) -> None:
        if message not in self._advised:
            self._advised.add(message)
            warnings.warn(message, stacklevel=6)

    def _log(self, metrics: Metrics) -> None:
        self.history.append({"real_steps": self.real_steps, **metrics})
        self.board.write(self.real_steps, metrics)

    # The environment, its steps and its spaces

    def set_env(self, env: str | gym.Env) -> None:
        """Take later real steps in this environment, beginning with a new episode."""
        env = make_env(env)
        if not self._started:
            length = 0 if self._wanted_history == "auto" else self._wanted_history
            actions = Codec(env.action_space, "actions")
            self._start(History.of(Codec(env.observation_space), actions, length))
        require_spaces(self.spaces, env.observation_space, env.action_space)
        codecs = self.spaces.observations, self.spaces.actions
        self._experience.use(Collector(env, self.rng, codecs, self.cost_reader))
        self.env = env

    def _require_separate(self, judged: gym.Env, trained: gym.Env) -> None:
        if judged.unwrapped is trained.unwrapped:
            raise ValueError("Give eval_env an environment of its own, or an id.")
        require_spaces(self.spaces, judged.observation_space, judged.action_space)

    def _start(self, history: History) -> None:
        """Begin a policy for these spaces. The kernel learns the real steps anew."""
        if not history.actions.bounded:
            raise ValueError(f"Agents need finite bounds on actions, got {history.actions.space}.")
        self.algorithm.start(history)
        self._started = True
        self.planned = False
        self._experience.learned = 0

    @property
    def spaces(self) -> History:
        """The policy's observations and actions, and the history in its states."""
        if not self._started:
            raise RuntimeError("This agent has no policy yet. Call learn(steps) or plan(model).")
        return self.algorithm.history

    @property
    def cost_reader(self) -> CostReader | None:
        """Gives the limited costs of a real step."""
        if self.limits is None:
            return None
        codecs = self.spaces.observations, self.spaces.actions
        return partial(self.limits.read, self._experience.kernel, codecs)

    @property
    def data(self) -> Transitions | None:
        """Every real step so far. Set it before `learn` to begin from a log."""
        return self._experience.data

    @data.setter
    def data(self, data: Transitions | None) -> None:
        self._experience.data = data

    @property
    def num_timesteps(self) -> int:
        """As in SB3: the real steps since `learn` was last given `reset_num_timesteps=True`."""
        return self.real_steps - self._counted_from

    @property
    def history_length(self) -> int:
        """The past steps on which the policy acts. Under "auto" it may grow during `learn`."""
        return self.spaces.length

    @property
    def risk(self) -> RiskFunction:
        """The measure that the agent maximises."""
        return self.objective.risk

    # Acting

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Any, Any]:
        """The action for one observation or a batch, and a state to pass back, as in SB3.

        Both are in the shapes and units of the environment's spaces. A batch adds a first axis.

        Args:
            state: What the last call returned, or None at first. It holds any history, the steps
                towards a finite horizon, and `MPC`'s last plans.
            episode_start: Which rows begin an episode, and so ignore the state.
        """
        history = self.spaces
        if self.objective.static:
            raise RuntimeError(
                "A static CVaR policy needs each step's reward. Use act = agent.controller(), then "
                "act(observation, None) as an episode begins and act(observation, reward) after."
            )
        flat, single = history.read(observation)
        if flat.shape[1] < history.states.dim:
            # With no flags, one call without a state may be an episode's first.
            under_way = self._stateless if episode_start is None else not np.all(episode_start)
            self._stateless = state is None
            if state is None and under_way:
                warnings.warn(
                    f"This agent acts on a history of {history.length}, which is lost without "
                    "`state`. Write action, state = agent.predict(observation, state, "
                    "episode_start).",
                    stacklevel=3,
                )
        actions, state = predict(self._acting(deterministic), flat, state, episode_start)
        return history.actions.unflatten(actions, single), state

    def controller(self, deterministic: bool = True) -> Behaviour:
        """A function `act(observation, reward, mask=None)` that carries what the policy remembers.

        Pass None as the reward when an episode begins, and after that each step's reward. A batch
        serves episodes that begin together. A mask has a flag for each category of each discrete
        action, which is true if it is allowed. It keeps any history too.
        """
        return controller(self._acting(deterministic))

    def _acting(self, deterministic: bool) -> WithHistory:
        history = self.spaces
        return WithHistory(self.algorithm.policy(deterministic), history)

    @property
    def policy(self) -> torch.nn.Module:
        """A copy of the deterministic policy, which `torch.export` and ONNX take.

        It maps flat observations (batch, obs_dim) to flat actions (batch, action_dim), both in the
        environment's own units. If `history` was asked for and `history_length` is above 0, it
        maps (observations, memory, episode_start) to (actions, memory) instead. The memory has
        shape (batch, policy.memory_size), and is ignored where the flags (batch,) are true.
        """
        history = self.spaces
        recurrent = bool(history.length and (self._wanted_history or history.schema.sensed))
        return PolicyModule(self.algorithm.exportable(), history, recurrent)

    # Files

    def settings(self) -> storage.State:
        """The config and the objective, as JSON values."""
        return self.objective.described() | {"config": asdict(self.config)}

    @classmethod
    def _arguments(cls, saved: storage.State, replaced: storage.State) -> storage.State:
        """The inverse of `settings`. The user has passed `replaced` to `load`."""
        config = cls.config_class(**saved["config"])
        return saved | {"risk": saved_risk(saved["risk"]), "config": config}

    def save(self, path: storage.PathLike) -> None:
        """Write the policy, the kernel and the real steps, atomically. Nothing is pickled."""
        kernel = self.model
        if not isinstance(kernel, TransitionKernel):
            warnings.warn(
                f"The file holds the policy but not its model, a {type(kernel).__name__}, which "
                "is your own code. Keep that yourself, to plan on it again.",
                stacklevel=3,
            )
            kernel = self._experience.kernel
        stored = isinstance(kernel, TransitionKernel)
        own = self.spaces if self._started else None
        state = {
            "settings": self.settings(),
            "seed": self.seed,
            "rng": self.rng.bit_generator.state,
            "wanted_history": self._wanted_history,
            "limits": self.limits and self.limits.to_state(),
            "spaces": own and [space_to_state(codec.space) for codec in (own.states, own.actions)],
            "schema": own and vars(own.schema),
            "policy": own and self.algorithm.state_dict(),
            "planned": self.planned,
            "kernel": kernel.to_state() if stored else None,
            "data": self.data and self.data.to_state(),
            "learned": self._experience.learned if kernel is self._experience.kernel else 0,
            "real_steps": self.real_steps,
            "history": self.history,
        }
        storage.save(path, type(self).__name__, state)

    @classmethod
    def load(
        cls, path: storage.PathLike, env: str | gym.Env | None = None, **settings: Any
    ) -> Self:
        """Read what `save` wrote. Pass `env` to go on learning.

        `settings` replace saved ones, and give any `reward_fn`, `termination_fn` or `cost_fn`.
        """
        return storage.load(path, {cls.__name__: partial(cls.from_state, env=env, **settings)})

    @classmethod
    def from_state(cls, state: storage.State, env: str | gym.Env | None, **settings: Any) -> Self:
        """Build an agent from the contents of its file."""
        functions = {name: value for name, value in settings.items() if name in FUNCTIONS}
        if "cost_fn" not in (state["kernel"] or {}).get("functions", ()):
            functions.pop("cost_fn", None)  # it is the agent's
        settings = {name: value for name, value in settings.items() if name not in functions}
        kernel = state["kernel"] and TransitionKernel.from_state(
            state["kernel"], device=settings.get("device", "auto"), **functions
        )
        shared = {"model": kernel, "seed": state["seed"], "history": state["wanted_history"]}
        if settings.get("cost_limit", True) is not None:
            shared |= saved_arguments(state["limits"])
        try:
            agent = cls(**cls._arguments(state["settings"], settings) | shared | settings)
            agent._restore(state, kernel)
        except (TypeError, RuntimeError) as error:
            if not settings:
                raise
            raise ValueError(f"This agent cannot be loaded with {[*settings]}: {error}") from error
        if agent._started and settings.get("history", "auto") not in ("auto", agent.history_length):
            raise ValueError(
                f"This agent's policy has a history of {agent.history_length}. For another, make a "
                "new agent and give it this one's data."
            )
        if env is not None:
            agent.set_env(env)
        return agent

    def _restore(self, state: storage.State, kernel: TransitionKernel | None) -> None:
        if state["spaces"]:
            states, actions = map(space_from_state, state["spaces"])
            schema = Schema(**state["schema"])
            self._start(History(Codec(states), Codec(actions, "actions"), schema))
            self.algorithm.load_state_dict(state["policy"], self.model)
        if self.limits and state["limits"]:
            self.limits.restore(state["limits"])
        self.rng.bit_generator.state = state["rng"]
        self.data = state["data"] and Transitions.from_state(state["data"])
        self._experience.learned = state["learned"] if self.model is kernel else 0
        self.planned = state["planned"]
        self.history = state["history"]
        self.real_steps = state["real_steps"]


def _round_size(collected: int, left: int) -> int:
    size = max(ROUND_STEPS, ROUNDED_TO * int(ROUND_GROWTH * collected / ROUNDED_TO))
    return left if left < LAST_ROUND * size else size

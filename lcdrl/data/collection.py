"""Taking steps in a real environment."""

import inspect
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from lcdrl.checks import count, takes
from lcdrl.data.adapters import normaliser
from lcdrl.data.costs import CostReader, OfferedCosts
from lcdrl.data.environment import RealEnv, make_env, one_observation
from lcdrl.data.sheet import MAX_ROWS
from lcdrl.data.spaces import Codec, in_order_of
from lcdrl.data.transitions import Transitions
from lcdrl.seeding import draw_seed, resolve_seed

# Takes the observation; the reward of the step that led to it, or None as an episode begins; and
# optionally a mask, which says for each category of each discrete action whether it is allowed.
Behaviour = Callable[..., Any]


class RealStep(NamedTuple):
    """As the fields of `Transitions`. The tensors are flat, of shape (1, columns)."""

    observation: Tensor
    action: Tensor
    reward: float
    successor: Tensor
    terminated: bool
    truncated: bool

    @property
    def ended(self) -> bool:
        """Whether its episode is over."""
        return self.terminated or self.truncated


class Collector:
    """Steps one environment, and carries an unfinished episode from one call to the next.

    If a step fails, or the environment is `moved`, a new episode begins.

    Args:
        like: Codecs of observations and actions, whose order of Dict keys the steps take.
        read_costs: If None, any that the environment offers are kept. If it raises, the step is
            kept all the same, with unknown costs.

    Attributes:
        latest: The last step.
        spent: The costs of the last step's episode so far, by name.
        episode_costs: The same for each finished episode.
    """

    latest: RealStep

    def __init__(
        self,
        env: gym.Env,
        rng: np.random.Generator,
        like: tuple[Codec, Codec] | None = None,
        read_costs: CostReader | None = None,
    ) -> None:
        self._read_costs = read_costs or OfferedCosts()
        self.spent: dict[str, float] = {}
        self.episode_costs: list[dict[str, float]] = []
        self._costs: list[dict[str, float]] = []  # of the rows
        self.env = env
        self.real = RealEnv(env)
        self.rng = rng
        own = env.observation_space, env.action_space
        states, actions = map(in_order_of, own, (codec.space for codec in like)) if like else own
        self.states = Codec(states)
        self.actions = Codec(actions, "actions")
        self.episodes: list[tuple[float, int]] = []  # return and length of each finished one
        self._cuts: Counter[int] = Counter()  # the lengths of those that were truncated
        self._rows: list[RealStep] = []
        self._rewards: list[float] = []  # of the episode under way, if there is one

    @property
    def held(self) -> int:
        """The steps that `take` would hand over."""
        return len(self._rows)

    def random_action(self, _observation: Any, _reward: Any, mask: Any = None) -> Any:
        """A behaviour that ignores what it sees."""
        actions = self.actions
        drawn = actions.allowed(actions.draw(1, self.rng), actions.logit_mask(mask), self.rng)
        return actions.unflatten(drawn, single=True)

    @property
    def time_limit(self) -> int | None:
        """The declared one, unless the longest episodes were all cut off at another length.

        That happens where a wrapper holds each action, or the environment counts for itself.
        """
        longest = max(self._cuts, default=0)
        repeated = self._cuts[longest] > 1 and all(n <= longest for _, n in self.episodes)
        return longest if repeated and self.real.time_limit else self.real.time_limit

    def step(self, behaviour: Behaviour) -> None:
        """Take one real step."""
        rewards = self._rewards
        self._rewards = []  # until this step has succeeded
        if rewards and not self.real.moved:
            observation = self.latest.successor
            last_reward = rewards[-1]
        else:
            observation = one_observation(self.states, self.real.reset(draw_seed(self.rng)))
            rewards = []
            last_reward = None
            self.spent = {}
        seen = self.states.unflatten(observation, single=True)
        chosen = behaviour(seen, last_reward, self.real.mask())
        action = self.actions.clip(self.actions.flatten(chosen).detach())
        native, paid, terminated, truncated = self.real.step(self.actions.unflatten(action, True))
        successor = one_observation(self.states, native)
        self.latest = RealStep(observation, action, paid, successor, terminated, truncated)
        self._rows.append(self.latest)
        self._costs.append({})
        rewards.append(paid)
        if terminated or truncated:
            self.episodes.append((sum(rewards), len(rewards)))
            self.episode_costs.append(self.spent)
            self._cuts[len(rewards)] += truncated
        else:
            self._rewards = rewards
        self._costs[-1] = self._read_costs(self.real.info, (observation, action, successor))
        for name, cost in self._costs[-1].items():
            self.spent[name] = self.spent.get(name, 0.0) + cost

    def take(self) -> Transitions | None:
        """Hand over the steps taken since the last call."""
        if not self._rows:
            return None
        observations, actions, rewards, successors, terminated, truncated = zip(
            *self._rows, strict=True
        )
        data = Transitions(
            observations=torch.cat(observations),
            actions=torch.cat(actions),
            rewards=rewards,
            next_observations=torch.cat(successors),
            terminated=terminated,
            truncated=truncated,
            observation_space=self.states.space,
            action_space=self.actions.space,
            max_episode_steps=self.time_limit,
        )
        names = tuple(dict.fromkeys(name for own in self._costs for name in own))
        costs = np.array([[own.get(name, np.nan) for name in names] for own in self._costs])
        self._rows = []
        self._costs = []
        return data.with_costs(names, costs) if names else data


def collect(
    env: str | gym.Env, steps: int, *, policy: Any = None, seed: int | None = None
) -> Transitions:
    """Take exactly `steps` steps. Any `info["cost"]` is kept with them.

    Args:
        env: A Gymnasium id or environment, or a `VecEnv` of one.
        steps: Real steps to take.
        policy: A function from an observation to an action, or an agent with `predict`.
            If None, actions are uniformly random among those that any mask allows.
        seed: Fixes the resets and the random actions.

    Examples:
        >>> data = collect("Pendulum-v1", 50, seed=0)
        >>> data.observations.shape, data.actions.shape, data.rewards.shape
        ((50, 3), (50, 1), (50,))
    """
    steps = affordable(count("steps", steps))
    rng = np.random.default_rng(resolve_seed(seed))
    if not (policy is None or callable(policy) or hasattr(policy, "predict")):
        raise TypeError("policy must be a function of the observation, or have a predict method.")
    collector = Collector(make_env(env), rng)
    try:
        behaviour: Behaviour = collector.random_action
        if policy is not None:
            behaviour = as_behaviour(policy, collector.env)
        for _ in range(steps):
            collector.step(behaviour)
    finally:
        if isinstance(env, str):
            collector.env.close()
    data = collector.take()
    assert data is not None
    return data


def affordable(steps: int) -> int:
    """Refuse more steps than `Transitions` can hold, before any is taken."""
    if steps > MAX_ROWS:
        raise ValueError(f"The limit is {MAX_ROWS:,} transitions, not {steps:,}. Take fewer steps.")
    return steps


def as_behaviour(policy: Any, env: gym.Env, deterministic: bool = False) -> Behaviour:
    """Adapt an lcdrl agent, an agent with SB3's `predict`, or a function of the observation.

    An SB3 agent that was trained under `VecNormalize` sees `env` in those units.
    """
    if hasattr(policy, "controller"):
        act = policy.controller(deterministic=deterministic)
        return lambda seen, reward, mask: act(seen, reward, *([] if mask is None else [mask]))
    if not hasattr(policy, "predict"):
        return lambda observation, *_: policy(observation)
    return predicting(policy, deterministic, normalised=normaliser(env) is not None)


def predicting(agent: Any, deterministic: bool, normalised: bool, rows: int = 1) -> Behaviour:
    """Carry the state of SB3's `predict`, for so many episodes that begin together.

    Args:
        normalised: Whether the observations are in the units of the agent's `VecNormalize` already.
    """
    remembered = [name for name in ("state", "episode_start") if takes(agent.predict, name)]
    masked = "action_masks" in inspect.signature(agent.predict).parameters
    units = None if normalised else getattr(agent, "get_vec_normalize_env", lambda: None)()
    state = None

    def act(observation: Any, reward: float | None, mask: np.ndarray | None = None) -> Any:
        nonlocal state
        begins = reward is None
        observation = units.normalize_obs(observation) if units else observation
        offered = {"state": None if begins else state, "episode_start": np.full(rows, begins)}
        options = {name: offered[name] for name in remembered}
        options |= {"action_masks": mask} if masked else {}
        predicted = agent.predict(observation, deterministic=deterministic, **options)
        state = predicted[1] if len(predicted) > 1 else None
        return predicted[0]

    return act

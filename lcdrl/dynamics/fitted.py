"""The inside of a fitted `TransitionKernel`. It takes flat tensors, and trusts them."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from lcdrl.data.history import History, ages
from lcdrl.data.schema import Schema
from lcdrl.data.spaces import Codec
from lcdrl.data.time_limit import cut_off
from lcdrl.data.transitions import Transitions
from lcdrl.dynamics.counts import Counts
from lcdrl.dynamics.episodes import EpisodeRecord
from lcdrl.dynamics.functions import Functions
from lcdrl.dynamics.law import Paths
from lcdrl.dynamics.model import Outcomes
from lcdrl.dynamics.neural import NeuralModel


@dataclass(frozen=True)
class KernelState:
    """The networks or the counts, and what the kernel remembers of its data.

    Attributes:
        log: The latest steps, if they have disturbances or context. Agents' rollouts forecast
            those columns, but free runs and learned environments replay them.
        single: Whether it computes in float32, although its space is of float64.
    """

    learner: NeuralModel | Counts
    episodes: EpisodeRecord
    has_rewards: bool
    schema: Schema
    log: Transitions | None
    single: bool

    @cached_property
    def history(self) -> History:
        """That which its states hold."""
        return History(*self.learner.codecs, self.schema)

    @cached_property
    def states(self) -> Codec:
        """Of the observations, with the type in which the kernel gives them."""
        states = self.learner.codecs[0]
        if self.single:
            states = copy.copy(states)
            states.dtype = torch.float32
        return states

    @cached_property
    def logged_steps(self) -> tuple[Tensor, Tensor, Tensor] | None:
        """The flat observations, actions and next observations of `log`."""
        return None if self.log is None else self.log.flat()

    def atoms(
        self, functions: Functions, observations: Tensor, actions: Tensor, weighted: bool = True
    ) -> Outcomes:
        """As `TransitionKernel.atoms`."""
        out = self.learner.atoms(observations, actions, functions.termination, weighted)
        return self._paid(functions, observations, actions, out)

    def outcome(
        self,
        functions: Functions,
        observations: Tensor,
        actions: Tensor,
        levels: Tensor | None,
        smooth: bool,
        paths: Paths = None,
        logged: Tensor | None = None,
    ) -> Outcomes:
        """As `ModelView.outcome`."""
        logged = None if self.log is None else logged
        ends = functions.termination
        out = self.learner.outcome(observations, actions, levels, smooth, ends, paths, logged)
        return self._paid(functions, observations, actions, out)

    def _paid(
        self, functions: Functions, observations: Tensor, actions: Tensor, out: Outcomes
    ) -> Outcomes:
        actions = actions.to(observations) if self.single else actions
        steps = observations, actions, out.next_observations
        if functions.reward is not None:
            out = replace(out, rewards=functions.reward(*steps))
        if functions.costs is not None:
            learned = () if out.costs is None else out.costs.unbind(-1)
            costs = dict(zip(self.schema.costs, learned, strict=True)) | functions.costs(*steps)
            out = replace(out, costs=torch.stack([*costs.values()], -1))
        return out

    @torch.no_grad()
    def relabelled(self, functions: Functions, data: Transitions) -> Transitions:
        """Real steps, between states, with the rewards and endings that the kernel would give."""
        data = data.aligned(self.history)
        data = cut_off(data, 1 + ages(data.episode_starts()) == self.episodes.hidden_limit)
        observations, actions, successors = data.flat()
        steps = observations, actions, successors[:, None]
        if functions.reward is not None:
            data = data.replace(rewards=functions.reward(*steps)[:, 0])
        if functions.termination is not None:
            data = data.replace(terminated=functions.termination(*steps)[:, 0] > 0.5)
        return data

    def known_steps(self) -> Transitions | None:
        """Those that the networks have learned, in order, unless only some are kept."""
        if self.log is not None or (known := self.learner.steps) is None:
            return self.log
        data = Transitions(
            observations=known["observations"],
            actions=known["actions"],
            next_observations=known["successors"],
            rewards=known["rewards"] if self.has_rewards else None,
            terminated=known["ended"],
            observation_space=self.history.states.space,
            action_space=self.history.actions.space,
            max_episode_steps=self.episodes.time_limit,
        )
        data.schema = self.schema
        data.costs = known.costs.numpy() if "costs" in known else None
        return None if data.episode_starts().all() else data

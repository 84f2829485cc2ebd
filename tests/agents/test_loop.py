import shutil
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from lcdrl import Transitions
from lcdrl.agents import (
    MPC,
    Dyna,
    DynaConfig,
    MPCConfig,
    PolicyGradient,
    PolicyGradientConfig,
    RiskAverseDP,
    evaluate,
    load_agent,
)
from lcdrl.agents.rollout import lambda_returns

BRIEF_SEARCH = MPCConfig(horizon=2, candidates=16, outcomes=1, iterations=1, updates=3)
QUICK = {
    "pg": lambda env, **options: PolicyGradient(env, PolicyGradientConfig(updates=3), **options),
    "dyna": lambda env, **options: Dyna("sac", env, DynaConfig(model_steps=64), **options),
    "mpc": lambda env, **options: MPC(env, BRIEF_SEARCH, **options),
    "dp": lambda env, **options: RiskAverseDP(env, gamma=0.8, **options),
}
STATES = np.linspace(-1, 1, 7)[:, None]


@pytest.mark.parametrize("kind", QUICK)
@pytest.mark.usefixtures("untouched_global_state")
def test_budget_seed_log_and_file(quick_kernel, kind, tmp_path):
    env = gym.make("Corridor-v0")
    agent = QUICK[kind](env, model=quick_kernel(), seed=1, tensorboard_log=tmp_path)
    agent.learn(310, eval_env="Corridor-v0", eval_episodes=1)
    assert env.unwrapped.steps == agent.real_steps == len(agent.data) == 310

    (run,) = tmp_path.iterdir()
    events = EventAccumulator(str(run)).Reload()
    for tag in (
        "rollout/ep_rew_mean",
        "eval/mean_reward",
        "kernel/loss",
        "kernel/held_out_error",
        "model/imagined_return",
    ):
        assert [event.step for event in events.Scalars(tag)] == [200, 310]

    agent.save(tmp_path / "agent")
    loaded, twin = (
        load_agent(tmp_path / "agent", env),
        QUICK[kind](env, model=quick_kernel(), seed=1).learn(310),
    )
    for other in (loaded, twin):
        np.testing.assert_array_equal(
            *(a.predict(STATES, deterministic=True)[0] for a in (agent, other))
        )
    assert agent.predict(STATES[0])[0].shape == (1,)
    assert len(loaded.learn(10).data) == 320


def test_an_interruption_keeps_the_real_steps(quick_kernel):
    def interrupt(reward):
        if env.unwrapped.steps > 30:
            raise KeyboardInterrupt
        return reward

    env = gym.wrappers.TransformReward(gym.make("Corridor-v0"), interrupt)
    agent = QUICK["pg"](env, model=quick_kernel())
    with pytest.raises(KeyboardInterrupt):
        agent.learn(100)
    assert len(agent.data) == 30


def test_a_checkpoint_is_written_within_a_round(quick_kernel, tmp_path, monkeypatch):
    def look(reward):
        if env.unwrapped.steps == 206:
            shutil.copy(tmp_path / "agent", tmp_path / "at the kill")
        return reward

    monkeypatch.setattr(
        "lcdrl.agents.checkpoints.time", SimpleNamespace(monotonic=lambda: env.unwrapped.steps)
    )
    env = gym.wrappers.TransformReward(gym.make("Corridor-v0"), look)  # a step takes a second
    QUICK["pg"](env, model=quick_kernel(), seed=0).learn(230, checkpoint=tmp_path / "agent")
    assert load_agent(tmp_path / "agent").real_steps == 230
    resumed = load_agent(tmp_path / "at the kill", "Corridor-v0")
    assert resumed.real_steps == len(resumed.data) == 180
    assert len(resumed.learn(20).model.visited_observations) == 200


def test_the_kernel_is_fitted_once_and_then_kept_up(quick_kernel, monkeypatch):
    model, calls = quick_kernel(), []
    for name in ("fit", "update"):
        real = getattr(model, name)
        monkeypatch.setattr(
            model, name, lambda d, n=name, f=real: calls.append((n, len(d))) or f(d)
        )
    agent = QUICK["pg"]("Corridor-v0", model=model, seed=0).learn(200).learn(25)
    agent.data = agent.data[:50]
    agent.learn(10)
    assert calls == [("fit", 200), ("update", 10), ("update", 10), ("update", 5), ("fit", 60)]


@pytest.mark.parametrize("promise", [0, 10])
def test_false_promises_are_logged_and_warned_of(quick_kernel, promise, recwarn):
    model = quick_kernel(200, reward_fn=lambda s, a, t: promise - t[:, 0].abs())
    agent = QUICK["pg"]("Corridor-v0", model=model, seed=0).learn(400, eval_env="Corridor-v0")
    assert (agent.history[-1]["model/return_gap"] > 0.5) == bool(promise)
    assert sum("far apart" in str(warning.message) for warning in recwarn) == bool(promise)


def test_policy_gradient_learns_continuous_and_discrete_actions_together(function_model):
    """Gear 2 pays best, and only with the throttle at 0.5."""

    def step(x, a):
        gear, throttle = a.unbind(-1)
        return x, (gear == 2).float() - (throttle - gear / 4).square(), 0.0

    actions = gym.spaces.Tuple([gym.spaces.Discrete(3, start=1), gym.spaces.Box(-1, 1)])
    model = function_model(gym.spaces.Box(-1, 1), actions, step)
    model.max_episode_steps = 5
    config = PolicyGradientConfig(updates=60, horizon=1, gamma=0, learning_rate=3e-3)
    gear, throttle = (
        PolicyGradient(config=config, seed=0).plan(model).predict([0.0], deterministic=True)[0]
    )
    assert (gear, throttle[0]) == (2, pytest.approx(0.5, abs=0.1))


@pytest.mark.slow
def test_policy_gradient_swings_the_real_pendulum_up():
    assert evaluate(PolicyGradient("Pendulum-v1", seed=0).learn(1000), "Pendulum-v1").mean() > -150


@pytest.mark.slow
def test_policy_gradient_learns_discrete_actions_from_termination_alone(cartpole):
    agent = PolicyGradient(config=PolicyGradientConfig(updates=100), seed=0).plan(cartpole)
    assert evaluate(agent, "CartPole-v1", 5).mean() > 150  # random actions get 22


def test_policy_gradient_feels_jumps(quick_kernel):
    """The reward x + a tempts upwards, and only the chance a of a fall to -9 says otherwise."""
    rng = np.random.default_rng(0)
    x, a, u = rng.random((3, 1500, 1))
    moved = np.where(u < a, -9, x / 2 + a / 2)
    model = quick_kernel(400).fit(
        Transitions(observations=x, actions=a, rewards=moved, next_observations=moved)
    )
    agent = PolicyGradient(
        config=PolicyGradientConfig(updates=20, horizon=1, gamma=0), seed=0
    ).plan(model)
    assert agent.predict([0.5], deterministic=True)[0] < 0.2


def test_lambda_returns_span_one_step_and_whole_returns():
    rewards, discounts, values = torch.tensor([[1.0, 2], [0.5, 0.5], [10, 20]])[..., None]
    assert lambda_returns(rewards, discounts, values, 0).flatten().tolist() == [6, 12]
    assert lambda_returns(rewards, discounts, values, 1).flatten().tolist() == [7, 12]


def test_bad_input(corridor, quick_kernel):
    unpaid = Transitions(observations=STATES, actions=STATES, next_observations=STATES)
    for call, message in [
        (lambda: PolicyGradient("Pendulum-v9"), "registered Gymnasium id"),
        (lambda: PolicyGradient().learn(10), "needs an environment"),
        (lambda: PolicyGradient("Pendulum-v1").learn(0), "at least 1"),
        (lambda: PolicyGradient("Pendulum-v1").plan(corridor), "This agent's observations"),
        (lambda: PolicyGradient().plan(quick_kernel().fit(unpaid)), "reward_fn"),
        (
            lambda: PolicyGradient(gym.make("Corridor-v0", actions=gym.spaces.Box(0, np.inf))),
            "finite bounds",
        ),
        (lambda: PolicyGradientConfig(gamma=1.5), "between 0 and"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()

import gymnasium as gym
import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from lcdrl import Transitions
from lcdrl.agents import (
    Dyna,
    DynaConfig,
    PolicyGradient,
    PolicyGradientConfig,
    RiskAverseDP,
    evaluate,
    load_agent,
)
from lcdrl.agents.returns import lambda_returns

QUICK = {
    "pg": lambda env, **options: PolicyGradient(env, PolicyGradientConfig(updates=3), **options),
    "dyna": lambda env, **options: Dyna("sac", env, DynaConfig(model_steps=64), **options),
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


def test_policy_gradient_swings_the_real_pendulum_up():
    assert evaluate(PolicyGradient("Pendulum-v1", seed=0).learn(1000), "Pendulum-v1").mean() > -150


def test_policy_gradient_learns_discrete_actions_from_termination_alone(cartpole):
    agent = PolicyGradient(config=PolicyGradientConfig(updates=50), seed=0).plan(cartpole)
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

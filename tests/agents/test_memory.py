import warnings

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

from lcdrl import TransitionKernel, collect
from lcdrl.agents import (
    MPC,
    DPConfig,
    Dyna,
    DynaConfig,
    MPCConfig,
    PolicyGradient,
    PolicyGradientConfig,
    RiskAverseDP,
    evaluate,
    load_agent,
)
from lcdrl.cli.main import main
from lcdrl.data.history_length import Changes, choose_history
from lcdrl.envs import LearnedEnv, LearnedVecEnv

BRIEF = PolicyGradientConfig(updates=5)
AGENTS = {
    "pg": lambda env, **given: PolicyGradient(env, BRIEF, **given),
    "mpc": lambda env, **given: MPC(env, MPCConfig(candidates=16, horizon=3, updates=2), **given),
    "dp": lambda env, **given: RiskAverseDP(env, DPConfig(iterations=2, states=64), **given),
    "dyna": lambda env, **given: Dyna("ppo", env, DynaConfig(model_steps=256), n_steps=8, **given),
}


class Echo(gym.Env):
    """The place moves by the action of two steps before, and should stay at 0."""

    observation_space, action_space = spaces.Box(-np.inf, np.inf, (1,)), spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place, self.pushes = self.np_random.uniform(-2, 2), [0.0, 0.0]
        return np.float32([self.place]), {}

    def step(self, action):
        self.pushes.append(float(action[0]))
        self.place += self.pushes.pop(0)
        return np.float32([self.place]), -abs(self.place), False, False, {}


gym.register("Echo-v0", Echo, max_episode_steps=15)


@pytest.fixture(scope="module")
def remembering(quick_kernel):
    return PolicyGradient("Echo-v0", BRIEF, model=quick_kernel(), history=2, seed=0).learn(60)


def played(agent, env, seed):
    """One episode through `predict`."""
    seen, state, total, done = env.reset(seed=seed)[0], None, 0.0, False
    while not done:
        action, state = agent.predict(seen, state, deterministic=True)
        seen, reward, terminated, truncated, _ = env.step(action)
        total, done = total + reward, terminated or truncated
    return total


@pytest.mark.parametrize(
    ("task", "steps", "memory"),
    [
        ("Pendulum-v1", 400, (0, 0)),
        ("CartPole-v1", 400, (0, 0)),
        ("Acrobot-v1", 1000, (0, 0)),
        ("FrozenLake-v1", 1000, (0, 0)),
        ("lcdrl/GustyPendulum-v0", 400, (0, 0)),
        ("Echo-v0", 200, (2, 0)),
        ("lcdrl/LatePendulum-v0", 200, (3, 0)),
        ("lcdrl/BlindPendulum-v0", 1000, (1, 1)),
        ("lcdrl/BlindCartPole-v0", 200, (1, 1)),
    ],
)
def test_the_memory_is_what_the_task_hides(task, steps, memory):
    assert choose_history(collect(task, steps, seed=0).changes(), (0, 0)) == memory


@pytest.mark.parametrize(("effect", "remembered"), [("none", False), ("spread", True)])
def test_past_actions_that_only_echo_the_state_are_not_remembered(effect, remembered):
    """A noisy policy follows a curve of the state, which is too fine for the judge."""
    rng, steps = np.random.default_rng(0), 2000
    slow = np.cumsum(rng.uniform(0, 0.08, steps + 1))
    actions = np.sin(slow[:-1]) + rng.normal(0, 1.0, steps)
    pushes = {"none": np.sin(slow[:-1]), "spread": np.convolve(actions, np.ones(12) / 4)[:steps]}
    changes = pushes[effect] + rng.normal(0, 0.55, steps)
    before, acted, moved = (torch.tensor(c)[:, None] for c in (slow[:-1], actions, changes))
    length, _ = choose_history(Changes(before, acted, moved, np.arange(steps)), (0, 0))
    assert bool(length) == remembered


@pytest.mark.slow
def test_a_delayed_task_is_solved_across_rounds():
    agent = PolicyGradient("Echo-v0", PolicyGradientConfig(updates=250), history="auto", seed=0)
    returns, env = evaluate(agent.learn(400), "Echo-v0", 10), gym.make("Echo-v0")
    places = np.abs([env.reset(seed=10_000 + n)[0][0] for n in range(10)])
    best = -(2 * places + np.maximum(places - 1, 0))  # two steps pass, then it moves by at most 1
    assert agent.history_length == 2
    assert returns.mean() > best.mean() - 1


def test_the_kernel_learns_the_states_that_the_policy_acted_on(quick_kernel):
    agent = PolicyGradient("Echo-v0", BRIEF, model=quick_kernel(5), history=2, seed=0).learn(20)
    acted_on = []

    def record(_, inputs):
        if len(inputs[0]) == 1:  # imagined steps come in batches
            acted_on.append(inputs[0])

    agent.algorithm.networks.actor.register_forward_pre_hook(record)
    agent.learn(22).learn(13)  # both end inside an episode
    places, pushes = agent.data.observations[:, 0], agent.data.actions[:, 0]
    wanted = [
        [places[t], *(v for lag in (1, 2) for v in (
            (places[t - lag], pushes[t - lag]) if t % 15 >= lag else (places[t - t % 15], 0)))]
        for t in range(55)
    ]  # fmt: skip
    np.testing.assert_array_equal(torch.cat(acted_on), np.float32(wanted[20:]))
    measured = [state for t, state in enumerate(wanted) if t % 15 >= 2]
    np.testing.assert_array_equal(agent.model.visited_observations, np.float32(measured))


def test_the_model_shifts_the_past(remembering):
    states = remembering.model.visited_observations[:5]
    following = remembering.model.atoms(states, torch.full((5, 1), 0.25)).next_observations
    wanted = torch.cat([states[:, :1], torch.full((5, 1), 0.25), states[:, 1:3]], 1)
    torch.testing.assert_close(following[:, 7, 1:], wanted, atol=1e-4, rtol=0)


@pytest.mark.filterwarnings("ignore:Value iteration has not converged")
@pytest.mark.parametrize("kind", AGENTS)
def test_every_agent_carries_its_memory_everywhere(kind, quick_kernel, tmp_path):
    agent = AGENTS[kind]("Echo-v0", model=quick_kernel(5), history=2, seed=0).learn(30)
    wanted, env = evaluate(agent, "Echo-v0", 2, seed=3), gym.make("Echo-v0")
    np.testing.assert_allclose([played(agent, env, seed) for seed in (3, 4)], wanted, atol=1e-4)
    agent.save(tmp_path / "agent")
    loaded = load_agent(tmp_path / "agent", "Echo-v0")
    np.testing.assert_allclose(evaluate(loaded, "Echo-v0", 2, seed=3), wanted, atol=1e-4)
    assert (loaded.learn(10).history_length, loaded.data.observations.shape) == (2, (40, 1))


def test_a_vector_environment_restarts_each_memory_alone(remembering):
    limits = (7, 15)
    envs = DummyVecEnv([lambda n=n: Monitor(gym.make("Echo-v0", n)) for n in limits])
    envs.seed(5)
    returns, _ = evaluate_policy(remembering, envs, 4, return_episode_rewards=True)
    wanted = []
    for seed, limit in enumerate(limits, 5):
        env = gym.make("Echo-v0", limit)
        wanted += [played(remembering, env, seed), played(remembering, env, None)]
    np.testing.assert_allclose(sorted(returns), sorted(wanted), atol=1e-4)


def test_a_dropped_state_is_told(remembering):
    with warnings.catch_warnings(action="error"):
        _, state = remembering.predict([0.5], episode_start=[True])
        remembering.predict([0.5], state)
        remembering.predict([0.5])  # as an episode begins
    with pytest.warns(UserWarning, match="lost without `state`") as caught:
        remembering.predict([0.5])
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="lost without `state`"):
        remembering.predict([0.5], episode_start=[False])
    with pytest.raises(ValueError, match="same batch"):
        remembering.predict([[0.5], [0.1]], state)


def test_the_exported_policy_takes_and_gives_its_memory(remembering):
    policy, names = remembering.policy, ["seen", "memory", "start"]
    example = torch.zeros(2, 1), torch.zeros(2, policy.memory_size), torch.ones(2, dtype=torch.bool)
    program = torch.onnx.export(
        policy, example, input_names=names, dynamic_shapes=[{0: "batch"}] * 3, verbose=False
    )
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    memory, state, rng = np.full((3, 4), np.nan, np.float32), None, np.random.default_rng(0)
    for step in range(6):
        seen, start = rng.normal(size=(3, 1)).astype(np.float32), step % np.array([2, 3, 6]) == 0
        actions, memory = session.run(None, dict(zip(names, (seen, memory, start), strict=True)))
        wanted, state = remembering.predict(seen, state, start, deterministic=True)
        np.testing.assert_allclose(actions, wanted, atol=1e-4)


def test_a_learned_environment_stands_in_for_the_real_one(remembering, tmp_path):
    remembering.model.save(tmp_path / "model")
    env = LearnedEnv(tmp_path / "model", max_novelty=None)
    check_env(env, skip_render_check=True)
    assert env.observation_space == LearnedVecEnv(remembering.model).observation_space
    assert env.observation_space == Echo.observation_space
    env.reset(seed=0)
    places = [env.step(np.float32([push]))[0][0] for push in (0.5, -0.25, 0, 0, 0)]
    np.testing.assert_allclose(np.diff(places)[1:], [0.5, -0.25, 0], atol=1e-3)


def test_a_hidden_state_is_told_once(quick_kernel):
    agent = PolicyGradient("Echo-v0", BRIEF, model=quick_kernel(5), seed=0)
    with pytest.warns(UserWarning, match="Past steps") as caught:
        agent.learn(400)
    (told,) = (w for w in caught if 'history="auto"' in str(w.message))
    assert (told.filename, agent.history_length) == (__file__, 0)


def test_the_history_grows_with_the_data(quick_kernel):
    agent = PolicyGradient("Echo-v0", BRIEF, model=quick_kernel(5), history="auto", seed=0)
    assert agent.learn(10).history_length == 0
    assert agent.learn(400).history_length == 2
    assert [round_.get("model/history") for round_ in agent.history] == [None, 2, 2]


def test_a_plan_gives_a_kernel_the_history_that_it_lacks(quick_kernel):
    model = quick_kernel(5, reward_fn=lambda s, a, after: -after.abs().sum(1))
    model.fit(collect("Echo-v0", 200, seed=0))
    agent = PolicyGradient(config=BRIEF, history="auto", seed=0).plan(model)
    assert (agent.history_length, model.observation_space.shape) == (2, (1,))
    out = agent.model.atoms([1.0, 0.5, -0.25], [0.0])
    torch.testing.assert_close(out.rewards, torch.full((1, 64), -0.75), atol=1e-3, rtol=0)
    assert evaluate(agent, "Echo-v0", 1) == played(agent, gym.make("Echo-v0"), 10_000)
    with pytest.raises(ValueError, match="history of 2"):
        PolicyGradient(history=1).plan(agent.model)


def test_a_plan_on_a_log_with_a_history_takes_states_or_observations(quick_kernel):
    log = collect("Echo-v0", 60, seed=0).with_history(1)
    agent = PolicyGradient("Echo-v0", BRIEF, model=quick_kernel(5), seed=0)
    agent.plan(quick_kernel(5).fit(log))
    action, state = agent.predict([0.5], deterministic=True)
    stacked = [0.25, 0.5, action[0]]
    wanted = agent.predict(stacked, deterministic=True)[0]
    assert agent.predict([0.25], state, deterministic=True)[0] == wanted
    assert agent.policy(torch.tensor([stacked])).item() == pytest.approx(wanted[0])
    assert agent.learn(20).model.observation_space.shape == (3,)


@pytest.mark.parametrize("task", ["FrozenLake-v1", "Blackjack-v1", "nested"])
def test_any_space_can_be_remembered(task, quick_kernel):
    def make():
        if task != "nested":
            return gym.make(task)
        space = spaces.Dict([("z", Echo.observation_space), ("left", spaces.Discrete(2))])
        return gym.wrappers.TransformObservation(
            gym.make("Echo-v0"), lambda x: {"z": x, "left": int(x[0] < 0)}, space
        )

    agent = PolicyGradient(make(), BRIEF, model=quick_kernel(5), history=1, seed=0).learn(30)
    assert evaluate(agent, make(), 1)[0] == pytest.approx(played(agent, make(), 10_000))
    learned = LearnedEnv(agent.model)
    learned.reset(seed=0)
    assert make().observation_space.contains(learned.step(learned.action_space.sample())[0])


def test_an_eval_callback_of_dyna_sees_the_history(quick_kernel):
    callback = EvalCallback(Monitor(gym.make("Echo-v0")), None, None, 2, eval_freq=2, verbose=0)
    AGENTS["dyna"]("Echo-v0", model=quick_kernel(5), history=2, seed=0).learn(30, callback)
    assert -120 < callback.last_mean_reward < 0


def test_stacked_frames_are_read_as_differences():
    env = gym.wrappers.FrameStackObservation(gym.make("lcdrl/BlindPendulum-v0"), 2)
    data = collect(env, 200, seed=0)
    model = TransitionKernel(seed=0).fit(data)
    actor = PolicyGradient(config=BRIEF, seed=0).plan(model).algorithm.kept
    old, new = torch.from_numpy(data.observations).unbind(1)
    torch.testing.assert_close(actor.features(data.flat()[0]), torch.cat([old - new, new], 1))


@pytest.mark.parametrize("history", [-1, 1.5, "long", None, 10**6])
def test_a_bad_history_is_refused(history):
    with pytest.raises(ValueError, match="history"):
        PolicyGradient("Echo-v0", history=history)


def test_the_command_chooses_a_history_and_resumes_with_it(tmp_path, capsys):
    brief = "--agent pg --pg.updates 2 --kernel.steps 10 --eval-episodes 1"
    assert not main(f"train Echo-v0 --steps 200 {brief} --out {tmp_path}".split())
    assert not main(f"train --resume {tmp_path} --steps 10".split())
    assert not main(f"evaluate {tmp_path} --episodes 1".split())
    assert capsys.readouterr().out.count("History           2 past steps") == 2

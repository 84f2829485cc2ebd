"""`improve` and `judge`, beside the true plants that made their logs."""

import threading
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lfilter
from stable_baselines3 import SAC

from lcdrl import Transitions
from lcdrl.agents import improve, judge, load_controller
from lcdrl.agents.offline.goal import Goal, by_rows
from lcdrl.agents.offline.log import Log
from lcdrl.agents.offline.replay import Replay
from lcdrl.agents.offline.verdict import decide
from lcdrl.envs import LearnedEnv
from lcdrl.envs.policy import Reactive
from lcdrl.experiments.simulated_plants import COLUMNS, PI, PLANTS, reward

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PLANT, ROWS = replace(PLANTS["drift"], dwell=50), 1000
TABLE = PLANT.run(PI(*PLANT.old), ROWS, 0, 0.02)
LOG = Transitions.from_table(TABLE | {"t": 5 * np.arange(ROWS)}, time="t", **COLUMNS)
SHORT = LOG[:300]
REST = {"y": 0.0, "d": 0.0, "sp": 0.0}


def true_gain(controller):
    return PLANT.score(controller, ROWS, 0) - PLANT.score(PI(*PLANT.old), ROWS, 0, 0.02)


@pytest.fixture(scope="module")
def improved():
    return improve(LOG, reward, bounds={"u": (-2.5, 2.5)}, rates={"U": 0.4}, updates=60, seed=0)


@pytest.fixture
def controller(improved):
    improved.controller.reset()
    return improved.controller


def test_the_controller_is_better_on_the_true_plant_by_what_the_verdict_says(improved):
    verdict, gain = improved.verdict, true_gain(improved.controller)
    assert verdict.decision == "better"
    assert 0 < verdict.interval[0] < gain < verdict.interval[1]
    assert verdict.gain == pytest.approx(gain, rel=0.15)
    assert verdict.logged_reward == pytest.approx(PLANT.score(PI(*PLANT.old), ROWS, 0, 0.02))
    moves = abs(np.diff(PLANT.run(improved.controller, ROWS, 0)["u"])).mean()
    assert verdict.moves["u"] == pytest.approx((abs(np.diff(TABLE["u"])).mean(), moves), rel=0.15)


def test_bounds_and_rates_are_hard(controller):
    wild = np.random.default_rng(0).normal(0, 30, (30, 3)).repeat(20, 0)
    actions = [controller.step(dict(zip(REST, row, strict=True)))["u"] for row in wild]
    assert (min(actions), max(actions)) == (-2.5, 2.5)
    assert abs(np.diff(actions)).max() == pytest.approx(0.4, abs=1e-12)


def test_a_load_that_the_log_never_had_leaves_no_offset(controller):
    state, queued = np.zeros(2), 0.0
    for _ in range(1500):
        state = PLANT.law(state, queued, 0.9)
        queued = controller.step({"y": state[0], "d": 0, "sp": 0.5})["u"]
    assert state[0] == pytest.approx(0.5, abs=0.002)


def test_a_start_has_no_bump_and_a_missing_reading_holds_the_action(controller):
    assert controller.step(pd.Series({"Y": 0.3, "d": 0, "sp": -1, "u": 1.7}))["u"] == pytest.approx(
        1.7
    )
    last = controller.step(REST)
    for row in (REST | {"y": np.nan}, REST | {"y": None}, REST | {"y": "Bad"}, {"d": 0, "sp": 0}):
        with pytest.warns(UserWarning, match=r"no reading of \['y'\]"):
            assert controller.step(row) == last
    after = controller.step(REST)
    controller.reset()
    controller.step({"y": 0.3, "d": 0, "sp": -1, "u": 1.7})
    assert [controller.step(REST), controller.step(REST)] == [last, after]


def test_a_saved_controller_acts_alike(controller, tmp_path, untouched_global_state):
    controller.save(tmp_path / "file")
    loaded = load_controller(tmp_path / "file")
    assert (loaded.readings, loaded.actions, loaded.sample_time) == (("y", "d", "sp"), ("u",), 5)
    np.testing.assert_equal(PLANT.run(loaded, 50, 1), PLANT.run(controller, 50, 1))


@pytest.mark.slow
def test_a_limit_outweighs_the_set_point():
    result = improve(LOG, reward, limits={"y": (None, 0.4)}, updates=80, seed=0)
    shares = result.verdict.past_limits["y < 0.4"]
    assert shares.logged == pytest.approx((TABLE["y"][1:] > 0.4).mean())
    assert shares.logged > 0.15
    assert max(shares.new, (PLANT.run(result.controller, 3000, 1)["y"] > 0.4).mean()) < 0.02


@pytest.mark.parametrize(("gain", "decision"), [(0.1, "worse"), (1.5, "better"), (14, "worse")])
def test_a_verdict_on_a_pi_controller_holds_its_true_gain(gain, decision, untouched_global_state):
    verdict = judge(pi := PI(gain, 14), LOG, reward, bounds={"u": (-3, 3)}, seed=0)
    assert verdict.interval[0] < true_gain(pi) < verdict.interval[1]
    assert (verdict.decision, verdict.novel_share > 0.5) == (decision, gain == 14)


def test_a_log_with_no_excitation_is_undecided(few_members):
    table = replace(PLANT, dwell=10**9).run(PI(*PLANT.old), 600, 0)
    verdict = judge(PI(1.5, 14), Transitions.from_table(table, **COLUMNS), reward, seed=0)
    assert verdict.decision == "undecided"
    assert "u follows from the other columns" in str(verdict)
    assert "stepped by hand" in verdict.advice


@pytest.mark.parametrize("poles", [[0.0], [0.9], [0.95, 0.7]])
def test_a_plant_with_no_noise_is_replayed_as_its_closed_form(poles):
    law = [0, np.prod(1 - np.array(poles))], np.poly(poles)
    valve = np.random.default_rng(0).uniform(-1, 1, 600)
    valve += np.random.default_rng(1).uniform(-1, 1, 30).repeat(20)
    table = {"y": lfilter(*law, valve), "u": valve}
    log = Log.of(Transitions.from_table(table, observations=["y"], actions=["u"]))
    replay = Replay(log, 4, 1, np.random.default_rng(0))
    starts = replay.starts(torch.zeros(4), torch.arange(4))
    run = replay.run(Reactive(lambda _: torch.full((4, 1), 0.3)), None, log.unbounded, starts, 300)
    assert abs(run.reached[..., 0].T.numpy() - lfilter(*law, np.full(301, 0.3))[1:]).mean() < 0.02


def test_the_logged_actions_give_back_the_log():
    log = Log.of(SHORT)
    replay = Replay(log, 2, 1, np.random.default_rng(0))
    starts = replay.starts(torch.zeros(2), torch.arange(2))
    actions = iter(log.actions)
    logged = Reactive(lambda _: next(actions).expand(2, -1))
    run = replay.run(logged, None, log.unbounded, starts, len(log))
    np.testing.assert_allclose(run.reached, log.reached[:, None].expand(-1, 2, -1), atol=1e-4)


def test_a_controller_that_cannot_be_copied_is_judged_alike(few_members):
    locked = PI(1.5, 14)
    locked.lock = threading.Lock()
    first, second = (judge(pi, SHORT, reward, seed=0) for pi in (locked, PI(1.5, 14)))
    assert first.interval == pytest.approx(second.interval, rel=1e-3)


@pytest.mark.parametrize("progress", [False, True])
def test_a_bar_is_shown_on_request(progress, few_members, capsys):
    judge(PI(1, 14), SHORT, reward, progress=progress)
    assert ("Judging the controller" in capsys.readouterr().err) == progress


def test_logged_rewards_stand_in_for_a_function(few_members):
    paid = reward({k: v if k == "u" else np.roll(v, -1) for k, v in TABLE.items()})
    log = Transitions.from_table(TABLE | {"paid": paid}, rewards="paid", **COLUMNS)
    assert judge(pi := PI(1.5, 14), log, seed=0).gain == pytest.approx(true_gain(pi), rel=0.25)


def test_an_sb3_agent_trains_on_the_log_and_is_judged_as_its_own_steps(quick_kernel, few_members):
    model = quick_kernel(reward_fn=lambda _, __, after: -abs(after[:, 0] - after[:, 2])).fit(SHORT)
    agent = SAC("MlpPolicy", LearnedEnv(model), policy_kwargs={"net_arch": [8]}, seed=0).learn(110)

    class Stepping:
        def reset(self):
            pass

        def step(self, row):
            return {"u": agent.predict(np.array([*row.values()]), deterministic=True)[0].item()}

    first, second = (judge(each, SHORT, reward, seed=0) for each in (agent, Stepping()))
    assert first.gain == pytest.approx(second.gain, rel=1e-3)


@pytest.mark.parametrize(
    ("function", "found"),
    [
        (reward, [0.0]),
        (lambda row: -((row["y"] - 0.25) ** 2), [0.75]),
        (lambda row: -np.abs(np.asarray(row["y"] - row["sp"])), [0.0]),
        (lambda row: row["y"], []),
    ],
)
def test_set_points_are_read_from_the_reward(function, found):
    log = Log.of(SHORT)
    errors = Goal.of(log, by_rows(function, log.names), None).set_points()
    assert (errors(torch.ones(3)) * log.scale[0]).tolist() == pytest.approx(found, abs=1e-3)


@pytest.mark.parametrize(
    ("interval", "more_past", "decision"),
    [
        ((1, 2), [0, 0], "better"),
        ((-1, 2), [0, 0], "undecided"),
        ((-2, -1), [0, 0], "worse"),
        ((1, 2), [0.1, 0.2], "worse"),
        ((1, 2), [0, 0.1], "undecided"),
        ((-2, -1), [-0.1, -0.1], "undecided"),
    ],
)
def test_limits_come_before_the_reward(interval, more_past, decision):
    assert decide(interval, {"y < 1": np.array(more_past)}, [], "u")[0] == decision


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"log": LOG[:50]}, "at least 200"),
        ({"log": TABLE}, "named columns"),
        ({"reward": None}, "Give a reward"),
        ({"reward": lambda row: row["level"]}, "no column 'level'"),
        ({"reward": lambda row: row["y"].log()}, "not finite"),
        ({"limits": {"level": (0, 1)}}, "'level' in `limits`"),
        ({"limits": {"y": (1, 0)}}, "lowest, highest"),
        ({"limits": {"y": ("floor", None)}}, "'floor' in `limits`"),
        ({"bounds": {"u": (1, 1)}}, "lowest, highest"),
        ({"rates": 0}, "above 0"),
        ({"move_price": {"u": -1}}, "not negative"),
        ({"updates": 0}, "updates"),
    ],
)
def test_bad_arguments_are_refused_before_any_training(arguments, message, monkeypatch):
    monkeypatch.delattr(Replay, "__init__")
    with pytest.raises((ValueError, TypeError, KeyError), match=message):
        improve(**{"log": SHORT, "reward": reward} | arguments)


@pytest.mark.parametrize("answer", [0.5, {"valve": 0.5}, {"u": np.nan}])
def test_a_controller_must_give_a_number_for_each_action(answer):
    broken = type("Broken", (PI,), {"step": lambda *_: answer})(1, 1)
    with pytest.raises(ValueError, match=r"number for each of \['u'\]"):
        judge(broken, SHORT, reward)

import numpy as np
import pytest
from scipy.stats import bootstrap

from lcdrl import collect
from lcdrl.agents import evaluate
from lcdrl.cli.main import main, parse
from lcdrl.data.environment import make_env
from lcdrl.experiments import suite

SWING_UP = "dm_control/cartpole-swingup-v0"


def test_the_score_is_the_mean_of_the_middle_half_and_its_interval_is_scipy_s():
    tasks = [np.array([-50, 1.0, 2, 3]), np.array([4, 5, 6, 90.0])]

    def middle(*runs):
        return np.sort(np.concatenate(runs))[2:6].mean()

    found = bootstrap(tasks, middle, vectorized=False, method="percentile", random_state=0)
    assert suite.score(tasks)[0] == (2 + 3 + 4 + 5) / 4
    assert suite.score(tasks)[1:] == pytest.approx(tuple(found.confidence_interval), rel=0.1)


def test_only_runs_at_the_suite_s_settings_count_and_only_whole_subsets_are_scored():
    jobs = parse(["benchmark", "--env", "quick"])._jobs()
    assert [job.seed for job in jobs] == [0, 1] * 3

    def result(job, share, **changes):
        entry = suite.SUITE[job.env]
        paid = entry.random + share * (entry.published - entry.random)
        return {"job": vars(job) | changes, "curve": [{"eval/mean_reward": paid}]}

    others = [result(jobs[0], 9, steps=50), result(jobs[-1], 9, env_kwargs={})]
    rows = suite.table([*(result(job, 0.5) for job in jobs), *others])
    assert [row["task"] for row in rows] == [*suite.QUICK, "quick"]
    assert [row["score"] for row in rows] == pytest.approx([0.5] * 4)
    assert len(rows[0]["return, by seed"]) == 2


def test_a_random_policy_earns_what_the_table_says():
    env = make_env("Hopper-v5")
    env.action_space.seed(0)
    returns = evaluate(lambda _: env.action_space.sample(), env)
    assert returns.mean() == pytest.approx(suite.SUITE["Hopper-v5"].random, abs=3)


def test_a_held_action_is_two_steps_of_the_control_suite():
    def push(_):
        return np.ones(1)

    single = collect(SWING_UP, 10, policy=push, seed=0)
    held = collect(make_env(SWING_UP, action_repeat=2), 5, policy=push, seed=0)
    np.testing.assert_array_equal(held.next_observations, single.next_observations[1::2])
    np.testing.assert_allclose(held.rewards, single.rewards.reshape(5, 2).sum(1))


def test_train_takes_a_task_of_the_control_suite(tmp_path, capsys):
    flags = "--steps 20 --pg.updates 5 --kernel.steps 20 --eval-episodes 0"
    assert main(["train", SWING_UP, *flags.split(), "--out", str(tmp_path)]) == 0
    assert f"learned {SWING_UP} from 20 real steps" in capsys.readouterr().out

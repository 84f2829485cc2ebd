"""From a log to a policy, on the plant y′ = y / 2 + u."""

import sys

import numpy as np
import pytest
import torch
from scipy import signal

from lcdrl import TransitionKernel
from lcdrl.agents import load_agent
from lcdrl.cli.main import main

QUICK = "--kernel.steps 20"


def run(command):
    return main(command.split())


def write(path, u, header="level,valve,paid"):
    y = signal.lfilter([0, 1], [1, -0.5], u)
    np.savetxt(path, np.c_[y, u, -abs(y / 2 + u + 1)], delimiter=",", header=header, comments="")


@pytest.fixture
def folder(tmp_path, monkeypatch, few_members):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", list(sys.path))
    for seed, name in enumerate("ab"):
        write(f"{name}.csv", np.random.default_rng(seed).uniform(-1, 1, 200))
    return tmp_path


def action_at(level, **functions):
    return load_agent("policy/agent.lcdrl", **functions).predict([level], deterministic=True)[0][0]


@pytest.mark.parametrize("agent", ["dp", "mpc --mpc.horizon 2 --mpc.outcomes 4 --risk cvar:0.5"])
def test_a_target_is_held_by_a_saved_agent(folder, agent):
    assert run(f"fit a.csv b.csv --observations level --actions valve {QUICK}") == 0
    assert run(f"plan model --target Level=0.6 --gamma 0.5 --agent {agent}") == 0
    assert action_at(0.2) == pytest.approx(0.5, abs=0.12)
    assert (folder / "policy/imagined.png").stat().st_size > 10_000


def test_the_reward_may_be_logged_or_be_the_user_s_function(folder, capsys):
    (folder / "my_aims.py").write_text("def low(s, a, after): return -(after[:, 0] + 0.2).abs()")
    assert (
        run("fit a.csv --observations level --actions valve --rewards paid --kernel.steps 600") == 0
    )
    assert run("plan model/model.lcdrl --gamma 0.5") == 0
    assert action_at(-1.0) == pytest.approx(-0.5, abs=0.2)
    assert run("plan model --reward my_aims:low --mpc.horizon 2 --overwrite") == 0
    again = {"reward_fn": lambda s, a, after: -(after[:, 0] + 0.2).abs()}
    assert action_at(-1.0, **again) == pytest.approx(0.3, abs=0.1)
    assert run("evaluate policy") == 2
    assert "--env" in capsys.readouterr().err


def test_a_plan_without_a_sound_aim_is_refused(folder, capsys):
    assert run(f"fit a.csv --observations level --actions valve --history 1 {QUICK}") == 0
    for flags, said in {
        "": "--target",
        "--target depth=1": "['level', 'valve']",
        "--target level=high": "number",
        "--reward nowhere:f": "module:function",
    }.items():
        assert run(f"plan model {flags}") == 2
        assert said in capsys.readouterr().err
    assert not (folder / "policy").exists()


@pytest.mark.parametrize("flag", ["", "--continuous-actions"])
def test_gears_are_choices_unless_told_otherwise(folder, flag):
    write("gears.csv", np.random.default_rng(0).integers(3, size=100), header="")
    assert run(f"fit gears.csv --observations 0 --actions 1 {QUICK} {flag}") == 0
    model = TransitionKernel.load("model/model.lcdrl")
    assert hasattr(model.action_space, "n") == (not flag)
    reached = model.atoms([[1.0]], [[2]]).next_observations
    assert reached.allclose(torch.tensor(2.5), atol=1e-3)

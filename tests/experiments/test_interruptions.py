"""Real steps outlive whatever stops a run."""

import signal
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest

from lcdrl import storage
from lcdrl.agents import PolicyGradient, PolicyGradientConfig, load_agent
from lcdrl.cli.folders import lock
from lcdrl.cli.main import main
from lcdrl.data.collection import Collector

TRAIN = "train Corridor-v0 --agent pg --steps 40 --kernel.steps 5 --pg.updates 2 --eval-episodes 0"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(command):
    return main(command.split())


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_signal_saves_and_offers_a_command_that_goes_on(number, monkeypatch, capsys):
    def step(self, behaviour, real=Collector.step):
        if self.env.unwrapped.steps == 17:
            signal.raise_signal(number)
        real(self, behaviour)

    earlier = signal.signal(number, signal.SIG_DFL)  # `nohup` has it ignored
    with monkeypatch.context() as patch:
        patch.setattr(Collector, "step", step)
        assert run(f"{TRAIN} --out job") == 128 + number
    assert signal.signal(number, earlier) is signal.SIG_DFL
    assert len(load_agent("job/agent.lcdrl").data) == 17
    assert run(capsys.readouterr().out.partition("To go on: lcdrl")[2]) == 0
    assert len(load_agent("job/agent.lcdrl").data) == 40


def test_a_last_round_is_finished_before_it_is_scored(monkeypatch, capsys):
    def stop(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(PolicyGradient, "_improve", stop)
        assert run(f"{TRAIN} --out job") == 130
    assert run("evaluate job") == 2
    assert "--resume job" in capsys.readouterr().err
    assert run("train --resume job") == run("evaluate job --episodes 1") == 0
    assert load_agent("job/agent.lcdrl").real_steps == 40


def test_a_folder_has_one_writer(tmp_path, capsys):
    assert run(f"{TRAIN} --out job") == 0
    before = (tmp_path / "job/agent.lcdrl").read_bytes()
    with lock(tmp_path / "job"):
        assert run("train --resume job --steps 5") == run(f"{TRAIN} --out job --overwrite") == 2
    assert capsys.readouterr().err.count("Another process is training") == 2
    assert (tmp_path / "job/agent.lcdrl").read_bytes() == before


def test_a_misshapen_observation_costs_only_its_own_step(quick_kernel):
    env = gym.make("Corridor-v0")
    faulty = gym.wrappers.TransformObservation(
        env, lambda x: np.tile(x, (3, 1)) if env.unwrapped.steps == 14 else x, None
    )
    agent = PolicyGradient(faulty, PolicyGradientConfig(updates=2), model=quick_kernel(2))
    with pytest.raises(ValueError, match="The environment gave"):
        agent.learn(30, checkpoint="agent.lcdrl")
    assert len(load_agent("agent.lcdrl").data) == 13


def test_a_failed_write_names_the_users_file(tmp_path):
    with pytest.raises(OSError, match=r"No space.*model\.lcdrl'"), storage.atomic("model.lcdrl"):
        raise OSError(28, "No space left on device")
    assert not list(tmp_path.iterdir())


def test_fit_and_plan_show_progress_but_not_in_a_folder_that_cannot_be(corridor, tmp_path, capsys):
    corridor.save("model.lcdrl")
    plan = "plan model.lcdrl --agent pg --pg.updates 2 --out"
    assert run(f"{plan} model.lcdrl/policy") == 2
    assert "Improving" not in capsys.readouterr().err
    assert run(f"{plan} policy") == 0
    assert "Improving the policy" in capsys.readouterr().err

    np.savetxt("log.txt", np.random.default_rng(0).normal(size=(60, 2)))
    assert run("fit log.txt --observations 0 --actions 1 --kernel.steps 5") == 0
    assert "Learning the kernel" in capsys.readouterr().err


def test_the_commands_help_needs_no_pytorch():
    command = [sys.executable, "-X", "importtime", "-m", "lcdrl", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "benchmark" in done.stdout
    assert "torch" not in done.stderr

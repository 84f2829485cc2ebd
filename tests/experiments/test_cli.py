import csv
import sys

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image

from lcdrl import TransitionKernel, collect
from lcdrl.agents import load_agent
from lcdrl.agents.catalogue import choose_agent
from lcdrl.cli.main import main
from lcdrl.data.collection import Collector
from lcdrl.experiments import video
from lcdrl.experiments.baselines import GaussianEnsemble, MixtureDensityNetwork
from lcdrl.experiments.kernel_error import PROBLEMS
from lcdrl.experiments.output import slug, write_csv

QUICK = ["--steps", "60", "--kernel.steps", "40", "--eval-episodes", "1"]


@pytest.mark.parametrize(
    ("arguments", "kind", "pictures"),
    [
        ("Corridor-v0 --agent pg --pg.updates 2", "PolicyGradient", set()),
        ("Reacher-v5 --pg.updates 2 --kernel.search rbsp", "PolicyGradient", set()),
        ("Corridor-v0 --agent sac --dyna.model-steps 64 --gamma 0.9", "Dyna", set()),
        (
            "lcdrl/Trading-v0 --risk cvar:0.2 --static --horizon 3 --dp.grid-points 7",
            "RiskAverseDP",
            {"value", "policy"},
        ),
    ],
)
def test_train_then_evaluate(arguments, kind, pictures, tmp_path, capsys):
    train = ["train", *arguments.split(), *QUICK, "--out", str(tmp_path)]
    assert main(train) == main(["evaluate", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert f"Mean return {printed.split('Return')[1].split()[0]} " in printed
    assert {p.stem for p in tmp_path.glob("*.png")} == {
        "learning_curve",
        "trajectories",
        "returns",
        *pictures,
    }
    assert type(load_agent(tmp_path / "agent.lcdrl")).__name__ == kind
    assert len(TransitionKernel.load(tmp_path / "model.lcdrl").visited_observations) == 60

    before = (tmp_path / "agent.lcdrl").read_bytes()
    assert main([*train, "--seed", "1"]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert (tmp_path / "agent.lcdrl").read_bytes() == before


def test_ctrl_c_leaves_a_run_that_loads(tmp_path, monkeypatch, capsys):
    def step(self, *arguments, real=Collector.step):
        if self.env.unwrapped.steps == 25:
            raise KeyboardInterrupt
        real(self, *arguments)

    monkeypatch.setattr(Collector, "step", step)
    assert main(["train", "Corridor-v0", "--agent", "pg", "--out", str(tmp_path)]) == 130
    assert len(load_agent(tmp_path / "agent.lcdrl").data) == 25
    assert main(["evaluate", str(tmp_path)]) == 2  # there is no trained policy to score
    assert "--resume" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train Nowhere-v0", "registered Gymnasium id"),
        ("train Pendulum-v1 --steps 0", "at least 2"),
        ("train Pendulum-v1 --agent dqn", "Use SAC"),
        ("train Pendulum-v1 --agent sac --risk cvar:0.2", "do not apply"),
        ("train Pendulum-v1 --agent mpc --risk cvar:0.2 --static", "Give a horizon"),
        ("train Pendulum-v1 --risk cvar:2", "alpha"),
        ("train Pendulum-v1 --env-kwargs mass=3", "Check the settings"),
        ("fit missing.csv --observations x --actions u", "no file"),
        ("evaluate nowhere", "holds no run"),
        ("benchmark --agent sarsa", "Choose from"),
    ],
)
def test_errors_come_before_anything_is_written(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(arguments.split()) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_fit_needs_history_and_says_so(tmp_path, capsys):
    """The position of a mass on a spring is not Markov: its speed is hidden."""
    push, x = np.random.default_rng(0).normal(size=600), [0.0, 0.0]
    for force in push[:-1]:
        x.append(1.9 * x[-1] - 0.95 * x[-2] + 0.01 * force)
    np.savetxt(tmp_path / "log.csv", np.c_[x[1:], push], delimiter=",", header="$x^$,u")
    scores = []
    for history in "01":
        options = ["--history", history, "--kernel.steps", "100", "--out", str(tmp_path / history)]
        assert (
            main(
                [
                    "fit",
                    str(tmp_path / "log.csv"),
                    "--observations",
                    "$x^$",
                    "--actions",
                    "u",
                    *options,
                ]
            )
            == 0
        )
        assert len(list((tmp_path / history).iterdir())) == 4
        scores.append(float(capsys.readouterr().out.split("single steps it is ")[1].split(",")[0]))
    assert scores[1] < scores[0] / 10


def test_the_default_agent_goes_by_the_spaces():
    names = ("Pendulum-v1", "MountainCarContinuous-v0", "FrozenLake8x8-v1", "Acrobot-v1")
    envs = [gym.make(name) for name in names]
    assert [choose_agent("auto", env) for env in envs] == ["pg", "dp", "dp", "dp"]
    envs[-1].observation_space = gym.spaces.Box(-1, 1, (8,))
    assert choose_agent("auto", envs[-1]) == "pg"


def test_text_stays_text(tmp_path):
    write_csv(tmp_path / "table.csv", [{"name": "=1+1", "return": -3.0}])
    assert (tmp_path / "table.csv").read_text().split() == ["name,return", "'=1+1,-3.0"]
    assert slug("../a/b:c") == "a-b-c"


@pytest.mark.slow
def test_baselines_learn_and_only_the_mixture_sees_two_modes():
    problem = PROBLEMS["Gusty pendulum"]
    data = collect(problem.env_id, 2000, seed=0)
    gaussian, mixture = (
        problem.judge(model.fit(data), data, 0)["error"]
        for model in (
            GaussianEnsemble(0, steps=400, width=32),
            MixtureDensityNetwork(0, steps=1500, width=48),
        )
    )
    assert mixture < 0.1 < gaussian < 0.2


@pytest.mark.slow
def test_quick_paper_writes_every_study(tmp_path):
    assert main(["paper", "all", "--size", "quick", "--out", str(tmp_path)]) == 0
    assert len(list(tmp_path.glob("*.md"))) == 8
    assert len(list(tmp_path.glob("*.png"))) == 12
    rows = csv.DictReader((tmp_path / "models12.csv").read_text().splitlines())
    raw = [float(row["mean error"]) for row in rows if row["estimator"] == "raw k=100"]
    assert raw == pytest.approx([0.013, 0.0165], rel=0.15)  # as the authors' code gives


def test_a_run_of_the_user_s_class_is_resumed_to_its_budget_and_beyond(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", list(sys.path))
    (tmp_path / "my_swing.py").write_text(
        "from gymnasium.envs.classic_control import PendulumEnv\n"
        "steps = iter(range(99))\n"
        "class Swing(PendulumEnv):\n"
        "    def step(self, action):\n"
        "        if next(steps) == 12: raise KeyboardInterrupt\n"
        "        return super().step(action)\n"
    )
    train = ["train", "my_swing:Swing"]
    small = "--out run --steps 20 --eval-episodes 0 --kernel.steps 10 --pg.updates 1"
    assert main([*train, *small.split()]) == 130
    first = load_agent("run/agent.lcdrl")
    for arguments, said in ((["train"], "trust it"), ([*train, "--seed", "4"], "--seed")):
        assert main([*arguments, "--resume", "run"]) == 2
        assert said in capsys.readouterr().err
    for more, total in (([], 20), (["--steps", "5"], 25)):
        assert main([*train, "--resume", "run", *more]) == 0
        agent = load_agent("run/agent.lcdrl")
        assert (agent.real_steps, len(agent.data), agent.config) == (total, total, first.config)
    assert agent.data.observations[:12].tolist() == first.data.observations.tolist()
    assert len(list(tmp_path.glob("run/tensorboard/*"))) == 1


@pytest.mark.parametrize(("most", "frames", "milliseconds"), [(600, 21, 30), (8, 6, 130)])
def test_a_video_shows_the_whole_episode_at_its_speed(
    most, frames, milliseconds, tmp_path, monkeypatch
):
    monkeypatch.setattr(video, "MOST_FRAMES", most)
    train = "train Pendulum-v1 --pg.updates 1 --env-kwargs max_episode_steps=20 --out"
    assert main([*train.split(), str(tmp_path), *QUICK]) == 0
    assert main(["evaluate", str(tmp_path), "--episodes", "1", "--video"]) == 0
    with Image.open(tmp_path / "episode.gif") as gif:
        assert (gif.n_frames, gif.info["duration"], gif.size) == (frames, milliseconds, (400, 400))


def test_an_environment_that_cannot_render_still_gives_its_figures(tmp_path, capsys):
    assert main(["train", "Corridor-v0", "--pg.updates", "1", *QUICK, "--out", str(tmp_path)]) == 0
    assert main(["evaluate", str(tmp_path), "--episodes", "1", "--video"]) == 2
    printed = capsys.readouterr()
    assert "Mean return" in printed.out
    assert "render_mode='rgb_array'" in printed.err

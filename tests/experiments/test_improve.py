"""`lcdrl improve`, `judge` and `export`, from a CSV file to ONNX."""

import json
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest

from lcdrl.agents import load_agent, load_controller
from lcdrl.cli import words
from lcdrl.cli.main import main
from lcdrl.experiments import verdict_study
from lcdrl.experiments.simulated_plants import PI, PLANTS

PLANT = PLANTS["drift"]
TABLE = pd.DataFrame(PLANT.run(PI(*PLANT.old), 500, 0, 0.02))
COLUMNS = "--observations y --actions u --disturbances d --context sp --time when"
FORMATS = Path(__file__).parents[1] / "formats"


def tuned():
    return PI(1.5, 14)


@pytest.fixture(autouse=True)
def a_log(tmp_path, monkeypatch, few_members):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(Path(__file__).parent)
    TABLE.assign(when=pd.date_range("2024-03-01", periods=len(TABLE), freq="30s")).to_csv("log.csv")


def exported(folder):
    assert main(["export", folder, "--out", "policy.onnx"]) == 0
    session = onnxruntime.InferenceSession("policy.onnx")
    return session, {
        k: json.loads(v) for k, v in session.get_modelmeta().custom_metadata_map.items()
    }


def test_an_exported_controller_acts_as_the_saved_one(capsys):
    goal = "--target y=sp --limit y<1.5 --bounds u=-3:3 --rates u=0.5 --updates 3 --out run"
    assert main(f"improve log.csv {COLUMNS} {goal}".split()) == 0
    assert Path("run/verdict.txt").read_text(encoding="utf-8") in capsys.readouterr().out
    session, notes = exported("run")
    assert (notes["observations"], notes["sample_time"]) == (["y", "d", "sp", "u"], 30)
    controller, memory = (
        load_controller("run/controller.lcdrl"),
        np.zeros((1, notes["memory_size"])),
    )
    table = TABLE[:60].assign(y=TABLE["y"].mask(TABLE.index == 20))
    with pytest.warns(UserWarning, match="held"):
        wanted = [controller.step(row)["u"] for _, row in table.iterrows()]
    for step, row in enumerate(table.to_numpy(np.float32)):
        given = {
            "observations": row[None],
            "memory": np.float32(memory),
            "episode_start": [not step],
        }
        actions, memory = session.run(None, given)
        assert actions.item() == pytest.approx(wanted[step], abs=1e-4)


@pytest.mark.parametrize("name", ["pg", "dyna", "fitted"])
def test_an_exported_agent_acts_as_the_saved_one(name):
    session, notes = exported(path := str(FORMATS / "5" / f"{name}.lcdrl"))
    seen = np.load(FORMATS / "5" / "data.npz")["observations"][:5].astype(np.float32)
    assert (notes["memory_size"], len(notes["observations"])) == (0, seen.shape[1])
    wanted = load_agent(path).predict(seen, deterministic=True)[0]
    np.testing.assert_allclose(session.run(None, {"observations": seen})[0], wanted, atol=1e-4)


def test_judge_takes_the_users_own_controller(capsys):
    flags = "--target y=sp --controller test_improve:tuned"
    assert main(f"judge log.csv {COLUMNS} {flags}".split()) == 0
    table = PLANT.run(tuned(), 500, 0)
    said = float(capsys.readouterr().out.split("A step earns ")[1].split(",")[0])
    assert said == pytest.approx(-abs(table["y"] - table["sp"])[1:].mean(), rel=0.1)
    assert Path("verdict/replay.png").exists()


def test_plan_compares_its_policy_with_the_log(capsys):
    assert main(f"fit log.csv {COLUMNS} --history 2 --kernel.steps 20 --out model".split()) == 0
    assert main(["plan", "model", "--target", "y=sp", "--pg.updates", "1"]) == 0
    logged = -abs(TABLE["y"] - TABLE["sp"])[1:].mean() / TABLE["y"][:-1].std()
    assert f"against {logged:.3g} in the log" in capsys.readouterr().out
    session, notes = exported("policy")
    assert (notes["observations"], len(session.get_inputs())) == (["y", "d", "sp"], 3)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"improve log.csv {COLUMNS}", "--target or --reward"),
        (f"improve log.csv {COLUMNS} --target y=wanted", "Give a number for the target"),
        (f"improve log.csv {COLUMNS} --target y=sp --limit y=1", "name<value"),
        (f"improve log.csv {COLUMNS} --target y=sp --bounds u=3", "lowest:highest"),
        (f"improve log.csv {COLUMNS} --target y=sp --rates fast", "--rates"),
        (f"judge log.csv {COLUMNS} --target y=sp --controller sac.zip", "unpickles"),
        ("export nowhere", "nowhere"),
    ],
)
def test_bad_flags_say_what_to_write(command, message, capsys):
    assert main(command.split()) == 2
    assert message in capsys.readouterr().err


def test_limits_of_one_column_are_joined():
    assert words.limits(["a < 2", "a>=floor", "b>-1"]) == {"a": ("floor", 2), "b": (-1, None)}


def test_the_study_counts_its_cases():
    keys = "decision", "low", "high", "logged", "same events", "long run"
    cases = [
        ("better", 1, 3, -10, 2, -1),
        ("better", 1, 3, -10, 2, 2),
        ("undecided", -1, 3, -10, 2, 4),
    ]
    counts = verdict_study.tally([dict(zip(keys, case, strict=True)) for case in cases])
    assert [*counts.values()] == ["3 of 3", "1 of 3", "1 of 2", "1 of 2"]

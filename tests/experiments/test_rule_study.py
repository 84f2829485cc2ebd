import csv
import json
from contextlib import nullcontext
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch

from lcdrl import DynamicsConfig, Transitions, collect
from lcdrl.agents import PolicyGradient, PolicyGradientConfig
from lcdrl.agents.uncertainty import ONLINE_THRESHOLD, online_threshold
from lcdrl.dynamics import trend
from lcdrl.experiments import novelty_study, rule_study
from lcdrl.experiments.cli import main

RULES = rule_study.rules(Path())


def with_and_without(name, function):
    results = []
    for context in (nullcontext(), RULES[name].off()):
        with context:
            results.append(function())
    return results


def test_the_study_shows_the_price_of_a_seam_and_resumes(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(DynamicsConfig.__init__.__kwdefaults__, "steps", 100)
    command = ["measure", "rules", "--seeds", "1", "--out", str(tmp_path), "--rule"]
    assert main([*command, "angles"]) == 0
    table = (tmp_path / "rules.csv").read_text(encoding="utf-8")
    (row,) = csv.DictReader(table.splitlines())
    assert json.loads(row["with it, by seed"])[0] < 0.01 < 0.05 < json.loads(row["without it"])[0]
    monkeypatch.setattr(rule_study, "angle_error", None)
    assert main([*command, "angles"]) == 0
    assert (tmp_path / "rules.csv").read_text(encoding="utf-8") == table
    assert main([*command, "nothing"]) == 2
    assert "Choose from stable-trend, jumps" in capsys.readouterr().err


def noisy_steps(change):
    rng = np.random.default_rng(0)
    before, actions, noise = rng.normal(size=(3, 400, 1))
    fields = {"observations": before, "actions": actions, "next_observations": before + noise}
    return Transitions(**fields | change(before, before + noise))


@pytest.mark.parametrize(
    ("name", "data", "has_part"),
    [
        ("jumps", lambda: collect("lcdrl/WetChicken-v0", 400, seed=0), lambda n: n.jumps),
        (
            "switches",
            lambda: noisy_steps(lambda _, after: {"next_observations": 1.0 * (after > 0)}),
            lambda n: n.jumps,
        ),
        (
            "potential",
            lambda: noisy_steps(lambda before, after: {"rewards": (after - before)[:, 0]}),
            lambda n: n.layout.progress,
        ),
        ("clock", lambda: rule_study.SELLING.draw(0), lambda n: n.layout.clock),
        (
            "borders",
            lambda: collect("CartPole-v1", 400, seed=0),
            lambda n: n.termination.limits.isfinite().any(),
        ),
    ],
)
def test_a_part_that_is_off_is_left_out(name, data, has_part, quick_kernel):
    found = with_and_without(name, lambda: has_part(quick_kernel(1).fit(data())._learner.network))
    assert [bool(part) for part in found] == [True, False]


def test_a_trend_that_is_not_steadied_may_grow():
    x, noise = torch.randn(2, 400, 1, generator=torch.Generator().manual_seed(0))
    line, one = torch.tensor([[0.1], [0.0]]), torch.ones(1, 1)
    found = with_and_without(
        "stable-trend", lambda: float(trend.steadied(line, x, 0.1 * x + noise, one, one)[0])
    )
    assert found == pytest.approx([0, 0.1], abs=1e-4)


def test_a_threshold_that_does_not_fall_is_that_of_short_episodes():
    found = with_and_without("falling-threshold", lambda: online_threshold([1000], 1000))
    assert found == [2, ONLINE_THRESHOLD]


def wide_pendulum():
    mixing = np.random.default_rng(0).normal(size=(3, 20)).astype(np.float32)
    space = gym.spaces.Box(-np.inf, np.inf, (20,))
    return gym.wrappers.TransformObservation(gym.make("Pendulum-v1"), lambda x: x @ mixing, space)


@pytest.mark.parametrize(
    ("name", "env"),
    [
        ("clamp", wide_pendulum),
        ("no-bonus", wide_pendulum),
        ("held-noise", lambda: "CartPole-v1"),
        ("mixed-starts", lambda: "Pendulum-v1"),
        ("last-phase", None),
    ],
)
def test_a_rule_of_the_agent_changes_what_it_learns(name, env, quick_kernel, corridor):
    def values():
        options = {"config": PolicyGradientConfig(updates=4), "seed": 0}
        if env is None:
            agent = PolicyGradient(**options).plan(corridor)
        else:
            agent = PolicyGradient(env(), model=quick_kernel(5), **options).learn(420)
        return agent.value(agent.model.visited_observations[:5])

    on, off = with_and_without(name, values)
    assert not on.equal(off)


def test_the_area_is_the_share_of_pairs_in_the_right_order():
    signal, errors = torch.rand(2, 200, generator=torch.Generator().manual_seed(0))
    signal = (3 * (signal + errors)).round()
    ordered = signal[errors.argsort()]
    pairs = (ordered[180:, None] - ordered[:180]).sign()
    assert novelty_study.area(signal, errors) == pytest.approx(float(pairs.mean() + 1) / 2)


def test_both_signals_find_a_pendulums_errors(tmp_path, monkeypatch):
    monkeypatch.setitem(DynamicsConfig.__init__.__kwdefaults__, "steps", 100)
    monkeypatch.setattr(novelty_study, "JUDGED_STEPS", 800)
    held = novelty_study.held_actions("Pendulum-v1", 0).actions.reshape(100, 8)
    assert (np.ptp(held, axis=1).max(), len(np.unique(held))) == (0, 100)
    command = ["measure", "novelty", "--seeds", "1", "--out", str(tmp_path), "--task"]
    assert main([*command, "Pendulum-v1"]) == 0
    (row,) = csv.DictReader((tmp_path / "novelty.csv").read_text(encoding="utf-8").splitlines())
    for signal in ("novelty", "ensemble"):
        assert json.loads(row[f"area: {signal}"])[0] > 0.7
    assert main([*command, "Nothing"]) == 2

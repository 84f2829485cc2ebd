import csv
import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import signal, stats

from lcdrl import DynamicsConfig, Transitions, collect
from lcdrl.agents import DPConfig
from lcdrl.agents.uncertainty import Shaping, offline_threshold
from lcdrl.cli.main import main
from lcdrl.dynamics.view import ModelView
from lcdrl.experiments import (
    ablation,
    chance,
    newsvendor,
    plants,
    risk_report,
    risk_study,
    selling,
)
from lcdrl.experiments.baselines import LinearGaussian, MixtureDensityNetwork
from lcdrl.experiments.kernel_error import PROBLEMS
from lcdrl.risk import CVaR, Mean


def test_play_stops_paying_when_an_episode_ends():
    """Selling half of the stock now and the rest next earns ½ (1 - 0.15) + ½ (1.002 - 0.15)."""
    truth = selling.SELLING.truth()
    returns, ends = risk_study.play(lambda x, _: 0.5 + 0.5 * (x[:, :1] < 20), truth, 100_000)
    assert (float(returns.mean()), ends) == (pytest.approx(0.851, abs=1e-3), 1)
    truth = risk_study.STUDIES["Ledge"].problem.truth()
    returns, falls = risk_study.play(lambda x, _: torch.ones(len(x), 3), truth, 5000)
    assert (falls, returns.max() < 15) == (1, True)


def test_the_risk_study_resumes_and_scores_the_true_kernel_as_the_optimum(tmp_path, monkeypatch):
    brief = {"horizon": 2, "config": DPConfig(grid_points=21, budget_points=41)}
    quick = replace(risk_study.STUDIES["Inventory"], agents=("dp",), objective=brief)
    monkeypatch.setitem(risk_study.PLAYED_STEPS, "dp", 2000)
    monkeypatch.setitem(risk_study.STUDIES, "Inventory", quick)
    monkeypatch.setattr(risk_study, "MODELS", {})
    command = ["measure", "risk", "--task", "Inventory", "--seeds", "2", "--out", str(tmp_path)]
    assert main(command) == 0
    plans = [json.loads(path.read_text()) for path in sorted(tmp_path.glob("risk/*"))]
    assert [(plan["averse"], plan["share"]) for plan in plans] == [(False, 1), (True, 1)]
    monkeypatch.setattr(risk_study, "trial", None)
    assert main(command) == 0
    assert (tmp_path / "risk.png").exists()
    assert main(["measure", "risk", "--task", "Nothing", "--out", str(tmp_path)]) == 2


@pytest.mark.parametrize("study", risk_study.STUDIES.values(), ids=risk_study.STUDIES)
def test_every_agent_of_a_study_takes_its_risk(study):
    for _, _, name, averse in study.plans(range(1)):
        assert study.agent(name, averse, 0).risk == (CVaR(study.alpha) if averse else Mean())


def test_a_kernel_of_the_risk_study_pays_the_tasks_own_reward(monkeypatch):
    monkeypatch.setitem(DynamicsConfig.__init__.__kwdefaults__, "steps", 20)
    monkeypatch.setattr(risk_study.KnownKernel, "judge", lambda *_: {})
    assert risk_study.KNOWN_REWARD not in risk_study.STUDIES["Inventory"].models
    assert (0, risk_study.KNOWN_REWARD, "dp", True) in risk_study.STUDIES["Trading"].plans(range(1))
    model, _ = risk_study._fit.__wrapped__("Trading", risk_study.KNOWN_REWARD, 0)
    atoms = model.atoms([[1.0, -0.5]], [[0.5]])
    torch.testing.assert_close(atoms.rewards, 0.5 * (atoms.next_observations[..., 0] - 1) - 0.05)


def test_a_newsvendors_order_is_scored_by_its_closed_form(monkeypatch):
    """An order q of at most 100α has a CVaR of 4q - 4q² / (100α)."""
    monkeypatch.setattr(newsvendor, "ALPHAS", (0.8,))
    monkeypatch.setitem(DynamicsConfig.__init__.__kwdefaults__, "steps", 300)
    (row,) = newsvendor.newsvendor(range(1), orders=1000)
    (order,) = row["order"]
    assert order == pytest.approx(40, abs=10)
    share = (4 * order - order**2 / 20) / 80
    assert row["share of the optimal CVaR"] == pytest.approx([share], abs=1e-3)


def test_the_selling_study_scores_a_plan_beside_selling_at_once(monkeypatch):
    """The price's noise does not change the best schedule, which equates marginal earnings."""
    prices = 1 + 0.002 * np.arange(20)
    sold = 1 / 20 + (prices - prices.mean()) / 0.6
    monkeypatch.setattr(selling, "PLANS", {"dp": selling.PLANS["dp, neutral"]})
    (row,) = selling.selling(range(0))
    assert row["selling at once"] == pytest.approx(0.7)
    assert row["on the true kernel"] == pytest.approx(sold @ (prices - 0.3 * sold), abs=0.004)


def test_a_baseline_is_as_uncertain_as_the_kernel_whose_novelty_it_borrows(corridor):
    baseline = MixtureDensityNetwork(0, steps=5).fit(collect("Corridor-v0", 400, seed=0))
    baseline.borrow_novelty(corridor)
    steps = torch.linspace(-9, 9, 200)[:, None], torch.full((200, 1), 5.0)
    own, borrowed = (
        Shaping(offline_threshold(view)).uncertainty(view.novelty(*steps))
        for view in map(ModelView, (corridor, baseline))
    )
    assert (own.min(), own.max()) == (0, 1)
    torch.testing.assert_close(borrowed, own)


def test_falls_are_compared_within_a_seed_and_intervals_are_students():
    named = {"task": "Ledge", "agent": "pg", "model": "lcdrl", "mean": 0.0}
    plans = [
        named | {"seed": seed, "averse": averse, "falls": falls}
        for seed, averse, falls in [(1, True, 0.1), (0, False, 0.8), (0, True, 0.4), (1, False, 1)]
    ]
    avoided = risk_report.figures(plans)["Ledge", "pg", "lcdrl", risk_report.FEWER_FALLS]
    assert avoided == [0.5, 0.9]
    interval = stats.ttest_1samp(avoided, 0).confidence_interval()
    assert risk_report.margin(avoided) == pytest.approx(interval.high - 0.7)


def test_a_baselines_outcome_is_one_of_its_atoms():
    data = collect("lcdrl/Trading-v0", 200, seed=0)
    model, step = MixtureDensityNetwork(0, steps=20).fit(data), data[:2].flat()[:2]
    model.ends = lambda states: states[..., 0] > 0
    one = model.outcome(*step, torch.tensor([0.1, 0.9]))
    expected = model.atoms(*step).select(torch.tensor([[6], [57]]))
    torch.testing.assert_close(vars(one), vars(expected))
    assert one.terminated.equal((one.next_observations[..., 0] > 0).float())


def test_the_ablation_shows_the_price_of_dropping_the_noise(monkeypatch):
    monkeypatch.setattr(ablation, "DynamicsConfig", lambda **c: DynamicsConfig(steps=150, **c))
    monkeypatch.setattr(ablation, "NOISY_TASKS", ("Gusty pendulum",))
    monkeypatch.setattr(ablation, "VARIANTS", {"all": {}, "none": ablation.VARIANTS["no noise"]})
    monkeypatch.setitem(PROBLEMS, "Gusty pendulum", replace(PROBLEMS["Gusty pendulum"], steps=240))
    whole, bare = ablation.kernel_errors(range(1))
    for figure in ("error after fit", "error after updates"):
        assert whole[figure] < bare[figure]


def test_the_linear_baseline_recovers_a_line_and_the_covariance_of_its_noise():
    rng, covariance = np.random.default_rng(0), np.array([[0.04, 0.03], [0.03, 0.09]])
    states, actions = rng.normal(size=(20_000, 2)), rng.normal(size=(20_000, 1))
    reached = states[:, ::-1] + actions + 3 + rng.multivariate_normal([0, 0], covariance, 20_000)
    model = LinearGaussian(
        Transitions(observations=states, actions=actions, next_observations=reached)
    )
    (atoms,) = model.atoms(torch.tensor([[1.0, 2.0]]), torch.tensor([[0.5]])).next_observations
    np.testing.assert_allclose(atoms.mean(0), [5.5, 4.5], atol=0.02)
    np.testing.assert_allclose(atoms.T.cov(), covariance, atol=0.005)


def measured(study, folder, monkeypatch):
    monkeypatch.setitem(DynamicsConfig.__init__.__kwdefaults__, "steps", 20)
    assert (
        main(["measure", study, "--seeds", "1", "--data", str(folder), "--out", str(folder)]) == 0
    )
    with (folder / f"{study}.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_linear_plant_is_run_freely_through_its_second_half(tmp_path, monkeypatch):
    given = np.random.default_rng(0).choice([-1, 1], 120)
    output = signal.lfilter([0, 0.5], [1, -0.8, 0.1], given)
    np.savetxt(tmp_path / "plant.dat", np.c_[given, output])
    monkeypatch.setattr(plants, "RECORDS", {"Line": ("plant.dat", 0, 1)})
    monkeypatch.setattr(plants, "HISTORIES", (1,))
    (row,) = measured("plants", tmp_path, monkeypatch)
    assert float(row["a constant"]) == pytest.approx(output[61:].std())
    assert max(float(row["ARX"]), *json.loads(row["error, by seed"])) < 0.01


def test_the_swing_up_scores_a_line_by_the_closed_form_of_its_noise(tmp_path, monkeypatch):
    """For a standard normal in two columns the energy score is E‖Z - Z′‖ / 2 = √π / 2."""
    rng = np.random.default_rng(0)
    table = np.c_[rng.normal(size=(1200, 2)).cumsum(0), rng.normal(size=1200)]
    header = "position,velocity,torque"
    np.savetxt(tmp_path / plants.SWING_UP, table, delimiter=",", header=header, comments="")
    monkeypatch.setattr(plants, "MODELS", {"lcdrl": plants.MODELS["lcdrl"]})
    held = plants.splits(1199)["A fifth, in stretches of 50"]
    monkeypatch.setattr(plants, "splits", lambda _: {"A fifth": held})
    (row,) = measured("swing-up", tmp_path, monkeypatch)
    assert json.loads(row["Linear"]) == [pytest.approx(np.pi**0.5 / 2, rel=0.05)]


def test_a_missing_record_is_named(tmp_path, capsys):
    assert main(["measure", "plants", "--data", str(tmp_path), "--out", str(tmp_path)]) == 2
    assert "actuator.mat" in capsys.readouterr().err


def test_a_chance_that_is_asked_for_happens_on_the_true_kernel():
    share, reward = chance.happened(chance.RESERVOIR.truth(), 0.1, seed=0)
    assert share == pytest.approx(0.1, rel=0.1)
    assert reward == pytest.approx(1 - 0.3 * np.log(1.5) - 0.026, abs=0.05)  # the flood's quantile

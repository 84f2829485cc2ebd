"""Disturbances and context, which a model forecasts, or replays from the log."""

import copy

import numpy as np
import pytest
import torch

from lcdrl import TransitionKernel, Transitions
from lcdrl.dynamics import diagnose
from lcdrl.envs import LearnedEnv, Simulator
from lcdrl.experiments.simulated_plants import COLUMNS, PI, PLANTS

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TABLE = PLANTS["curved valve"].run(PI(0.5, 14), 1500, 0, 0.02)
TABLE["paid"] = -abs(np.roll(TABLE["y"] - TABLE["sp"], -1))
LOG = Transitions.from_table(TABLE, rewards="paid", history=3, **COLUMNS)


@pytest.fixture(scope="module")
def model(quick_kernel):
    return quick_kernel(200).fit(LOG[:1200])


def test_the_plant_feels_a_disturbance_and_no_context(model):
    seen, acted, _ = LOG[100:110].flat()
    outputs = [
        model.atoms(seen + 0.2 * (torch.arange(seen.shape[1]) == column), acted).next_observations
        for column in (-1, 1, 2)
    ]
    assert (outputs[1] - outputs[0])[..., 0].mean() > 0.005
    assert outputs[2][..., 0].equal(outputs[0][..., 0])


def test_a_rollout_forecasts_them_whatever_the_actions(model):
    simulator, paths = Simulator(model), []
    for action in (0.0, 0.1):
        simulator.seed(0)
        starts = simulator.reset(64, anywhere=True)
        steps = simulator.rollout(lambda _, u=action: torch.full((64, 1), u), starts, 200)
        paths.append(steps.next_observations[..., 1:3])
    assert paths[0].equal(paths[1])
    moves = np.abs(np.diff(paths[0], axis=0)).mean((0, 1))
    logged = [np.abs(np.diff(TABLE[name][:1200])).mean() for name in ("d", "sp")]
    np.testing.assert_allclose(moves, logged, rtol=0.6)


def test_a_free_run_replays_them_and_scores_only_the_output(model):
    held = LOG[1200:]
    paths = np.asarray(model.simulate(held, samples=8))
    np.testing.assert_allclose(paths[3, :, 1:3], held.next_observations[:, 1:3], atol=1e-6)
    assert abs(paths.mean(0) - held.next_observations)[:, 0].mean() < 0.1
    verdict = diagnose(model, held).verdict()
    assert "The upper tail of y" in verdict
    assert [name for name in (" d ", " sp ") if name in verdict] == []


def test_a_kernel_with_a_method_of_the_user_s_replays_them_too(model):
    own = copy.copy(model)
    own.outcome = lambda *step: model.outcome(*step)
    found = diagnose(own, LOG[1200:1260])
    np.testing.assert_allclose(found.model_paths[0, :, 1:3], found.real_path[:, 1:3], atol=1e-6)


def test_a_learned_environment_replays_them_whatever_the_actions(model, tmp_path):
    model.save(tmp_path / "file")
    env = LearnedEnv(TransitionKernel.load(tmp_path / "file"))
    first = abs(TABLE["d"] - env.reset(seed=1)[0][1]).argmin()
    seen, paid = map(np.array, [*zip(*(env.step([0.3]) for _ in range(150)), strict=True)][:2])
    logged = np.column_stack([TABLE["d"], TABLE["sp"]])[first + 1 : first + 151]
    np.testing.assert_allclose(seen[:, 1:3], logged, atol=1e-6)
    assert abs(paid + abs(seen[:, 0] - seen[:, 2])).mean() < 0.06


def test_an_update_extends_the_log(quick_kernel):
    assert len(quick_kernel(2).fit(LOG[:300]).update(LOG[300:400]).visited_observations) == 400


def test_fit_finds_the_observations_that_no_action_moves(quick_kernel):
    log = Transitions.from_table(TABLE, observations=["y", "d", "sp"], actions=["u"])
    found = quick_kernel(2).fit(log).columns
    assert [column.role for column in found.values()] == [None, "exogenous", "exogenous"]


@pytest.mark.parametrize("cell", ["", "NaN", "Bad Input", "#N/A"])
@pytest.mark.filterwarnings("ignore:.*(missing|skip)")
def test_a_missing_reading_splits_the_run_on_request(cell, tmp_path):
    rows = [f"{step},{cell if step == 4 else step / 2},{step % 3 / 4}" for step in range(9)]
    (path := tmp_path / "log.csv").write_text("\n".join(["y,d,u", *rows]))
    columns = {"observations": ["y"], "disturbances": ["d"], "actions": ["u"]}
    with pytest.raises(ValueError, match="column 'd'"):
        Transitions.from_table(path, **columns)
    log = Transitions.from_table(path, missing="skip", **columns)
    assert log.observations[:, 0].tolist() == [0, 1, 2, 5, 6, 7]
    assert np.flatnonzero(log.episode_starts()).tolist() == [0, 3]


def test_a_column_with_no_reading_at_all_is_named():
    with pytest.raises(ValueError, match="no number in the column 'd'"):
        Transitions.from_table(TABLE | {"d": TABLE["d"] * np.nan}, missing="skip", **COLUMNS)

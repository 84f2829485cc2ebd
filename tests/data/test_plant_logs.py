"""Logs as plants write them: with gaps, codes, dead times and feedback."""

import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from gymnasium import spaces
from scipy import sparse
from scipy.io import savemat
from scipy.signal import lfilter

from lcdrl import Transitions
from lcdrl.agents import DPConfig, RiskAverseDP
from lcdrl.dynamics import diagnose
from lcdrl.envs.policy import Reactive
from lcdrl.experiments.simulated_plants import COLUMNS, PI, PLANTS

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def kiln(rows=120, seed=0, delay=0, fuel=(5, 9)):
    gas = np.random.default_rng(seed).uniform(*fuel, rows)
    roof = lfilter([0] * (1 + delay) + [30], [1, -0.7], gas - 7) + 700
    return pd.DataFrame({"roof": roof, "flue": lfilter([0, 2], [1, -0.4], gas), "gas": gas})


def read(table, observations=("roof", "flue"), **options):
    return Transitions.from_table(table, observations=observations, actions=["gas"], **options)


@pytest.mark.parametrize("code", [-999.0, 32767.0, 9.9e37])
def test_a_code_for_no_reading_is_named(code, quick_kernel):
    table = kiln()
    table.loc[50, "flue"] = code
    with pytest.warns(UserWarning, match="'flue' holds .* missing reading"):
        quick_kernel(2).fit(read(table))


@pytest.mark.parametrize(
    "hole",
    [
        lambda values, where: np.ma.array(values, mask=where),
        lambda values, where: pd.Series(values, dtype="Float64").mask(where),
        lambda values, where: pd.Series(values).mask(where).astype("category"),
    ],
)
def test_every_kind_of_missing_value_is_missing(hole):
    table = dict(kiln(8))
    table["gas"] = hole(table["gas"].to_numpy(), np.arange(8) == 5)
    with pytest.raises(ValueError, match="row 5, column 'gas'"):
        read(table)


@pytest.mark.parametrize("role", ["time", "episode"])
def test_a_missing_date_is_blamed_on_its_row(role):
    dates = pd.Series(pd.date_range("2031-05-01", periods=8, tz="Asia/Tokyo"))
    with pytest.raises(ValueError, match="row 6, column 'when'"):
        read(kiln(8).assign(when=dates.mask(dates.index == 6)), **{role: "when"})


def test_a_masked_array_is_no_data():
    hidden = np.ma.masked_greater([[1.0], [2.0], [99.0]], 50)
    with pytest.raises(ValueError, match="row 2"):
        Transitions(observations=hidden, actions=hidden.data, next_observations=hidden.data)


@pytest.mark.parametrize(("later", "steps"), [(4, 7), (60, 6)])
def test_the_times_say_whether_an_empty_row_ends_a_run(later, steps, tmp_path):
    lines = kiln(8).assign(t=[0, 1, 2, 3, *range(later, later + 4)]).to_csv(index=False).split("\n")
    (tmp_path / "log.csv").write_text("\n".join([*lines[:5], "", *lines[5:]]))
    assert len(read(tmp_path / "log.csv", time="t")) == steps


def test_files_with_other_things_in_them(tmp_path):
    table = kiln(8).rename_axis("minute")
    table.to_parquet(tmp_path / "log.parquet")
    table.to_csv(tmp_path / "log.bz2", compression={"method": "bz2", "compresslevel": 3})
    with zipfile.ZipFile(tmp_path / "log.zip", "w") as archive:
        archive.writestr("__MACOSX/._log.csv", b"\0\5")
        archive.writestr("export/log.csv", table.to_csv())
    extras = {"mesh": sparse.eye(10**5, format="csc"), "notes": np.array(["a", [1, 2]], object)}
    savemat(tmp_path / "log.mat", table.reset_index().to_dict("list") | extras)
    for path in tmp_path.iterdir():
        found = read(path, time="minute").next_observations
        np.testing.assert_allclose(found, table[["roof", "flue"]][1:], rtol=1e-12)


def test_an_archive_of_several_logs_says_what_it_holds(tmp_path):
    with zipfile.ZipFile(tmp_path / "logs.zip", "w") as archive:
        for name in ("may.csv", "june.csv"):
            archive.writestr(name, kiln(8).to_csv())
    with pytest.raises(ValueError, match=r"may\.csv.*Unpack"):
        read(tmp_path / "logs.zip")


def test_an_npz_with_a_damaged_name_is_refused(tmp_path):
    read(kiln(8).assign(r=1.0), rewards="r").to_npz(path := tmp_path / "log.npz")
    head, _, tail = path.read_bytes().rpartition(b"rewards")
    path.write_bytes(head + b"rewardz" + tail)
    with pytest.raises(ValueError, match=r"log\.npz"):
        Transitions.from_npz(path)


@pytest.mark.parametrize("delay", [12, 45])
def test_a_history_spans_the_dead_time(delay):
    log = read(kiln(600, delay=delay), ["roof"], history="auto")  # the flue would recall the gas
    assert delay <= log.history <= delay + 4


@pytest.mark.parametrize(("delay", "manual"), [(1, 0), (30, 0.02), (50, 0)])
def test_a_dead_time_is_found_under_feedback_and_noise(delay, manual):
    table = replace(PLANTS["dead time"], delay=delay).run(PI(0.08, 16), 4000, 0, manual)
    assert delay <= Transitions.from_table(table, **COLUMNS, history="auto").history <= delay + 12


def test_a_history_begins_with_an_action_that_the_log_shows(quick_kernel):
    table = kiln()
    log = read(table, ["roof"], history=1)
    np.testing.assert_allclose(log.observations[0], [700, 700, table["gas"][0]])

    seen, kernel = [], quick_kernel(2, reward_fn=lambda x, a, y: -y[:, 0]).fit(log)
    agent = RiskAverseDP(config=DPConfig(grid_points=3, action_points=2), gamma=0.1).plan(kernel)
    agent.algorithm.policy = lambda _: Reactive(lambda flat: seen.append(flat) or flat[:, 2:])
    agent.controller()([700.0], None)
    np.testing.assert_allclose(seen[0][0], log.observations[0])


def test_a_second_log_widens_the_actions(quick_kernel):
    kernel = quick_kernel().fit(read(kiln())).update(wider := read(kiln(seed=1, fuel=(2, 12))))
    assert kernel.action_space == wider.action_space
    atoms = kernel.atoms(wider.observations, wider.actions).next_observations
    assert np.abs(atoms.numpy() - wider.next_observations[:, None]).max() < 0.01


def test_columns_in_another_order_are_refused_by_name(quick_kernel):
    kernel, swapped = quick_kernel(2).fit(read(kiln())), read(kiln(), ["flue", "roof"])
    for use in (kernel.update, kernel.simulate, lambda data: diagnose(kernel, data)):
        with pytest.raises(ValueError, match=r"'flue', 'roof'.*one order"):
            use(swapped)


@pytest.mark.parametrize("history", [0, 2])
def test_a_log_under_feedback_is_fitted(history, quick_kernel):
    """The action is a line in the other columns, so the inputs' covariance is singular."""
    rng, goals, rows, roof = np.random.default_rng(0), np.repeat([690, 720, 705], 60), [], 700.0
    for goal in goals:
        rows.append((roof, goal, gas := 7 + 0.01 * (goal - roof)))
        roof = 0.7 * roof + 30 * gas + rng.normal(0, 0.3)
    log = read(
        pd.DataFrame(rows, columns=["roof", "goal", "gas"]), ["roof", "goal"], history=history
    )
    kernel = quick_kernel().fit(log)
    means = kernel.atoms(log.observations, log.actions).next_observations[..., 0].mean(1)
    assert np.std(means.numpy() - log.next_observations[:, 0]) < 0.4
    assert "observation" not in diagnose(kernel, log[130:]).verdict()


def test_the_verdict_says_when_a_line_is_better(function_model):
    def sluggish(x, gas):
        return 700 + 0.7 * (x - 700) + 24 * (gas - 7), 0.0, 0.0

    table = kiln(300)
    table["roof"] += np.random.default_rng(1).normal(0, 0.5, 300)
    log = read(table, ["roof"], action_space=spaces.Box(5, 9, dtype=float))
    model = function_model(log.observation_space, log.action_space, sluggish)
    assert "For roof a linear model is better." in diagnose(model, log).verdict()


def test_a_workbooks_text_cells_settle_its_decimal_mark(tmp_path):
    def roofs(*cells):
        table = pd.DataFrame({"roof": cells, "gas": [0.5, 1.5, 2.5]})
        table.to_excel(tmp_path / "log.xlsx", index=False)
        return read(tmp_path / "log.xlsx", ["roof"]).observations.ravel().tolist()

    assert roofs("1,250", 2.5, "1.100,75") == [1.25, 2.5]
    assert roofs("1,250", 2.5, "1,100.75") == [1250, 2.5]
    with pytest.raises(ValueError, match=r"row 2.*Say which mark"):
        roofs("1,250", 2.5, "1,100")

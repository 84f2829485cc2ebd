import bz2
import gzip
import lzma
import sys
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from gymnasium import spaces
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.io import savemat

from lcdrl import DynamicsConfig, TransitionKernel, Transitions, storage
from lcdrl.data import sheet
from lcdrl.envs import Simulator

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LEVEL = [1.5, 2.25, 4.5, 3.75, 8.5, 6.25]
VALVE = [0.5, -0.25, 0.75, 0.125, -0.5, 0.375]
TANK = {"level": LEVEL, "valve": VALVE}
NAMES = {"observations": ["level"], "actions": ["valve"]}
EVERY_STEP = [0, 1, 2, 3, 4]


def steps_of(data):
    """The rows of the tank's log at which the steps begin. Each must lead to the next row."""
    rows = [LEVEL.index(level) for level in data.observations[:, 0]]
    assert data.actions.ravel().tolist() == [VALVE[row] for row in rows]
    assert data.next_observations[:, 0].tolist() == [LEVEL[row + 1] for row in rows]
    return rows


def body(form, **columns):
    rows = zip(LEVEL, VALVE, *columns.values(), strict=True)
    return "".join(
        form.format(**dict(zip(["y", "u", *columns], row, strict=True))) + "\n" for row in rows
    )


@pytest.fixture
def read(tmp_path):
    def read(contents, suffix="", **options):
        path = tmp_path / f"log{suffix}"
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return Transitions.from_table(path, **NAMES | options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "level,valve\nm,1\n" + body("{y},{u}"),
        "level\tvalve\n[m]\t-\n-----\t-----\n" + body("{y}\t{u}"),
        "Plot of valve and level\nlevel valve a b c\n" + body("{y} {u} 0 0 0"),
        "%  flow (l/s) level [m] valve(%)\n" + body("   7\t {y}   {u}"),
        "set point   level   valve\n" + body("3   {y}   {u}"),
        "stamp level valve\n" + body("2024-05-01 10:00:00 {y} {u}"),
        "level;valve;\n" + body("{y};{u};").replace(".", ","),
        "note,level,valve\n" + body('"two\nlines",{y},{u}'),
        "level,valve\n" + body("{y},{u}\n// checked"),
    ],
)
def test_headers_and_layouts(read, text):
    assert steps_of(read(text)) == EVERY_STEP


@pytest.mark.parametrize(
    "text",
    [
        body("{u} {y}"),
        body("{u};{y}").replace(".", ","),
        "Rig 2, 50 Hz\n" + body("{u}, {y}"),
        "valve,level\nV,m\n" + body("{u},{y}"),
        "0,1\n" + body("{u},{y}"),
    ],
)
def test_columns_by_position(read, text):
    assert steps_of(read(text, observations=[1], actions=[0])) == EVERY_STEP


@pytest.mark.parametrize(("pack", "suffix"), [(gzip, ".gz"), (bz2, ".bz2"), (lzma, ".xz")])
def test_packed_text(read, pack, suffix):
    packed = pack.compress(("level,valve\n" + body("{y},{u}")).encode())
    assert steps_of(read(packed, suffix)) == EVERY_STEP
    with pytest.raises(ValueError, match="cut short"):
        read(packed[:-9], suffix)


@given(
    cells=st.lists(
        st.sampled_from(["{y},{u},a", " {y}, {u},", '"{y}",{u},"b,\nc"']), min_size=6, max_size=6
    ),
    gap=st.integers(2, 4),
)
def test_rows_may_be_quoted_each_in_its_own_way(tmp_path_factory, cells, gap):
    rows = [form.format(y=y, u=u) for form, y, u in zip(cells, LEVEL, VALVE, strict=True)]
    path = tmp_path_factory.mktemp("log") / "log.csv"
    path.write_text("\n".join(["level,valve,note", *rows[:gap], "", *rows[gap:]]))
    data = Transitions.from_table(path, **NAMES)
    assert steps_of(data) == [row for row in EVERY_STEP if row != gap - 1]


WRITERS = {
    "log.xlsx": lambda path, table: pd.DataFrame(table).to_excel(
        path, startrow=2, engine="openpyxl"
    ),
    "log.parquet": lambda path, table: pd.DataFrame(table).to_parquet(path),
    "variables.mat": lambda path, table: savemat(path, table, do_compression=True),
    "struct.mat": lambda path, table: savemat(path, {"run": table}),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_binary_files_and_their_limits(kind, tmp_path, monkeypatch):
    with (path := tmp_path / kind).open("wb") as file:
        WRITERS[kind](file, TANK)
    assert steps_of(Transitions.from_table(path, **NAMES)) == EVERY_STEP
    with monkeypatch.context() as patch:
        patch.setattr(sheet, "MAX_ROWS", 5)
        with pytest.raises(ValueError, match="limit of 5 rows"):
            Transitions.from_table(path, **NAMES)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(ValueError, match="Cannot read"):
        Transitions.from_table(path, **NAMES)


def test_a_packed_file_is_limited_by_what_it_unpacks_to(read, monkeypatch):
    monkeypatch.setattr(storage, "MAX_FILE_BYTES", 5000)
    with pytest.raises(ValueError, match="unpacks to more"):
        read(gzip.compress(b"level,valve\n" + b"1.5,2.5\n" * 1000), ".gz")


def test_a_missing_reader_names_its_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ImportError, match=r"lcdrl\[tables\]"):
        read(b"PAR1", ".parquet")


def test_a_number_with_a_zero_byte_in_it_is_not_cut_short(read):
    with pytest.raises(ValueError, match="row 4, column 'level'"):
        read("level,valve\n" + body("{y},{u}").replace("4.5", "4\0.5"))


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Füllhöhe", "cp1252"), ("στάθμη", "cp1253"), ("水位", "cp932"), ("level", "utf-16-be")],
)
def test_the_wanted_names_settle_the_encoding(read, name, encoding):
    text = f"{name},valve\n" + body("{y},{u}")
    assert steps_of(read(text.encode(encoding), observations=[name])) == EVERY_STEP


def test_other_binary_files_are_not_quoted(read):
    with pytest.raises(ValueError, match="is binary"):
        read(b"ARROW1\0\0\xff\xff\xff\xff\0\0\0\0" * 9)


def test_tables_in_memory():
    swapped = {name: np.array(values, ">f4")[:, None] for name, values in TANK.items()}
    assert steps_of(Transitions.from_table(swapped, **NAMES)) == EVERY_STEP
    frame = pd.DataFrame(TANK, pd.date_range("2024-03-31", periods=6, freq="h", tz="Europe/Rome"))
    assert steps_of(Transitions.from_table(frame[::-1], **NAMES, time="time")) == EVERY_STEP
    parted = pd.DataFrame(TANK).reindex([0, 1, 2, -1, 3, 4, 5])
    assert steps_of(Transitions.from_table(parted, **NAMES)) == [0, 1, 3, 4]
    runs = Transitions.from_table([pd.DataFrame(TANK)[:2], pd.DataFrame(TANK)[2:]], **NAMES)
    assert (steps_of(runs), runs.truncated.tolist()) == ([0, 2, 3, 4], [True, False, False, True])


def timed(times, order=range(6), **options):
    columns = TANK | {"time": times}
    table = {name: np.array(values)[list(order)] for name, values in columns.items()}
    return Transitions.from_table(table, **NAMES | {"time": "time"} | options)


@given(order=st.permutations(range(6)))
def test_time_orders_the_rows(order):
    strides = np.abs(np.diff(order)).tolist()
    assume(strides.count(2) + strides.count(3) < 3)  # or they could be runs with a longer period
    assert steps_of(timed([0, 1, 2, 3, 4, 5], order)) == EVERY_STEP


@pytest.mark.parametrize(
    "times", [[0, 1, 2, 9, 10, 11], [0, 1, 2, 0, 1, 2], [0, 1, 2, 0.4, 1.4, 2.4]]
)
def test_a_pause_or_a_clock_that_begins_anew_splits_runs(times):
    assert steps_of(timed(times)) == [0, 1, 3, 4]
    with pytest.warns(UserWarning, match="Pass time='time'"):
        timed(times, time=None)


def test_episodes_that_take_turns_are_told_apart():
    table = pd.DataFrame(TANK | {"t": [0, 1, 2] * 2, "rig": list("aaabbb")}).sort_values("t")
    assert steps_of(Transitions.from_table(table, **NAMES, time="t", episode="rig")) == [0, 1, 3, 4]


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S+02:00",
        "%d.%m.%Y %H:%M",
        "%d/%m/%Y %H:%M:%S,000",
        "%m/%d/%y %I:%M %p",
        "%d-%b-%Y %H:%M:%S",
        "%H:%M:%S",
    ],
)
def test_dates_run_on_through_midnight(form):
    minutes = (timedelta(minutes=minute) for minute in (0, 1, 2, 3, 30, 31))
    times = [(datetime(2024, 2, 1, 23, 58) + minute).strftime(form) for minute in minutes]
    assert steps_of(timed(times)) == [0, 1, 2, 4]


def test_faults_of_the_time_are_named():
    with pytest.warns(UserWarning, match="row 2, column 'time': the sampling is irregular"):
        assert steps_of(timed([0, 1, 2.3, 3, 4.3, 5.3])) == EVERY_STEP
    with pytest.raises(ValueError, match="most rows repeat a time"):
        timed([0, 0, 0, 1, 1, 1])
    with pytest.raises(ValueError, match="row 5, column 'time': 'soon' is not a time"):
        timed(["01.02.2024"] * 5 + ["soon"])
    with pytest.raises(ValueError, match="the day or the month"):
        timed([f"0{day}/0{month}/2024" for day, month in ("12", "21", "13", "31", "23", "32")])


@pytest.mark.parametrize("between", ["", ",", "level,valve"])
def test_no_step_crosses_a_break(read, between):
    rows = body("{y},{u}").splitlines()
    assert steps_of(read("\n".join(["level,valve", *rows[:2], between, *rows[2:]]))) == [0, 2, 3, 4]


@pytest.mark.parametrize("last", ["Max:,8.5,0.75", "Yhteensä,26.75,1", ",4.458,0.1667"])
def test_a_summary_is_no_step(read, last):
    with pytest.warns(UserWarning, match="row 8.* summary"):
        data = read("n,level,valve\n" + body("{n},{y},{u}", n=range(6)) + last)
    assert steps_of(data) == EVERY_STEP


def test_gears_and_switches_are_discrete():
    columns = {"level": LEVEL, "valve": VALVE, "gear": [-1, 0, 1] * 2, "pump": ["ON", "off"] * 3}

    def space(*actions):
        return Transitions.from_table(columns, observations=["level"], actions=actions).action_space

    assert space("pump") == spaces.Discrete(2)
    valve = spaces.Box(-0.5, 0.75, (1,), np.float64)
    assert space("valve", "pump") == spaces.Tuple([valve, spaces.Discrete(2)])
    columns = {name: values * 2 for name, values in columns.items()}
    assert space("gear", "pump") == spaces.MultiDiscrete([3, 2], start=[-1, 0])


def test_counts_are_quantities_and_identifiers_are_not():
    counts, ones = np.arange(400, 600), np.ones(200, int)
    assert isinstance(Transitions(observations=counts, actions=ones).observation_space, spaces.Box)
    with pytest.warns(UserWarning, match="observation_space"):
        data = Transitions(observations=counts - 400, actions=ones)
    assert data.observation_space == spaces.Discrete(200)


def test_joined_logs_have_spaces_that_cover_both():
    def log(actions):
        return Transitions(observations=[0.5, 1.5], actions=actions, next_observations=[1.5, 2.5])

    assert (log([3, 4]) + log([6, 4])).action_space == spaces.Discrete(4, start=3)
    mixed = log([3, 4]) + log([-0.5, 0.5])
    assert mixed.action_space == spaces.Box(-0.5, 4, (1,), np.float64)
    assert mixed.actions.tolist() == [[3], [4], [-0.5], [0.5]]
    with pytest.raises(ValueError, match="Cannot join"):
        log([3, 4]) + log([[1.0, 2], [3, 4]])
    one, other = (
        Transitions.from_table(TANK, observations=names, actions=["valve"])
        for names in (["level", "valve"], ["valve", "level"])
    )
    with pytest.raises(ValueError, match="one order"):
        one + other


def test_arrays_without_successors_take_the_next_row(tmp_path):
    np.savez(tmp_path / "log", observations=LEVEL, actions=VALVE, timeouts=np.arange(6) == 2)
    data = Transitions.from_npz(tmp_path / "log.npz")
    assert (steps_of(data), data.truncated.tolist()) == ([0, 1, 3, 4], [False, True, False, True])


def test_clipping_to_the_logged_range_is_told(tmp_path):
    Transitions.from_table(TANK, **NAMES).to_npz(tmp_path / "log.npz")
    model = TransitionKernel(DynamicsConfig(steps=5), seed=0)
    model.fit(Transitions.from_npz(tmp_path / "log.npz")).save(tmp_path / "model")
    simulator = Simulator(tmp_path / "model", seed=0)
    assert simulator.step([[2.0]], [[0.75]]).actions.item() == 0.75
    with pytest.warns(UserWarning, match="beyond the range of the log"):
        simulator.step([[2.0]], [[0.8]])


def test_text_is_read_the_same_without_pyarrow(tmp_path, monkeypatch):
    pd.DataFrame(TANK).to_csv(tmp_path / "log.csv")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert steps_of(Transitions.from_table(tmp_path / "log.csv", **NAMES)) == EVERY_STEP

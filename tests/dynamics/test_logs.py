import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lcdrl import Transitions
from lcdrl.data import sheet


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "log.csv").write_text(text, encoding="utf-8")
        return Transitions.from_table(
            tmp_path / "log.csv", **{"observations": ["x"], "actions": ["u"]} | options
        )

    return read


@given(
    rows=st.lists(st.tuples(*[st.floats(-1e6, 1e6)] * 2), min_size=2, max_size=6),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,"]),
    above=st.sampled_from(["", "# ", "Run 3, on Monday\n\n", "# rig: B\n"]),
    names=st.sampled_from([("höhe", "motor_torque"), (" HÖHE ", "Motor Torque")]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
)
def test_files_as_people_save_them(tmp_path_factory, rows, encoding, marks, above, names, newline):
    rows, (delimiter, decimal) = [(0.5, 0.25), *rows], marks
    lines = [
        names,
        *([repr(value).replace(".", decimal) for value in row] for row in rows),
        ("", ""),
    ]
    path = tmp_path_factory.mktemp("log") / "log.csv"
    path.write_bytes(
        (above + "\n".join(map(delimiter.join, lines))).replace("\n", newline).encode(encoding)
    )
    data = Transitions.from_table(path, observations=["höhe"], actions=["motor_torque"])
    np.testing.assert_array_equal(np.hstack([data.observations, data.actions]), rows[:-1])
    np.testing.assert_array_equal(data.next_observations[:, 0], [row[0] for row in rows[1:]])
    assert data.rewards is None


def test_no_transition_crosses_episodes(read):
    data = read("run,x,u\n#1,1,0\n#note\n#1,2,1\n#1,3,\nb,7,1\nb,8,0", episode="run")
    assert np.hstack([data.observations, data.next_observations]).tolist() == [
        [1, 2],
        [2, 3],
        [7, 8],
    ]
    assert data.truncated.tolist() == [False, True, True]


def test_a_final_observation_may_follow_the_terminated_row(read):
    data = read(
        "x,u,r,end\n1,0,0,no\n2,1,9,TRUE\n3,,,\n7,1,0,0\n8,1,0,0", rewards="r", terminated="end"
    )
    assert data.next_observations[:, 0].tolist() == [2, 3, 8]
    assert (data.terminated.tolist(), data.rewards.tolist()) == ([False, True, False], [0, 9, 0])


def test_a_terminated_row_with_no_successor_keeps_its_reward(read):
    with pytest.warns(UserWarning, match="no successor"):
        data = read("x,u,r,end\n1,0,1,0\n2,1,9,1\n7,1,0,0\n8,1,0,0", rewards="r", terminated="end")
    assert (data.terminated.tolist(), data.rewards.tolist()) == ([True, False], [10, 0])


def test_named_successors_keep_every_row(read):
    data = read("x,u,y,end\n1,0,5,1\n2,1,6,0", next_observations=["y"], terminated="end")
    assert (data.next_observations[:, 0].tolist(), data.terminated.tolist()) == (
        [5, 6],
        [True, False],
    )


def test_decimal_settles_an_ambiguous_file(read):
    text = "x;u\n1,234;1\n2,500;1"
    assert [read(text, decimal=mark).observations[0, 0] for mark in ",."] == [1.234, 1234]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,u\n1,2\n\n,3\n4,5", "row 4, column 'x'.*missing"),
        ("x,u\n1,inf\n2,3", "row 2, column 'u'.*not finite"),
        ("x,u\n1,2\n#N/A,3\n4,5", "row 3, column 'x'"),
        ("x,u\n1,2\n2,high\n3,4", "row 3, column 'u': 'high' is not a number"),
        ("x;u\n1,234;1\n2,500;1", "decimal mark or a thousands separator"),
        ("x;u\n1,5;1\n2.5;1", "row 3.*decimal mark"),
        ("x,u\n1,5,2,5\n2,5,2,5", "row 2: it has more cells than the 2 names"),
        ("x,x,u\n1,2,3", "2 columns named 'x'"),
        ("x,v\n1,2", r"columns \['u'\].*\['x', 'v'\]"),
        ('x,u\n1,"2\n3,4', "quotes"),
        ("x,u\n", "no rows"),
        ("x,u\n1,2", "two rows"),
    ],
)
def test_faults_are_named(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_too_many_rows(read, monkeypatch):
    monkeypatch.setattr(sheet, "MAX_ROWS", 2)
    with pytest.raises(ValueError, match="limit of 2 rows"):
        read("x,u\n1,2\n1,2\n1,2")

import re
from pathlib import Path

import pytest
import torch

from lcdrl.cli import tables
from lcdrl.cli.main import main, parse
from lcdrl.cli.measure import MeasureCommand
from lcdrl.experiments import hedge


def test_the_page_has_a_place_for_each_table_and_every_command_parses():
    page = (Path(__file__).parents[2] / "docs/benchmarks.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"<!-- table: (\S+) -->", page)) == sorted(tables.TABLES)
    for words in (words for own in tables.TABLES.values() for words in own):
        assert callable(parse(words.split()).run)


def test_tables_are_written_between_their_marks_and_only_what_failed_is_run_again(
    tmp_path, monkeypatch, capsys
):
    ran = []

    def in_this_process(jobs, workers):
        for job in jobs:
            ran.append(job.command.what if hasattr(job, "command") else "a benchmark")
            try:
                yield job, job.run()
            except OSError as error:
                yield job, error

    def pays_one(study):
        (study.data / "record").read_text()
        study.out.mkdir(parents=True)
        (study.out / "plants.md").write_text("| error |\n| --- |\n| 1 |\n")

    monkeypatch.setattr(tables.workers, "run_locally", in_this_process)
    monkeypatch.setattr(MeasureCommand, "run", pays_one)
    lake = "benchmark --env FrozenLake-v1 --steps 50 --seeds 1 --episodes 2"
    monkeypatch.setattr(tables, "TABLES", {"lake": [lake], "plants": ["measure plants"]})
    page = tmp_path / "page.md"
    page.write_text(
        "A\n<!-- table: lake -->old<!-- end -->\nB\n<!-- table: plants -->kept<!-- end -->"
    )
    command = ["tables", "--page", str(page), "--out", str(tmp_path), "--data", str(tmp_path)]
    assert main(command) == 1
    assert "Not written: plants" in capsys.readouterr().err
    assert re.fullmatch(
        rf"A\n.*lcdrl {lake}\n.*\| FrozenLake-v1 \|.*\nB\n.*kept.*", page.read_text(), re.S
    )
    (tmp_path / "record").touch()
    assert main(command) == main(command) == 0
    assert ran == ["plants", "a benchmark", "plants"]
    assert page.read_text().endswith("| 1 |\n\n<!-- end -->")
    page.write_text("No marks")
    assert main(command) == 2


def test_the_hedge_s_spot_is_a_martingale_and_its_rewards_add_up_to_the_payoff():
    steps = hedge.play(lambda s: 0 * s[:, :1], 20_000, torch.Generator().manual_seed(0))
    spots = steps[:, -1, 4]
    assert spots.mean() == pytest.approx(hedge.STRIKE, abs=0.15)
    premium = hedge.call(steps[0, 0, :3])[0]
    torch.testing.assert_close(
        steps[..., -1].sum(1), premium - (spots - hedge.STRIKE).relu(), atol=1e-4, rtol=0
    )


@pytest.mark.slow
def test_the_model_of_the_hedge_has_its_falls_and_its_tail():
    (row,) = hedge.study(range(100, 101))
    assert 0.67 < row["in the atoms"] / row["% falls in the log"] < 1.5
    assert [row["in the model"], row["with reward_fn"]] == pytest.approx(
        [row["real CVaR"]] * 2, rel=0.25
    )

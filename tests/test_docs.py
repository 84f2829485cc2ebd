import re
import shlex
from pathlib import Path

import pytest

from lcdrl import DynamicsConfig, KernelConfig
from lcdrl.agents import DPConfig, DynaConfig, PolicyGradientConfig
from lcdrl.experiments.cli import parse

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SMALL = {
    DynamicsConfig: {"steps": 20},
    KernelConfig: {"steps": 20},
    PolicyGradientConfig: {"updates": 1},
    DynaConfig: {"model_steps": 32},
    DPConfig: {"grid_points": 7},
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run_as_written_on_smaller_defaults(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for config, changes in SMALL.items():
        for name, value in changes.items():
            monkeypatch.setitem(config.__init__.__kwdefaults__, name, value)
    namespace = {}
    exec("\n".join(blocks(page, "python")), namespace)
    assert namespace.keys() & {"agent", "model", "kernel"}


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_commands_parse_and_links_lead_somewhere(page):
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("lcdrl "):
            assert callable(parse(shlex.split(line, comments=True)[1:]).run)
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []

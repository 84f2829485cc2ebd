import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from lcdrl import ConditionalKernel, DynamicsConfig, KernelConfig, TransitionKernel
from lcdrl.agents import DPConfig, DynaConfig, PolicyGradientConfig, load_agent
from lcdrl.agents.base import Agent
from lcdrl.dynamics.view import ModelView
from lcdrl.experiments.cli import main, parse

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SMALL = {
    DynamicsConfig: {"steps": 20},
    KernelConfig: {"steps": 20},
    PolicyGradientConfig: {"updates": 1},
    DynaConfig: {"model_steps": 32},
    DPConfig: {"grid_points": 7},
}
FEWER = {
    "train": "--steps 50 --eval-episodes 0 --kernel.steps 20 --dp.grid-points 7",
    "evaluate": "--episodes 2",
    "fit": "--kernel.steps 20",
    "plan": "--pg.updates 1",
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "sh")).splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("lcdrl ")]


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run_as_written_on_smaller_defaults(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for config, changes in SMALL.items():
        for name, value in changes.items():
            monkeypatch.setitem(config.__init__.__kwdefaults__, name, value)
    namespace = {}
    exec("\n".join(blocks(page, "python")), namespace)
    agents = [made for made in namespace.values() if isinstance(made, Agent)]
    kernels = [made for made in namespace.values() if isinstance(made, TransitionKernel)]
    estimators = [made for made in namespace.values() if isinstance(made, ConditionalKernel)]
    assert agents or kernels or estimators
    for agent in agents:
        seen = agent._spaces[0].unflatten(ModelView(agent.model).starts(), single=True)
        assert agent._spaces[1].space.contains(agent.controller()(seen, None))
    for path in tmp_path.glob("*.lcdrl"):
        assert (load_agent if path.stem == "agent" else TransitionKernel.load)(path).seed == 0
    for kernel in (k for k in kernels if k.metrics):
        assert np.isfinite(list(kernel.metrics.values())).all()
    for estimator in estimators:
        assert len(estimator.losses) == estimator.fitted_config.steps


@pytest.mark.parametrize("page", ["README.md", "docs/logs.md", "docs/risk.md"])
def test_commands_run_in_order_on_fewer_steps(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    log = np.random.default_rng(0).normal(size=(200, 3))
    np.savetxt("log.csv", np.c_[range(200), log], delimiter=",", header="t,level,flow,valve")
    statuses = [main(words + FEWER[words[0]].split()) for words in commands(ROOT / page)]
    assert set(statuses) == {0}


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_commands_parse_and_links_lead_somewhere(page):
    for arguments in commands(page):
        assert callable(parse(arguments).run)
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []

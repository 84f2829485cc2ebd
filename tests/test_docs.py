import doctest
import importlib
import inspect
import re
import runpy
import shlex
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from lcdrl import ConditionalKernel, DynamicsConfig, KernelConfig, TransitionKernel, collect
from lcdrl.agents import DPConfig, DynaConfig, MPCConfig, PolicyGradientConfig, improve, load_agent
from lcdrl.agents.loop import Agent
from lcdrl.dynamics.view import ModelView
from lcdrl.experiments.cli import main, parse

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
CONTROL = ROOT / "docs/control.md"
PACKAGES = ("", ".estimator", ".dynamics", ".risk", ".envs", ".agents")
PUBLIC = {
    name: getattr(module, name)
    for module in (importlib.import_module(f"lcdrl{package}") for package in PACKAGES)
    for name in module.__all__
}
SMALL = {
    DynamicsConfig: {"steps": 20},
    KernelConfig: {"steps": 20},
    PolicyGradientConfig: {"updates": 1},
    DynaConfig: {"model_steps": 32},
    DPConfig: {"grid_points": 7},
    MPCConfig: {"candidates": 16},
}
FEWER = {
    "train": "--steps 50 --eval-episodes 0 --kernel.steps 20 --dp.grid-points 7",
    "evaluate": "--episodes 2",
    "fit": "--kernel.steps 20",
    "plan": "--pg.updates 1",
    "improve": "--updates 5",
    "judge": "",
    "export": "",
}
COMMANDS_RUN = ("README.md", "tutorial.md", "logs.md", "control.md", "risk.md")
EXAMPLES = {
    "custom_environment": {"steps": 60},
    "log_to_policy": {"steps": 100},
    "mpc_new_reward": {"steps": 100, "shown": 4},
    "mujoco_cheetah": {"steps": 40, "episodes": 1},
    "onnx_export": {"steps": 40},
    "risk": {"steps": 100, "episodes": 5},
    "sb3_learned_model": {"steps": 40},
}


@pytest.fixture(autouse=True)
def an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield
    for name in ("boiler", "tank"):
        sys.modules.pop(name, None)


@contextmanager
def small_defaults():
    with pytest.MonkeyPatch.context() as patch:
        for config, changes in SMALL.items():
            for name, value in changes.items():
                patch.setitem(config.__init__.__kwdefaults__, name, value)
        patch.setitem(inspect.unwrap(improve).__kwdefaults__, "updates", 5)
        yield


def blocks(page, languages="python|sh"):
    return re.findall(rf"```({languages})\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def commands(script):
    lines = [line for line in script.splitlines() if line.startswith("lcdrl ")]
    return [shlex.split(line, comments=True)[1:] for line in lines]


def follow(page):
    """As a reader would. Python that begins with a file's name is saved under that."""
    namespace = {}
    for language, text in blocks(page):
        if language == "sh":
            for words in commands(text) if page.name in COMMANDS_RUN else ():
                assert main(words + FEWER[words[0]].split()) == 0
        elif named := re.match(r"# (\w+\.py)\n", text):
            Path(named[1]).write_text(text, encoding="utf-8")
            importlib.invalidate_caches()
        else:
            with small_defaults():
                exec(text, namespace)
    return namespace


def test_the_guide_from_a_log_to_onnx_gives_the_right_numbers():
    made = follow(CONTROL)
    tables = (made["tank"].run(made["tank"].PI(gain)) for gain in (20, 80))
    old, new = (made["reward"](table)[1:].mean() for table in tables)
    assert made["verdict"].gain == pytest.approx(new - old, rel=0.1)
    assert made["first"] == pytest.approx({"valve": 48})
    assert made["exported"] == pytest.approx(made["second"], abs=1e-3)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") and p != CONTROL], ids=lambda p: p.name
)
def test_a_page_runs_as_written_on_smaller_defaults(page, tmp_path):
    log = np.random.default_rng(0).normal(size=(250, 3))
    np.savetxt("log.csv", np.c_[range(250), log], delimiter=",", header="t,level,flow,valve")
    own = Path("log.csv").read_bytes()
    namespace = follow(page)
    assert Path("log.csv").read_bytes() == own
    agents = [made for made in namespace.values() if isinstance(made, Agent)]
    kernels = [made for made in namespace.values() if isinstance(made, TransitionKernel)]
    estimators = [made for made in namespace.values() if isinstance(made, ConditionalKernel)]
    assert agents or kernels or estimators or "rollout" in namespace
    for agent in agents:
        seen = agent._spaces[0].unflatten(ModelView(agent.model).starts(), single=True)
        assert agent._spaces[1].space.contains(agent.controller()(seen, None))
    for path in tmp_path.glob("*.lcdrl"):
        assert (load_agent if path.stem == "agent" else TransitionKernel.load)(path).seed == 0
    for kernel in (k for k in kernels if k.metrics):
        assert np.isfinite(list(kernel.metrics.values())).all()
    for estimator in estimators:
        assert len(estimator.losses) == estimator.fitted_config.steps


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda p: p.stem)
def test_an_example_runs_at_a_small_size_and_reports_a_figure(path, capsys):
    with small_defaults():
        runpy.run_path(str(path))["main"](**EXAMPLES[path.stem])
    *_, before, last = ["", *capsys.readouterr().out.splitlines()]
    assert np.isfinite(float(last.split()[-1]))
    if path.stem == "onnx_export":
        assert float(last.split()[-1]) == pytest.approx(float(before.split()[-1]), rel=0.01)


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - {"RiskMeasure"}))
def test_a_public_name_is_in_the_reference_with_an_example_that_holds(name):
    runner, module = doctest.DocTestRunner(), inspect.getmodule(PUBLIC[name])
    for test in doctest.DocTestFinder().find(PUBLIC[name], name, module):
        with small_defaults():
            runner.run(test)
    assert runner.tries > runner.failures == 0
    pages = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/reference/*.md"))
    assert f".{name}\n" in pages or f"::: {module.__name__}\n" in pages


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_commands_parse_and_links_lead_somewhere(page):
    for arguments in commands("".join(text for _, text in blocks(page, "sh"))):
        assert callable(parse(arguments).run)
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_tutorial_and_the_example_have_the_same_boiler():
    tutorial = {}
    exec(blocks(ROOT / "docs/tutorial.md")[0][1], tutorial)
    example = runpy.run_path(str(ROOT / "examples/custom_environment.py"))
    first, second = (collect(names["Boiler"](), 200, seed=0) for names in (tutorial, example))
    np.testing.assert_equal(first.to_state(), second.to_state())

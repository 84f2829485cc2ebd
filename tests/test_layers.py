import ast
import graphlib
import re
import subprocess
import sys
from collections import Counter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [
    "lcdrl/data",
    "lcdrl/estimator",
    "lcdrl/dynamics",
    "envs",
    "agents",
    "experiments",
    "lcdrl/cli",
]


def imported(source, package):
    """Every dotted name that the source imports, in any form, or passes to `import_module`."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Call) and "import" in ast.unparse(node.func):
            yield from (a.value for a in node.args[:1] if isinstance(a, ast.Constant))


@pytest.mark.parametrize(
    "source",
    [
        "import os, lcdrl.agents as a",
        "from lcdrl import agents",
        "from .. import agents",
        "def f(): from ..agents.loop import Agent",
        "importlib.import_module('lcdrl.agents')",
    ],
)
def test_every_form_of_import_is_seen(source):
    assert any(name.startswith("lcdrl.agents") for name in imported(source, "lcdrl.envs"))


@pytest.mark.parametrize("position", range(len(LAYERS) - 1))
def test_no_layer_imports_a_later_one(position):
    later = tuple(f"lcdrl.{Path(layer).name}" for layer in LAYERS[position + 1 :])
    beneath = [p for p in ROOT.glob("lcdrl/*.py") if p.stem[0] != "_" and not position]
    for path in [*(ROOT / LAYERS[position]).rglob("*.py"), *beneath]:
        package = ".".join(dict.fromkeys(["lcdrl", *path.relative_to(ROOT).parts[:-1]]))
        names = imported(path.read_text(encoding="utf-8"), package)
        assert [name for name in names if name.startswith(later)] == [], path


def test_the_core_imports_no_sb3():
    code = "import sys, lcdrl.dynamics, lcdrl.risk; sys.exit('stable_baselines3' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def module_imports():
    """Each of lcdrl's modules, with those that it imports, even only for their types."""
    paths = [p for top in ("lcdrl", *LAYERS[3:-1]) for p in (ROOT / top).rglob("*.py")]
    sources = {}
    for path in paths:
        parts = list(dict.fromkeys(["lcdrl", *path.relative_to(ROOT).with_suffix("").parts]))
        name = ".".join(part for part in parts if part != "__init__")
        sources[name] = list(imported(path.read_text(encoding="utf-8"), ".".join(parts[:-1])))
    return {
        module: {name if name in sources else name.rpartition(".")[0] for name in names}
        for module, names in sources.items()
    }


def test_no_modules_import_each_other():
    graph = module_imports()
    assert "lcdrl.agents.policy" in graph["lcdrl.agents.agent"]
    graph["lcdrl.storage"].remove("lcdrl.compat")  # as it loads a file, and no sooner
    graphlib.TopologicalSorter(graph).prepare()  # raises at a cycle, and names it


def sources(*tops):
    paths = (path for top in tops for path in (ROOT / top).rglob("*.py"))
    return {path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8") for path in paths}


def test_only_storage_knows_of_what_older_files_need():
    """Any mention counts, so no string can stand in for an import."""
    every = sources("lcdrl", *LAYERS[3:-1])
    knowing = {path for path, source in every.items() if re.search(r"\bcompat\b", source)}
    assert {path for path in knowing if "lcdrl/compat/" not in path} == {"lcdrl/storage.py"}


def test_no_two_classes_share_a_name():
    every = "".join(sources("lcdrl", *LAYERS[3:-1]).values())
    names = Counter(re.findall(r"^class (\w+)", every, re.MULTILINE))
    assert [name for name, count in names.items() if count > 1] == []


def test_no_private_name_of_pytorch_is_used():
    for path, source in sources("lcdrl", *LAYERS[3:-1]).items():
        assert not re.search(r"\btorch(\.\w+)*\._[a-z]", source), path


def test_nothing_changes_the_default_dtype():
    assert "set_default_dtype" not in "".join(sources("lcdrl", *LAYERS[3:-1]).values())

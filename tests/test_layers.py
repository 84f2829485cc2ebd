import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = ["lcdrl/data", "lcdrl/estimator", "lcdrl/dynamics", "envs", "agents", "experiments"]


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
        "def f(): from ..agents.base import Agent",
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
    code = "import sys, lcdrl, lcdrl.risk; sys.exit('stable_baselines3' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0

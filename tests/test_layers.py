import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = ["lcdrl/estimator", "lcdrl/dynamics", "envs", "agents", "experiments"]


@pytest.mark.parametrize("position", range(len(LAYERS) - 1))
def test_no_layer_imports_a_later_one(position):
    later = tuple(f"lcdrl.{Path(layer).name}" for layer in LAYERS[position + 1 :])
    for path in (ROOT / LAYERS[position]).rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        assert not [
            n.module for n in nodes if isinstance(n, ast.ImportFrom) and n.module.startswith(later)
        ]


def test_the_core_imports_no_sb3():
    code = "import sys, lcdrl, lcdrl.risk; sys.exit('stable_baselines3' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0

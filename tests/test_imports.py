"""The layout that docs/code-map.md describes, and the names that docs/api.md lists."""

import ast
import re
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import openmm_sparsehess as sh

PACKAGE = Path(sh.__file__).parent
DOCS = Path(__file__).resolve().parents[1] / "docs"


def test_a_package_imports_only_from_those_above_it_in_the_map():
    order = re.findall(r"^\| `(\w+)/` \|", (DOCS / "code-map.md").read_text(), re.MULTILINE)[1:]
    assert sorted(order) == sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))
    rank = {name: index for index, name in enumerate(order)}
    backwards = []
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE.parent).parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level and path.name != "__main__.py":
                target = resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1])).split(".")
                if len(target) > 1 and rank.get(target[1], -1) > rank.get(parts[1], -1):
                    backwards.append((parts, target))
    assert backwards == []


def test_every_public_name_loads_and_is_in_the_manual():
    listed = set(re.findall(r"`(\w+)`", (DOCS / "api.md").read_text()))
    assert [name for name in sh.__all__ if name not in listed] == []
    assert all(callable(getattr(sh, name)) for name in sh.__all__)


def test_the_bundled_model_imports_no_model_library_and_no_dask():
    code = "import sys; from openmm_sparsehess import *; load_potential(); print(*sys.modules)"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    optional = {"matgl", "torchmdnet", "torchani", "mace", "chgnet", "tblite", "distributed"}
    assert optional.isdisjoint(result.stdout.split())

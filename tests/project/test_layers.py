"""What import-linter's contracts in pyproject.toml cannot see."""

import ast
import importlib
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import eifkit as ek

ROOT = Path(__file__).parents[2]
LAYERS = ("derive", "models", "estimate", "interface")
MOST_MODULES = 16


def test_no_folder_is_too_full_to_take_in():
    folders = (*LAYERS, "tests", "benchmarks")
    modules = [
        path for folder in folders for path in (ROOT / folder).rglob("*.py") if path.stem != "__init__"
    ]
    sizes = Counter(path.parent.relative_to(ROOT) for path in modules)
    assert {folder.parts[0] for folder in sizes} == set(folders)
    assert {folder: size for folder, size in sizes.items() if size > MOST_MODULES} == {}


def test_no_class_is_named_like_another():
    paths = [path for layer in LAYERS for path in (ROOT / layer).rglob("*.py")]
    nodes = [node for path in paths for node in ast.parse(path.read_text(encoding="utf-8")).body]
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef) and node.name[0] != "_")
    assert names["Result"] == 1
    assert [name for name, count in names.items() if count > 1] == []


def test_deriving_never_imports_jax():
    script = """
import sys, pandas, eifkit as ek
psi = ek.identify("X -> A; X -> Y; A -> Y", outcome="Y", do={"A": 1}, levels={"A": (0, 1)})
str(ek.eif(psi)), str(ek.remainder(psi)), str(ek.verify(psi)), ek.catalog.ate("A", "Y", "X")
ek.exact(psi, pandas.DataFrame({"X": 0, "A": [0, 1], "Y": [1, 2], "mass": 0.5})).influence
print([name for name in ("jax", "numpyro") if name in sys.modules])
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


@pytest.mark.parametrize("name", ["catalog", "controls", "models"])
def test_public_modules_can_be_imported_from(name):
    module = importlib.import_module(f"eifkit.{name}")
    assert module is getattr(ek, name)
    assert all(getattr(module, item).__doc__ for item in module.__all__)


@pytest.mark.parametrize("name", ek.__all__)
def test_every_public_name_loads_and_is_documented(name):
    assert getattr(ek, name).__doc__

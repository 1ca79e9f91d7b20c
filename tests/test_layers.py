import ast
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import eifkit as ek

ROOT = Path(__file__).parents[1]
MAY_IMPORT = {
    "derive": {"derive", "checks", "errors"},
    "models": {"models", "checks", "errors"},
    "estimate": {"estimate", "derive", "models", "checks", "errors"},
}


def imports(layer):
    for path in (ROOT / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_layers_import_only_downwards(layer):
    inside = {(name + ".").split(".")[1] for name in imports(layer) if name.split(".")[0] == "eifkit"}
    assert layer in inside
    assert inside <= MAY_IMPORT[layer]


@pytest.mark.parametrize(
    ("layer", "library"), [("derive", "jax"), ("derive", "numpyro"), ("models", "sympy")]
)
def test_a_layer_keeps_to_its_libraries(layer, library):
    assert library not in {name.split(".")[0] for name in imports(layer)}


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

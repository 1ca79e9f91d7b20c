"""What .ci/floors installs and runs is what pyproject.toml promises."""

import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]


def entries(name):
    return [line for line in (ROOT / name).read_text().splitlines() if not line.startswith("#")]


def test_every_dependency_is_tested_at_its_floor():
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert [pin.replace("==", ">=") for pin in entries("constraints-floors.txt")] == dependencies


def test_every_quick_test_exists():
    assert [name for name in entries(".ci/quick-tests") if not any((ROOT / "tests").rglob(name))] == []

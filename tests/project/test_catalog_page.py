import re
import runpy
from pathlib import Path

import pytest

import eifkit as ek

SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "docs" / "make_catalog.py"))


def test_the_page_is_current_and_covers_the_catalog():
    page = SCRIPT["PAGE"].read_text(encoding="utf-8")
    assert page == SCRIPT["page"](), "Run python docs/make_catalog.py."
    assert re.findall(r"^## (\w+)$", page, re.MULTILINE) == ek.catalog.__all__


def test_an_entry_may_return_estimands_by_label(monkeypatch):
    def arms(treatment, outcome):
        """Both arms."""
        return {("arm", a): ek.catalog.counterfactual_mean(treatment, outcome, level=a) for a in (0, 1)}

    monkeypatch.setattr(ek.catalog, "arms", arms, raising=False)
    parts = list(SCRIPT["section"]("arms"))
    assert [part for part in parts if part.startswith("###")] == [
        "### arms[('arm', 0)]",
        "### arms[('arm', 1)]",
    ]
    assert sum("EIF =" in part for part in parts) == 2


def test_an_argument_without_an_example_is_named(monkeypatch):
    monkeypatch.setattr(ek.catalog, "new", lambda outcome, dosage: None, raising=False)
    with pytest.raises(SystemExit, match="dosage"):
        SCRIPT["arguments"]("new")

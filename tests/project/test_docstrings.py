"""Every public name says what it takes and what it returns, and has an example that runs."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import pytest

import eifkit as ek
from eifkit.derive.language import Expression, Variable

REFERENCE = runpy.run_path(str(Path(__file__).parents[2] / "docs" / "make_api.py"))
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (ek, ek.catalog, ek.models, ek.controls)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
RETURNED = {kind.__name__: kind for kind in REFERENCE["RETURNED"].values()}
METHODS = {
    f"{title}.{name}": method
    for title, kind in RETURNED.items()
    for name, method in inspect.getmembers(kind, inspect.isfunction)
    if name[0] != "_"
}


def test_every_argument_and_what_is_returned_is_documented():
    lacking = []
    for title, item in (PUBLIC | METHODS).items():
        text = inspect.getdoc(item)
        section = "".join(re.findall(r"^Args:\n((?:    .*\n?)+)", text, re.MULTILINE))
        documented = re.findall(r"\w+", " ".join(re.findall(r"^    ([\w*][\w*, ]*):", section, re.MULTILINE)))
        if REFERENCE["signature_of"](item):
            lacking += [
                (title, n) for n in inspect.signature(item).parameters if n not in [*documented, "self"]
            ]
        if title in PUBLIC and inspect.isfunction(item) and "Returns:" not in text:
            lacking.append((title, "Returns"))
    assert lacking == []


@pytest.mark.parametrize("title", PUBLIC | RETURNED)
def test_the_example_runs_by_itself(title, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc((PUBLIC | RETURNED)[title]), {}, title, None, 0
    )
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


@pytest.mark.parametrize("method", [Expression.copy, Expression.diff, Variable.copy])
def test_the_example_of_a_method_runs_in_its_module(method):
    (example,) = doctest.DocTestFinder().find(method)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed

"""Write docs/api.md from the signatures and docstrings of the public names."""

import inspect
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import eifkit as ek
from eifkit.derive.influence import InfluenceFunction
from eifkit.derive.language import Expression
from eifkit.derive.remainders.result import Remainder
from eifkit.estimate.heterogeneity.projected import ProjectedResult
from eifkit.estimate.heterogeneity.row_effects import RowEffects
from eifkit.estimate.heterogeneity.rules import Rule
from eifkit.estimate.reports.estimated import Estimated
from eifkit.estimate.reports.results import Reported, Result
from eifkit.estimate.simulation import Simulation

PAGE = Path(__file__).with_name("api.md")
INTRODUCTION = """# API reference

Every public name, with the first paragraph of its docstring. `help()` gives the rest, and the [catalog](catalog.md) has
its own page. The plain attributes of what a function returns, such as a result's `n` and `parts`, are on the page of
its topic. `python docs/make_api.py` writes this page."""
RETURNED = {
    "Expressions": Expression,
    "What `eif` returns": InfluenceFunction,
    "What `remainder` returns": Remainder,
    "What `fit` returns": Result,
    "What `fit` also returns for a projection": ProjectedResult,
    "What `row_effects` returns": RowEffects,
    "What `rule` returns": Rule,
    "What `simulate` returns": Simulation,
}


def page() -> str:
    modules = {"eifkit": ek, "eifkit.models": ek.models, "eifkit.controls": ek.controls}
    sections = {f"`{title}`": {name: getattr(m, name) for name in m.__all__} for title, m in modules.items()}
    for title, kind in RETURNED.items():
        # A result shares most of its methods with a stored one, through their base.
        own = vars(Estimated) | vars(Reported) | vars(kind) if kind is Result else vars(kind)
        sections[title] = {name: item for name, item in sorted(own.items()) if name[0] != "_"}
    parts = (f"## {title}\n\n" + "\n".join(_entries(items)) for title, items in sections.items())
    return "\n\n".join([INTRODUCTION, *parts]) + "\n"


def _entries(items: dict[str, Any]) -> Iterator[str]:
    for name, item in items.items():
        summary = " ".join((inspect.getdoc(item) or "").split("\n\n")[0].split())
        yield f"- **`{name}{_signature(item)}`**  \n  {summary}".rstrip()


def _signature(item: Any) -> str:
    is_class = inspect.isclass(item)
    if isinstance(item, property | cached_property) or inspect.ismodule(item):
        return ""
    if is_class and (
        issubclass(item, BaseException) or inspect.isabstract(item) or vars(item).get("_is_protocol")
    ):
        return ""
    parameters = [p for p in inspect.signature(item).parameters.values() if p.name != "self"]
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")

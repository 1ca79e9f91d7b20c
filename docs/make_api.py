"""Write docs/api.md from the signatures and docstrings of the public names."""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from textwrap import dedent
from typing import Any

import eifkit as ek
from eifkit.derive.influence import InfluenceFunction
from eifkit.derive.language import Expression
from eifkit.derive.remainders.result import Remainder
from eifkit.estimate.heterogeneity.fitted_projection import ProjectedResult
from eifkit.estimate.heterogeneity.row_effects import RowEffects
from eifkit.estimate.heterogeneity.rules import Rule
from eifkit.estimate.reports.estimated import Estimated
from eifkit.estimate.reports.results import Reported, Result
from eifkit.estimate.simulation import Simulation

PAGE = Path(__file__).with_name("api.md")
INTRODUCTION = """# API reference

Every public name, with its arguments and an example that the tests run. The [catalog](catalog.md) shows what each of
its entries derives. The plain attributes of what a function returns, such as a result's `n` and `parts`, are on the
page of its topic. `python docs/make_api.py` writes this page."""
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
    parts = [INTRODUCTION]
    for module in ek, ek.catalog, ek.models, ek.controls:
        parts.append(f"## `{module.__name__}`")
        for name in module.__all__:
            if not inspect.ismodule(item := getattr(module, name)):
                parts += _entry(name, item)
    for title, kind in RETURNED.items():
        parts += [f"## {title}", *_described(kind)]
        # A result shares most of its methods with a stored one, through their bases.
        own = vars(Estimated) | vars(Reported) | vars(kind) if kind is Result else vars(kind)
        for name, item in sorted(own.items()):
            parts += [] if name[0] == "_" else _entry(f".{name}", item)
    return "\n\n".join(parts) + "\n"


def _entry(name: str, item: Any) -> Iterator[str]:
    yield f"### `{name}`"
    if signature := signature_of(item):
        yield f"`{name}{signature}`"
    yield from _described(item)


def _described(item: Any) -> Iterator[str]:
    """A docstring as Markdown."""
    text, *example = re.split(r"\n\n(?:Example:\n)?(?= *>>> )", inspect.getdoc(item) or "", maxsplit=1)
    for block in filter(None, text.split("\n\n")):
        if block.startswith("Args:"):
            arguments = (line.strip().partition(":") for line in re.split(r"\n    (?! )", block)[1:])
            yield "\n".join(f"- `{names}`: {_prose(about)}" for names, _, about in arguments)
        else:
            yield _prose(block).replace("Returns:", "**Returns:**", 1)
    if example:
        yield f"```pycon\n{dedent(example[0])}\n```"


def _prose(text: str) -> str:
    """On one line, and with what Markdown would take for emphasis or a tag escaped, outside of code."""
    parts = re.split(r"(`[^`]*`)", " ".join(text.split()))
    return "".join(
        part if part[:1] == "`" else re.sub(r"\*|<(?=\w)|\](?=\()", r"\\\g<0>", part) for part in parts
    )


def signature_of(item: Any) -> str:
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

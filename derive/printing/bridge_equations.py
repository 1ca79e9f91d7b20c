"""The equations that define a bridge and its dual, in print."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Protocol

import sympy as sp

from eifkit.derive.core.bridges import DualBridge, Solution
from eifkit.derive.core.nodes import Slot
from eifkit.derive.printing.signs import Signs


class _Printer(Protocol):
    signs: Signs

    def latest_first(self, slots: Iterable[Slot]) -> list[Slot]: ...

    def __call__(self, expr: sp.Expr) -> str: ...

    def as_factor(self, expr: sp.Expr) -> str: ...


def equation_of(node: Solution, printer: _Printer) -> str:
    signs, tests = printer.signs, printer.latest_first(node.tests)
    lead, listed = signs.words("the solution of "), ", ".join(map(printer, tests))
    if not isinstance(node, DualBridge):
        return f"{lead}E[{printer(node.response)} - {printer(node())}{signs.given(listed)}] = 0"
    point = dict(zip(node.tests, node.point, strict=True))
    slopes = "".join(signs.partial(printer(slot)) for slot in node.along)
    right = f"{slopes}g({', '.join(printer(point[slot]) for slot in tests)})"
    if node.response != 1:
        right = printer.as_factor(node.response) + signs.times + right
    return f"{lead}E[{printer(node())}{signs.times}g({listed})] = E[{right}]{signs.words(' for every ')}g"

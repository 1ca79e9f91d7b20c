"""The equations that define a bridge and its dual, in print."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Protocol

import sympy as sp

from eifkit.derive.core.bridges import DualBridge, Solution
from eifkit.derive.core.nodes import Slot


class _Printer(Protocol):
    latex: bool

    def latest_first(self, slots: Iterable[Slot]) -> list[Slot]: ...

    def __call__(self, expr: sp.Expr) -> str: ...

    def as_factor(self, expr: sp.Expr) -> str: ...


def equation_of(node: Solution, printer: _Printer) -> str:
    def words(text: str) -> str:
        return rf"\text{{{text}}}" if printer.latex else text

    times, bar = (r"\,", r" \mid ") if printer.latex else (" · ", " | ")
    tests = printer.latest_first(node.tests)
    listed = ", ".join(map(printer, tests))
    if not isinstance(node, DualBridge):
        return f"{words('the solution of ')}E[{printer(node.response)} - {printer(node())}{bar}{listed}] = 0"
    point = dict(zip(node.tests, node.point, strict=True))
    slopes = "".join(
        rf"\partial_{{{printer(s)}}} " if printer.latex else f"∂_{printer(s)} " for s in node.along
    )
    right = f"{slopes}g({', '.join(printer(point[slot]) for slot in tests)})"
    if node.response != 1:
        right = printer.as_factor(node.response) + times + right
    return f"{words('the solution of ')}E[{printer(node())}{times}g({listed})] = E[{right}]{words(' for every ')}g"

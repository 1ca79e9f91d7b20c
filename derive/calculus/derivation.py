"""The sweep, step by step, as a reader would follow it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import sympy as sp

from eifkit.derive.calculus.kernels import Draw, Point
from eifkit.derive.calculus.sweep import Step
from eifkit.derive.core.context import NamedPart
from eifkit.derive.core.nodes import Slot, by_name
from eifkit.derive.core.walks import bodies
from eifkit.derive.printing.layout import tidied
from eifkit.derive.printing.math_mode import aligned
from eifkit.derive.printing.notation import Notation
from eifkit.derive.printing.rendered import Rendered
from eifkit.derive.simplify.naming import Legible
from eifkit.derive.simplify.shortening import Shortener


class Line(NamedTuple):
    """One step in print: a node, a product in its adjoint measure m, and the term that this adds."""

    node: str
    meaning: str
    adjoint: str
    term: str


class Derivation(Rendered):
    """The steps from the estimand inwards. A change in a node moves the estimand by its integral against m."""

    def __init__(
        self, estimand: sp.Expr, steps: Sequence[Step], order: Sequence[Slot], names: Sequence[NamedPart] = ()
    ) -> None:
        self._estimand, self._order, self._names = estimand, order, names
        self._steps = steps
        self._formulas = [estimand, *(step.term for step in steps)]
        shorten = Shortener(bodies(estimand))
        self._terms = [tidied(shorten.checked(step.term)) for step in steps]
        self._factors = [tidied(shorten.checked(step.adjoint.factor)) for step in steps]

    def __len__(self) -> int:
        return len(self._steps)

    def __iter__(self) -> Iterator[Line]:
        return iter(self._lines(self._notation()))

    def __str__(self) -> str:
        notation = self._notation()
        lines = [f"Estimand: {notation(self._estimand)}"]
        for number, line in enumerate(self._lines(notation), 1):
            lines += [f"{number}. {line.node} = {line.meaning}"]
            lines += [f"     adjoint: {line.adjoint}", f"     term:    {line.term}"]
        legend = [f"  {name} = {meaning}" for name, meaning in self._legend(notation)]
        lines.append(
            "The EIF is the sum of the terms, where" if legend else "The EIF is the sum of the terms"
        )
        return "\n".join([*lines, *legend])

    def latex(self) -> str:
        notation = self._notation(latex=True)
        rows = [rf"\text{{estimand}} &= {notation(self._estimand)}"]
        for number, line in enumerate(self._lines(notation), 1):
            rows += [rf"\text{{{number}.}}\quad {line.node} &= {line.meaning}"]
            rows += [rf"\text{{adjoint}} &= {line.adjoint}", rf"\text{{term}} &= {line.term}"]
        return aligned([*rows, *(f"{name} &= {meaning}" for name, meaning in self._legend(notation))])

    def _notation(self, latex: bool = False) -> Notation:
        # The nuisances keep the names that they have in the influence function.
        later = [*self._terms, *self._factors]
        return Legible(self._formulas, self._order, latex, later, self._names, recast=[self._estimand])

    def _legend(self, notation: Notation) -> list[tuple[str, str]]:
        """The names that no step defines."""
        defined = {notation(step.subject()) for step in self._steps}
        return [
            row
            for row in notation.legend(self._estimand, *self._terms, *self._factors)
            if row[0] not in defined
        ]

    def _lines(self, notation: Notation) -> list[Line]:
        return [
            Line(
                node=notation(step.subject()),
                meaning=notation.meaning(step.subject),
                adjoint=_adjoint(step, factor, notation),
                term=notation(term),
            )
            for step, factor, term in zip(self._steps, self._factors, self._terms, strict=True)
        ]


def _adjoint(step: Step, factor: sp.Expr, notation: Notation) -> str:
    """The adjoint's density in the node's slots, with any other slot integrated out."""
    kernels, signs = step.adjoint.kernels, notation.signs

    def event(variable: Slot, value: sp.Expr) -> str:
        own = isinstance(value, Slot) and value.variable == variable
        return notation(value) if own else f"{notation(variable)} = {notation(value)}"

    is_only_a_sign = bool(kernels) and factor in (1, -1)
    parts = [] if is_only_a_sign else [notation.as_factor(factor)]
    for slot in notation.latest_first(kernels):
        kernel = kernels[slot]
        if isinstance(kernel, Point):
            parts.append(f"{signs.one}({notation(slot)} = {notation(kernel.value)})")
        else:
            assert isinstance(kernel, Draw)
            given = dict(kernel.given)
            events = ", ".join(event(variable, given[variable]) for variable in notation.latest_first(given))
            parts.append(f"p({notation(slot)}{signs.given(events)})")
    text = signs.times.join(parts)
    if is_only_a_sign and factor == -1:
        text = f"-{text}"
    latent = [notation(slot) for slot in by_name(set(kernels) - set(step.node.slots))]
    if not latent:
        return text
    if notation.latex:
        return rf"\int {text}" + "".join(rf"\,\mathrm{{d}}{name}" for name in latent)
    return f"∫ {text}" + "".join(f" d{name}" for name in latent)

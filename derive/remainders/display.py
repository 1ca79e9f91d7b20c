"""A remainder as a paper would print it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

import sympy as sp

from eifkit.derive.core.nodes import Apply, Density, Slot
from eifkit.derive.core.products import shared_factor
from eifkit.derive.core.vocabulary.functions import expit
from eifkit.derive.core.walks import bodies
from eifkit.derive.effort import spend
from eifkit.derive.printing.math_mode import aligned
from eifkit.derive.printing.parts import Part
from eifkit.derive.remainders.differences import Divided, WrongSide
from eifkit.derive.remainders.scheme import Scheme
from eifkit.derive.remainders.terms import Term
from eifkit.derive.simplify.naming import Legible
from eifkit.derive.simplify.shortening import Shortener

#: The steps of effort that it takes to shorten and print one term.
STEPS_PER_TERM = 700


class Written(NamedTuple):
    """A term as it prints."""

    term: Term
    sign: int
    coefficient: sp.Expr
    #: The variables that are integrated over without their laws.
    bare: frozenset[Slot]


class RemainderNotation(Legible):
    """The names of the printed influence function, and further ones for what only the remainder uses."""

    def __init__(
        self, scheme: Scheme, more: Sequence[sp.Expr], latex: bool = False, shown: Sequence[sp.Expr] = ()
    ) -> None:
        later = [*scheme.formulas, *more]
        super().__init__([scheme.psi, *scheme.summands], scheme.order, latex, later, scheme.names, shown)

    def _text(self, expr: sp.Expr) -> str:
        return self._divided(expr) if isinstance(expr, Divided) else super()._text(expr)

    def equation(self, written: Sequence[Written]) -> str:
        """R with one term on each line, and then the legend."""
        lines = [self._term(*item) for item in written]
        lines[1:] = [f"- {line[1:]}" if line[0] == "-" else f"+ {line}" for line in lines[1:]]
        formulas = [expr for item in written for expr in (item.coefficient, *item.term.errors)]
        rows = self._laid_out("R", lines, self.legend(*formulas))
        return aligned(rows) if self.latex else "\n".join(rows)

    def _term(self, term: Term, sign: int, coefficient: sp.Expr, bare: Collection[Slot]) -> str:
        measures = [
            f"d{self(slot)}" if slot in bare else f"dP({self(slot)}{self._condition(dict(law.given))})"
            for slot, law in reversed(list(term.laws.items()))
        ]
        coefficient = self.abbreviations(coefficient)
        if coefficient.as_coeff_Mul()[0].is_negative:
            sign, coefficient = -sign, -coefficient
        factors = [] if coefficient == 1 else [self.as_factor(coefficient)]
        sides = [error for error in term.errors if isinstance(error, WrongSide)]
        factors += [self.as_factor(error.written_out) for error in sides]
        estimates = Counter(error for error in term.errors if error not in sides)
        for error, power in sorted(estimates.items(), key=lambda p: self.position(p[0].definition)):
            node = error.definition
            is_named = isinstance(self.abbreviations(error), Part)
            true = self(Apply(*error.args)) if node.varied or is_named else self._call(self.name(node), error)
            difference = self.signs.bracket(f"{self(error)} - {true}")
            factors.append(f"{difference}^{power}" if power > 1 else difference)
        body = self.signs.times.join(factors)
        if measures and _is_joint(term) and all(measure.startswith("dP(") for measure in measures):
            body = self.signs.pick(f"E[{body}]", rf"E\Big[{body}\Big]")
        elif measures:
            body = self.signs.pick("∫ ", r"\int ") + self.signs.pick(" ", r"\,").join([body, *measures])
        return f"-{body}" if sign < 0 else body

    def _condition(self, given: dict[Slot, sp.Expr]) -> str:
        values = [(slot, given[slot]) for slot in self.latest_first(given)]
        parts = [self(slot) if value == slot else f"{self(slot)} = {self(value)}" for slot, value in values]
        return self.signs.given(", ".join(parts))

    def _divided(self, expr: Divided) -> str:
        function, order, estimate, true = expr.args
        if function.expr.is_Pow:
            name = self.signs.pick(
                f"(·)^({self(function.expr.exp)})", rf"(\cdot)^{{{self(function.expr.exp)}}}"
            )
        elif isinstance(function.expr, expit):
            name = self._word("expit")
        else:
            name = self.signs.command(type(function.expr).__name__)
        return f"{name}[{', '.join(map(self, [estimate, *[true] * int(order)]))}]"


def equation(scheme: Scheme, terms: Sequence[Term], latex: bool = False) -> str:
    """R with each coefficient in its shortest form."""
    spend(STEPS_PER_TERM * len(terms))
    shorten = Shortener(bodies(scheme.psi))
    written = [_written(term, shorten) for term in terms]
    shown = [item.coefficient for item in written]
    return RemainderNotation(scheme, formulas_of(terms), latex, shown).equation(written)


def _written(term: Term, shorten: Shortener) -> Written:
    # The error of a density is integrated as it stands, so its own law leaves the measure.
    shared, coefficient, bare = shared_factor(term.parts), term.coefficient, set()
    for slot, law in reversed(list(term.laws.items())):
        given = dict(law.given)
        own = Density(slot.variable, given)(slot, *given.values())
        if 1 / own in sp.Mul.make_args(shared):
            coefficient = sp.Add(*(part * own for part in sp.Add.make_args(coefficient)))
            bare.add(slot)
    parts = sp.Add.make_args(shorten.checked(coefficient))
    shared = shared_factor(parts)
    rest = sp.Add(*(part / shared for part in parts))
    sign = -1 if all(part.as_coeff_Mul()[0].is_negative for part in parts) else 1
    return Written(term, sign, shared * (sign * rest), frozenset(bare))


def formulas_of(terms: Sequence[Term]) -> list[sp.Expr]:
    return [expr for term in terms for expr in (term.coefficient, *term.errors)]


def _is_joint(term: Term) -> bool:
    """Whether the laws of a term are the chain rule of one joint law."""
    slots = list(term.laws)
    return all(
        not slot.primes and dict(term.laws[slot].given) == {other: other for other in slots[:index]}
        for index, slot in enumerate(slots)
    )

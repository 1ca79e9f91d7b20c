"""The efficient influence function of an estimand, as a user reads it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import sympy as sp

from eifkit.derive.appendix import appendix
from eifkit.derive.calculus.derivation import Derivation
from eifkit.derive.calculus.summands import summands, swept
from eifkit.derive.core.context import NamedPart
from eifkit.derive.core.follow_up import Martingale, Outlook
from eifkit.derive.core.kinks import kink_caveats
from eifkit.derive.core.nodes import Definition, Slot
from eifkit.derive.core.smoothing import Kernel, as_kernel, residual_of
from eifkit.derive.core.walks import definitions, modelled
from eifkit.derive.language import Expression, as_estimand
from eifkit.derive.printing.math_mode import aligned
from eifkit.derive.printing.notation import Notation
from eifkit.derive.remainders.result import Remainder, remainder
from eifkit.derive.simplify.influence_forms import Arrangement, laid_out
from eifkit.derive.simplify.naming import Legible


class Nuisance(Expression):
    """A conditional mean or density that a score needs. It can be a key of `models` in `fit`."""

    def __init__(self, node: Definition, notation: Notation) -> None:
        super().__init__(node())
        self.name = notation.name(node)
        self.meaning = notation.meaning(node)

    def __str__(self) -> str:
        return f"{self.name} = {self.meaning}"


class InfluenceFunction(Expression):
    """The centred efficient influence function. `expr` is its sympy expression.

    >>> import eifkit as ek
    >>> influence = ek.eif(ek.catalog.ate("A", "Y", "X"))
    >>> [nuisance.meaning for nuisance in influence.nuisances]
    ['E[Y | A, X]', 'p(A | X)']
    """

    def __init__(self, estimand: Expression, form: str = "density", kernel: Kernel | None = None) -> None:
        self.estimand, self.form = estimand, form
        self._residual = residual_of(kernel)
        self._terms = summands(estimand, form, self._residual)
        super().__init__(sp.Add(*self._terms), estimand._context)

    @property
    def nuisances(self) -> tuple[Nuisance, ...]:
        """The functions to estimate. Plain averages and frequencies are not among them."""
        formulas = (self.estimand.expr, *self._terms)
        used = {node for node in modelled(*formulas) if not isinstance(node, Martingale | Outlook)}
        notation = self._notation()
        return tuple(Nuisance(node, notation) for node in definitions(*formulas) if node in used)

    def steps(self) -> Derivation:
        """The derivation: each node, its adjoint measure, and the term that it adds."""
        steps = swept(self.estimand, self.form, self._residual)
        return Derivation(self.estimand.expr, steps, self._order(), self._context.names)

    def appendix(self) -> str:
        """A LaTeX document with the estimand, the steps, this function, the remainder and the robust sets."""
        return self._appendix(remainder(self.estimand, form=self.form))

    def latex(self) -> str:
        """The formula and its legend as an `aligned` environment, for amsmath."""
        return self._display(self._in_print(latex=True), r"\mathrm{EIF}")

    def __str__(self) -> str:
        notation = self._in_print()
        notes = [
            f"Note: {note}" for note in (*kink_caveats(self.estimand.expr, notation), *self._context.notes)
        ]
        return "\n".join([self._display(notation, "EIF"), *notes])

    def _appendix(self, bias: Remainder | str) -> str:
        return appendix(self.estimand, self._notation(latex=True), self.steps(), self.latex(), bias)

    def _order(self) -> tuple[Slot, ...]:
        return self.estimand._order()

    def _notation(self, latex: bool = False, shown: Sequence[sp.Expr] = ()) -> Legible:
        formulas = [self.estimand.expr, *self._terms]
        return Legible(formulas, self._order(), latex, names=self._context.names, shown=shown)

    @property
    def _layout(self) -> Arrangement:
        return _layout_of(self.estimand.expr, tuple(self._terms), self._order(), self._context.names)

    def _in_print(self, latex: bool = False) -> Legible:
        return self._notation(latex, shown=[*self._layout.lines, self._layout.denominator])

    def _display(self, notation: Legible, left: str) -> str:
        lines, denominator = self._layout
        terms, legend = [notation.abbreviations(line) for line in lines], notation.legend(*lines, denominator)
        denominator = notation.abbreviations(denominator)
        if denominator == 1:
            return notation.display(left, terms, legend)
        if notation.latex:
            head = rf"{left} &= \frac{{\varphi}}{{{notation(denominator)}}}"
            return aligned([head, *notation.rows(r"\varphi", terms, legend)])
        divisor = notation(denominator)
        if denominator.is_Add or denominator.is_Mul:
            divisor = f"({divisor})"
        return "\n".join([f"{left} = φ / {divisor}", *notation.rows("φ".rjust(len(left)), terms, legend)])


@lru_cache(maxsize=256)
def _layout_of(
    estimand: sp.Expr, terms: tuple[sp.Expr, ...], order: tuple[Slot, ...], names: tuple[NamedPart, ...]
) -> Arrangement:
    return laid_out(estimand, terms, Legible([estimand, *terms], order, names=names).abbreviations.measure)


def eif(estimand: Any, form: str = "density", kernel: Kernel | str | None = None) -> InfluenceFunction:
    """Derive the efficient influence function of an estimand in the nonparametric model.

    The "regression" form is the same function, with ratios of densities turned by Bayes' rule into
    ratios of treatment probabilities. With a `kernel`, a continuous variable may be set: the result is
    then a smoothed score, since no influence function exists.

    Args:
        estimand: An expression with no free variable.
        form: "density" or "regression", as in `fit`.
        kernel: A `Kernel`, or its shape.

    Returns:
        An expression that prints as a formula, and has `nuisances`, `steps()`, `latex()` and `appendix()`.

    >>> import eifkit as ek
    >>> Y = ek.Variable("Y")
    >>> print(ek.eif(ek.E(Y)))
    EIF = Y - ψ
    where
      ψ = E[Y]
    """
    return InfluenceFunction(as_estimand(estimand), form, as_kernel(kernel))

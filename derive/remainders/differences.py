"""Exact divided differences: f(estimates) - f(truth) as a sum of coefficients times errors."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import lru_cache
from itertools import product
from typing import Any

import sympy as sp

from eifkit.derive.core.grammar import SMOOTH
from eifkit.derive.core.nodes import Apply, Density, Fitted, InverseEntry, fingerprint, unknown_node
from eifkit.derive.core.parameters import Root
from eifkit.derive.core.products import rebuilt, times
from eifkit.derive.core.vocabulary.functions import Kink, Largest

#: Pairs of an estimate, which stands for its error, and the product that multiplies that error.
Difference = tuple[tuple["Fitted | WrongSide", sp.Expr], ...]

_T = sp.Symbol("t")


class Divided(sp.Function):
    """The divided difference f[x^, x, ..., x], with arguments f, the number of times that x repeats, x^ and x.

    It is continuous, so where x^ equals x it is a derivative and not 0 / 0.
    """

    is_number = False

    @classmethod
    def eval(cls, function: sp.Lambda, order: sp.Expr, estimate: sp.Expr, true: sp.Expr) -> sp.Expr | None:
        return taylor(function, int(order), true) if estimate == true else None


class WrongSide(sp.Function):
    """The error of choosing a side of a kink: WrongSide(order, side, stake, side, stake, ...).

    It is the sum of each stake times the error of its estimated side. A side is wrong only within one error of
    the kink, and a stake that vanishes there is as small again. So under a margin condition it is of that `order`
    in the errors of what the sides compare.
    """

    is_number = False

    @property
    def order(self) -> int:
        return int(self.args[0])

    @property
    def sides(self) -> tuple[sp.Expr, ...]:
        return self.args[1::2]

    @property
    def written_out(self) -> sp.Expr:
        pairs = zip(self.sides, self.args[2::2], strict=True)
        return sp.Add(*((side - truth(side)) * stake for side, stake in pairs))


def taylor(function: sp.Lambda, order: int, point: sp.Expr) -> sp.Expr:
    """A coefficient of a function's Taylor series at a point."""
    return (function.expr.diff(_T, order) / sp.factorial(order)).xreplace({_T: point})


def mapping(change: Callable[[Apply], sp.Expr]) -> Callable[[sp.Expr], sp.Expr]:
    """The function that changes each node of an expression. It visits a shared part only once."""

    @lru_cache(maxsize=16384)
    def changed(expr: sp.Expr) -> sp.Expr:
        if isinstance(expr, Apply):
            return change(expr)
        arguments = tuple(map(changed, expr.args))
        return expr if arguments == expr.args else rebuilt(expr, arguments)

    return changed


#: An expression with every estimate at its true value.
truth = mapping(lambda node: Apply(*node.args))
#: An expression with an estimate for every node.
with_hats = mapping(lambda node: Fitted(*node.args))


@lru_cache(maxsize=16384)
def difference(expr: sp.Expr) -> Difference:
    """expr - truth(expr), exactly."""
    if truth(expr) == expr:
        return ()
    match expr:
        case Fitted():
            return ((expr, sp.S.One),)
        case sp.Add():
            return tuple(pair for term in expr.args for pair in difference(term))
        case sp.Mul():
            return _of_product(expr)
        case sp.Pow():
            return _of_power(expr)
        case InverseEntry():
            return _of_inverse(expr)
        case Root():
            # One Newton step from the true root: the estimate of a root is right if its moment's is.
            return _chained((part, expr.fdiff(index)) for index, part in enumerate(expr.args[:-1], 1))
        case Largest():
            return ((WrongSide(1, expr, 1), sp.S.One),)
        case Kink():
            return _of_kink(expr)
        case Divided():
            function, order, estimate, true = expr.args
            return _chained([(estimate, Divided(function, order + 1, estimate, true))])
        case _ if isinstance(expr, SMOOTH):
            (argument,) = expr.args
            return _smooth(expr.func(_T), argument)
        case _:
            raise unknown_node(expr, "the divided differences")


def _of_product(expr: sp.Mul) -> Difference:
    factors = sorted(expr.args, key=_densities_first)
    return _chained(
        (factor, times(*map(truth, factors[:index]), *factors[index + 1 :]))
        for index, factor in enumerate(factors)
        if difference(factor)
    )


def _of_power(expr: sp.Pow) -> Difference:
    if expr.exp.is_Integer:
        base, true, power = expr.base, truth(expr.base), int(expr.exp)
        steps = range(min(power, 0), max(power, 0))
        slope = sp.Add(*(base**i * true ** (power - 1 - i) for i in steps))
        return _chained([(base, slope if power > 0 else -slope)])
    if expr.exp.is_number:
        return _smooth(_T**expr.exp, expr.base)
    return _smooth(sp.exp(_T), expr.exp * sp.log(expr.base))


def _of_kink(expr: Kink) -> Difference:
    """The error of the option that the estimates choose, and the true cost of choosing it."""
    *others, last = map(truth, expr.options)
    stakes = (part for side, other in zip(expr.sides, others, strict=False) for part in (side, other - last))
    return (*_chained(zip(expr.options, expr.sides, strict=True)), (WrongSide(2, *stakes), sp.S.One))


def _of_inverse(expr: InverseEntry) -> Difference:
    """The resolvent identity: inverse(K^) - inverse(K) = -inverse(K^) (K^ - K) inverse(K)."""
    row, column, *entries = expr.args
    return _chained(
        (entry, -InverseEntry(row, i, *entries) * InverseEntry(j, column, *map(truth, entries)))
        for (i, j), entry in zip(product(range(expr.size), repeat=2), entries, strict=True)
    )


def _smooth(function: sp.Expr, argument: sp.Expr) -> Difference:
    return _chained([(argument, Divided(sp.Lambda(_T, function), 1, argument, truth(argument)))])


def _chained(slopes: Iterable[tuple[sp.Expr, sp.Expr]]) -> Difference:
    return tuple((error, times(slope, inner)) for part, slope in slopes for error, inner in difference(part))


@lru_cache(maxsize=16384)
def _densities_first(factor: sp.Expr) -> tuple[Any, ...]:
    """Factors that come early are true beside the errors of later ones, so that ratios p / p^ become one."""
    base = factor.base if factor.is_Pow else factor
    if isinstance(base, Apply) and isinstance(base.definition, Density):
        return 0, -len(base.args), fingerprint(factor)
    return 1, 0, fingerprint(factor)

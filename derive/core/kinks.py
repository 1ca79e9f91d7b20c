"""Kinks, jumps and indicators of one value, recognised by what a formula does and not by how it is written.

Besides abs, maximum and minimum, sqrt(x**2) has a kink. So has any root or logarithm of something that
touches zero and turns back. Here each node and variable of a formula is an input with a value of its own.
"""

from __future__ import annotations

import random
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from itertools import combinations, pairwise, product
from math import prod
from typing import Any

import mpmath
import sympy as sp

from eifkit.derive.core.nodes import (
    Apply,
    AtMost,
    Equals,
    Indicator,
    Mean,
    Near,
    Slot,
    applications,
    by_name,
    fingerprint,
    parts_in,
    slots_in,
    unknown_node,
)
from eifkit.derive.core.parameters import holds_the_law
from eifkit.derive.core.ranges import bounds, may_change_sign, span
from eifkit.derive.core.vocabulary.functions import Kink, Minimum, expit
from eifkit.derive.core.walks import bodies, parts_under

Inputs = Mapping[sp.Expr, Any]

_ELEMENTARY = (sp.log, sp.exp, sp.sin, sp.cos, sp.tanh, expit, Kink)
#: The most operations in a derivative that is factorised, and the most terms of a sum that are combined.
MOST_FACTORISED = 300
MOST_COMBINED = 16
#: The most combinations of levels at which a formula is examined.
MOST_POINTS = 16


def base_of(expr: sp.Basic) -> sp.Expr | None:
    """What a logarithm, or a power that is not whole, is taken of."""
    if isinstance(expr, sp.log) or (expr.is_Pow and not expr.exp.is_Integer):
        return expr.args[0]
    return None


def bases_in(formula: sp.Expr) -> list[sp.Expr]:
    """The base of each root and logarithm, leaving out those in integrands."""
    found = {base_of(part) for part in parts_in(formula, sp.Pow) | parts_in(formula, sp.log)}
    return sorted(found - {None}, key=fingerprint)


@lru_cache(maxsize=4096)
def turning_factors(base: sp.Expr) -> tuple[sp.Expr, ...]:
    """Formulas that change sign where `base` stops falling and starts to rise."""
    found: list[sp.Expr] = []
    if base.is_Mul:
        found += [factor for part in base.args for factor in turning_factors(part)]
    elif base.is_Pow and base.exp.is_Integer:
        found += turning_factors(base.base)
        if base.exp.is_even:
            found.append(base.base)
    else:
        found += _factors_of_slopes(base)
        for mean in _means(base):
            inner = turning_factors(mean.definition.integrand)
            found += [f.xreplace(mean.binding) for f in inner if slots_in(f).isdisjoint(mean.definition.over)]
    return tuple(dict.fromkeys(filter(may_change_sign, found)))


def _means(expr: sp.Expr) -> list[Apply]:
    return [node for node in applications(expr) if isinstance(node.definition, Mean)]


def _factors_of_slopes(base: sp.Expr) -> Iterator[sp.Expr]:
    # An inner root is an input too: where it turns is found from its own base.
    roots = [part for part in parts_in(base, sp.Pow) if not part.exp.is_Integer]
    roots += parts_in(base, Kink)
    symbols = {part: sp.Dummy() for part in [*_inputs(base), *sorted(roots, key=fingerprint)]}
    parts = {symbol: part for part, symbol in symbols.items()}
    plain = base.xreplace(symbols)
    for part, symbol in symbols.items():
        slope = plain.diff(symbol)
        if _levels(part) or not slope.has(symbol):
            continue
        if sp.count_ops(slope) <= MOST_FACTORISED and span(slope) <= 100:
            slope = sp.factor(slope)
        for factor in sp.Mul.make_args(slope):
            if factor.has(symbol):
                yield (factor.base if factor.is_Pow else factor).xreplace(parts)


@lru_cache(maxsize=4096)
def kinks_of(base: sp.Expr) -> tuple[sp.Expr, ...]:
    """The turning factors at whose zeros `base` is zero too, so that a root of it has a kink."""
    if bounds(base).a > 0:
        return ()
    if base.is_Mul:
        return tuple(dict.fromkeys(kink for part in base.args for kink in kinks_of(part)))
    if base.is_Pow and base.exp.is_Integer and base.exp.is_even and may_change_sign(base.base):
        return (base.base,)
    return tuple(factor for factor in turning_factors(base) if _touches_zero(base, factor))


def _touches_zero(base: sp.Expr, factor: sp.Expr) -> bool:
    # A mean that hides the factor is taken at one point of its law.
    hiding = [mean for mean in _means(base) if mean not in _inputs(factor)]
    base = base.xreplace({mean: _integrand_at(mean) for mean in hiding})
    places = _places(base)
    with mpmath.workdps(8 * places):
        values = [_number(base, point) for point, _ in _zeros(factor, base)]
        return not values or any(abs(value) < mpmath.mpf(10) ** (-4 * places) for value in values)


def _integrand_at(mean: Apply) -> sp.Expr:
    return mean.definition.integrand.xreplace(mean.binding)


def kinks_in(formula: sp.Expr) -> list[sp.Expr]:
    """The formulas at whose zeros a formula has a kink, leaving out those in integrands."""
    return list(dict.fromkeys(kink for base in bases_in(formula) for kink in kinks_of(base)))


def stated_kinks(formula: sp.Expr) -> list[Kink]:
    """Each maximum, minimum and absolute value, leaving out those in integrands."""
    return sorted(parts_in(formula, Kink), key=fingerprint)


def kinks_of_roots(formula: sp.Expr) -> list[sp.Expr]:
    """The kinks of roots and logarithms, at any depth, that a change in the law can cross."""
    return [kink for body in bodies(formula) for kink in kinks_in(body) if parts_in(kink, Apply)]


def margins(formula: sp.Expr) -> list[sp.Expr]:
    """For each kink, at any depth, that a change in the law can cross, a formula that is zero there."""
    stated = [kink.margin for body in bodies(formula) for kink in stated_kinks(body)]
    moving = (margin for margin in stated if parts_in(margin, Apply))
    return list(dict.fromkeys([*moving, *kinks_of_roots(formula)]))


def kink_caveats(estimand: sp.Expr, written: Callable[[sp.Expr], str]) -> tuple[str, ...]:
    """The margin condition of each kink, with formulas `written` in the reader's notation."""
    many = {kink.margin for body in bodies(estimand) for kink in stated_kinks(body) if len(kink.gaps) > 1}
    notes = []
    for margin in margins(estimand):
        gap = "the gap between the option that is chosen and the next" if margin in many else written(margin)
        if slots_in(margin):
            notes.append(
                f"The estimand has a kink at δ = 0, where δ is {gap}. It has an influence function only if "
                "P(δ = 0) = 0. A fit needs the margin condition P(|δ| ≤ t) ≤ C t^α for some α > 0, under which the "
                "wrong side costs at most the largest error of δ to the power 1 + α."
            )
        else:
            notes.append(
                f"The estimand has a kink at δ = 0, where δ is {gap}. It has an influence function only if δ is "
                "not 0, and a fit needs δ to be several standard errors from 0 (a margin condition)."
            )
    return tuple(dict.fromkeys(notes))


def jumps(formula: sp.Expr) -> bool:
    """Whether a function of the data jumps as a mean, a density or a parameter moves, as x / abs(x) does."""
    # Without a division, what is made of continuous functions is continuous.
    divides = any(not power.exp.is_positive for power in parts_in(formula, sp.Pow))
    gaps = [gap for kink in stated_kinks(formula) for gap in kink.gaps] if divides else []
    for kink in [*kinks_in(formula), *gaps]:
        if not slots_in(kink) or not holds_the_law(kink):
            continue
        hiding = [mean for mean in _means(formula) if kink in turning_factors(mean)]
        whole = formula.xreplace({mean: _integrand_at(mean) for mean in hiding})
        places = _places(whole)
        with mpmath.workdps(8 * places):
            step = mpmath.mpf(10) ** -places
            for point, moving in _zeros(kink, whole):
                wide, narrow = (_rise(whole, point, moving, width) for width in (step, step**2))
                if narrow > wide / 2 and narrow > step**3:
                    return True
    return False


def _rise(formula: sp.Expr, point: Inputs, moving: sp.Expr, width: Any) -> Any:
    below, above = (_number(formula, {**point, moving: point[moving] + shift}) for shift in (-width, width))
    return abs(above - below)


def singled_out(formula: sp.Expr) -> Slot | None:
    """A continuous variable of which some part of a formula picks out one value, if there is any."""
    if not any(_continuous(comparison) for comparison in parts_under(Indicator, formula)):
        return None
    # Both, since a rule in the arguments of a mean is lost where the mean is opened.
    formula = sp.Tuple(formula, _opened(formula))
    comparisons = [part for part in parts_in(formula, Indicator) if not isinstance(part, Near)]
    with mpmath.workdps(8 * _places(formula)):
        for slot in by_name({slot for comparison in comparisons for slot in _continuous(comparison)}):
            own = sorted((part for part in comparisons if slot in slots_in(part)), key=fingerprint)
            if any(_is_isolated(formula, sides) for sides in _around_ties(own, slot)):
                return slot
    return None


def _continuous(expr: sp.Expr) -> list[Slot]:
    return [slot for slot in slots_in(expr) if slot.nature == "continuous"]


def _opened(formula: sp.Expr) -> sp.Expr:
    """With its integrand in place of each mean that may compare a continuous argument with something."""
    means = [
        mean for mean in _means(formula) if _continuous(mean) and parts_under(Indicator, mean.definition())
    ]
    return formula.xreplace({mean: _opened(_integrand_at(mean)) for mean in means})


def _around_ties(comparisons: list[Indicator], slot: Slot) -> Iterator[list[Inputs]]:
    """For each value at which two sides tie, what the comparisons are just below it, at it and just above."""
    gaps = {comparison: comparison.args[0] - comparison.args[1] for comparison in comparisons}
    point = next(_points(sp.Tuple(*gaps.values())))
    step = mpmath.mpf(10) ** -(mpmath.mp.dps // 8)
    for gap in gaps.values():
        for root in _roots(gap, slot, point):
            near = ({**point, slot: root + shift} for shift in (-step, 0, step))
            yield [{c: _holds(c, _number(gaps[c], at), step**3.5) for c in comparisons} for at in near]


def _holds(comparison: Indicator, gap: Any, rounding: Any) -> int:
    match comparison:
        case Equals():
            return int(abs(gap) <= rounding)
        case AtMost():
            return int(mpmath.re(gap) <= rounding)
        case _:
            raise unknown_node(comparison, "the search for an indicator of one value")


def _is_isolated(formula: sp.Expr, sides: list[Inputs]) -> bool:
    """Whether a part of a formula, or a few terms of a sum, are zero on both sides of a tie but not at it."""
    switching = {comparison for comparison in sides[1] if len({side[comparison] for side in sides}) > 1}
    rounding = mpmath.mpf(10) ** -(mpmath.mp.dps // 2)
    for part in parts_in(formula, sp.Expr):
        if switching.isdisjoint(parts_in(part, Indicator)):
            continue
        terms, point = sp.Add.make_args(part), next(_points(part))
        values = [[_number(term, {**point, **side}) for side in sides] for term in terms]
        sizes = (2, 3) if len(terms) <= MOST_COMBINED else ()
        for chosen in [values, *(some for size in sizes for some in combinations(values, size))]:
            below, at, above = (abs(sum(column)) for column in zip(*chosen, strict=True))
            if below < rounding and above < rounding < at:
                return True
    return False


def _places(formula: sp.Expr) -> int:
    """The decimal places of a step that is small beside every constant."""
    return 20 + 2 * span(formula)


def _inputs(expr: sp.Basic) -> list[sp.Expr]:
    """The largest parts that are neither numbers, arithmetic nor elementary functions."""
    if isinstance(expr, (sp.Add, sp.Mul, sp.Pow, sp.Tuple, *_ELEMENTARY)):
        return sorted({part for argument in expr.args for part in _inputs(argument)}, key=fingerprint)
    return [] if isinstance(expr, sp.Rational | sp.NumberSymbol) else [expr]


def _levels(part: sp.Expr) -> list[sp.Expr]:
    if isinstance(part, Indicator):
        return [sp.S.Zero, sp.S.One]
    if isinstance(part, Slot) and part.levels:
        return [level for level in part.levels if level.is_Rational]
    return []


def _points(formula: sp.Basic) -> Iterator[Inputs]:
    """Unrelated values for the inputs. After the first point, those with levels are at one of them."""
    rng = random.Random(0)
    point = {part: mpmath.mpf(rng.uniform(0.2, 0.8)) for part in _inputs(formula)}
    yield point
    discrete = [part for part in point if _levels(part)]
    if not discrete:
        return
    levels = [[_number(level, {}) for level in _levels(part)] for part in discrete]
    if prod(map(len, levels)) <= MOST_POINTS:
        cells = list(product(*levels))
    else:
        cells = [tuple(map(rng.choice, levels)) for _ in range(MOST_POINTS)]
    for cell in cells:
        yield point | dict(zip(discrete, cell, strict=True))


def _number(expr: sp.Expr, point: Inputs) -> Any:
    """A formula's value, which may be complex, or is NaN where it divides by zero."""
    if expr in point:
        return point[expr]
    if isinstance(expr, sp.Rational | sp.NumberSymbol):
        return mpmath.mpf(expr.evalf(mpmath.mp.dps))
    if isinstance(expr, Kink):
        pick = min if isinstance(expr, Minimum) else max
        return pick((_number(option, point) for option in expr.options), key=mpmath.re)
    arguments = [_number(argument, point) for argument in expr.args]
    if expr.is_Add:
        return mpmath.fsum(arguments)
    if expr.is_Mul:
        return mpmath.fprod(arguments)
    if expr.is_Pow:
        base, exponent = arguments
        return mpmath.nan if base == 0 and mpmath.re(exponent) < 0 else base**exponent
    if not isinstance(expr, sp.log) and abs(arguments[0]) > 1e300:
        return mpmath.nan
    return getattr(mpmath, "sigmoid" if isinstance(expr, expit) else type(expr).__name__)(*arguments)


def _zeros(factor: sp.Expr, formula: sp.Expr) -> Iterator[tuple[Inputs, sp.Expr]]:
    """Values of a formula's inputs at which a factor is zero, each with the input that was solved for."""
    rounding = mpmath.mpf(10) ** -(mpmath.mp.dps // 2)
    for point in _points(sp.Tuple(factor, formula)):
        for moving in (part for part in _inputs(factor) if not _levels(part)):
            for root in _roots(factor, moving, point):
                if abs(_number(factor, at := {**point, moving: root})) < rounding:
                    yield at, moving


def _roots(expr: sp.Expr, moving: sp.Expr, point: Inputs) -> list[Any]:
    """Values of one input at which a formula changes sign, or at which a polynomial within it is zero."""
    if moving not in _inputs(expr):
        return []
    symbol = sp.Dummy()
    exact = {part: sp.Rational(*mpmath.libmp.to_rational(value._mpf_)) for part, value in point.items()}
    polynomial = expr.xreplace(exact | {moving: symbol}).as_poly(symbol)
    if polynomial is not None and all(number.is_Rational for number in polynomial.coeffs()):
        roots = polynomial.real_roots() if polynomial.degree() > 0 else []
        return [mpmath.mpf(root.evalf(mpmath.mp.dps)) for root in dict.fromkeys(roots)]
    inner = [root for argument in expr.args for root in _roots(argument, moving, point)]
    return list(dict.fromkeys([*inner, *_sign_changes(expr, moving, point, inner)]))


def _sign_changes(expr: sp.Expr, moving: sp.Expr, point: Inputs, landmarks: list[Any]) -> Iterator[Any]:
    def value(number: Any) -> Any:
        found = _number(expr, {**point, moving: number})
        return mpmath.nan if mpmath.im(found) else mpmath.re(found)

    sizes = [mpmath.mpf(10) ** power for power in (-32, -8, -2, 0, 1, 2, 4, 8, 32)]
    grid = sorted({*landmarks, *sizes, *(-size for size in sizes)})
    for low, high in pairwise(grid):
        at_low, at_high = value(low), value(high)
        if at_low == 0:
            yield low
        elif at_low * at_high < 0:
            for _ in range(mpmath.mp.prec * 2 // 3 + 110):
                middle = (low + high) / 2
                low, high = (middle, high) if value(middle) * at_low > 0 else (low, middle)
            yield high

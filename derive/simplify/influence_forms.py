"""The terms of an influence function, rearranged as a paper would give them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import sympy as sp

from eifkit.derive.core.nodes import Apply, InverseEntry, Label, applications, parts_in, slots_in
from eifkit.derive.core.parameters import Root, Slope, solutions
from eifkit.derive.core.walks import bodies, definitions, partial
from eifkit.derive.printing.layout import over_common_denominator, polished, tidied
from eifkit.derive.printing.parts import Part, size
from eifkit.derive.simplify.arms import with_arms_folded, with_binary_variables
from eifkit.derive.simplify.means import regrouped
from eifkit.derive.simplify.probes import sums_to_zero
from eifkit.derive.simplify.shortening import MOST_PAIRED, MOST_SIZE, Shortener, is_residual

#: Each step of the sweep has its own line, unless another layout saves this many symbols.
LEAST_GAIN = 3
#: Joining lines may not make one longer than this.
LONGEST_LINE = 26
#: Terms of at most this size share a line.
SHORT = 3


class Arrangement(NamedTuple):
    """An influence function is the sum of the `lines`, over the `denominator`."""

    lines: tuple[sp.Expr, ...]
    denominator: sp.Expr


def laid_out(
    estimand: sp.Expr, terms: Sequence[sp.Expr], measure: Callable[[sp.Expr], int] = size
) -> Arrangement:
    """The shortest layout that is found, if it equals the sum of the terms at every row that is tried."""
    plain = _over_denominator(terms)
    if len(terms) > 2 * MOST_PAIRED or sum(map(size, terms)) > MOST_SIZE:
        return plain
    terms = _at_the_roots(terms)
    short = shortest(estimand, terms, measure)
    gaps = [*terms, *(-line / short.denominator for line in short.lines)]
    return short if short == plain or sums_to_zero(gaps) else plain


def shortest(
    estimand: sp.Expr, terms: Sequence[sp.Expr], measure: Callable[[sp.Expr], int] = size
) -> Arrangement:
    """The search that `laid_out` checks."""
    stated = set(definitions(estimand))
    terms = [regrouped(term, stated) for term in terms]
    shorten, own = Shortener(bodies(estimand), measure), _in_the_estimand(estimand)
    # For a sum of means, the estimand's own symbol saves too little to be worth a line of the legend.
    if any(parts_in(partial(estimand, mean), Apply) for mean in applications(estimand)):
        terms = [term.xreplace(own) for term in terms]
    lines, denominator = _arranged(terms, estimand, shorten)
    kept = set(_over_denominator(terms).lines)
    final = (line if line in kept else tidied(polished(with_binary_variables(line))) for line in lines)
    return Arrangement(tuple(final), denominator)


def _at_the_roots(terms: Sequence[sp.Expr]) -> list[sp.Expr]:
    """By definition, a moment is zero at its root, and a mean that holds a root is its own solution."""
    known: dict[sp.Expr, sp.Expr] = {part: part for term in terms for part in parts_in(term, Slope)}
    for solution in solutions(*terms):
        if solution.equation and solution.equation.is_explicit:
            known |= dict.fromkeys([solution, solution.root], solution.moment)
        else:
            known[solution.root] = solution
            if isinstance(solution.moment, Apply):
                known[solution.moment] = sp.S.Zero
    return [term.xreplace(known) for term in terms]


def _over_denominator(terms: Sequence[sp.Expr]) -> Arrangement:
    lines, denominator = over_common_denominator([tidied(term) for term in terms])
    return Arrangement(tuple(lines), denominator)


def _arranged(terms: Sequence[sp.Expr], estimand: sp.Expr, shorten: Shortener) -> Arrangement:
    terms = [_with_stated_divisors(tidied(shorten(term)), estimand) for term in terms]
    lines, denominator = over_common_denominator([term for term in terms if term != 0])
    lines = with_arms_folded([shorten(line) for line in lines], shorten)
    if (fresh := shorten.without_idle_functions(sp.Add(*lines))) != sp.Add(*lines):
        lines = _better(lines, _as_lines(fresh), shorten)
    lines = _better(lines, _with_constants_gathered(lines, shorten), shorten)
    whole = _as_lines(shorten.factored(sp.Add(*lines), searches=True))
    residuals, others = sp.sift(lines, _holds_a_residual, binary=True)
    if len(others) > 1:
        rest = _as_lines(shorten.factored(sp.Add(*others), searches=True))
        lines = _better(lines, [*residuals, *rest], shorten)
    lines, whole = (shorten.merged(way, LEAST_GAIN, LONGEST_LINE) for way in (lines, whole))
    # Writing all of it afresh loses the order of the steps, so it must save more.
    lines = _better(lines, whole, shorten, _length(lines, shorten.measure) // 6)
    return Arrangement(tuple(lines), denominator)


def _in_the_estimand(estimand: sp.Expr) -> dict[sp.Expr, sp.Expr]:
    """One of an estimand's means in terms of the estimand itself, as a numerator is ψ times the denominator."""
    means = applications(estimand)
    if len(means) < 2 or parts_in(estimand, Root) or parts_in(estimand, InverseEntry):
        return {}
    slopes = {mean: partial(estimand, mean) for mean in means}
    linear = [mean for mean in means if slopes[mean] != 0 and mean not in parts_in(slopes[mean], Apply)]
    if not linear:
        return {}
    mean = min(linear, key=lambda mean: (size(slopes[mean]), slopes[mean].could_extract_minus_sign()))
    rest = sp.Add.make_args(estimand.xreplace({mean: sp.S.Zero}))
    whole = Part(Label(""), estimand)
    return {mean: whole / slopes[mean] - sp.Add(*(term / slopes[mean] for term in rest))}


def _with_stated_divisors(term: sp.Expr, estimand: sp.Expr) -> sp.Expr:
    """A product whose divisors have the signs that they have in the estimand, so that terms share them."""
    sums, factors = parts_in(estimand, sp.Add), []
    for factor in sp.Mul.make_args(term):
        base, power = factor.as_base_exp()
        flips = base.is_Add and power.is_Integer and power < 0 and base not in sums and -base in sums
        factors += [(-base) ** power, sp.S.NegativeOne**power] if flips else [factor]
    return sp.Mul(*factors)


def _with_constants_gathered(lines: Sequence[sp.Expr], shorten: Shortener) -> list[sp.Expr]:
    """The lines without what centres each, and then the sum of all that."""
    kept, constants = [], []
    for line in lines:
        varying, fixed = sp.sift(sp.Mul.make_args(line), lambda f: bool(slots_in(f)), binary=True)
        if len(varying) > 1:
            kept.append(line)
            continue
        rows, centre = sp.sift(sp.Add.make_args(sp.Mul(*varying)), lambda t: bool(slots_in(t)), binary=True)
        kept.append(sp.Mul(*fixed, sp.Add(*rows)))
        constants.append(sp.Mul(*fixed, sp.Add(*centre)))
    total = sp.Add(*constants)
    kept.append(min(total, shorten.factored(total), key=shorten.measure))
    short, long = sp.sift(kept, lambda line: size(line) <= SHORT, binary=True)
    return [line for line in [*long, sp.Add(*short)] if line != 0]


def _as_lines(total: sp.Expr) -> list[sp.Expr]:
    """A line for each long term, those with data first, and one for all the short ones."""
    long, short = sp.sift(sp.Add.make_args(total), lambda term: size(term) > SHORT, binary=True)
    long.sort(key=lambda term: (not _holds_a_residual(term), -size(term)))
    return [line for line in [*long, sp.Add(*short)] if line != 0]


def _better(
    old: list[sp.Expr], new: list[sp.Expr], shorten: Shortener, gain: int = LEAST_GAIN
) -> list[sp.Expr]:
    measure = shorten.measure
    fits = max(map(measure, new), default=0) <= max([LONGEST_LINE, *map(measure, old)])
    return new if fits and _length(new, measure) + max(gain, LEAST_GAIN) <= _length(old, measure) else old


def _length(lines: Sequence[sp.Expr], measure: Callable[[sp.Expr], int]) -> int:
    return sum(measure(line) + 1 for line in lines)


def _holds_a_residual(line: sp.Expr) -> bool:
    return any(map(is_residual, parts_in(line, sp.Add)))

"""A greedy search for a shorter formula. A part that it cannot shorten stays as it was written."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from itertools import combinations

import sympy as sp

from eifkit.derive.core.nodes import Apply, Definition, Density, InverseEntry, Mean, Slot, parts_in, slots_in
from eifkit.derive.core.products import is_arithmetic, shared_factor
from eifkit.derive.printing.layout import polished
from eifkit.derive.printing.parts import size
from eifkit.derive.simplify.algebra import Algebra, Quotient
from eifkit.derive.simplify.matrices import without_identities
from eifkit.derive.simplify.means import as_probabilities
from eifkit.derive.simplify.polynomials import atoms_of
from eifkit.derive.simplify.probes import sums_to_zero
from eifkit.derive.simplify.writing import NODE, Writer

#: The terms of polynomials that one search may handle in all, and that one attempt may.
BUDGET, ATTEMPT = 30_000, 8_000
#: The most terms of a sum whose pairs are tried, and the largest formula that is tried at all.
MOST_PAIRED, MOST_SIZE = 24, 2000


class Shortener:
    """Sums that the `stated` formulas hold keep their spelling."""

    def __init__(self, stated: Sequence[sp.Expr] = (), measure: Callable[[sp.Expr], int] = size) -> None:
        self.measure = measure
        self._usual = Writer(Algebra(BUDGET, lambda total: not is_residual(total)), measure)
        self._thorough = Writer(Algebra(BUDGET // 3), measure)
        self._matrices = Writer(
            Algebra(BUDGET, lambda total: bool(parts_in(total, InverseEntry)), levels=False), measure
        )
        self._found: dict[sp.Expr, sp.Expr] = {}
        algebra = self._usual.algebra
        for formula in stated:
            algebra.attempt(partial(algebra.of, formula), ATTEMPT // 20)

    def __call__(self, expr: sp.Expr) -> sp.Expr:
        if expr not in self._found:
            is_tried = is_arithmetic(expr) and _has_a_sum(expr) and size(expr) <= MOST_SIZE
            self._found[expr] = min([expr, *self._ways(expr)], key=self.measure) if is_tried else expr
        return self._found[expr]

    def with_matrices(self, expr: sp.Expr) -> sp.Expr:
        """A formula with products of matrices in place of sums over their entries, and no other change."""
        if not is_arithmetic(expr) or not parts_in(expr, InverseEntry):
            return expr
        whole = _rewritten(self._matrices, expr) if expr.is_Add else expr
        if whole == expr:
            whole = expr.func(*map(self.with_matrices, expr.args))
        return min(expr, whole, key=self.measure)

    def factored(self, expr: sp.Expr, searches: bool = False) -> sp.Expr:
        """A formula multiplied out, but for its residuals, and written afresh."""
        return _rewritten(self._usual, expr, searches)

    def without_idle_functions(self, expr: sp.Expr) -> sp.Expr:
        """A formula written afresh if a function cancels from it, as a regression may with its own residual."""
        algebra = self._thorough.algebra
        form = algebra.attempt(lambda: algebra.of(expr), ATTEMPT)
        if form is None:
            return expr
        atoms = (algebra.atoms[atom] for part in (form.above, *form.below) for atom in atoms_of(part))
        is_idle = _functions_in(sp.Tuple(*atoms)) < _functions_in(expr)
        return _rewritten(self._thorough, expr, searches=True) if is_idle else expr

    def checked(self, expr: sp.Expr) -> sp.Expr:
        """A formula shortened, if the two are equal at every row that is tried."""
        if self(expr) == expr:
            return expr
        short = polished(self(expr))
        return short if sums_to_zero([*sp.Add.make_args(expr), -short]) else expr

    def merged(
        self, terms: Sequence[sp.Expr], least_gain: int = 1, most_size: int = MOST_SIZE
    ) -> list[sp.Expr]:
        """The terms of a sum, with pairs joined where that saves `least_gain`. A pair takes its first's place."""
        terms = [term for term in terms if term != 0]
        while len(terms) <= MOST_PAIRED:
            best, choice = least_gain - 1, None
            for (i, first), (j, second) in combinations(enumerate(terms), 2):
                sizes = self.measure(first), self.measure(second)
                for joined in self._joined(first, second):
                    gain = sum(sizes) + 1 - self.measure(joined)
                    if gain > best and self.measure(joined) <= max(most_size, *sizes):
                        best, choice = gain, (i, j, joined)
            if choice is None:
                break
            i, j, joined = choice
            terms[i] = joined
            del terms[j]
        return [term for term in terms if term != 0]

    def _ways(self, expr: sp.Expr) -> Iterator[sp.Expr]:
        if parts_in(expr, InverseEntry) and (contracted := self.with_matrices(expr)) != expr:
            yield contracted
            expr = contracted
        if not is_arithmetic(expr):
            return
        parts = [self(part) for part in expr.args]
        if expr.is_Add and _repeats(expr):
            parts = self.merged(sp.Add.make_args(sp.Add(*parts)))
        yield expr if parts == list(expr.args) else expr.func(*parts)
        # Multiplied out, the entries of a vector would be scattered.
        if _repeats(expr) and not parts_in(expr, InverseEntry):
            yield self.factored(expr)

    def _joined(self, first: sp.Expr, second: sp.Expr) -> Iterator[sp.Expr]:
        algebra = self._usual.algebra
        if _leaves(first).isdisjoint(_leaves(second)):
            return
        key = sp.Tuple(first, second)
        if key not in self._found:
            if not algebra.affords(4 * NODE):
                return
            shared = shared_factor([first, second])
            ways = [] if shared == 1 else [shared * self(first / shared + second / shared)]
            total = first + second
            ways.append(self.with_matrices(total) if parts_in(total, InverseEntry) else self.factored(total))
            self._found[key] = min(ways, key=self.measure)
        yield self._found[key]


def is_residual(total: sp.Expr) -> bool:
    """Whether a sum is a response less its regression, which a reader expects to see whole."""
    for term in sp.Add.make_args(total):
        number, use = term.as_coeff_Mul()
        if isinstance(use, Apply) and type(use.definition) is Mean and use.free_symbols:
            is_chance = as_probabilities(use) != use
            if not is_chance and number * (use - use.definition.integrand.xreplace(use.binding)) == total:
                return True
    return False


def _functions_in(expr: sp.Basic) -> set[Definition]:
    return {use.definition for use in parts_in(expr, Apply) if slots_in(use)}


def _rewritten(writer: Writer, expr: sp.Expr, searches: bool = False) -> sp.Expr:
    def rewrite() -> sp.Expr:
        above, below = writer.algebra.of(expr)
        return writer(Quotient(without_identities(writer.algebra, above), below), searches)

    found = writer.algebra.attempt(rewrite, ATTEMPT)
    return expr if found is None else found


@lru_cache(maxsize=16384)
def _has_a_sum(expr: sp.Expr) -> bool:
    return bool(expr.is_Add or ((expr.is_Mul or expr.is_Pow) and any(map(_has_a_sum, expr.args))))


@lru_cache(maxsize=16384)
def _leaves(expr: sp.Expr) -> frozenset[object]:
    """What a formula is arithmetic in. The levels of one variable, or of one law, count as the same."""
    if expr.is_Number:
        return frozenset()
    if is_arithmetic(expr):
        return frozenset().union(*map(_leaves, expr.args))
    if isinstance(expr, Apply) and (law := as_probabilities(expr)) != expr:
        return _leaves(law)
    if isinstance(expr, Apply) and type(expr.definition) is Density:
        return frozenset([(expr.definition, expr.args[2:])])
    return frozenset([expr.args[0] if expr.args and isinstance(expr.args[0], Slot) else expr])


def _repeats(expr: sp.Expr) -> bool:
    """Whether two parts of a formula share a leaf, without which nothing can cancel between them."""
    return sum(len(_leaves(part)) for part in expr.args) > len(_leaves(expr))

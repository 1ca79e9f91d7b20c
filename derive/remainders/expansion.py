"""Expand R = psi(P^) + E_P[EIF(P^)] - psi(P) in the errors of the nuisances.

R is first written as a sum of coefficients times one error each. Where the coefficients of some errors
sum to zero at the truth, they equal their own difference from the truth, which brings out another error.
That repeats until every coefficient is of order zero. Each move is an identity, so nothing is assumed
to cancel: a first-order term that does not cancel stays in the result.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import product

import sympy as sp

from eifkit.derive.calculus.duals import observed
from eifkit.derive.calculus.kernels import Draw, law_at
from eifkit.derive.calculus.measures import split_product
from eifkit.derive.core.bridges import BridgeMoment, DualBridge
from eifkit.derive.core.follow_up import Prospect
from eifkit.derive.core.kinks import kinks_in, kinks_of_roots
from eifkit.derive.core.nodes import (
    Apply,
    Definition,
    Fitted,
    Mean,
    applications,
    fingerprint,
    parts_in,
    slots_in,
    unused_copy,
)
from eifkit.derive.core.products import replaced, shared_factor, times
from eifkit.derive.core.walks import bodies, definitions, settings
from eifkit.derive.remainders.differences import WrongSide, difference, mapping, truth
from eifkit.derive.remainders.duhamel import add_martingale
from eifkit.derive.remainders.generic_point import GenericPoint
from eifkit.derive.remainders.scheme import Estimation, Scheme
from eifkit.derive.remainders.sums import Change
from eifkit.derive.remainders.terms import Draws, Term, Terms
from eifkit.derive.remainders.trials import Trial
from eifkit.errors import EifkitError

#: The most errors in one product. Terms that get this far are kept as they are.
MOST_ERRORS = 5


class Expansion:
    """The remainder of an estimand, or of a number in it, as `terms`.

    The estimates of `scalars` may take any value. With `tie`, one that would then leave a first-order
    term is taken at its plug-in value, and listed in `tied`.
    """

    def __init__(
        self,
        scheme: Scheme,
        trial: Trial,
        expr: sp.Expr,
        scalars: Collection[Fitted],
        by_level: bool,
        tie: bool = False,
    ) -> None:
        self._scheme, self._trial, self._scalars, self._by_level = scheme, trial, scalars, by_level
        self._point = GenericPoint(trial.rounding, any(map(kinks_in, bodies(scheme.psi))))
        self._rank = {node: index for index, node in enumerate(scheme.nodes)}
        self._settings = settings(scheme.psi)
        self._kinked = {node.definition for kink in kinks_of_roots(scheme.psi) for node in applications(kink)}
        self._with_hats = mapping(self._with_hat)
        self._is_estimated = lru_cache(maxsize=None)(self._depends_on_a_fit)
        self.terms: list[Term] = []
        self.tied: list[Fitted] = []
        pending = self._first_order(expr)
        for order in range(1, MOST_ERRORS + 1):
            self._unfold(pending, tie and order == 1)
            pending = self._settle(pending, last=order == MOST_ERRORS)

    def sources(self, term: Term) -> list[Hashable]:
        """For each error of a term, the nuisance or the scalar that it is the error of."""
        return [self._source(error) for error in term.errors]

    def products(self, term: Term) -> Iterator[list[Hashable]]:
        """Products of sources whose sum bounds a term. A wrong side may come from any error in what it compares."""
        choices = [
            [[source] * error.order for source in self._behind(error, term.laws)]
            if isinstance(error, WrongSide)
            else [[self._source(error)]]
            for error in term.errors
        ]
        return ([source for part in choice for source in part] for choice in product(*choices))

    def _source(self, error: Fitted | WrongSide) -> Hashable:
        if error in self._scalars or isinstance(error, WrongSide):
            return error
        return self._scheme.nuisance_of(error, self._by_level)

    def _behind(self, error: WrongSide, laws: Draws) -> list[Hashable]:
        terms = Terms(self._settings)
        for estimate in applications(sp.Tuple(*error.sides)):
            _add_difference(terms, laws, (), sp.S.One, estimate)
        self._unfold(terms, tie=False)
        return list(
            dict.fromkeys(source for term in terms for some in self.products(term) for source in some)
        )

    def _with_hat(self, node: Apply) -> sp.Expr:
        return Fitted(*node.args) if self._is_estimated(node.definition) else node

    def _depends_on_a_fit(self, node: Definition) -> bool:
        if self._scheme.models(node) or any(scalar.definition == node for scalar in self._scalars):
            return True
        return any(self._with_hats(formula) != formula for formula in node.formulas)

    def _first_order(self, expr: sp.Expr) -> Terms:
        terms = Terms(self._settings)
        _add_difference(terms, {}, (), sp.S.One, self._with_hats(expr))
        for node, term in self._scheme.steps[expr]:
            # The true residual has mean zero given W, under any weight that is a function of W.
            weight, residual = split_product(term, node.over)
            if residual == 1:
                weight, residual = residual, weight
            slots = [*self._scheme.in_order(node.given), *self._scheme.in_order(node.over)]
            laws = observed(slots, slots)
            if isinstance(node, Prospect):
                add_martingale(terms, laws, self._with_hats(weight), residual)
            else:
                _add_difference(terms, laws, (), self._with_hats(weight), self._with_hats(residual))
            if isinstance(node, BridgeMoment):
                self._add_dual_equation(terms, node, term)
        return terms

    def _add_dual_equation(self, terms: Terms, moment: BridgeMoment, term: sp.Expr) -> None:
        """Add zero: the two sides of the true dual's equation, at the bridge's error. Each cancels a term of R."""
        bridge, factors = moment.bridge, sp.Mul.make_args(term)
        duals = [f for f in factors if isinstance(f, Apply) and isinstance(f.definition, DualBridge)]
        (use,) = (dual for dual in duals if not slots_in(dual) <= set(bridge.shared))
        dual, weight = use.definition, term / moment.integrand
        right = weight / (dual.gate * use) * dual.response
        for coefficient, value in (weight, bridge()), (-right, dual.taken(bridge)):
            laws = observed(slots_in(coefficient) | slots_in(value), self._scheme.order)
            _add_difference(terms, laws, (), coefficient, self._with_hats(value))

    def _unfold(self, terms: Terms, tie: bool) -> None:
        """Write the errors of integrals and averages in those of models, from the outermost in."""
        free = set() if tie else set(self._scalars)
        while composite := {
            e for term in terms for e in term.errors if e not in free and self._is_composite(e)
        }:
            node = max((error.definition for error in composite), key=self._rank.__getitem__)
            for scalar in self._scalars:
                if scalar in composite and scalar.definition == node:
                    if self._vanishes([term for term in terms if scalar in term.errors]):
                        free.add(scalar)
                    else:
                        self.tied.append(scalar)
            due = {error for error in composite - free if error.definition == node}
            chosen = {term: error for term in terms for error in term.errors if error in due}
            for term in chosen:
                terms.remove(term)
            for term, error in chosen.items():
                if not self._point.is_zero([term]):
                    self._unfold_error(terms, term, error)

    def _is_composite(self, error: Fitted | WrongSide) -> bool:
        if isinstance(error, WrongSide):
            return False
        is_composite = self._scheme.kind(error.definition) in (Estimation.INTEGRAL, Estimation.AVERAGE)
        if is_composite and error.definition.varied:
            raise EifkitError(
                "The remainder multiplies the error in the derivative of a nested mean by another, and that cannot "
                'be written in the errors of the laws under it. Use form="regression", which models that mean.'
            )
        return is_composite

    def _unfold_error(self, terms: Terms, term: Term, error: Fitted) -> None:
        """nu^ - nu is the integral of (p^ - p) h^ + p (h^ - h), with p^ - p split along its chain."""
        node, others = error.definition, list(term.errors)
        assert isinstance(node, Mean)
        others.remove(error)
        laws, binding, chain = dict(term.laws), error.binding, []
        for model in self._scheme.chain(node):
            variable = model.over[0]
            slot = binding[variable] = unused_copy(variable, laws) if variable in laws else variable
            laws[slot] = Draw.of({given: binding[given] for given in model.given})
            chain.append(law_at(slot, slot, laws[slot]))
        binding = {slot: value for slot, value in binding.items() if slot != value}
        integrand = self._with_hats(node.integrand)
        for inner, slope in difference(integrand):
            for part in term.parts:
                terms.add(laws, (*others, replaced(inner, binding)), times(part, replaced(slope, binding)))
        if self._scheme.kind(node) is Estimation.INTEGRAL:
            ratio = sp.Mul(*(Fitted(*law.args) / law for law in chain))
            for part in term.parts:
                _add_difference(terms, laws, others, times(part, replaced(integrand, binding)), ratio)

    def _settle(self, terms: Terms, last: bool) -> Terms:
        """Keep the terms that are of this order, and return the others with one more error."""
        higher = Terms(self._settings)
        alike: dict[object, list[Term]] = {}
        for term in terms:
            alike.setdefault((term.errors, frozenset(term.laws)), []).append(term)
        products: dict[frozenset[tuple[Hashable, int]], list[Term]] = {}
        for group in alike.values():
            if self._point.is_zero(group):
                continue
            shared = shared_factor([part for term in group for part in term.parts])
            if (
                not last
                and not self._crosses_a_kink(group)
                and self._point.is_zero(group, _true_without(shared))
            ):
                for term in group:
                    rest = sp.Add(*(times(part, 1 / shared) for part in term.parts))
                    _add_difference(higher, term.laws, term.errors, shared, rest)
            else:
                products.setdefault(frozenset(Counter(self.sources(group[0])).items()), []).extend(group)
        settled = [Counter(self.sources(term)) for term in self.terms]
        for sources, group in products.items():
            # Beside a product that divides it, the order of a term changes no rate and no robust set.
            implied = any(lower <= Counter(dict(sources)) for lower in settled)
            if last or implied or not self._vanishes(group):
                self.terms += group
            elif self._trial.is_zero(group):
                continue
            elif self._crosses_a_kink(group):
                self.terms += group
            else:
                idle = self._idle(group)
                for term in group:
                    for part in term.parts:
                        _add_difference(higher, term.laws, term.errors, *_apart(part, idle))
        return higher

    def _crosses_a_kink(self, group: Sequence[Term]) -> bool:
        """Whether terms of second order or more hold an estimate that may be across a kink from the truth.

        Their coefficient is zero at the truth and near it, but it is no bounded multiple of another error.
        """
        if not self._kinked or len(group[0].errors) < 2:
            return False
        coefficients = sp.Tuple(*(term.coefficient for term in group))
        return any(not self._kinked.isdisjoint(definitions(node())) for node in _estimates(coefficients))

    def _idle(self, group: Sequence[Term]) -> set[Definition]:
        """Estimates that need not be true for a group to vanish. To expand in them would never end."""
        idle: set[Definition] = set()
        for node in sorted(_estimates(sp.Tuple(*(t.coefficient for t in group))), key=fingerprint):
            if self._trial.is_zero(group, _true_except(idle | {node})):
                idle.add(node)
        return idle

    def _vanishes(self, group: Sequence[Term]) -> bool:
        """Whether some terms sum to zero, whatever their errors, once their coefficients are true."""
        comparable = len({(term.errors, frozenset(term.laws)) for term in group}) == 1
        return (comparable and self._point.is_zero(group, truth)) or self._trial.is_zero(group, truth)


def _add_difference(
    terms: Terms, laws: Draws, errors: Iterable[Fitted], weight: sp.Expr, expr: sp.Expr
) -> None:
    """Add the integral of weight (expr - truth(expr)), times some errors."""
    for error, slope in difference(expr):
        for part in sp.Add.make_args(slope):
            terms.add(laws, (*errors, error), times(weight, part))


@lru_cache(maxsize=16384)
def _estimates(expr: sp.Basic) -> frozenset[Definition]:
    return frozenset(node.definition for node in parts_in(expr, Fitted))


def _apart(whole: sp.Expr, nodes: set[Definition]) -> tuple[sp.Expr, sp.Expr]:
    """The factors that hold no estimates but those of these nodes, and the others."""
    within, others = sp.sift(sp.Mul.make_args(whole), lambda f: _estimates(f) <= nodes, binary=True)
    return times(*within), times(*others)


def _true_except(nodes: set[Definition]) -> Change:
    """Each factor at its true value, unless it holds no estimates but those of these nodes."""
    return lambda factor: factor if _estimates(factor) <= nodes else truth(factor)


def _true_without(shared: sp.Expr) -> Change:
    """Each factor at its true value, with those of `shared` left out."""
    left_out = set(sp.Mul.make_args(shared))
    return lambda factor: sp.S.One if factor in left_out else truth(factor)

"""A law with densities and random estimates beside it, for remainders that no finite law can show."""

from __future__ import annotations

import random
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import islice
from math import prod
from typing import Any

import numpy as np
import sympy as sp

from eifkit.derive.core.doses.rates import Rate
from eifkit.derive.core.follow_up import FollowUp
from eifkit.derive.core.nodes import Definition, Density, Fitted, Mean, as_value, unknown_node
from eifkit.derive.core.parameters import Root, Slope, unknowns
from eifkit.derive.finite.intervals import Undefined
from eifkit.derive.remainders.differences import Divided, taylor, with_hats
from eifkit.derive.remainders.estimated_law import (
    POINT,
    arbitrary,
    by_recurrence,
    debiased_limit,
    one_newton_step,
)
from eifkit.derive.remainders.scheme import Estimation, ModelPart, Scheme
from eifkit.derive.remainders.sums import Change, unchanged
from eifkit.derive.remainders.terms import Term
from eifkit.derive.remainders.trials import Trial
from eifkit.derive.smooth.axes import as_number
from eifkit.derive.smooth.hazards import follow_up_at
from eifkit.derive.smooth.mixtures import LogisticMixture, smooth_laws
from eifkit.derive.smooth.smooth_law import ORDERS, Point, SmoothLaw, smooth_variables, weighed

#: A sum is zero if it is this small beside its terms.
TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothFit(SmoothLaw):
    """As a `FittedLaw` is. The nuisances that are not `right` are random, and so are the `free` scalars."""

    scheme: Scheme
    seed: int = 0
    right: Collection[ModelPart] = ()
    free: Collection[Fitted] = ()
    numbers: Mapping[Fitted, Any] = field(default_factory=dict)
    _others: dict[Definition, LogisticMixture] = field(default_factory=dict, init=False)

    @classmethod
    def on(cls, law: SmoothLaw, scheme: Scheme, **estimates: Any) -> SmoothFit:
        # The identities of a moment hold at any point.
        values = {unknown: float(arbitrary(unknown)) - 2 for unknown in unknowns(*law.formulas)}
        return cls(law.axes, law.joint, law.formulas, law.order, values, scheme=scheme, **estimates)

    def one_step(self, expr: sp.Expr) -> list[Any]:
        """psi(P^), and then the true mean of each term of EIF(P^)."""
        terms = (self.means(with_hats(formula))[0] for _, formula in self.scheme.steps[expr])
        return [self.evaluate(with_hats(expr)), *terms]

    def limit(self) -> Any:
        return debiased_limit(self, self.scheme)

    def with_numbers(self, numbers: Mapping[Fitted, Any]) -> SmoothFit:
        return replace(self, free=(), numbers=numbers)

    def integrals(self, term: Term, change: Change) -> list[float]:
        """The integral of each changed product of a term."""

        def integrand(factors: Sequence[sp.Expr], point: Point) -> Any:
            return weighed(self._value(term.density, point), self._value(sp.Mul(*factors), point))

        products = ([*map(change, sp.Mul.make_args(part)), *term.differences] for part in term.parts)
        with np.errstate(all="ignore"):
            return [float(self.integral(list(term.laws), {}, partial(integrand, own))) for own in products]

    def _value(self, expr: sp.Expr, point: Point) -> Any:
        match expr:
            case Fitted() if expr in self.numbers:
                return self.numbers[expr]
            case Fitted():
                estimate = self._near if expr in self.free else self._estimate
                return estimate(expr.definition, self._arguments(expr, point))
            case Slope():
                return float(arbitrary(expr))
            case Root():
                return one_newton_step(expr, lambda part: self._value(part, point))
            case Divided():
                return self._divided(expr, point)
            case _:
                return super()._value(expr, point)

    def _divided(self, expr: Divided, point: Point) -> Any:
        function, order = expr.args[0], int(expr.args[1])
        estimate, true = (self._value(argument, point) for argument in expr.args[2:])
        value = by_recurrence(expr, estimate, true, self._value)
        between = {POINT: true + (estimate - true) / (order + 1)}
        return np.where(
            np.abs(estimate - true) < 1e-4 * np.abs(true),
            self._value(taylor(function, order, POINT), between),
            value,
        )

    def _estimate(self, node: Definition, point: Point) -> Any:
        if isinstance(node, Rate):
            return self.slope(partial(self._estimate, node.of), node.along, point)
        kind = self.scheme.kind(node)
        if kind is Estimation.FREQUENCY:
            return self.node(node, point)
        if kind is Estimation.REGRESSION:
            return np.where(self._is_right(node, point), self.node(node, point), self._near(node, point))
        match node:
            case Density():
                return self._density(node, point)
            case FollowUp():
                return follow_up_at(node, point, self.axes, self._density, self._value)
            case Mean() if kind is Estimation.AVERAGE:
                given = {slot: point[slot] for slot in node.given}
                return self.average(
                    node, with_hats(node.integrand), point, partial(self.conditional, node.over, given)
                )
            case Mean():
                chain = self.scheme.chain(node)
                integrand = with_hats(node.integrand)
                return self.average(
                    node, integrand, point, lambda at: prod(self._density(p, at) for p in chain)
                )
            case _:
                raise unknown_node(node, "the estimates on a smooth law")

    def _density(self, law: Definition, point: Point) -> Any:
        given = {slot: point[slot] for slot in law.given}
        is_right = self._is_right(law, point)
        if np.ndim(is_right) == 0:
            return self.conditional(law.over, given, point, self.joint if is_right else self._other(law))
        true, wrong = (
            self.conditional(law.over, given, point, joint) for joint in (self.joint, self._other(law))
        )
        return np.where(is_right, true, wrong)

    def _is_right(self, model: Definition, point: Point) -> Any:
        arms = (nuisance.levels for nuisance in self.right if nuisance.model == model)
        return sum(prod(point[slot] == as_number(as_value(level)) for slot, level in arm) for arm in arms) > 0

    def _near(self, node: Definition, point: Point) -> Any:
        """A wrong value, but close enough to the truth to stay where logarithms and roots have values."""
        at = {slot: point[slot] for slot in node.given}
        wiggle = np.log(self._other(node).margin(self, at) / self.joint.margin(self, at))
        return self.node(node, point) * (1 + np.tanh(0.7 + 2 * wiggle) * float(arbitrary(node())) / 20)

    def _other(self, node: Definition) -> LogisticMixture:
        """The law that a wrong estimate of a node is taken from."""
        if node not in self._others:
            self._others[node] = LogisticMixture.random(self.axes, [self.seed, int(node.digest, 16)])
        return self._others[node]


class SmoothTrial(Trial):
    """Looks for a cancellation between integrals on laws with densities."""

    def is_zero(self, terms: Sequence[Term], change: Change = unchanged) -> bool:
        return self._cancel(lambda fit: [value for term in terms for value in fit.integrals(term, change)])

    def is_harmless(self, right: Collection[ModelPart]) -> bool:
        def summands(fit: SmoothFit) -> list[float]:
            return [replace(fit, right=right).limit(), -fit.evaluate(self._scheme.psi)]

        return self._cancel(summands)

    def _cancel(self, summands: Callable[[SmoothFit], list[float]]) -> bool:
        """A sum that quadrature leaves in doubt is kept, which never makes the remainder wrong."""
        with suppress(Undefined):
            for fit in self._smooth_fits:
                if not np.isfinite(values := summands(fit)).all():
                    raise Undefined("A term has no value.")
                if abs(sum(values)) > TOLERANCE * sum(map(abs, values)) + 1e-13:
                    return False
            return True
        self.gave_up = True
        return False

    @cached_property
    def _smooth_fits(self) -> list[SmoothFit]:
        scheme = self._scheme
        laws = islice(smooth_laws(scheme.formulas, random.Random(0)), 2)
        return [SmoothFit.on(replace(law, order=ORDERS[1]), scheme, free=scheme.scalars) for law in laws]


def trial_for(scheme: Scheme) -> Trial:
    return SmoothTrial(scheme) if smooth_variables(scheme.psi) else Trial(scheme)

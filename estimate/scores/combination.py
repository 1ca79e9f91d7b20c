"""Estimands as smooth functions of overall means and of roots.

Each of those is estimated on its own and the results are combined. So the estimate of a ratio is the ratio of
the estimates, is as robust as they are, and does not depend on what else is fitted.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
import sympy as sp

from eifkit.derive.calculus.sweep import Step
from eifkit.derive.core.context import overall_parts
from eifkit.derive.core.follow_up import OnCurve
from eifkit.derive.core.nodes import Apply, Slot, fingerprint
from eifkit.derive.core.parameters import Unknown
from eifkit.derive.core.walks import definitions, modelled
from eifkit.errors import EifkitError
from eifkit.estimate.findings import Finding
from eifkit.estimate.nuisances.binding import Binding
from eifkit.estimate.scores.compiler import evaluate_numbers
from eifkit.estimate.scores.components import Component, Estimate, Estimator
from eifkit.estimate.scores.crossfit import CrossFit, Nuisances
from eifkit.estimate.scores.monotone import in_order
from eifkit.models.protocol import Array


@dataclass(frozen=True, eq=False)
class Score:
    """One overall mean, with all that is needed to estimate it."""

    binding: Binding
    #: The estimators of any overall means inside its integrand, and last its own.
    estimators: Sequence[tuple[Component, Estimator]]
    place: OnCurve | None = None

    @property
    def component(self) -> Component:
        return self.estimators[-1][0]

    @property
    def mean(self) -> Apply:
        return self.component.mean

    @property
    def responses(self) -> list[Slot]:
        """The variables that the mean averages by a model, or else all that it averages."""
        nodes = [node for node in definitions(self.mean) if node in modelled(self.mean)]
        return [slot for node in nodes or [self.mean.definition] for slot in node.over]

    def weighted_steps(self) -> Iterator[tuple[Component, Step]]:
        """The steps of the sweep whose weights the estimators use."""
        for component, estimator in self.estimators:
            yield from ((component, step) for step in estimator.steps)

    def estimate(self, nuisances: Nuisances, plug_in: bool, influence: bool) -> Estimate:
        fits = CrossFit(self.binding, nuisances)
        if plug_in:
            return Estimate(fits.scalar(self.mean))
        *inner, (_, own) = self.estimators
        for component, estimator in inner:
            fits.scalars[component.mean] = estimator(fits, False).value
        return own(fits, influence)


@dataclass(frozen=True)
class Estimates:
    """`values` has shape (formulas, 1 or draws). `influence`, if the method has it, ends in an axis of rows."""

    values: Array
    influence: np.ndarray | None = None
    findings: tuple[Finding, ...] = ()
    #: The estimate of each part, without its influence.
    parts: Mapping[Hashable, Estimate] = field(default_factory=dict)

    @property
    def means(self) -> dict[Apply, Array]:
        """The estimate of each overall mean."""
        return {part.mean: estimate.value for part, estimate in self.parts.items() if isinstance(part, Score)}


@dataclass(frozen=True)
class Combination:
    """Smooth functions of some `parts`, each of which stands in them as a symbol of its own.

    A part is a score, or else the key of a root that is solved elsewhere.
    """

    formulas: Sequence[sp.Expr]
    parts: Mapping[Unknown, Hashable]

    @classmethod
    def of(cls, estimands: Sequence[tuple[sp.Expr, Callable[[sp.Expr], Hashable]]]) -> Combination:
        """From formulas, each with the function that gives the part behind one of its means or roots."""
        symbols: dict[Hashable, Unknown] = {}
        formulas = []
        for formula, part_of in estimands:
            parts = {expr: part_of(expr) for expr in overall_parts(formula)}
            for part in parts.values():
                symbols.setdefault(part, Unknown(f"part {len(symbols)}"))
            formulas.append(formula.xreplace({expr: symbols[part] for expr, part in parts.items()}))
        return cls(formulas, {symbol: part for part, symbol in symbols.items()})

    def without_unused(self) -> Combination:
        """The same, without the parts that no formula holds."""
        used = {symbol for formula in self.formulas for symbol in self.slopes(formula)}
        return Combination(self.formulas, {name: part for name, part in self.parts.items() if name in used})

    def with_scores(self, scores: Mapping[Hashable, Score]) -> Combination:
        """The same functions, with other scores in place of some."""
        return Combination(self.formulas, {name: scores.get(part, part) for name, part in self.parts.items()})

    def __call__(
        self,
        nuisances: Nuisances,
        plug_in: bool,
        influence: bool,
        roots: Mapping[Hashable, Estimate] | None = None,
    ) -> Estimates:
        found: dict[sp.Expr, Estimate] = {
            unknown: Estimate(value) for unknown, value in nuisances.unknowns.items()
        }
        for symbol, part in self.parts.items():
            if isinstance(part, Score):
                found[symbol] = part.estimate(nuisances, plug_in, influence)
            else:
                found[symbol] = (roots or {})[part]
        if not nuisances.is_traced:
            scores = {symbol: part for symbol, part in self.parts.items() if isinstance(part, Score)}
            found |= in_order(found, {symbol: score.place for symbol, score in scores.items() if score.place})
        for laws in nuisances.laws:
            laws.curves.clear()
        parts = {part: replace(found[symbol], influence=None) for symbol, part in self.parts.items()}
        findings = tuple(finding for estimate in found.values() for finding in estimate.findings)
        values = self._finite(self.formulas, self.formulas, found, nuisances.is_traced)
        if not influence or any(found[symbol].influence is None for symbol in self.parts):
            return Estimates(values, None, findings, parts)
        totals = np.zeros((*values.shape, len(nuisances.folds)))
        for total, formula in zip(totals, self.formulas, strict=True):
            for symbol, slope in self.slopes(formula).items():
                total += self._finite([slope], [formula], found)[0, :, None] * found[symbol].influence
        return Estimates(values, totals, findings, parts)

    def slopes(self, formula: sp.Expr) -> dict[Unknown, sp.Expr]:
        """The derivative of a formula in each of its parts."""
        return {symbol: slope for symbol, slope in _gradient(formula).items() if symbol in self.parts}

    def _finite(
        self,
        formulas: Sequence[sp.Expr],
        owners: Sequence[sp.Expr],
        found: Mapping[sp.Expr, Estimate],
        is_traced: bool = False,
    ) -> Array:
        with np.errstate(all="ignore"):
            values = evaluate_numbers(formulas, lambda symbol: found[symbol].value)
        if is_traced or np.isfinite(values).all():
            return values
        owner = owners[int(np.argmin(np.isfinite(values).all(axis=1)))]
        for symbol in self.slopes(owner):
            if (place := getattr(self.parts[symbol], "place", None)) and not np.any(found[symbol].value):
                raise EifkitError(
                    f"An estimand divides by, or takes the logarithm of, a chance that is 0 at the time "
                    f"{place.time:g}. It has no value there: leave that time out, or ask for the difference."
                )
        parts = ", ".join(f"{np.mean(found[symbol].value):.4g}" for symbol in self.slopes(owner))
        raise EifkitError(
            f"An estimate or its slope is not finite: the means that it is a function of came out as {parts}, "
            "where it divides by zero or takes a logarithm or root of a number that is not positive. "
            'method="tmle" keeps means inside the range of their outcome.'
        )


@lru_cache(maxsize=4096)
def _gradient(formula: sp.Expr) -> dict[Unknown, sp.Expr]:
    dummies = {symbol: sp.Dummy() for symbol in sorted(formula.atoms(Unknown), key=fingerprint)}
    plain, symbols = formula.xreplace(dummies), {dummy: symbol for symbol, dummy in dummies.items()}
    return {symbol: plain.diff(dummy).xreplace(symbols) for symbol, dummy in dummies.items()}

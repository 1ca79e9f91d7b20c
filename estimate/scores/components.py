"""The plug-in, weighting and one-step estimators, built from the sweep's steps.

An estimand is a smooth function of some means with no free variable, its components. Each component is
estimated on its own and the results are combined, so the estimate of a ratio is the ratio of the
estimates, and is as robust as they are.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Protocol

import numpy as np
import sympy as sp

from eifkit.derive.calculus.measures import Draw, Measure, Point
from eifkit.derive.calculus.sweep import Step, sweep
from eifkit.derive.core.nodes import (
    Apply,
    Density,
    Mean,
    Slot,
    applications,
    at_level,
    definitions,
    fingerprint,
    is_empirical,
    is_regression,
    settings,
)
from eifkit.derive.core.parameters import Unknown, rewritten
from eifkit.errors import EifkitError
from eifkit.estimate.scores.compiler import Floor
from eifkit.estimate.scores.crossfit import CrossFit
from eifkit.estimate.scores.evaluation import summand
from eifkit.models.protocol import Array


@dataclass(frozen=True)
class Estimates:
    """`values` has shape (formulas, 1 or draws). `influence`, if the method has it, ends in an axis of rows."""

    values: Array
    influence: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    #: The estimate of each component.
    means: Mapping[Apply, Array] = field(default_factory=dict)


@dataclass(frozen=True)
class Component:
    """A mean with no free variable, with the causal order and the form of the estimand that it is from."""

    mean: Apply
    order: tuple[Slot, ...]
    by_bayes: frozenset[Slot]
    smoothed: bool = False
    clip: float | None = None

    @property
    def inner_steps(self) -> tuple[Step, ...]:
        """The steps of the sweep below the component's own average."""
        return sweep(self.mean, self.order, self.by_bayes, self.smoothed)[1:]

    def weighted(self, step: Step, value: sp.Expr) -> sp.Expr:
        """A step's adjoint applied to `value`."""
        return self.clipped(step.adjoint.weighted(step.node, value, self.order, self.by_bayes))

    def weight(self, step: Step, clipped: bool = True) -> sp.Expr:
        """The density ratio in a step's adjoint, which averages one."""
        kernels = tuple(step.adjoint.kernels.items())
        weight = _weight(kernels, step.node.over, step.node.given, self.order, self.by_bayes)
        return self.clipped(weight) if clipped else weight

    def clipped(self, term: sp.Expr) -> sp.Expr:
        """A term with a floor under each probability or density of a treatment that it divides by."""
        if self.clip is None:
            return term
        chances = [
            chance for chance in propensities(term) if chance.definition.over[0] in settings(self.mean)
        ]
        floored = {chance: Floor(chance, self.clip) for chance in chances}
        return sp.Mul(*(f.xreplace(floored) if f.is_Pow else f for f in sp.Mul.make_args(term)))


class Estimator(Protocol):
    """Estimates one component."""

    #: What it evaluates at the rows, from which the nuisances to fit are read.
    formulas: Sequence[sp.Expr]
    #: The steps whose weights it uses.
    steps: Sequence[Step]

    def __call__(self, fits: CrossFit) -> tuple[Array, Array | None]:
        """The estimate, of shape (1 or draws, 1), and each row's influence if the estimator has it."""


class Combination:
    """Smooth functions of some components, and of roots that are already solved."""

    def __init__(self, formulas: Sequence[sp.Expr]) -> None:
        self.formulas = formulas
        self.estimators: dict[Apply, Estimator] = {}

    def __call__(
        self,
        fits: CrossFit,
        plug_in: bool,
        influence: bool,
        roots: Mapping[Unknown, Array | None] | None = None,
    ) -> Estimates:
        fits, influences = replace(fits), dict(roots or {})
        for mean, estimator in () if plug_in else self.estimators.items():
            if isinstance(estimator, OneStep) and not influence:
                fits.scalars[mean] = estimator.value(fits)
            else:
                fits.scalars[mean], influences[mean] = estimator(fits)
        values = self._finite(fits, self.formulas, self.formulas)
        if plug_in or not influence or any(rows is None for rows in influences.values()):
            return Estimates(values, means=fits.scalars)
        totals = np.zeros((*values.shape, fits.binding.table.size))
        for total, formula in zip(totals, self.formulas, strict=True):
            for part, slope in _gradient(formula).items():
                total += self._finite(fits, [slope], [formula])[0, :, None] * influences[part]
        return Estimates(values, totals, means=fits.scalars)

    def _finite(self, fits: CrossFit, formulas: Sequence[sp.Expr], owners: Sequence[sp.Expr]) -> Array:
        with np.errstate(all="ignore"):
            values = fits.combine(formulas)
        if fits.anchors is not None or np.isfinite(values).all():
            return values
        owner = owners[int(np.argmin(np.isfinite(values).all(axis=1)))]
        parts = ", ".join(f"{np.mean(fits.combine([part])):.4g}" for part in _gradient(owner))
        raise EifkitError(
            f"An estimate or its slope is not finite: the means that it is a function of came out as {parts}, "
            "where it divides by zero or takes a logarithm or root of a number that is not positive. "
            'method="tmle" keeps means inside the range of their outcome.'
        )


class PlugIn:
    """The component under the fitted laws."""

    steps: Sequence[Step] = ()

    def __init__(self, component: Component) -> None:
        self._mean = component.mean
        self.formulas: Sequence[sp.Expr] = [component.mean]

    def __call__(self, fits: CrossFit) -> tuple[Array, None]:
        return fits.scalar(self._mean), None


class OneStep:
    """The plug-in plus the mean of the estimated influence function."""

    def __init__(self, component: Component) -> None:
        self._mean, binding = component.mean, component.mean.binding
        self.steps: Sequence[Step] = component.inner_steps
        self._correction = sp.Add(*(component.clipped(step.term) for step in self.steps))
        arm = {slot: binding[slot] for slot in self._mean.definition.given if slot.nature == "discrete"}
        self._own = gate(arm) * summand(self._mean)
        self.formulas: Sequence[sp.Expr] = [component.mean, self._correction]

    def __call__(self, fits: CrossFit) -> tuple[Array, Array]:
        plug_in, correction, influence = self.parts(fits)
        return plug_in + correction, influence

    def value(self, fits: CrossFit) -> Array:
        """The estimate alone, for a resample, a posterior draw or a solver's step."""
        values, corrections = self.at_rows(fits)
        return fits.mean(values, fits.subgroup(self._mean)) + fits.mean(corrections)

    def at_rows(self, fits: CrossFit) -> list[Array]:
        """What the component averages, and the other terms of its influence function."""
        return fits.at_rows(self._own, self._correction)

    def parts(self, fits: CrossFit) -> tuple[Array, Array, Array]:
        """The plug-in, the mean correction, and the influence function centred at their sum."""
        (values, corrections), rows = self.at_rows(fits), fits.subgroup(self._mean)
        plug_in, correction = fits.mean(values, rows), fits.mean(corrections)
        influence = corrections + rows / fits.mean(rows) * (values - plug_in - correction)
        return plug_in, correction, influence


class Weighting:
    """The component as E[weight x integrand] at some of its nodes, with each weight scaled to mean one.

    This is an identity when the component is affine in those nodes. What is left of it when they are
    zero is estimated by plug-in.
    """

    def __init__(self, component: Component, nodes: Sequence[Mean]) -> None:
        self.steps: Sequence[Step] = [step for step in component.inner_steps if step.node in nodes]
        if {*definitions(*(f for step in self.steps for f in (step.adjoint.factor, step.node.integrand)))} & {
            *nodes
        }:
            raise EifkitError(
                "Weighting needs an estimand that is linear in the means that it replaces, and this one "
                'multiplies or nests them. Name one of them with through=, or use method="one-step".'
            )
        self._rest = rewritten(component.mean, replacements=dict.fromkeys(nodes, sp.S.Zero))
        self._totals = [component.weighted(step, step.node.integrand) for step in self.steps]
        self._weights = [component.weight(step) for step in self.steps]
        self.formulas: Sequence[sp.Expr] = [self._rest, *self._totals, *self._weights]

    def __call__(self, fits: CrossFit) -> tuple[Array, None]:
        means = [fits.mean(values) for values in fits.at_rows(*self._totals, *self._weights)]
        count = len(self._totals)
        with np.errstate(invalid="ignore"):
            ratios = [total / weight for total, weight in zip(means[:count], means[count:], strict=True)]
        return sum(ratios, fits.combine([self._rest]).T), None


def outcome_regressions(component: Component) -> list[Mean]:
    """The innermost means, which weighting replaces unless it is told otherwise."""
    return [node for node in inner_means(component) if is_regression(node)]


def inner_means(component: Component) -> list[Mean]:
    """The means under a component that are functions, and not themselves numbers."""
    steps = component.inner_steps
    functions = (s.node for s in steps if len(s.adjoint.constants(s.node.slots)) < len(s.node.slots))
    return [node for node in dict.fromkeys(functions) if isinstance(node, Mean)]


def gate(levels: Mapping[Slot, sp.Expr]) -> sp.Expr:
    """The indicator, or the kernel, of these variables having these values."""
    return sp.Mul(*(at_level(slot, level) for slot, level in levels.items()))


def propensities(term: sp.Expr) -> list[Apply]:
    """The modelled densities that a product divides by."""
    divisors = [f.base for f in sp.Mul.make_args(term) if f.is_Pow and f.exp.is_negative]
    return [
        d
        for d in divisors
        if isinstance(d, Apply) and isinstance(d.definition, Density) and not is_empirical(d)
    ]


@lru_cache(maxsize=4096)
def _weight(
    kernels: tuple[tuple[Slot, Draw | Point], ...],
    over: tuple[Slot, ...],
    given: tuple[Slot, ...],
    order: tuple[Slot, ...],
    by_bayes: frozenset[Slot],
) -> sp.Expr:
    # As a mean's, the weight leaves out a density's own variable.
    return Measure(dict(kernels), sp.S.One).weighted(Mean(sp.S.One, over, given), sp.S.One, order, by_bayes)


@lru_cache(maxsize=4096)
def _gradient(formula: sp.Expr) -> dict[sp.Expr, sp.Expr]:
    """The derivative of a formula in each of its components and roots."""
    roots = [unknown for unknown in formula.atoms(Unknown) if unknown.equation]
    dummies = {part: sp.Dummy() for part in sorted([*applications(formula), *roots], key=fingerprint)}
    plain, parts = formula.xreplace(dummies), {dummy: part for part, dummy in dummies.items()}
    return {part: plain.diff(dummy).xreplace(parts) for part, dummy in dummies.items()}

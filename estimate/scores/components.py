"""An overall mean as an estimator sees it: the steps of its sweep, and their weights."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Protocol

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
    bodies,
    is_empirical,
    settings,
)
from eifkit.estimate.findings import Finding
from eifkit.estimate.scores.compiler import Floor
from eifkit.estimate.scores.crossfit import CrossFit
from eifkit.models.protocol import Array


@dataclass(frozen=True)
class Estimate:
    """`value` has shape (1 or draws, 1), and `influence` (1 or draws, rows)."""

    value: Array
    influence: Array | None = None
    findings: tuple[Finding, ...] = ()


@dataclass(frozen=True)
class Component:
    """A mean with no free variable, with its own causal order and form, and the options that shape its weights."""

    mean: Apply
    order: tuple[Slot, ...]
    by_bayes: frozenset[Slot]
    #: That of the kernel, if the mean sets a continuous treatment.
    residual: str | None = None
    clip: float | None = None
    stabilise: str | None = None
    #: The means under it that weighting is to replace, or None for its regressions of the data.
    through: tuple[Mean, ...] | None = None

    @property
    def inner_steps(self) -> tuple[Step, ...]:
        """The steps of the sweep below the component's own average."""
        return sweep(self.mean, self.order, self.by_bayes, self.residual)[1:]

    def with_inner_numbers(self) -> list[Component]:
        """The overall means inside its integrand, each after those that it holds, and last itself."""
        uses = (use for body in bodies(self.mean)[1:] for use in applications(body) if not use.free_symbols)
        return [*(replace(self, mean=use) for use in dict.fromkeys(uses)), self]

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

    def __call__(self, fits: CrossFit, influence: bool) -> Estimate:
        """The estimate, with each row's influence if that is asked for and the estimator has it."""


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

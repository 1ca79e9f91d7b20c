"""An overall mean as an estimator sees it: the steps of its sweep, and their weights."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np
import sympy as sp

from eifkit.derive.calculus.cancelling import aimed_at
from eifkit.derive.calculus.measures import Measure
from eifkit.derive.calculus.sweep import Step, sweep
from eifkit.derive.core.doses.policies import policies
from eifkit.derive.core.follow_up import Prospect
from eifkit.derive.core.nodes import Apply, Density, Equals, Mean, Slot, applications, at_level
from eifkit.derive.core.parameters import Unknown
from eifkit.derive.core.walks import bodies, is_empirical, modelled, settings
from eifkit.estimate.findings import Finding
from eifkit.estimate.scores.aims import Aim
from eifkit.estimate.scores.compiler import Floor
from eifkit.estimate.scores.crossfit import CrossFit
from eifkit.models.protocol import Array


@dataclass(frozen=True)
class Linearised:
    """How far a root moves for each unit that its moments do at a `point`, or the roots that they hold."""

    point: Mapping[Unknown, Array]
    per_moment: tuple[float, ...]
    per_root: Mapping[Hashable, float]


@dataclass(frozen=True)
class Estimate:
    """`value` has shape (1 or draws, 1), and `influence` (1 or draws, rows)."""

    value: Array
    influence: Array | None = None
    findings: tuple[Finding, ...] = ()
    #: For a root with influence.
    linearised: Linearised | None = None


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
    learns_weights: bool = False
    #: The means under it that weighting is to replace, or None for its regressions of the data.
    through: tuple[Mean, ...] | None = None

    @cached_property
    def exits(self) -> frozenset[Slot]:
        """The variables that are held at one level before a later treatment, which the other rows may lack."""
        values = settings(self.mean)
        earlier = sorted(values, key=self.order.index)[:-1]
        return frozenset(slot for slot in earlier if slot.nature == "discrete" and len(values[slot]) == 1)

    @cached_property
    def inner_steps(self) -> tuple[Step, ...]:
        """The steps of the sweep below the component's own average, if it is one.

        They are kept here, since a long curve has more means than the sweep remembers.
        """
        steps = sweep(self.mean, self.order, self.by_bayes, self.residual)
        return steps if isinstance(self.mean.definition, Prospect) else steps[1:]

    def with_inner_numbers(self) -> list[Component]:
        """The overall means inside its integrand, each after those that it holds, and last itself."""
        uses = (use for body in bodies(self.mean)[1:] for use in applications(body) if not use.free_symbols)
        averages = dict.fromkeys(use for use in uses if is_empirical(use))
        return [*(replace(self, mean=use) for use in averages), self]

    def term(self, step: Step) -> sp.Expr:
        """What a step adds to the score."""
        return self._steadied(step, step.term)

    def weighted(self, step: Step, value: sp.Expr) -> sp.Expr:
        """A step's adjoint applied to `value`."""
        return self._steadied(step, step.adjoint.weighted(step.node, value, self.order, self.by_bayes))

    def derived_weight(self, step: Step) -> sp.Expr:
        """The density ratio in a step's adjoint, which averages one."""
        return self.aim(step).weight

    def weight(self, step: Step) -> sp.Expr:
        """The same, as the estimator has it: clipped or learned, if it is to be."""
        return self._steadied(step, self.derived_weight(step))

    def arm(self, step: Step) -> sp.Expr:
        """The indicator or the kernel of the rows that a step's weight falls on."""
        gates = {
            factor for factor in sp.Mul.make_args(self.derived_weight(step)) if isinstance(factor, Equals)
        }
        held = Measure(dict(self.aim(step).kernels), sp.S.One).constants(step.node.given)
        return sp.Mul(*gates.union(sp.Mul.make_args(gate(held))))

    def aim(self, step: Step) -> Aim:
        """The law that a step reweights to. A propensity that its adjoint cancels is no part of the weight."""
        adjoint, node = step.adjoint, step.node
        whole = Aim(tuple(adjoint.kernels.items()), node.over, node.given, self.order, self.by_bayes)
        if not applications(adjoint.factor):
            return whole
        return replace(
            whole, kernels=tuple(aimed_at(adjoint, node, self.order, whole.weight, self.exits).items())
        )

    def _steadied(self, step: Step, formula: sp.Expr) -> sp.Expr:
        if not self.learns_weights:
            return self.clipped(formula)
        aim = self.aim(step)
        # Where a weight's densities stand inside an integral of the term, they cannot be taken out of it.
        if step.term != 0 and not aim.is_factor_of(step.term, modelled(step.adjoint.factor)):
            return formula
        return aim.with_learned_weight(formula)

    def clipped(self, term: sp.Expr) -> sp.Expr:
        """A term with a floor under each probability or density of a treatment that it divides by."""
        if self.clip is None:
            return term
        chances = [
            chance for chance in propensities(term) if chance.definition.over[0] in settings(self.mean)
        ]
        floored = {chance: Floor(chance, self.clip) for chance in chances}
        return term.xreplace({divisor: divisor.xreplace(floored) for divisor in _divisors(term)})


class Estimator(Protocol):
    """Estimates one component."""

    #: What it evaluates at the rows, from which the nuisances to fit are read.
    formulas: Sequence[sp.Expr]
    #: The steps whose weights it uses.
    steps: Sequence[Step]

    def __call__(self, fits: CrossFit, influence: bool) -> Estimate:
        """The estimate, with each row's influence if that is asked for and the estimator has it."""


@runtime_checkable
class SumOfAverages(Protocol):
    """An estimator whose estimate may be no more than that."""

    def averages(self, fits: CrossFit) -> list[tuple[sp.Expr, np.ndarray]] | None:
        """Formulas whose averages add up to the estimate, each with the part that every row has in it."""


def inner_means(component: Component) -> list[Mean | Prospect]:
    """The means under a component that are functions or need a model, and so are not plain averages."""
    steps = component.inner_steps
    functions = (s.node for s in steps if len(s.adjoint.constants(s.node.slots)) < len(s.node.slots))
    means = {node for node in functions if isinstance(node, Mean)}
    return [
        node for node in dict.fromkeys(s.node for s in steps) if node in means or isinstance(node, Prospect)
    ]


def gate(levels: Mapping[Slot, sp.Expr]) -> sp.Expr:
    """The indicator, or the kernel, of these variables having these values."""
    return sp.Mul(*(at_level(slot, level) for slot, level in levels.items()))


def propensities(term: sp.Expr) -> list[Apply]:
    """The modelled densities that a product divides by."""
    divisors = dict.fromkeys(divisor.base for divisor in _divisors(term))
    return [
        d
        for d in divisors
        if isinstance(d, Apply) and isinstance(d.definition, Density) and not is_empirical(d)
    ]


def _divisors(term: sp.Expr) -> list[sp.Pow]:
    """The negative powers in a product, and in each piece of a policy's weight."""
    factors = list(sp.Mul.make_args(term))
    for total in (factor for factor in sp.Mul.make_args(term) if factor.is_Add and policies(factor)):
        factors += [factor for piece in total.args for factor in sp.Mul.make_args(piece)]
    return [factor for factor in factors if factor.is_Pow and factor.exp.is_negative]

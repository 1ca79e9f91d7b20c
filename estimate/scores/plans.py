"""Estimands, data, models and a method, bound together and ready to be fitted any number of times."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp

from eifkit.derive.calculus.sweep import Step, check_differentiable, ratios_by_bayes
from eifkit.derive.core.nodes import Apply, Mean, Slot, applications, bodies, fingerprint, settings, variables
from eifkit.derive.core.parameters import Root, unknowns, without_roots
from eifkit.derive.language import Context, Expression, Variable, as_estimand
from eifkit.errors import EifkitError
from eifkit.estimate.data.table import Table
from eifkit.estimate.mediators.mediator_models import MediatorChoices, declared, strategy
from eifkit.estimate.methods.least_squares import LeastSquares
from eifkit.estimate.methods.options import Options
from eifkit.estimate.methods.steady_weights import Rescaled, WeightedRegressions
from eifkit.estimate.methods.tmle import Targeted
from eifkit.estimate.nuisances.binding import Binding, by_bayes
from eifkit.estimate.nuisances.choices import Choices
from eifkit.estimate.nuisances.kernels import Smoother
from eifkit.estimate.scores.components import (
    Combination,
    Component,
    Estimates,
    Estimator,
    OneStep,
    PlugIn,
    Weighting,
    inner_means,
    outcome_regressions,
)
from eifkit.estimate.scores.crossfit import CrossFit
from eifkit.estimate.scores.equations import Family, thresholds_of

#: The default number of thresholds at which a mean that depends on an unknown is regressed.
THRESHOLDS = 40


class Analysis:
    def __init__(self, estimands: Any, frame: pd.DataFrame, models: Any, options: Options) -> None:
        self.options, self.method = options, options.method
        self.is_scalar = not isinstance(estimands, Mapping | list | tuple)
        self.estimands = by_label(estimands)
        self.formulas = [estimand.expr for estimand in self.estimands.values()]
        context = Context()
        for estimand in self.estimands.values():
            check_differentiable(estimand.expr, options.kernel is not None)
            ratios_by_bayes(estimand.expr, options.form)
            context |= estimand._context
        #: What the summary says. Cautions are also raised as warnings.
        self.notes, self.cautions = list(context.notes), list[str]()
        self.context, studies = context, context.mediation
        slots = variables(*self.formulas)
        self.order = tuple(dict.fromkeys(slot for e in self.estimands.values() for slot in e._order()))
        self.treatments = list(settings(*self.formulas))
        self.table = Table(
            frame,
            declared(slots, studies),
            context.defined_where,
            options.weights,
            options.cluster,
            options.indicated,
        )
        if self.method == "least-squares" and models is not None:
            raise EifkitError('Least squares is its own model. Drop models=, or use method="plug-in".')
        sampled, self._strategy = self.method == "posterior", strategy(options.through, studies)
        self._choices = (
            MediatorChoices(models, slots, sampled, studies, self.table, self.notes)
            if studies
            else Choices(models, slots, sampled)
        )
        self.binding = Binding(self.table, self._choices, options.form, self._smoother())
        self.combination = Combination([without_roots(formula) for formula in self.formulas])
        self.families: dict[Hashable, Family] = {}
        #: Every component, in the estimands or in their moments, with its estimator.
        self.components: list[tuple[Component, Estimator]] = []
        self._add_all()
        self._check_options_apply()
        self.binding.check_arms(self.table.weights, jointly=self.method != "plug-in")
        self.binding.check_use(self.method, options.interval)
        self.binding.prepare()
        self._account_for_unused_models()

    @property
    def strata(self) -> list[str]:
        """The columns that folds are balanced on: treatments first, then the other discrete variables."""
        names = [
            slot.columns[0] for slot in (*self.treatments, *reversed(self.order)) if slot.nature != "block"
        ]
        return [name for name in dict.fromkeys(names) if self.table.columns[name].levels is not None]

    def weighted_steps(self) -> Iterator[tuple[Component, Step]]:
        """The steps of the sweep whose weights the estimators use."""
        for component, estimator in self.components:
            yield from ((component, step) for step in estimator.steps)

    def estimate(self, fits: CrossFit, plug_in: bool = False, influence: bool = True) -> Estimates:
        """The estimands under some fits, by this analysis's method or by plug-in."""
        solved, rows, notes, cautions = {}, {}, [], []
        for family in self.families.values():
            solutions = family.solve(fits, plug_in, influence, self.method == "inverse-cdf")
            for index, unknown in enumerate(family.levels):
                solved[unknown] = solutions.values[index, :, None]
                rows[unknown] = None if solutions.influence is None else solutions.influence[index]
            notes += solutions.notes
            cautions += solutions.cautions
        estimates = self.combination(replace(fits, unknowns=solved), plug_in, influence, rows)
        single = None if estimates.influence is None else estimates.influence[:, 0]
        return replace(estimates, influence=single, notes=tuple(notes), cautions=tuple(cautions))

    def retuned(self, options: Options) -> Analysis:
        """The same nuisances under another kernel or clipping, so that their fits can be used again."""
        other = copy(self)
        other.options, other.notes, other.cautions = options, [], []
        other.binding = copy(self.binding)
        other.binding.smoother = other._smoother()
        other.combination, other.families, other.components = Combination(self.combination.formulas), {}, []
        other._add_all()
        return other

    def _smoother(self) -> Smoother | None:
        doses = {
            slot: values for slot, values in settings(*self.formulas).items() if slot.nature != "discrete"
        }
        if self.options.kernel is None:
            return None
        if not doses:
            raise EifkitError("kernel= is for a continuous treatment, and these estimands set none.")
        smoother = Smoother(self.options.kernel, self.table, list(dict.fromkeys(s.columns[0] for s in doses)))
        self.notes += [str(smoother)] * (self.method != "plug-in")
        for slot, values in doses.items():
            seen = self.table.observed(slot.columns[0])
            if outside := [float(value) for value in values if not seen.min() <= value <= seen.max()]:
                self.cautions.append(
                    f"{slot.title} = {outside} is outside the support, from {seen.min():.4g} to {seen.max():.4g}: "
                    "the estimate there is the models' extrapolation."
                )
        return smoother

    def _add_all(self) -> None:
        """Make every estimator, and only then bind them, since estimands that share a mean must fit it alike."""
        self._unbound: list[tuple[Any, ...]] = []
        for estimand in self.estimands.values():
            self._add(estimand)
        while self._unbound:
            self.binding.add(*self._unbound.pop(0))

    def _add(self, estimand: Expression) -> None:
        outside = without_roots(estimand.expr)
        if free := [unknown.title for unknown in unknowns(outside) if unknown.equation is None]:
            raise EifkitError(f"The parameter {free[0]} has no value. Solve for it with ek.root.")
        self._add_components(outside, estimand, self.combination)
        for root in sorted(estimand.expr.atoms(Root), key=fingerprint):
            equation = root.args[1].equation
            constant, function = equation.moment.as_coeff_Add()
            key = replace(equation, moment=function)
            if key not in self.families:
                grid = thresholds_of(equation, self.table, self.options.thresholds or THRESHOLDS)
                self.families[key] = Family(equation, Combination([function]), self.table, grid)
                self._add_components(function, estimand, self.families[key].combination, grid)
            self.families[key].levels[root.args[1]] = -float(constant)

    def _add_components(
        self, formula: sp.Expr, estimand: Expression, combination: Combination, grid: np.ndarray | None = None
    ) -> None:
        order, treatments = estimand._order(), list(settings(estimand.expr))
        ratios = by_bayes(estimand.expr, order, self._choices, self.options.form)
        # A mean inside another's integrand is debiased first, so that the outer one can rely on it.
        top, *inner = bodies(formula)
        layers = [top] if self.method in ("plug-in", "weighting", "tmle", "least-squares") else [*inner, top]
        for mean in (mean for body in layers for mean in applications(body) if not mean.free_symbols):
            if mean not in combination.estimators:
                component = Component(mean, order, ratios, self.options.kernel is not None, self.options.clip)
                estimator = combination.estimators[mean] = self._estimator(component)
                self.components.append((component, estimator))
                self.binding.tie(mean, estimator.formulas)
                self._unbound += [(part, order, treatments, grid) for part in estimator.formulas]

    def _estimator(self, component: Component) -> Estimator:
        stabilise = self.options.stabilise
        if self.method == "least-squares":
            return LeastSquares(component)
        if self.method == "weighting":
            chosen = [node for node in inner_means(component) if _is_named(node, self.options.through)]
            nodes = self._strategy.get(component.mean, chosen or outcome_regressions(component))
            return Weighting(component, nodes) if nodes else PlugIn(component)
        if self.method == "plug-in":
            return PlugIn(component)
        if self.method == "tmle" or stabilise == "regression":
            if self.options.kernel or unknowns(component.mean):
                raise EifkitError(
                    "Targeting and weighted refits are for means under discrete treatments. For a quantile, "
                    'a root or a dose, use method="one-step".'
                )
            return Targeted(component) if self.method == "tmle" else WeightedRegressions(component)
        return Rescaled(component, stabilise == "logit-shift") if stabilise else OneStep(component)

    def _check_options_apply(self) -> None:
        options = self.options
        through = None if any(c.mean in self._strategy for c, _ in self.components) else options.through
        for item in () if through is None else through if isinstance(through, list | tuple) else [through]:
            if not any(_is_named(node, item) for c, _ in self.components for node in inner_means(c)):
                raise EifkitError(
                    f"through={item!r} is no mean of the estimand, nor a variable that one averages."
                )
        if self.families and options.trim is not None:
            raise EifkitError("trim= drops large scores of a mean. A quantile or a root has none to drop.")
        quantiles = [family.equation.outcome is not None for family in self.families.values()]
        if self.method == "inverse-cdf" and not (quantiles and all(quantiles)):
            raise EifkitError('method="inverse-cdf" is for quantiles, as ek.quantile makes them.')
        on_grid = self.method == "inverse-cdf" or any(
            t.thresholds is not None for t in self.binding.tasks.values()
        )
        if options.thresholds and not on_grid:
            raise EifkitError('thresholds= is for a quantile with form="regression" or method="inverse-cdf".')
        needs_sandwich = options.variance == "sandwich" or (
            options.variance == "bootstrap-t" and self.method in ("plug-in", "weighting")
        )
        if self.families and needs_sandwich:
            raise EifkitError('The sandwich does not cover quantiles and roots. Use variance="bootstrap".')

    def _account_for_unused_models(self) -> None:
        for key in self._choices.unused():
            name = str(key).splitlines()[0]
            # One set of models can serve every method, though the simpler ones use only some.
            known = isinstance(key, str | Variable) or (
                self.method in ("plug-in", "weighting")
                and {column for slot in variables(key.expr) for column in slot.columns}
                <= set(self.table.columns)
            )
            if not known:
                raise EifkitError(
                    f"models has a key for {name}, which this estimand does not need. "
                    "ek.plan lists the nuisances that it does."
                )
            self.notes.append(
                f"The model given for {name} is not used: {self.method} needs none for it here."
            )


def by_label(estimands: Any) -> dict[Hashable, Expression]:
    if isinstance(estimands, Mapping):
        labelled = {label: as_estimand(estimand) for label, estimand in estimands.items()}
    elif isinstance(estimands, list | tuple):
        items = [as_estimand(estimand) for estimand in estimands]
        labels: Sequence[Hashable] = [item.label for item in items]
        distinct = None not in labels and len(set(labels)) == len(labels)
        labelled = dict(zip(labels if distinct else range(len(items)), items, strict=True))
    else:
        estimand = as_estimand(estimands)
        labelled = {estimand.label or "estimand": estimand}
    if not any(applications(estimand.expr) for estimand in labelled.values()):
        raise EifkitError("There is nothing to estimate: no estimand here depends on the data.")
    return labelled


def _is_named(node: Mean, through: Any) -> bool:
    """Whether `through` names a mean, or a variable that it averages over."""
    if isinstance(through, list | tuple):
        return any(_is_named(node, item) for item in through)
    expr: sp.Expr = getattr(through, "expr", None)
    if isinstance(expr, Apply):
        return expr.definition == node
    name = expr.columns[0] if isinstance(expr, Slot) else through
    return any(name == slot.title or name in slot.columns for slot in node.over)

"""Derive a score for each overall mean of some estimands, and bind it to data and models."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from eifkit.derive.core.bridges import DualBridge
from eifkit.derive.core.context import Context, overall_means, overall_parts
from eifkit.derive.core.doses.policies import fixed_doses
from eifkit.derive.core.grammar import check_differentiable
from eifkit.derive.core.nodes import Apply, Mean, Slot
from eifkit.derive.core.parameters import Equation, Root, Unknown, unknowns, with_unknowns, without_roots
from eifkit.derive.core.smoothing import residual_of
from eifkit.derive.core.walks import is_regression, variables
from eifkit.derive.language import Variable
from eifkit.errors import EifkitError
from eifkit.estimate.data.frames import check_columns
from eifkit.estimate.data.reader import Reader
from eifkit.estimate.data.table import Table
from eifkit.estimate.data.uses import columns_of
from eifkit.estimate.findings import Finding, caution, note
from eifkit.estimate.nuisances.binder import Setting, bind, by_bayes
from eifkit.estimate.nuisances.choices import Choices, check_model
from eifkit.estimate.nuisances.kernels import Smoother, check_bandwidths
from eifkit.estimate.nuisances.tasks import Tasks
from eifkit.estimate.planning.continuous import check_moved_doses, data_at_rows
from eifkit.estimate.planning.given_draws import check_given_draws
from eifkit.estimate.planning.hooks import PlanningHooks
from eifkit.estimate.planning.jobs import Job
from eifkit.estimate.planning.listing import task_names
from eifkit.estimate.planning.plans import Plan
from eifkit.estimate.planning.watching import watched_in
from eifkit.estimate.scores.combination import Combination, Score
from eifkit.estimate.scores.components import Component, inner_means
from eifkit.estimate.scores.monotone import place_on_curve
from eifkit.estimate.scores.quantiles import Quantiles
from eifkit.estimate.scores.root_families import Family, SmoothRoots
from eifkit.estimate.scores.systems import MeanAtRoots, System
from eifkit.models.protocol import Model, traits_of

#: The default number of thresholds at which a mean that depends on an unknown is regressed.
THRESHOLDS = 40
#: The values of each unknown at which the means that depend on it are regressed.
Grids = Mapping[Unknown, np.ndarray]


def make_plan(job: Job, hooks: PlanningHooks) -> Plan:
    """The scores and their tasks, prepared. It refuses all that can be refused before a model is fitted."""
    options, formulas = job.options, [estimand.expr for estimand in job.estimands.values()]
    _check_estimands(job)
    reader = Reader(job.frame, options.weights, options.cluster, job.indicated, job.extents)
    check_columns(job.frame, columns_of(variables(*formulas)))
    choices = hooks.choices(job.models, variables(*formulas), options.recipe.needs_draws)
    planner = _Planner(job, hooks, reader, choices)
    combination = Combination.of(
        [(e.expr, partial(planner.part, e._context)) for e in job.estimands.values()]
    )
    watched = watched_in(combination, list(job.estimands))
    combination = replace(combination, formulas=[*combination.formulas, *(item.formula for item in watched)])
    scores = list(planner.scores.values())
    if options.caps_by_model and not any(score.component.stabilise for score in scores):
        options = replace(options, stabilise=None, caps_by_model=False)
    plan = Plan(job.estimands, options, reader.sample, scores, combination, planner.families, watched)
    _check_options_apply(plan, planner.is_through_known)
    plan.check_arms(reader.sample.weights != 0, jointly=options.recipe.has_weights)
    planner.tasks.prepare()
    check_given_draws(plan)
    notes = [note(text) for estimand in job.estimands.values() for text in estimand._context.notes]
    findings = [*notes, *choices.findings(), *_doses(plan), *_unused_models(plan, choices), *_two_minds(job)]
    return replace(plan, findings=(*findings, *job.findings))


@dataclass
class _Planner:
    job: Job
    hooks: PlanningHooks
    reader: Reader
    choices: Choices

    def __post_init__(self) -> None:
        self.tasks = Tasks()
        self.scores: dict[Hashable, Score] = {}
        self.families: list[Family] = []
        self._levels: dict[Hashable, tuple[int, dict[Unknown, float]]] = {}
        self._extra_variables: dict[Hashable, list[Slot]] = {}
        #: Whether the hooks have recognised the value of `through`.
        self.is_through_known = False

    def part(self, context: Context, expr: sp.Expr, grids: Grids | None = None) -> Hashable:
        """The score of an overall mean, or the key of a root."""
        own = context.of(expr)
        if isinstance(expr, Root):
            return self._root(expr.solution, own)
        expr = _with_roots_held(expr)
        grid = {unknown: points for unknown, points in (grids or {}).items() if unknown in unknowns(expr)}
        key = expr, own.fitted_as(expr), tuple(points.tobytes() for points in grid.values())
        if key not in self.scores:
            self.scores[key] = self._score(expr, own, grid, self._stabilise(expr, own, grid), self.tasks)
        return self.scores[key]

    def _stabilise(self, mean: Apply, context: Context, grid: Grids) -> str | None:
        """A model that one mean is given must not change the estimator of another."""
        options = self.job.options
        if not options.caps_by_model:
            return options.stabilise
        trial = self._score(mean, context, grid, options.stabilise, Tasks())
        is_wanted = any(traits_of(task.model).self_tuning for task in trial.binding.tasks)
        return options.stabilise if is_wanted else None

    def _score(
        self, mean: Apply, context: Context, grid: Grids, stabilise: str | None, tasks: Tasks
    ) -> Score:
        options, order, table = self.job.options, context.order_of(mean), self._table(mean, context)
        choices, form = self.choices.within(context, table), options.form or "density"
        ratios = by_bayes(mean, order, choices, form)
        doses = columns_of(fixed_doses(mean))
        check_moved_doses(mean, table)
        smoother = Smoother(options.kernel, table, doses) if options.kernel and doses else None
        own = Component(
            mean,
            order,
            ratios,
            residual_of(options.kernel) if doses else None,
            options.clip,
            stabilise,
        )
        own = replace(own, learns_weights=options.riesz is not None, through=self._through(own, context))
        estimators = options.recipe.estimators(own)
        formulas = [formula for _, estimator in estimators for formula in estimator.formulas]
        setting = Setting(
            table, order, choices, form, smoother, grid, options.riesz, partial(data_at_rows, table)
        )
        return Score(bind(mean, formulas, setting, tasks), estimators, place_on_curve(mean, context))

    def _table(self, mean: Apply, context: Context) -> Table:
        sources = tuple(source.fitted_as for source in context.sources)
        if sources not in self._extra_variables:
            self._extra_variables[sources] = self.hooks.variables(context, self.reader.frame)
        return self.reader.table_of(mean, context, self._extra_variables[sources])

    def _through(self, component: Component, context: Context) -> tuple[Mean, ...] | None:
        through = self.job.options.through
        if through is None:
            return None
        if (known := self.hooks.through(component.mean, context, through)) is not None:
            self.is_through_known = True
            return known
        return tuple(node for node in inner_means(component) if _is_named(node, through)) or None

    def _root(self, solution: Unknown, context: Context) -> Hashable:
        """Roots of one function, or of one system, are solved together if they are under the same fits."""
        equation = solution.siblings[0].equation
        assert equation is not None
        constant = sp.S.Zero
        if not equation.system:
            constant, function = equation.moment.as_coeff_Add()
            equation = replace(equation, moment=function)
        inner = {other.held: self._root(other, context.of(other.root)) for other in solution.inner}
        means = [pair for moment in equation.moments for pair in overall_means(moment, context)]
        key = equation, tuple(own.fitted_as(mean) for mean, own in means), tuple(inner.values())
        if key not in self._levels:
            self._levels[key] = len(self.families), {}
            self.families.append(self._family(equation, context, self._levels[key][1], inner))
        position, levels = self._levels[key]
        levels[solution] = -float(constant)
        return position, solution

    def _family(
        self, equation: Equation, context: Context, levels: dict[Unknown, float], inner: Mapping[Unknown, Any]
    ) -> Family:
        count, outcome = self.job.options.thresholds or THRESHOLDS, equation.outcome
        grids = {unknown: self.families[position].thresholds for unknown, (position, _) in inner.items()}

        def common(grid: np.ndarray) -> tuple[Any, ...]:
            known = {u: points for u, points in (grids | {equation.unknown: grid}).items() if len(points)}
            formulas = equation.moments if equation.level is None else (equation.moment, equation.level)
            moments = Combination.of([(f, partial(self.part, context, grids=known)) for f in formulas])
            moments = replace(moments, formulas=list(map(_with_roots_held, moments.formulas)))
            return equation, moments, levels, grid, self.reader.sample

        if equation.is_explicit:
            return MeanAtRoots(*common(np.zeros(0)), inner=inner)
        if equation.system:
            return System(*common(np.zeros(0)), inner=inner)
        if outcome is None:
            return SmoothRoots(*common(SmoothRoots.thresholds_for(equation, count)), inner=inner)
        means = overall_means(equation.moment, context)
        table = next(self._table(mean, own) for mean, own in means if outcome in variables(mean))
        grid = Quantiles.thresholds_for(table.observed(outcome.columns[0]), count)
        return Quantiles(*common(grid), table=table, inner=inner)  # type: ignore[misc]


def _with_roots_held(formula: sp.Expr) -> sp.Expr:
    """A score takes the roots that it holds as given, and its family adds their influence."""
    held = {unknown: unknown.held for unknown in unknowns(formula) if unknown.equation}
    return with_unknowns(formula, held) if held else formula


def _check_estimands(job: Job) -> None:
    options, formulas = job.options, [estimand.expr for estimand in job.estimands.values()]
    if options.riesz is not None:
        check_model(options.riesz)
        if not isinstance(options.riesz, Model):
            raise EifkitError('riesz= takes a model of one binary response, such as "auto" or GLM().')
    for formula in formulas:
        check_differentiable(formula, options.kernel is not None)
        if free := [
            unknown.title for unknown in unknowns(without_roots(formula)) if unknown.equation is None
        ]:
            raise EifkitError(f"The parameter {free[0]} has no value. Solve for it with ek.root.")
    if options.kernel:
        check_bandwidths(options.kernel, columns_of(fixed_doses(*formulas)))
    partly_seen = [
        triple for estimand in job.estimands.values() for triple in estimand._context.defined_where
    ]
    if options.recipe.own_models and partly_seen:
        variable, where, level = partly_seen[0]
        raise EifkitError(
            f'method="{options.method}" needs every column in every row, and this estimand uses {variable.title} '
            f'only where {where.title} = {level}. Use method="plug-in", or the default.'
        )
    if options.recipe.own_models and job.models is not None:
        raise EifkitError(
            f'method="{options.method}" is its own model. Drop models=, or use method="plug-in".'
        )


def _check_options_apply(plan: Plan, is_through_known: bool) -> None:
    options, families = plan.options, plan.families
    if options.through is not None and not is_through_known:
        nodes = [node for score in plan.scores for node in inner_means(score.component)]
        items = options.through if isinstance(options.through, list | tuple) else [options.through]
        for item in items:
            if not any(_is_named(node, item) for node in nodes):
                raise EifkitError(
                    f"through={item!r} is no mean of the estimand, nor a variable that one averages."
                )
    if options.needs_stacked_sandwich and any(isinstance(task.node, DualBridge) for task in plan.tasks):
        raise EifkitError(
            'The sandwich does not cover the dual of a bridge. Use method="plug-in", which has none, or '
            'variance="bootstrap".'
        )
    if families and options.trim is not None:
        raise EifkitError("trim= drops large scores of a mean. A quantile or a root has none to drop.")
    if options.recipe.on_thresholds and not (families and all(isinstance(f, Quantiles) for f in families)):
        raise EifkitError(f'method="{options.method}" is for quantiles, as ek.quantile makes them.')
    if options.thresholds and not (options.recipe.on_thresholds or any(f.is_regressed for f in families)):
        raise EifkitError('thresholds= is for a quantile with form="regression" or method="inverse-cdf".')
    if families and options.needs_stacked_sandwich:
        raise EifkitError('The sandwich does not cover quantiles and roots. Use variance="bootstrap".')


def _doses(plan: Plan) -> Iterator[Finding]:
    outside: dict[str, tuple[list[float], float, float]] = {}
    for score in plan.scores:
        if score.binding.smoother and plan.options.recipe.has_weights:
            yield note(str(score.binding.smoother))
        for slot, values in fixed_doses(score.mean).items():
            seen = score.binding.table.observed(slot.columns[0])
            doses, low, high = outside.setdefault(slot.title, ([], seen.min(), seen.max()))
            doses += [float(value) for value in values if not low <= value <= high]
    for title, (doses, low, high) in outside.items():
        if doses:
            yield caution(
                f"{title} = {sorted(set(doses))} is outside the support, from {low:.4g} to {high:.4g}: "
                "the estimate there is the models' extrapolation."
            )


def _unused_models(plan: Plan, choices: Choices) -> Iterator[Finding]:
    """One set of models can serve every method, though the simpler ones use only some."""
    for key in choices.unused():
        name = str(key).splitlines()[0]
        if not isinstance(key, str | Variable):
            is_of_these = set(columns_of(variables(key.expr))) <= set(plan.table.columns)
            if plan.options.recipe.is_debiased or not is_of_these:
                raise EifkitError(
                    f"models has a key for {name}, which this estimand does not need. "
                    "ek.plan lists the nuisances that it does."
                )
        if whole := _regressed_whole(plan, key):
            yield caution(
                f"The model given for {name} is not used, since {whole} is regressed as a whole, by another model. "
                "Give yours under that nuisance's key from ek.plan, or under the key ... for all that have none."
            )
        else:
            yield note(
                f"The model given for {name} is not used: {plan.options.method} needs none for it here."
            )


def _regressed_whole(plan: Plan, key: Any) -> str | None:
    """The name of a regression whose response is a function of the data that holds a key's variable."""
    for task, name in task_names(plan).items():
        if task.column is None and is_regression(task.node) and _is_named(task.node, key):
            return name
    return None


def _two_minds(job: Job) -> Iterator[Finding]:
    """A formula holds a mean once, even if the estimands that were combined would each fit it their own way."""
    for label, estimand in job.estimands.items():
        for part in overall_parts(estimand.expr):
            recorded = estimand._context.recorded(part)
            if len(recorded) > 1 and len({context.fitted_as(part) for context in recorded}) > 1:
                yield caution(
                    f"{label!r} combines estimands that share a mean, and differ on its causal order, its models "
                    "or where its outcome is defined. It is fitted once, under all that they state, so the "
                    "result may not be that of fitting them side by side."
                )


def _is_named(node: Mean, through: Any) -> bool:
    """Whether `through` names a mean, or a variable that it averages over."""
    if isinstance(through, list | tuple):
        return any(_is_named(node, item) for item in through)
    expr: sp.Expr = getattr(through, "expr", None)
    if isinstance(expr, Apply):
        return expr.definition == node
    name = expr.columns[0] if isinstance(expr, Slot) else through
    return any(name == slot.title or name in slot.columns for slot in node.over)

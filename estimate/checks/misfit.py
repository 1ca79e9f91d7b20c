"""Whether a more flexible model of a nuisance would move a parametric fit by more than its error allows.

Each product in the remainder pairs the error of one of the estimand's own nodes with that of its weight. So it is
enough to find what each node's model has left in its residuals, and to see how far adding that moves the score.
Under a right weight it does not move, however wrong the node is.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from math import hypot, prod
from typing import Any

import numpy as np
import sympy as sp

from eifkit.derive.core.follow_up import Martingale, Prospect
from eifkit.derive.core.nodes import Definition, Density, Equals, Mean
from eifkit.derive.core.walks import definitions, settings
from eifkit.errors import EifkitError
from eifkit.estimate.checks.leftovers import EVIDENT, Leftover, LevelMeans, Probes, fit_leftover
from eifkit.estimate.data.sample import Sample
from eifkit.estimate.data.table import Table
from eifkit.estimate.data.uses import columns_of
from eifkit.estimate.findings import Finding, and_more, caution, note
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.inference.weights import values_at_rows
from eifkit.estimate.methods.debiasing import OneStep
from eifkit.estimate.methods.steady_weights import Capped, Rescaled
from eifkit.estimate.nuisances.binding import Binding
from eifkit.estimate.nuisances.tasks import Task
from eifkit.estimate.parallel.notices import held_warnings
from eifkit.estimate.planning.listing import task_names
from eifkit.estimate.planning.plans import Plan
from eifkit.estimate.scores.combination import Combination, Score
from eifkit.estimate.scores.compiler import compile_formulas
from eifkit.estimate.scores.components import Estimate, inner_means, propensities
from eifkit.estimate.scores.crossfit import CrossFit, Nuisances
from eifkit.estimate.scores.evaluation import Evaluator
from eifkit.estimate.scores.integration import Position, columns_at
from eifkit.models.protocol import Array, traits_of
from eifkit.models.threads import threads_for

#: The most rows and estimands that are looked at, and the fewest rows that could show anything.
MOST_ROWS, MOST_ESTIMANDS, FEWEST_ROWS = 2000, 8, 100
#: Each root needs a regression of its own, so fewer estimands are looked at if there are any.
CHECKED_ROOTS = 3
#: The remainder counts as shown at this many standard errors.
CLEAR = 2.0
#: A bias of this many standard errors takes the coverage of a 95% interval down to 92%.
MATERIAL = 0.5
#: With this many rows in each, a factor's levels are learned well enough.
THIN_LEVEL = 50

#: A column's name, and its value in each row.
Factor = tuple[str, np.ndarray]


@dataclass(frozen=True)
class Move:
    """How far an estimate would move, how clearly that is not chance, and the fit whose leftover moves it most."""

    size: float
    #: In standard errors.
    evidence: float
    culprit: Task | None


def misfit(fit: Fit) -> Iterator[Finding]:
    if not is_checked(fit):
        return
    labels = checked_labels(fit.plan)
    if fit.plan.options.recipe.is_debiased:
        moves, plan = _moves(fit, labels), fit.plan
    elif fit.companion is not None:
        moves, plan = _moves_to_companion(fit, fit.companion), fit.companion.plan
    else:
        yield note(
            "The form of the models could not be checked, since the one-step estimate could not be made."
        )
        return
    if len(labels) < len(fit.plan.estimands):
        yield note(f"The form of the models was checked on {len(labels)} of the estimands.")
    errors = dict(zip(fit.plan.estimands, fit.inference.std_errors, strict=True))
    large = {
        label: abs(move.size) / errors[label]
        for label, move in moves.items()
        if move.evidence > CLEAR and abs(move.size) > MATERIAL * errors[label] > 0
    }
    if not large:
        return
    label = max(large, key=large.__getitem__)
    task = moves[label].culprit
    what = "More flexible models" if task is None else f"A more flexible model of {task_names(plan)[task]}"
    more = and_more(large)
    yield caution(
        f"{what} would move {label!r}{more} by about {moves[label].size:+.3g}, which is {large[label]:.2g} standard "
        'errors. The form of the models looks wrong, and the interval off centre. Use models="auto" with the '
        "one-step method, or give the models the curves and products that they lack."
    )


def unlearned_levels(fit: Fit) -> Iterator[Finding]:
    """With a few rows in each level of a factor, no model learns the levels, so neither error in a product is small."""
    debiased = fit.debiased
    if debiased is None or fit.inference.kind is None or fit.plan.sample.size < FEWEST_ROWS:
        return
    errors = dict(zip(fit.plan.estimands, fit.inference.std_errors, strict=True))
    for name, values in debiased.plan.thin_factors(THIN_LEVEL).items():
        for label, move in _moves(debiased, checked_labels(debiased.plan), (name, values)).items():
            if move.evidence > EVIDENT and abs(move.size) > MATERIAL * errors[label] > 0:
                assert move.culprit is not None
                response = move.culprit.column
                yield caution(
                    f"The levels of {name} have too few rows for the models to learn them, and what is left of them "
                    f"still confounds {label!r}: fitting them in full would move it by about {move.size:+.3g}. Compare "
                    f'within levels, with models={{"{response}": GLM(family="normal", prior=None)}}, '
                    f'method="plug-in", variance="sandwich" and cluster="{name}". Or merge the levels.'
                )
                break


def is_checked(fit: Fit) -> bool:
    """Without an interval there is nothing to mislead, and a plain posterior's is known not to cover."""
    plan = fit.plan
    if fit.inference.kind in (None, "plain posterior") or plan.sample.size < FEWEST_ROWS:
        return False
    traits = [traits_of(task.model) for task in plan.tasks]
    if plan.options.recipe.is_debiased:
        return any(trait.parametric for trait in traits)
    # The one-step estimate to compare with must be quick to make.
    is_quick = not any(trait.flexible or trait.sampled for trait in traits)
    return is_quick and (
        plan.options.recipe.own_models is not None or any(trait.parametric for trait in traits)
    )


def checked_labels(plan: Plan) -> list[Hashable]:
    """All the estimands, or some that are spread over them."""
    labels = list(plan.estimands)
    count = min(len(labels), CHECKED_ROOTS if plan.families else MOST_ESTIMANDS)
    return [labels[int((place + 0.5) * len(labels) / count)] for place in range(count)]


def checked_rows(sample: Sample, most: int = MOST_ROWS) -> np.ndarray:
    return np.arange(sample.size) if sample.size <= most else _some_of(sample.size, most).copy()


def refitted_rows(plan: Plan) -> np.ndarray:
    """The rows of a companion. With too few for a factor's levels, the bias that it showed would be its own."""
    columns = (task.table.columns[name] for task in plan.tasks for name in task.predictors)
    levels = max((len(column.levels or ()) for column in columns), default=0)
    return checked_rows(plan.sample, max(MOST_ROWS, THIN_LEVEL * levels))


@lru_cache(maxsize=8)
def _some_of(size: int, count: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).choice(size, count, replace=False))


def _moves_to_companion(fit: Fit, companion: Fit) -> dict[Hashable, Move]:
    """From an estimate that is not debiased to the one-step estimate, and on from there."""
    estimates = dict(zip(fit.plan.estimands, fit.inference.values, strict=True))
    errors = dict(zip(fit.plan.estimands, fit.inference.std_errors, strict=True))
    further, moves = _moves(companion, list(companion.plan.estimands)), {}
    inference = companion.inference
    for label, value, error in zip(
        companion.plan.estimands, inference.values, inference.std_errors, strict=True
    ):
        move = further.get(label, Move(0.0, 0.0, None))
        size = value + move.size - estimates[label]
        noise = hypot(errors[label], error, 0.0 if move.evidence > CLEAR else move.size)
        moves[label] = Move(size, abs(size) / (noise or np.inf), move.culprit)
    return moves


def _moves(fit: Fit, labels: list[Hashable], factor: Factor | None = None) -> dict[Hashable, Move]:
    try:
        # The matrices are too small for threads. A model may warn at points that the score itself never uses.
        with threads_for(1), held_warnings():
            probe = _Probe(fit, factor)
            return {label: move for label in labels if (move := probe.move(label))}
    except EifkitError:
        # Some of the rows may lack an arm that the whole has.
        return {}


class _Probe:
    """The fitted nuisances on a bounded sample of the rows. With a factor, leftovers are sought in its levels alone."""

    def __init__(self, fit: Fit, factor: Factor | None) -> None:
        self._fit, self._factor, points = fit, factor, fit.trained.points
        rows = checked_rows(fit.plan.sample) if factor is None else _rows_of_some_levels(factor[1])
        self._whole = len(rows) == fit.plan.sample.size
        self._rows = rows
        self._sample = fit.plan.sample if self._whole else fit.plan.sample.at_rows(rows)
        self._nuisances = replace(points, folds=points.folds[rows], weights=self._sample.weights[None])
        self._tables: dict[Table, Table] = {}
        self._leftovers: dict[Hashable, Leftover | LevelMeans | None] = {}

    def move(self, label: Hashable) -> Move | None:
        plan, formula = self._fit.plan, self._fit.plan.formula_of(label)
        blame: dict[Task, float] = {}
        rows = self._changes(plan.combination, formula, self._nuisances, blame)
        if rows is None:
            return None
        size, tempered = np.average(rows, axis=1, weights=self._sample.weights)
        sample = self._sample
        if self._factor is not None:
            sample = replace(sample, clusters=np.unique(self._factor[1][self._rows], return_inverse=True)[1])
        error = np.sqrt(sample.covariance(rows[1:] - tempered).item())
        return Move(float(size), float(abs(tempered) / (error or np.inf)), max(blame, key=blame.__getitem__))

    def _changes(
        self, combination: Combination, formula: sp.Expr, nuisances: Nuisances, blame: dict[Task, float]
    ) -> np.ndarray | None:
        """What the leftovers add to each row's score for a formula, to first order in its parts. See `_change`."""
        parts = {symbol: combination.parts[symbol] for symbol in combination.slopes(formula)}
        changes = {}
        for symbol, part in parts.items():
            if isinstance(part, Score):
                changes[symbol] = self._of_score(part, nuisances, blame)
            else:
                changes[symbol] = self._of_root(part, blame)
        if all(rows is None for rows in changes.values()):
            return None
        estimates: dict[Hashable, Estimate] = {}
        for symbol, part in parts.items():
            value = self._fit.estimates.parts.get(part)
            if value is None:
                assert isinstance(part, Score)
                value = replace(part, binding=self._bound(part)).estimate(nuisances, False, False)
            rows = changes[symbol]
            estimates[symbol] = Estimate(
                np.tile(value.value, (2, 1)), np.zeros((2, len(self._rows))) if rows is None else rows
            )
        alone = Combination([formula], {symbol: symbol for symbol in parts})
        totals = alone(nuisances, plug_in=False, influence=True, roots=estimates).influence
        return None if totals is None else totals[0]

    def _of_root(self, key: Any, blame: dict[Task, float]) -> np.ndarray | None:
        family, root = self._fit.plan.families[key[0]], self._fit.estimates.parts[key]
        if (rates := root.linearised) is None:
            return None
        at_root, moments = replace(self._nuisances, unknowns=rates.point), family.combination
        own = (self._changes(moments, formula, at_root, blame) for formula in moments.formulas)
        changes = [*zip(rates.per_moment, own, strict=False)]
        changes += [(rate, self._of_root(inner, blame)) for inner, rate in rates.per_root.items()]
        found = [rate * rows for rate, rows in changes if rows is not None]
        return np.sum(found, axis=0) if found else None

    def _bound(self, score: Score) -> Binding:
        table = score.binding.table
        if self._whole:
            return score.binding
        if table not in self._tables:
            self._tables[table] = table.at_rows(self._rows, self._sample)
        return replace(score.binding, table=self._tables[table])

    def _of_score(self, score: Score, nuisances: Nuisances, blame: dict[Task, float]) -> np.ndarray | None:
        fits, total = CrossFit(self._bound(score), nuisances), None
        for node in _own_nodes(score):
            tasks = _tasks_of(node, score.binding)
            if self._factor is None and not all(traits_of(task.model).parametric for task in tasks):
                continue
            key = node, score.binding.identity(node()), tuple(v.item() for v in nuisances.unknowns.values())
            if key not in self._leftovers:
                self._leftovers[key] = _leftover_of(node, tasks[0], fits, self._factor)
            if (leftover := self._leftovers[key]) is not None:
                rows = _change(score, node, leftover, fits, _steadied(score, self._fit.plan))
                blame[tasks[0]] = blame.get(tasks[0], 0.0) + abs(rows[0].mean())
                total = rows if total is None else total + rows
        return total


def _own_nodes(score: Score) -> list[Definition]:
    """The estimand's modelled means and binary probabilities. One with a free slot has no residual in any row."""
    table, means, found = score.binding.table, inner_means(score.component), list[Definition]()
    for node in definitions(score.mean):
        if node not in score.binding.chains and node not in score.binding.regressions:
            continue
        variable = node.over[0]
        is_binary = variable.nature == "discrete" and len(table.levels(variable)) == 2
        if (isinstance(node, Density) and is_binary and node.given) or (
            node in means and node.slots == node.given
        ):
            found.append(node)
    return found


def _tasks_of(node: Definition, binding: Binding) -> list[Task]:
    if node in binding.regressions:
        return [binding.regressions[node]]
    return [task for _, task in binding.chains[node]]


def _rows_of_some_levels(values: np.ndarray) -> np.ndarray:
    """Whole levels, since a sample of rows would leave most of them one row each."""
    levels = np.unique(values, return_inverse=True)[1]
    places = np.random.default_rng(0).permutation(levels.max() + 1)[levels]
    return np.sort(np.argsort(places, kind="stable")[:MOST_ROWS])


def _leftover_of(
    node: Definition, task: Task, fits: CrossFit, factor: Factor | None
) -> Leftover | LevelMeans | None:
    table, names = fits.binding.table, columns_of(node.given)
    if not names or (factor is not None and factor[0] not in names):
        return None
    if isinstance(node, Mean | Prospect):
        response, mean = node.integrand, node()
    else:
        higher = table.levels(node.over[0])[1]
        response, mean = Equals(node.over[0], higher), node(higher, *node.given)
    rows = table.rows_with(task.arms) & ~table.incomplete([*names, *columns_of(response.free_symbols)])
    if rows.sum() < FEWEST_ROWS:
        return None
    if factor is not None:
        observed, fitted = (values[rows] for values in values_at_rows(fits, [response, mean]))
        return LevelMeans.of(factor[0], table.values[factor[0]][rows], observed - fitted, table.weights[rows])
    # A parametric model barely differs between folds, so one fold's fit can serve every row.
    nuisances = fits.nuisances.at_every_row(fits.nuisances.laws[0])
    at_rows = values_at_rows(CrossFit(fits.binding, nuisances), [response, mean])
    observed, fitted = (values[rows] for values in at_rows)
    data = {name: table.values[name][rows] for name in names}
    features = Probes.of([table.columns[name] for name in names], data, fitted, task.treatments)
    units = np.unique(table.sample.units[rows], return_inverse=True)[1]
    return fit_leftover(features, data, observed - fitted, table.weights[rows], units)


def _change(
    score: Score, node: Definition, leftover: Leftover | LevelMeans, fits: CrossFit, steadied: OneStep | None
) -> np.ndarray:
    """What each row's score gains when a leftover is added to a node, and under that the same, tempered.

    A few extreme weights can hide a large move in its own noise. Times the propensities that the weights divide
    by, the gain still averages zero under right weights, and is bounded. So that is the one to test.
    """
    formulas = OneStep(score.component).row_formulas
    members, temper = fits.subgroup(score.mean), 1.0

    def added(_: Evaluator, point: Position, value: Array) -> Array:
        change = leftover(columns_at(point, node.given))
        if isinstance(node, Mean | Prospect):
            return value + change
        is_higher = point[node.over[0]][0] == fits.binding.table.columns[node.over[0].columns[0]].levels[1]  # type: ignore[index]
        return np.clip(value + np.where(is_higher, change, -change), value / 4, (3 + value) / 4)

    def without_and_with() -> list[CrossFit]:
        """The same few points serve with and without the leftover, so that their error cancels."""
        coarse = replace(fits.nuisances, points=16)
        return [
            CrossFit(fits.binding, coarse, {node: adjust}) for adjust in (lambda _, __, value: value, added)
        ]

    def gain(before: Sequence[Array], after: Sequence[Array]) -> Array:
        return (after[0] - before[0]) * members / fits.mean(members) + after[1] - before[1]

    if _is_integrated_apart(node, score):
        before, after = (own.at_rows(*formulas, within=False) for own in without_and_with())
    else:
        # The means that use the node keep their fits, as nested regressions would, so nothing is integrated again.
        compiled, evaluator = compile_formulas(*formulas), fits.evaluator(0)
        leaves = fits.at_rows(*compiled.leaves, within=False)
        moved = list(leaves)
        for index, leaf in enumerate(compiled.leaves):
            if (own := getattr(leaf, "definition", None)) == node:
                moved[index] = added(evaluator, evaluator.arguments(leaf), leaves[index])
            elif isinstance(node, Prospect) and own == node.related(Martingale).definition:
                # It is a residual about the node, and so moves against it.
                moved[index] = leaves[index] - added(evaluator, evaluator.arguments(leaf), 0.0)
        with np.errstate(all="ignore"):
            before, after = compiled(leaves, jit=False), compiled(moved, jit=False)
        steps = (step for step in score.component.inner_steps if step.node == node)
        chances = {chance for step in steps for chance in propensities(score.component.weight(step))}
        temper = prod(
            values
            for leaf, values in zip(compiled.leaves, leaves, strict=True)
            if leaf in chances and leaf.free_symbols <= {*node.given} - {*settings(score.mean)}
        )
    change = gain(before, after)
    tempered = change * temper
    if steadied is not None:
        change = gain(*map(steadied.at_rows, without_and_with()))
    both = np.concatenate([np.broadcast_to(rows, (1, len(members))) for rows in (change, tempered)])
    return np.nan_to_num(both, posinf=0.0, neginf=0.0)


def _steadied(score: Score, plan: Plan) -> OneStep | None:
    """The estimator that sizes a move, if the fit does not use its weights as they are. A refit rescales them."""
    estimator = score.estimators[-1][1]
    if isinstance(estimator, Rescaled | Capped):
        return estimator
    if plan.options.recipe.refits or score.component.stabilise is not None:
        return Rescaled(score.component, shift=False)
    return None


def _is_integrated_apart(node: Definition, score: Score) -> bool:
    """Whether the score uses a node under a free slot or a derivative, where no row's own values can stand in."""
    parents = (
        other for other in definitions(score.mean) if other.varied or (isinstance(other, Mean) and other.free)
    )
    return any(child.definition == node for parent in parents for child in parent.children)

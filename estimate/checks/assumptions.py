"""Hold an estimand that assumes a graph or a known law to the data, where the data can contradict it."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from math import prod

import numpy as np
import pandas as pd
import sympy as sp
from pandas.api.types import is_numeric_dtype

from eifkit.derive.core.context import Bounds
from eifkit.derive.core.nodes import Equals, Slot, applications
from eifkit.derive.core.restrictions import KnownLaw, restriction_of
from eifkit.derive.core.walks import is_empirical, variables
from eifkit.derive.identification.efficiency.ordinary import NEEDS_RIGHT_MODELS, ordinary_of
from eifkit.derive.language import Expression, plain
from eifkit.errors import EifkitError, EifkitWarning
from eifkit.estimate.data.sample import Sample
from eifkit.estimate.data.uses import columns_of
from eifkit.estimate.findings import Finding, caution, note
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.inference.multiplicity import p_values
from eifkit.estimate.inference.uncertainty import Inference
from eifkit.estimate.parallel.notices import held_warnings
from eifkit.estimate.planning.jobs import Job
from eifkit.estimate.scores.averages import MOST_KNOTS, MOST_PAIRS
from eifkit.estimate.scores.crossfit import CrossFit

#: The chance of a false warning that the two estimates disagree, and of one that a known law is wrong.
DISAGREEMENT_LEVEL, KNOWN_LAW_LEVEL = 0.01, 0.001
#: Where little is gained, the difference has almost no variance, and terms of second order decide its test.
#: So it is a reason for doubt only if it is also this many standard errors of the estimate.
LEAST_GAP = 0.5
SLOW_PAIRS = 10**8
#: Each combination of the levels of independent covariates is a pass over the rows, however few those are.
SLOW_PASSES, MOST_PASSES = 1_000, 20_000
_JOIN = (
    'Join such covariates by edges, or make them one node, as in variables=[ek.Variable("X", columns=[...])]. '
    "Their independence adds precision only where they interact in the effect."
)
_BOTH = "ek.fit(ek.with_ordinary(estimand), ...) gives both estimates and their difference."


def against_ordinary(fit: Fit, job: Job, refit: Callable[[Job], Fit]) -> Iterator[Finding]:
    """The estimate that does without those assumptions, on the same folds, and a test of the difference."""
    found = _twins(fit)
    twins = {label: twin for label, twin in found.items() if twin is not None}
    if len(twins) < len(found):
        yield note(
            "To test what the estimand assumes, fit it beside the one that does not, with their difference."
        )
    if not twins:
        return
    if fit.inference.kind not in ("eif", "sandwich"):
        yield note(f"The estimate is not compared with the ordinary one here. {_BOTH}")
        return
    folds = fit.trained.used.folds
    try:
        # Its own warnings are about a fit that the user did not ask for.
        with held_warnings():
            other = refit(replace(job, estimands=twins, folds=folds if folds.any() else 1)).inference
    except EifkitError as refusal:
        yield note(
            f"The ordinary estimate, for comparison, cannot be fitted with these models: {refusal} {_BOTH}"
        )
        return
    own, rows = fit.inference, [list(fit.plan.estimands).index(label) for label in twins]
    assert own.influence is not None and other.influence is not None
    gaps = own.values[rows] - other.values
    # Some models make the two equal, and a test of their rounding errors would mean nothing.
    gaps[np.abs(gaps) < 1e-9 * other.std_errors] = 0.0
    chances = p_values(
        Inference.of_influence(gaps, own.influence[rows] - other.influence, fit.plan.sample), 0.0
    )
    advice = NEEDS_RIGHT_MODELS if own.kind == "eif" else ""
    for index, label in enumerate(twins):
        subject = "" if len(fit.plan.estimands) == 1 else f" of {label!r}"
        error = own.std_errors[rows[index]]
        text = (
            f"The ordinary estimate{subject}, which assumes less, is {other.values[index]:.4g} with a standard "
            f"error of {other.std_errors[index]:.3g}, against {error:.3g}. The two differ by {gaps[index]:.3g} "
            f"(p = {chances[index]:.2g})."
        )
        if chances[index] * len(twins) < DISAGREEMENT_LEVEL and abs(gaps[index]) > LEAST_GAP * error:
            doubt = "So an edge that the graph omits, a known law or a model is likely wrong."
            yield caution(f"{text} {doubt} {advice}".rstrip())
        else:
            yield note(text)


def _twins(fit: Fit) -> dict[Hashable, Expression | None]:
    """The ordinary form of each estimand that has another, unless it is being fitted anyway."""
    estimands = fit.plan.estimands
    twins: dict[Hashable, Expression | None] = {}
    for label, estimand in estimands.items():
        if restriction := estimand._context.restriction_on(estimand.expr):
            twin = ordinary_of(estimand)
            is_idle = twin is not None and twin.expr == estimand.expr and not restriction.laws
            if not is_idle and twin not in estimands.values():
                twins[label] = twin
    return twins


def check_work(job: Job) -> None:
    """Refuse to average over independent covariates one by one, where that would take hours, and warn of minutes."""
    restricted = [estimand.expr for estimand in job.estimands.values() if estimand._context.restrictions]
    passes = max((_passes(expr, job.frame) for expr in restricted), default=1)
    levels = f"The graph makes some discrete covariates independent, in {passes:,} combinations of levels"
    if passes > MOST_PASSES:
        raise EifkitError(f"{levels}, over the limit of {MOST_PASSES:,}. {_JOIN}")
    work, apart = max((_work(expr, len(job.frame), job.frame) for expr in restricted), default=(0, []))
    cost = f"The graph makes {', '.join(apart)} independent of other covariates, in {work:.0e} combinations of rows"
    if work > MOST_PAIRS:
        raise EifkitError(f"{cost}, which is too many to average over. {_JOIN}")
    if work > SLOW_PAIRS and len(apart) > 1:
        warnings.warn(f"{cost}, so this fit is slow. {_JOIN}", EifkitWarning, stacklevel=2)
    elif passes > SLOW_PASSES:
        warnings.warn(f"{levels}, so this fit is slow. {_JOIN}", EifkitWarning, stacklevel=2)


def _passes(formula: sp.Expr, frame: pd.DataFrame) -> int:
    """The most combinations of levels that the plain averages under a formula visit one by one."""
    most = 1
    for use in applications(formula):
        node, levels = use.definition, 1
        name, *others = columns_of(node.over)
        if use.free_symbols and is_empirical(use) and not others and name in frame:
            count = frame[name].nunique()
            if count <= 2 or node.over[0].nature == "discrete" or not is_numeric_dtype(frame[name]):
                levels = count
        most = max([most, *(levels * _passes(integrand, frame) for integrand in node.formulas)])
    return most


def _work(formula: sp.Expr, points: int, frame: pd.DataFrame) -> tuple[int, list[str]]:
    """The most points at which the plain averages under a formula evaluate it, and the variables of those."""
    most: tuple[int, list[str]] = points, []
    for use in applications(formula):
        node, inner, names = use.definition, points, []
        if use.free_symbols and is_empirical(use):
            counts = {
                name: frame[name].nunique() for name in columns_of((*node.slots, *node.over)) if name in frame
            }
            own = prod(counts.get(name, 1) for name in columns_of(node.over))
            is_discrete = own <= 2 or all(slot.nature == "discrete" for slot in node.over)
            distinct = min(points, prod(counts.get(name, 1) for name in columns_of(node.slots)))
            if len(columns_of(node.slots)) == 1 and not all(map(is_empirical, node.children)):
                distinct = min(distinct, MOST_KNOTS)
            inner, names = distinct * (own if is_discrete else len(frame)), [slot.title for slot in node.over]
        for below, more in (_work(integrand, inner, frame) for integrand in node.formulas):
            most = max(most, (below, [*names, *more]))
    return most


def known_laws(fit: Fit) -> Iterator[Finding]:
    """Refuse a known law that is no law of its column, and warn of one that the rows were not drawn from."""
    seen = set()
    for score in fit.plan.scores:
        order = score.component.order
        restriction = restriction_of(order)
        for slot in order:
            law = restriction.laws.get(slot.title) if restriction else None
            if law and (slot, law) not in seen and set(variables(*(p for _, p in law))) <= set(order):
                seen.add((slot, law))
                yield from _known_law(slot, law, order[: order.index(slot)], fit.under(score.binding))


def _known_law(slot: Slot, law: KnownLaw, earlier: Sequence[Slot], fits: CrossFit) -> Iterator[Finding]:
    table, levels = fits.binding.table, [level for level, _ in law]
    if not set(table.levels(slot)) <= set(levels):
        raise EifkitError(
            f"The known law of {slot.title} is for the levels {list(map(plain, levels))}, but its column holds "
            f"{list(map(plain, table.levels(slot)))}. Give known= a mapping from each level to its probability."
        )
    if table.incomplete(columns_of(variables(slot, *(p for _, p in law)))).any():
        return
    events = [Equals(slot, level) if level in table.levels(slot) else sp.S.Zero for level in levels]
    chances, drawn = (np.concatenate(fits.at_rows(*formulas)) for formulas in ([p for _, p in law], events))
    if (outside := (chances < 0) | (chances > 1)).any():
        raise EifkitError(
            f"A known probability of {slot.title} is {chances[outside][0]:.4g}, outside 0 to 1."
        )
    # What is left of each draw must have mean zero, and be unrelated to its chance and to all that precedes it.
    directions = [("on average", np.ones(table.size))]
    directions += [("along its own values", own - fits.mean(own[None])[0]) for own in chances]
    for name in columns_of(earlier):
        if name not in table.missing:
            directions += [(f"along {name}", own - fits.mean(own[None])[0]) for own in table.coded(name)]
    tests = [
        (_unrelated(event, chance, direction, table.sample), where)
        for event, chance in zip(drawn, chances, strict=True)
        for where, direction in directions
        if np.abs(direction).max() > 1e-12
    ]
    least, where = min(tests)
    if least * len(tests) < KNOWN_LAW_LEVEL:
        yield caution(
            f"The rows do not follow the known law of {slot.title}: they depart from it {where} "
            f"(p = {least * len(tests):.2g}). Correct known=, or leave it out."
        )


def _unrelated(event: np.ndarray, chance: np.ndarray, direction: np.ndarray, sample: Sample) -> float:
    """The p-value of a score test. Its variance is at least the law's own, which a rare level may not show."""
    products = (event - chance) * direction
    gap = np.average(products, weights=sample.weights)
    stated = np.sum(sample.weights**2 * chance * (1 - chance) * direction**2) / sample.size**2
    covariance = np.maximum(sample.covariance((products - gap)[None]), stated)
    return float(p_values(Inference("eif", np.array([gap]), covariance, degrees=sample.degrees(1)), 0.0)[0])


def crossed_bounds(fit: Fit) -> Iterator[Finding]:
    estimands = fit.plan.estimands.values()
    values = {estimand.expr: value for estimand, value in zip(estimands, fit.inference.values, strict=True)}
    for source in dict.fromkeys(source for estimand in estimands for source in estimand._context.sources):
        if isinstance(source, Bounds) and {source.lower, source.upper} <= values.keys():
            lower, upper = values[source.lower], values[source.upper]
            if lower > upper + 1e-9:
                yield caution(
                    f"The lower bound, {lower:.4g}, is above the upper, {upper:.4g}. {source.if_crossed}"
                )

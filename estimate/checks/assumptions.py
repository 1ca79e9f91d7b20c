"""Hold an estimand that assumes a graph or a known law to the data, where the data can contradict it."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from eifkit.derive.core.context import Bounds
from eifkit.derive.core.nodes import Equals, Slot
from eifkit.derive.core.restrictions import KnownLaw, restriction_of
from eifkit.derive.core.walks import variables
from eifkit.derive.identification.efficiency.ordinary import NEEDS_RIGHT_MODELS, ordinary_of
from eifkit.derive.language import Expression, plain
from eifkit.errors import EifkitError
from eifkit.estimate.data.sample import Sample
from eifkit.estimate.data.uses import columns_of
from eifkit.estimate.findings import Finding, caution, note
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.inference.multiplicity import p_values
from eifkit.estimate.inference.uncertainty import Inference
from eifkit.estimate.parallel.notices import held_warnings
from eifkit.estimate.planning.jobs import Job
from eifkit.estimate.scores.crossfit import CrossFit

#: The chance of a false warning that the two estimates disagree, and of one that a known law is wrong.
DISAGREEMENT_LEVEL, KNOWN_LAW_LEVEL = 0.01, 0.001
#: Where little is gained, the difference has almost no variance, and terms of second order decide its test.
#: So it is a reason for doubt only if it is also this many standard errors of the estimate.
LEAST_GAP = 0.5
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

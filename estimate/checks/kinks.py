"""Whether estimates lie so near a kink that the side of it is in doubt."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import sympy as sp

from eifkit.derive.core.kinks import margins
from eifkit.derive.core.nodes import applications, parts_in, slots_in
from eifkit.derive.core.parameters import Root, Unknown, unknowns
from eifkit.derive.core.walks import partial
from eifkit.derive.printing.notation import Notation
from eifkit.errors import EifkitError
from eifkit.estimate.checks.regularity import other_fits
from eifkit.estimate.findings import Finding, caution
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.scores.combination import Score
from eifkit.estimate.scores.crossfit import CrossFit, Nuisances
from eifkit.estimate.scores.evaluation import summand

#: A fitted value within this many of its standard errors of a kink may be on the wrong side.
NEAR = 2.0
#: The share of such rows that is many. A smooth effect that changes sign puts far fewer there.
MANY = 0.25


def near_a_kink(fit: Fit) -> Iterator[Finding]:
    for item, strength in zip(fit.plan.watched, fit.inference.watched, strict=True):
        if item.is_margin and strength < NEAR:
            yield caution(
                f"{item.label!r} chooses between quantities that are only {strength:.2g} standard errors apart, so "
                "it is near a kink. The estimate leans towards the one that is chosen, and its interval may not "
                "cover. Fit those quantities as estimands of their own, and report them too."
            )
    for position, label in enumerate(fit.plan.estimands):
        holds_roots = any(root.inner for root in parts_in(fit.plan.estimands[label].expr, Root))
        if holds_roots and fit.inference.kind and fit.inference.std_errors[position] == 0:
            yield caution(
                f"{label!r} has no standard error, since no row lies beyond the root that it holds, as for the tail "
                "of an outcome with few values. Another sample may have some, so its interval may be too narrow."
            )
    seen: set[sp.Expr] = set()
    for label in fit.plan.estimands:
        for score in fit.plan.scores_of(label):
            for margin in margins(score.mean):
                if margin in seen:
                    continue
                seen.add(margin)
                if (share := _share_near(fit, score, margin)) > MANY:
                    notation = Notation([margin], fit.plan.order)
                    legend = "".join(f", {name} = {meaning}" for name, meaning in notation.legend(margin)[:3])
                    yield caution(
                        f"{label!r} has a kink where {notation(margin)} is zero{legend}, and in {share:.0%} of the "
                        f"rows its fitted value is within {NEAR:g} standard errors of that. The margin condition is "
                        "in doubt: the estimate may be biased, and its interval may not cover. Report a smooth "
                        "version too, such as x * ek.expit(x / h) for ek.maximum(x, 0)."
                    )


def _share_near(fit: Fit, score: Score, margin: sp.Expr) -> float:
    """The share of rows at which a margin is within its own error of zero, or 0 if it has no value at rows."""
    points = _at_roots(fit, fit.trained.points, unknowns(margin))
    copies = {slot.variable for slot in slots_in(margin) if slot.primes}
    if points is None or copies or not score.binding.provides(margin):
        return 0.0
    weights, uses = fit.plan.sample.weights, applications(margin)
    averaged = [use if slots_in(use) else summand(use) for use in uses]
    fits = CrossFit(score.binding, points)
    try:
        (values,), terms = fits.at_rows(margin), fits.at_rows(*averaged)
        slopes = fits.at_rows(*(partial(margin, use) for use in uses))
    except EifkitError:
        # A function that is only used in one arm need have no value in the others.
        return 0.0
    # No fit is surer than an average of its values would be, which is all that is known without other fits.
    errors = sum(np.abs(slope) * np.std(term) for term, slope in zip(terms, slopes, strict=True))
    errors = errors / np.sqrt(fit.plan.sample.size)
    variants, inflation = other_fits(fit)
    if len(variants) > 1:
        with suppress(EifkitError):
            whole = map(points.at_every_row, variants)
            others = [CrossFit(score.binding, nuisances).at_rows(margin)[0] for nuisances in whole]
            errors = np.maximum(errors, np.sqrt(inflation * np.var(others, axis=0)))
    return float(np.average((np.abs(values) < NEAR * errors)[0], weights=weights))


def _at_roots(fit: Fit, nuisances: Nuisances, needed: list[Unknown]) -> Nuisances | None:
    """The nuisances with a value for each of these unknowns, from a root whose moments hold them."""
    if not needed:
        return nuisances
    for root in fit.estimates.parts.values():
        if root.linearised and set(needed) <= set(root.linearised.point):
            return replace(nuisances, unknowns=root.linearised.point)
    return None

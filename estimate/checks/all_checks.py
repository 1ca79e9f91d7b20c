"""Run every check on a fit."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from eifkit.estimate.checks import (
    arms,
    assumptions,
    bridges,
    columns,
    design,
    doses,
    follow_up,
    given,
    kinks,
    misfit,
    pairs,
    regularity,
    variation,
)
from eifkit.estimate.findings import Finding
from eifkit.estimate.inference.conditioning import weak_matrices
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.inference.weights import poor_weights

CHECKS: tuple[Callable[[Fit], Iterable[Finding]], ...] = (
    design.models_and_method,
    given.given_draws,
    assumptions.known_laws,
    assumptions.crossed_bounds,
    design.clipping,
    design.learned_weights,
    columns.constant_outcomes,
    columns.ratios_of_codes,
    columns.identifiers,
    columns.products_with_a_treatment,
    columns.overfitted_levels,
    columns.overfitted_columns,
    columns.point_indicators,
    arms.few_rows_or_clusters,
    arms.few_events,
    follow_up.thin_follow_up,
    lambda fit: weak_matrices(fit.conditioning),
    lambda fit: poor_weights(fit.weights),
    doses.moved_doses,
    bridges.bridges,
    design.roots,
    design.sampling_design,
    regularity.out_of_range,
    regularity.weak_divisors,
    variation.no_variation_left,
    regularity.vanishing_influence,
    kinks.near_a_kink,
    pairs.paired_draws,
    misfit.misfit,
    misfit.unlearned_levels,
)


def run_checks(fit: Fit) -> list[Finding]:
    return [finding for check in CHECKS for finding in check(fit)]

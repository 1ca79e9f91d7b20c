"""What to say of a fit on partitions: the checks of the sample, and those that need all the rows."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from eifkit.estimate.checks import assumptions, design, kinks, misfit, regularity
from eifkit.estimate.checks.all_checks import CHECKS
from eifkit.estimate.findings import Finding, caution, note
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.partitions.census import Census
from eifkit.estimate.partitions.sums import Scatter

#: The checks that judge the estimates or the method. The others count or measure the rows that they are given.
OF_ESTIMATES = (
    design.models_and_method,
    design.learned_weights,
    assumptions.crossed_bounds,
    regularity.out_of_range,
    regularity.weak_divisors,
    regularity.vanishing_influence,
    kinks.near_a_kink,
    misfit.misfit,
)
#: One unit with this share of a variance, among at least so many, decides the estimate alone.
DOMINANT, MANY_UNITS = 0.25, 100
#: Marks advice that partitioned data cannot follow.
_REFUSED = re.compile(r'method="(?!one-step)|variance="(?!eif)|folds=1\b|stabilise="regression"')


def followable(text: str) -> str:
    """A message without the later sentences that advise what is refused here."""
    first, *others = re.split(
        r'(?<=\.) (?=[A-Z]|method=")', text.replace(", or pass a list of imputed frames", "")
    )
    return " ".join([first, *(sentence for sentence in others if not _REFUSED.search(sentence))])


def of_the_sample(findings: Iterable[Finding]) -> list[Finding]:
    return [replace(finding, text=f"In the sample: {finding.text}") for finding in findings]


def checks_of(fit: Fit) -> Iterator[Finding]:
    """Every check of a fit, but for that of the clusters, which are counted in all the rows."""
    for check in CHECKS:
        if check in OF_ESTIMATES:
            yield from check(fit)
        elif check is not design.sampling_design:
            yield from of_the_sample(check(fit))
    if any(estimand._context.restriction_on(estimand.expr) for estimand in fit.plan.estimands.values()):
        yield note("To test what the estimand assumes, fit ek.with_ordinary(estimand).")


def rows_left_out(census: Census, used: int, may_drop: bool) -> Iterator[Finding]:
    if census.weightless:
        yield note(f"{census.weightless:,} rows have a weight of zero, and are left out.")
    size = sum(census.lengths) - census.weightless
    if used < size:
        yield note(
            f"Complete cases: {size - used:,} of {size:,} rows are dropped for missing values. The estimate is for "
            f"the rows that are kept. {gaps_in_words(census)}"
        )
    elif may_drop:
        yield note("No row is dropped for a missing value.")


def gaps_in_words(census: Census) -> str:
    counts = ", ".join(f"{name} ({count:,} rows)" for name, count in census.missing.items() if count)
    return f"In all the partitions, values are missing in {counts}."


def uneven_units(fit: Fit, units: Scatter, coefficients: np.ndarray) -> Iterator[Finding]:
    """The sample's diagnostics cannot show an extreme weight or outcome in the other rows."""
    is_clustered = fit.plan.sample.clusters is not None
    if is_clustered:
        yield from design.few_clusters(units.count, units.effective_count)
    shares = units.shares(coefficients)
    if units.count >= MANY_UNITS and shares.max() > DOMINANT:
        estimand, unit = np.unravel_index(shares.argmax(), shares.shape)
        which = "One cluster" if is_clustered else f"Row {units.numbers[unit]:,}, counting from 0,"
        yield caution(
            f"{which} alone makes {shares.max():.0%} of the variance of {list(fit.plan.estimands)[estimand]!r}, so the "
            "interval may mislead. Look for an extreme outcome or sampling weight there, or for a propensity near 0, "
            "which clip= bounds."
        )

"""Difference in differences: effects on the treated, if their trend would have been the controls' given covariates."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import product
from numbers import Real
from typing import Any

from eifkit.checks import check_choice
from eifkit.derive.assuming import assuming
from eifkit.derive.language import E, Expression, P, Variable, constant, plain
from eifkit.derive.roles import Name, Names, arms, entry, group, several, single, versus
from eifkit.errors import EifkitError

PARALLEL_TRENDS = (
    "Without treatment, rows that are alike in {covariates} would have changed alike, "
    "whatever their {treatment}."
)
NO_ANTICIPATION = "The treatment has no effect before it starts."
COHORTS = (
    "List every period in which treatment starts in cohorts=, and give the value of the never treated as never=. "
    'If all are treated in the end, pass never=None and controls="not yet".'
)


@assuming(PARALLEL_TRENDS, NO_ANTICIPATION)
def did_panel(
    treatment: Name, before: Name, after: Name, covariates: Names = (), contrast: Sequence[Any] = (1, 0)
) -> Expression:
    """The effect on the treated by difference in differences, with a row for each unit and two outcome columns.

    `treatment` marks the group that is treated between the outcomes `before` and `after`. With
    `form="regression"`, `fit` regresses the change itself.

    Args:
        treatment: The column that marks the treated group.
        before: The outcome's column before the treatment.
        after: Its column after it.
        covariates: The columns to adjust for.
        contrast: The treatment's level, and the reference level that it is compared with.

    Returns:
        One estimand.

    >>> import eifkit as ek
    >>> ek.catalog.did_panel("trained", "wage_1975", "wage_1978", ["age", "sex"]).label
    'difference in differences'
    """
    A = single(treatment, "treatment", "discrete")
    Y0, Y1 = single(before, "earlier outcome"), single(after, "later outcome")
    X = group(covariates, "X", A, Y0, Y1)
    treated, control = arms(contrast)
    effect = E(Y1 - Y0 - E(Y1 - Y0, given=[A, *X]).at({A: control}), given=[A]).at({A: treated})
    return entry(effect, "difference in differences", versus(A, contrast), [*X, A, Y0, Y1])


@assuming(PARALLEL_TRENDS, NO_ANTICIPATION)
def did_cross_sections(
    treatment: Name,
    outcome: Name,
    period: Name,
    covariates: Names = (),
    contrast: Sequence[Any] = (1, 0),
    periods: Sequence[Any] = (1, 0),
) -> Expression:
    """The effect on the treated by difference in differences, where each period has its own sample.

    `treatment` marks the treated group in both periods, and `periods` holds the levels (after, before) of
    `period`. It returns the effect on the treated of the later period, so the samples' make-up may change.

    Args:
        treatment: The column that marks the treated group.
        outcome: The outcome's column, or its Variable.
        period: The column of each row's period.
        covariates: The columns to adjust for.
        contrast: The treatment's level, and the reference level that it is compared with.
        periods: Its levels (after, before).

    Returns:
        One estimand.

    >>> import eifkit as ek
    >>> ek.catalog.did_cross_sections("state", "Y", "year", contrast=("NJ", "PA"), periods=(1993, 1992)).contrast
    "state = 'NJ' versus 'PA', and year = 1993 versus 1992"
    """
    A, T = single(treatment, "treatment", "discrete"), single(period, "period", "discrete")
    Y = single(outcome, "outcome")
    X = group(covariates, "X", A, T, Y)
    (treated, control), (after, before) = arms(contrast), arms(periods)
    mu = E(Y, given=[T, A, *X])
    trend = mu.at({A: control, T: after}) - mu.at({A: control, T: before})
    effect = E(Y - mu.at({A: treated, T: before}) - trend, given=[T, A]).at({A: treated, T: after})
    compared = f"{versus(A, contrast)}, and {versus(T, periods)}"
    return entry(effect, "difference in differences", compared, [*X, A, T, Y])


@assuming(
    "Without treatment, rows that are alike in {covariates} would have changed alike, whatever their {cohort}.",
    NO_ANTICIPATION,
)
def did_staggered(
    cohort: Name,
    outcomes: Mapping[float, Name],
    cohorts: Iterable[float],
    covariates: Names = (),
    never: Any = 0,
    controls: str = "never",
    by: str = "cohort",
) -> dict[Hashable, Expression]:
    """Effects on the treated where treatment starts at different times, each against the period before its start.

    A row is a unit. Its `cohort` is the period in which it is first treated, one of `cohorts`, or else
    `never`, which is None if all are treated in the end. `outcomes` maps each period to its column.
    `controls` are the "never" treated, or all that are "not yet" treated.

    `by="cohort"` returns an estimand for each (cohort, period). `by="exposure"` averages those by the number
    of periods since the start, and `by="overall"` averages all from the start on, each weighted by its
    cohort's size. An effect before the start is zero if trends are parallel.

    Args:
        cohort: The column of each unit's first treated period.
        outcomes: The outcome's column in each period.
        cohorts: Every period in which treatment starts.
        covariates: The columns to adjust for.
        never: The cohort of the never treated, or None if there are none.
        controls: "never" or "not yet".
        by: "cohort", "exposure" or "overall".

    Returns:
        A mapping of estimands.

    >>> import eifkit as ek
    >>> list(ek.catalog.did_staggered("start", {1: "y1", 2: "y2", 3: "y3"}, cohorts=[2, 3]))
    [(2, 2), (2, 3), (3, 1), (3, 3)]
    """
    check_choice("controls", controls, ("never", "not yet"))
    check_choice("by", by, ("cohort", "exposure", "overall"))
    periods, starts, untreated = _calendar(outcomes, cohorts, never, controls)
    column = single(cohort, "cohort", "discrete")
    G = Variable(column.name, levels=[*starts, *untreated], columns=column.columns)
    Y = {t: single(outcomes[t], "outcome") for t in periods}
    X = group(covariates, "X", G, *Y.values())

    cells: dict[Hashable, list[tuple[float, Expression]]] = {}
    for g, t in product(starts, periods):
        base, exposure = periods[periods.index(g) - 1], periods.index(t) - periods.index(g)
        waiting = [start for start in starts if start > max(g, t) and controls == "not yet"]
        if t != base and (untreated or waiting) and (by != "overall" or exposure >= 0):
            trend = _pooled(Y[t] - Y[base], G, X, [*untreated, *waiting])
            effect = E(Y[t] - Y[base] - trend, given=[G]).at({G: g})
            label = {"cohort": (g, t), "exposure": exposure, "overall": "overall"}[by]
            cells.setdefault(label, []).append((g, effect))
    compared, order = f"treated versus {controls} treated", [*X, G, *Y.values()]
    return {
        label: entry(_by_size(cells[label], G), "difference in differences", compared, order)
        for label in sorted(cells)  # type: ignore[type-var]
    }


def _pooled(change: Expression, G: Variable, X: list[Variable], levels: Sequence[Any]) -> Expression:
    """The regression of a change on the covariates, among the units of some cohorts."""
    mu, pi = E(change, given=[G, *X]), P(G, given=X)._with_context(about_levels=((G.expr, COHORTS),))
    return sum((pi * mu).at({G: level}) for level in levels) / sum(pi.at({G: level}) for level in levels)


def _by_size(cells: Sequence[tuple[float, Expression]], G: Variable) -> Expression:
    """The average of some effects, each weighted by the share of its cohort."""
    return sum(P(G).at({G: g}) * effect for g, effect in cells) / sum(P(G).at({G: g}) for g, _ in cells)


def _calendar(
    outcomes: Mapping[float, Name], cohorts: Iterable[float], never: Any, controls: str
) -> tuple[list[float], list[float], list[Any]]:
    """The periods and the cohorts in order, and the level of the never treated if there is one."""
    if not isinstance(outcomes, Mapping) or not all(isinstance(period, Real) for period in outcomes):
        raise EifkitError(
            'outcomes must map each period, a number, to its column: {2004: "y04", 2005: "y05"}.'
        )
    periods = sorted(outcomes)
    if never in periods[1:]:
        raise EifkitError(
            f"never={never!r} is one of the periods, so those units would be treated in it. If they are, list it in "
            'cohorts=, and pass never=None and controls="not yet". If they are not, give them another value.'
        )
    # A column's own distinct values will do, with the never treated among them.
    starts: list[Any] = [
        plain(start) for start in dict.fromkeys(constant(c) for c in several(cohorts) if c != never)
    ]
    if not starts or any(start not in periods[1:] for start in starts):
        raise EifkitError(
            f"cohorts must be among the periods after the first, {periods[1:]}; got {starts}. Leave out the "
            "units that are treated from the first period, and code those treated after the last as never."
        )
    if never is None and (controls == "never" or len(starts) < 2):
        raise EifkitError(
            'With no unit that is never treated, give two or more cohorts and controls="not yet".'
        )
    return periods, sorted(starts), [] if never is None else [never]

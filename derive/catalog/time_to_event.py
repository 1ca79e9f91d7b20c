"""Effects on a time to an event, when follow-up may end first."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from math import isclose
from numbers import Real
from typing import Any

from eifkit.derive.assuming import UNCONFOUNDED, UNINFORMATIVE, assuming
from eifkit.derive.core.curves import Curve, pointwise
from eifkit.derive.language import E, Expression, Variable, constant, plain
from eifkit.derive.roles import Name, Names, arms, effects, group, single, versus
from eifkit.derive.roots import Parameter, quantiles_of
from eifkit.derive.survival import incidence, restricted_mean, risk, survival
from eifkit.errors import EifkitError

Times = float | Iterable[float]


@assuming(UNCONFOUNDED, UNINFORMATIVE)
def survival_curves(
    treatment: Name,
    time: Name,
    event: Name,
    covariates: Names = (),
    *,
    at: Times,
    contrast: Sequence[Any] = (1, 0),
    effect: str = "difference",
) -> dict[Hashable, Expression]:
    """The chance of no event by each time `at` under each arm, and their "difference" or "ratio".

    `event` is 0 where the row is censored at `time`, and any other code is an event. Censoring must be
    independent of the event, given the treatment and the covariates. Several times give the labels (name, time).

    Args:
        treatment: The treatment's column, or its Variable.
        time: The column of times to the event or to censoring.
        event: The column that is 0 where a row is censored, and otherwise the event's code.
        covariates: The columns to adjust for.
        at: One time, or several.
        contrast: The treatment's level, and the reference level that it is compared with.
        effect: "difference" or "ratio".

    Returns:
        Each arm's survival and the effect, by name, or by (name, time) with several times.

    >>> import eifkit as ek
    >>> list(ek.catalog.survival_curves("a", "months", "died", ["age", "sex"], at=12))
    ['treated', 'untreated', 'difference']
    """
    return _by_arm(_mean_of(survival, at), treatment, time, event, covariates, contrast, effect)


@assuming(UNCONFOUNDED, UNINFORMATIVE)
def cumulative_incidence(
    treatment: Name,
    time: Name,
    event: Name,
    covariates: Names = (),
    *,
    at: Times,
    cause: int = 1,
    contrast: Sequence[Any] = (1, 0),
    effect: str = "difference",
) -> dict[Hashable, Expression]:
    """The risk of one `cause` by each time `at` under each arm, and their "difference" or "ratio".

    The other causes compete, and are not censoring. So the effect includes what the treatment does through them.

    Args:
        treatment: The treatment's column, or its Variable.
        time: The column of times to the event or to censoring.
        event: The column that is 0 where a row is censored, and otherwise the event's code.
        covariates: The columns to adjust for.
        at: One time, or several.
        cause: The code of the event of interest.
        contrast: The treatment's level, and the reference level that it is compared with.
        effect: "difference" or "ratio".

    Returns:
        Each arm's risk and the effect, by name, or by (name, time) with several times.

    >>> import eifkit as ek
    >>> list(ek.catalog.cumulative_incidence("a", "months", "cause", at=[6, 12], cause=2, effect="ratio"))[-2:]
    [('ratio', 6), ('ratio', 12)]
    """
    mean = _mean_of(partial(incidence, cause=cause), at)
    return _by_arm(mean, treatment, time, event, covariates, contrast, effect)


@assuming(UNCONFOUNDED, UNINFORMATIVE)
def restricted_mean_survival(
    treatment: Name,
    time: Name,
    event: Name,
    covariates: Names = (),
    *,
    at: Times,
    contrast: Sequence[Any] = (1, 0),
    effect: str = "difference",
) -> dict[Hashable, Expression]:
    """The mean time without an event until the time `at` under each arm, and their "difference" or "ratio".

    Args:
        treatment: The treatment's column, or its Variable.
        time: The column of times to the event or to censoring.
        event: The column that is 0 where a row is censored, and otherwise the event's code.
        covariates: The columns to adjust for.
        at: One time, or several.
        contrast: The treatment's level, and the reference level that it is compared with.
        effect: "difference" or "ratio".

    Returns:
        Each arm's mean and the effect, by name, or by (name, time) with several times.

    >>> import eifkit as ek
    >>> list(ek.catalog.restricted_mean_survival("a", "months", "died", "age", at=24))
    ['treated', 'untreated', 'difference']
    """
    return _by_arm(_mean_of(restricted_mean, at), treatment, time, event, covariates, contrast, effect)


@assuming(UNCONFOUNDED, UNINFORMATIVE)
def median_survival(
    treatment: Name,
    time: Name,
    event: Name,
    covariates: Names = (),
    *,
    q: Times = 0.5,
    contrast: Sequence[Any] = (1, 0),
    effect: str = "difference",
) -> dict[Hashable, Expression]:
    """The first time by which a share `q` has had an event under each arm, and their "difference" or "ratio".

    Args:
        treatment: The treatment's column, or its Variable.
        time: The column of times to the event or to censoring.
        event: The column that is 0 where a row is censored, and otherwise the event's code.
        covariates: The columns to adjust for.
        q: The share that has had an event, or several.
        contrast: The treatment's level, and the reference level that it is compared with.
        effect: "difference" or "ratio".

    Returns:
        Each arm's time and the effect, by name, or by (name, q) with several q.

    >>> import eifkit as ek
    >>> list(ek.catalog.median_survival("a", "months", "died", "age"))
    ['treated', 'untreated', 'difference']
    """

    def median(T: Variable, D: Variable, given: list[Variable], arm: Any) -> Any:
        cdf = _mean_of(risk, Parameter())(T, D, given, arm)
        return quantiles_of(cdf.expr, T.expr, cdf, q)

    return _by_arm(median, treatment, time, event, covariates, contrast, effect)


def compared(first: Any, second: Any, effect: str) -> Any:
    """The difference or the ratio of two estimands, or of two curves."""
    if effect == "difference":
        return first - second
    if effect != "ratio":
        raise EifkitError(f'effect must be "difference" or "ratio", not {effect!r}.')
    ratio = first / second
    return pointwise(Expression.as_ratio, ratio) if isinstance(ratio, Curve) else ratio.as_ratio()


def _mean_of(function: Callable[..., Expression], at: Any) -> Callable[..., Any]:
    times = _times(at)

    def mean(T: Variable, D: Variable, given: list[Variable], arm: Any) -> Any:
        def at_time(horizon: Any) -> Expression:
            return E(function(T, D, given=given, at=horizon).at({given[0]: arm}))

        return at_time(at) if times is None else Curve({horizon: at_time(horizon) for horizon in times})

    return mean


def _times(at: Any) -> list[Any] | None:
    if isinstance(at, str) or not isinstance(at, Iterable):
        return None
    times = list(at)
    if not times or not all(isinstance(time, Real) for time in times):
        raise EifkitError(f"at must be one or more times, as numbers, not {at!r}.")
    # A grid from linspace holds such numbers as 0.30000000000000004.
    short = [float(f"{time:.12g}") for time in map(float, times)]
    return [
        plain(constant(s if isclose(s, t, rel_tol=1e-15) else t)) for s, t in zip(short, times, strict=True)
    ]


def _by_arm(
    summary: Callable[..., Any],
    treatment: Name,
    time: Name,
    event: Name,
    covariates: Names,
    contrast: Sequence[Any],
    effect: str,
) -> dict[Hashable, Expression]:
    A, T, D = single(treatment, "treatment", "discrete"), single(time, "time"), single(event, "event")
    X = group(covariates, "X", A, T, D)
    treated, untreated = (summary(T, D, [A, *X], arm) for arm in arms(contrast))
    parts = {"treated": treated, "untreated": untreated, effect: compared(treated, untreated, effect)}
    return effects(parts, versus(A, contrast), [*X, A, D, T])

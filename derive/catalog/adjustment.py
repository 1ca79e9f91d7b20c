"""Effects of one treatment that adjusting for covariates identifies."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from eifkit.derive.assuming import UNCONFOUNDED, assuming
from eifkit.derive.core.curves import Curve
from eifkit.derive.language import E, Expression, Variable, constant
from eifkit.derive.roles import (
    Name,
    Names,
    adjustment_roles,
    arms,
    binary,
    entry,
    group,
    measured,
    single,
    versus,
)
from eifkit.derive.roots import quantile


@assuming(UNCONFOUNDED)
def counterfactual_mean(treatment: Name, outcome: Name, covariates: Names = (), level: Any = 1) -> Expression:
    """E[Y(a)], the mean outcome had everyone received `level`.

    Args:
        treatment: The treatment's column, or its Variable.
        outcome: The outcome's column, or its Variable.
        covariates: The columns to adjust for.
        level: The treatment's level.

    Returns:
        One estimand.

    >>> import eifkit as ek
    >>> effect = ek.catalog.counterfactual_mean("drug", "pain", "age", level="new")
    >>> effect.label, effect.contrast
    ('counterfactual mean', "drug = 'new'")
    """
    A, Y, X = adjustment_roles(treatment, outcome, covariates)
    mean = E(E(Y, given=[A, *X]).at({A: level}))
    return entry(mean, "counterfactual mean", f"{A.name} = {level!r}", [*X, A, Y])


@assuming(UNCONFOUNDED)
def ate(
    treatment: Name, outcome: Name, covariates: Names = (), contrast: Sequence[Any] = (1, 0)
) -> Expression:
    """E[Y(a) - Y(a')], the average treatment effect.

    Args:
        treatment: The treatment's column, or its Variable.
        outcome: The outcome's column, or its Variable.
        covariates: The columns to adjust for.
        contrast: The treatment's level, and the reference level that it is compared with.

    Returns:
        One estimand.

    >>> import eifkit as ek
    >>> effect = ek.catalog.ate("drug", "pain", ["age", "sex"], contrast=("new", "usual"))
    >>> effect.label, effect.contrast
    ('average treatment effect', "drug = 'new' versus 'usual'")
    """
    A, Y, X = adjustment_roles(treatment, outcome, covariates)
    effect = E(_difference(E(Y, given=[A, *X]), A, contrast))
    return entry(effect, "average treatment effect", versus(A, contrast), [*X, A, Y])


@assuming(UNCONFOUNDED)
def quantile_effect(
    treatment: Name,
    outcome: Name,
    covariates: Names = (),
    contrast: Sequence[Any] = (1, 0),
    q: float | Iterable[float] = 0.5,
) -> Any:
    """The difference between the quantiles of Y(a) and Y(a'). Several `q` give a mapping by q.

    Args:
        treatment: The treatment's column, or its Variable.
        outcome: The outcome's column, or its Variable.
        covariates: The columns to adjust for.
        contrast: The treatment's level, and the reference level that it is compared with.
        q: A level between 0 and 1, or several.

    Returns:
        One estimand, or a mapping by q.

    >>> import eifkit as ek
    >>> list(ek.catalog.quantile_effect("a", "y", "age", q=[0.25, 0.75]))
    [0.25, 0.75]
    """
    A, Y, X = adjustment_roles(treatment, outcome, covariates)
    treated, control = (quantile(E(E(Y, given=[A, *X]).at({A: level})), Y, q) for level in arms(contrast))
    effect, about = treated - control, ("quantile effect", versus(A, contrast), [*X, A, Y])
    if isinstance(effect, Curve):
        return Curve((level, entry(point, *about)) for level, point in effect.items())
    return entry(effect, *about)


@assuming(UNCONFOUNDED)
def att(
    treatment: Name, outcome: Name, covariates: Names = (), contrast: Sequence[Any] = (1, 0)
) -> Expression:
    """E[Y(a) - Y(a') | A = a], the average effect on the treated.

    Args:
        treatment: The treatment's column, or its Variable.
        outcome: The outcome's column, or its Variable.
        covariates: The columns to adjust for.
        contrast: The treatment's level, and the reference level that it is compared with.

    Returns:
        One estimand.

    >>> import eifkit as ek
    >>> effect = ek.catalog.att("trained", "earnings", ["age", "education"])
    >>> effect.label, effect.contrast
    ('average effect on the treated', 'trained = 1 versus 0')
    """
    A, Y, X = adjustment_roles(treatment, outcome, covariates)
    treated, control = arms(contrast)
    # The treated show their own outcome, so only the controls' regression is needed.
    effect = E(Y - E(Y, given=[A, *X]).at({A: control}), given=[A]).at({A: treated})
    return entry(effect, "average effect on the treated", versus(A, contrast), [*X, A, Y])


@assuming(UNCONFOUNDED)
def risk_ratio(
    treatment: Name, outcome: Name, covariates: Names = (), contrast: Sequence[Any] = (1, 0)
) -> Expression:
    """E[Y(a)] / E[Y(a')], the ratio of the counterfactual means.

    Args:
        treatment: The treatment's column, or its Variable.
        outcome: The outcome's column, or its Variable.
        covariates: The columns to adjust for.
        contrast: The treatment's level, and the reference level that it is compared with.

    Returns:
        One estimand, which `fit` infers on the log scale.

    >>> import eifkit as ek
    >>> effect = ek.catalog.risk_ratio("quit", "died", ["age", "sex"])
    >>> effect.label, effect.contrast
    ('risk ratio', 'quit = 1 versus 0')
    """
    return _ratio(
        lambda risk: risk, "risk ratio", *adjustment_roles(treatment, outcome, covariates), contrast
    )


@assuming(UNCONFOUNDED)
def odds_ratio(
    treatment: Name, outcome: Name, covariates: Names = (), contrast: Sequence[Any] = (1, 0)
) -> Expression:
    """The marginal odds ratio, for an outcome that is 0 or 1.

    Args:
        treatment: The treatment's column, or its Variable.
        outcome: The outcome's column, or its Variable.
        covariates: The columns to adjust for.
        contrast: The treatment's level, and the reference level that it is compared with.

    Returns:
        One estimand, which `fit` infers on the log scale.

    >>> import eifkit as ek
    >>> effect = ek.catalog.odds_ratio("quit", "died", ["age", "sex"])
    >>> effect.label, effect.contrast
    ('odds ratio', 'quit = 1 versus 0')
    """
    A, Y, X = adjustment_roles(treatment, outcome, covariates)
    return _ratio(lambda risk: risk / (1 - risk), "odds ratio", A, binary(Y, "outcome"), X, contrast)


@assuming(
    "{instrument} is as good as randomised given {covariates}.",
    "{instrument} moves {treatment}, and affects {outcome} in no other way.",
    "{instrument} moves nobody's {treatment} the opposite way. The effect is that among those whom it moves.",
)
def late(
    treatment: Name | Expression,
    outcome: Name,
    instrument: Name,
    covariates: Names = (),
    contrast: Sequence[Any] = (1, 0),
) -> Expression:
    """The local average effect among compliers: the instrument's effect on Y over its effect on A.

    `contrast` compares two levels of the instrument. The treatment is a number, usually 0 or 1, or a
    function of one variable, such as `ek.indicator(A, "drug")` where its column holds text.

    Args:
        treatment: The column of the treatment that was received.
        outcome: The outcome's column, or its Variable.
        instrument: The instrument's column.
        covariates: The columns to adjust for.
        contrast: The two levels of the instrument.

    Returns:
        One estimand.

    >>> import eifkit as ek
    >>> effect = ek.catalog.late("school", "wage", instrument="near", covariates="age")
    >>> effect.label, effect.contrast
    ('local average treatment effect', 'one unit of school, as moved by near = 1 versus 0')
    """
    Z, Y = single(instrument, "instrument", "discrete"), single(outcome, "outcome")
    A, received = measured(treatment, "treatment")
    X = group(covariates, "X", Z, A, Y)
    on_outcome, on_treatment = (E(_difference(E(V, given=[Z, *X]), Z, contrast)) for V in (Y, received))
    compared = f"one unit of {received}, as moved by {versus(Z, contrast)}"
    return entry(on_outcome / on_treatment, "local average treatment effect", compared, [*X, Z, A, Y])


@assuming("Given {covariates}, whether {outcome} is seen does not depend on its value.")
def missing_mean(outcome: Name, observed: Name, covariates: Names = (), level: Any = 1) -> Expression:
    """E[Y] when Y is missing at random, and is seen where `observed` equals `level`.

    Whatever the outcome's column holds in the other rows is not used.

    Args:
        outcome: The outcome's column, or its Variable.
        observed: The column that says where the outcome is seen.
        covariates: The columns given which the outcome is missing at random.
        level: Its value in those rows.

    Returns:
        One estimand.

    >>> import eifkit as ek
    >>> effect = ek.catalog.missing_mean("income", "answered", ["age", "sex"])
    >>> effect.label, effect.contrast
    ('mean with outcomes missing at random', 'seen where answered = 1')
    """
    R, Y = single(observed, "indicator of observation", "discrete"), single(outcome, "outcome")
    X = group(covariates, "X", R, Y)
    mean = E(E(Y, given=[R, *X]).at({R: level}))
    mean = mean._with_context(defined_where=((Y.expr, R.expr, constant(level)),))
    return entry(mean, "mean with outcomes missing at random", f"seen where {R.name} = {level!r}", [*X, R, Y])


def _difference(regression: Expression, A: Variable, contrast: Sequence[Any]) -> Expression:
    level, reference = arms(contrast)
    return regression.at({A: level}) - regression.at({A: reference})


def _ratio(
    scale: Callable[[Expression], Expression],
    label: str,
    A: Variable,
    Y: Variable,
    X: list[Variable],
    contrast: Sequence[Any],
) -> Expression:
    above, below = (scale(E(E(Y, given=[A, *X]).at({A: level}))) for level in arms(contrast))
    return entry((above / below).as_ratio(), label, versus(A, contrast), [*X, A, Y])

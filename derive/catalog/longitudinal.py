"""Effects of treatments that vary over time."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from numbers import Real
from typing import Any

from eifkit.derive.assuming import SEQUENTIAL, assuming
from eifkit.derive.catalog.periods import StudyPeriod, read_periods
from eifkit.derive.catalog.time_to_event import compared
from eifkit.derive.core.follow_up import OnCurve
from eifkit.derive.language import E, Expression, P, Variable, constant, indicator
from eifkit.derive.roles import Levels, Name, Names, effects, group, several, single, summarised
from eifkit.errors import EifkitError


@assuming(SEQUENTIAL)
def regime_effect(
    treatments: Sequence[Name],
    outcome: Name,
    covariates: Sequence[Names],
    regime: Sequence[Any],
    reference: Sequence[Any],
    q: Levels = None,
) -> dict[Hashable, Expression]:
    """The outcome under two sequences of treatments and their difference, as means or at quantiles `q`.

    `covariates` has an item for each period: what is measured just before that period's treatment.

    Args:
        treatments: A column for each period.
        outcome: The outcome's column, or its Variable.
        covariates: For each period, the columns that come just before its treatment.
        regime: A level or a rule for each period.
        reference: The same, to compare with.
        q: A level of a quantile between 0 and 1, or several. None is the mean.

    Returns:
        A mapping of estimands by name, or by (name, q) with several q.

    >>> import eifkit as ek
    >>> list(ek.catalog.regime_effect(["a1", "a2"], "y", ["age", "cd4"], regime=[1, 1], reference=[0, 0]))
    ['regime', 'reference', 'effect']
    """
    periods = [treatments, covariates, regime, reference]
    if any(
        isinstance(p, str) or not isinstance(p, Sequence) or len(p) != len(treatments) or not p
        for p in periods
    ):
        raise EifkitError("treatments, covariates, regime and reference each need one item for every period.")
    Y = single(outcome, "outcome")
    histories = histories_of(treatments, Y, covariates)
    first, second = (
        summarised(E(under_regime(Y, histories, levels)), Y, q) for levels in (regime, reference)
    )
    contrast = f"({', '.join(history[-1].name for history in histories)}) = {tuple(regime)} versus {tuple(reference)}"
    return effects(
        {"regime": first, "reference": second, "effect": first - second}, contrast, [*histories[-1], Y]
    )


@assuming(SEQUENTIAL, "Given the same history, those who drop out would have fared as those who stay.")
def regime_survival(
    treatments: Name | Sequence[Name],
    events: Name | Sequence[Name],
    covariates: Names | Sequence[Names],
    regime: Any,
    reference: Any,
    *,
    dropouts: Name | Sequence[Name | None] | None = None,
    baseline: Names = (),
    periods: Iterable[Hashable] | None = None,
    at: Any = None,
    dropout_first: bool = False,
    effect: str = "difference",
) -> dict[Hashable, Expression]:
    """Survival through each period under two regimes had no one dropped out, and their "difference" or "ratio".

    In a period come its covariates, the treatment, the event, and then any drop-out. Whatever follows an event or a
    drop-out is not used, and may be blank. The labels are (name, period).

    Args:
        treatments, events, covariates, dropouts: An item for each period. Events and drop-outs are 0 or 1.
        regime, reference: A level or a rule for all the periods, or a list with one for each. A rule is a
            function of covariates and treatments up to then, in which the period's own treatment is the natural one.
        baseline: Covariates that come before the first period.
        periods: The periods of a long frame that `ek.widen` has made wide. The arguments above then take the names of
            the long frame, and in a rule these mean the current period's values.
        at: The periods to estimate survival through. The default is all.
        dropout_first: Whether a period's drop-out comes before its event, which is then blank.
        effect: "difference" or "ratio".

    Returns:
        Survival under each regime and the effect, by (name, period).

    >>> import eifkit as ek
    >>> sick = ek.Variable("cd4") < 350
    >>> list(ek.catalog.regime_survival("art", "died", "cd4", 1, sick, dropouts="dropout", periods=[1, 2]))[:3]
    [('regime', 1), ('regime', 2), ('reference', 1)]
    """
    study = read_periods(periods, baseline, covariates, treatments, events, dropouts, [regime, reference])
    labels: list[Any] = [period.label for period in study]
    wanted = labels if at is None else several(at)
    if not wanted or not set(wanted) <= set(labels):
        raise EifkitError(f"at takes some of the periods {labels}, not {at!r}.")

    is_numbered = all(isinstance(label, Real) for label in labels) and labels == sorted(labels)
    times = {label: float(label) if is_numbered else place for place, label in enumerate(labels, 1)}

    names = ", ".join(period.treatment.name for period in study)
    contrast = f"{names} set to {_in_words(regime)} versus {_in_words(reference)}, had no one dropped out"

    def mean(until: Sequence[StudyPeriod], arm: int) -> Expression:
        nested = _survival_through(until, arm, dropout_first)
        curve = tuple(_timeline(study, arm, dropout_first))
        point = OnCurve(nested.expr, curve, times[until[-1].label], rises=False)
        return nested._with_context(sources=(point,))

    points = {}
    for label in wanted:
        until = study[: labels.index(label) + 1]
        first, second = mean(until, 0), mean(until, 1)
        parts = {"regime": first, "reference": second, effect: compared(first, second, effect)}
        order = [variable for variable, _ in _timeline(until, 0, dropout_first)]
        points[label] = effects(parts, contrast, order)
    return {(name, label): points[label][name] for name in parts for label in points}


def _timeline(study: Sequence[StudyPeriod], arm: int, dropout_first: bool) -> list[tuple[Variable, Any]]:
    """Each variable up to the last event, with the value that it is held at, or None for a covariate."""
    line: list[tuple[Variable, Any]] = []
    for period in study:
        exits = [period.dropout, period.event] if dropout_first else [period.event, period.dropout]
        line += [(covariate, None) for covariate in period.covariates]
        line += [(period.treatment, period.rules[arm]), *((flag, 0) for flag in exits if flag is not None)]
    return line if line[-1][0] is study[-1].event else line[:-1]


def _survival_through(study: Sequence[StudyPeriod], arm: int, dropout_first: bool) -> Expression:
    line = _timeline(study, arm, dropout_first)
    order, events = [variable for variable, _ in line], [period.event for period in study]
    nested = E(indicator(events[-1], 0), given=order[:-1])
    for position, (variable, value) in reversed(list(enumerate(line[:-1]))):
        if value is not None:
            nested = E(nested, given=order[: position + 1]).at({variable: value})
        if variable in events:
            # An event is not prevented: what follows it counts for those who are spared.
            nested = P(variable, given=order[:position]).at({variable: 0}) * nested
    exits = [
        variable for variable in order if variable in events or any(variable == p.dropout for p in study)
    ]
    defined_where = [
        (variable.expr, earlier[-1].expr, constant(0))
        for position, variable in enumerate(order)
        if (earlier := [flag for flag in order[:position] if flag in exits])
    ]
    return E(nested)._with_context(defined_where=tuple(defined_where))


def _in_words(regime: Any) -> str:
    return f"({', '.join(map(str, regime))})" if isinstance(regime, list | tuple) else str(regime)


def histories_of(
    treatments: Sequence[Name], Y: Variable, covariates: Sequence[Names]
) -> list[list[Variable]]:
    """For each period, the variables up to its treatment, in causal order."""
    if (
        isinstance(covariates, str)
        or not isinstance(covariates, Sequence)
        or not 0 < len(treatments) == len(covariates)
    ):
        raise EifkitError("treatments and covariates each need one item for every period.")
    A = [single(name, "treatment", "discrete") for name in treatments]
    histories: list[list[Variable]] = [[]]
    for period, (names, treatment) in enumerate(zip(covariates, A, strict=True), start=1):
        histories.append([*histories[-1], *group(names, f"L{period}", Y, *A, *histories[-1]), treatment])
    return histories[1:]


def under_regime(Y: Variable, histories: Sequence[Sequence[Variable]], levels: Sequence[Any]) -> Expression:
    """The mean outcome under a sequence of treatments, given the first period's covariates."""
    nested: Expression = Y
    for history, level in reversed(list(zip(histories, levels, strict=True))):
        nested = E(nested, given=history).at({history[-1]: level})
    return nested

"""The variables of a study in periods, in the order in which they happen, from a catalog entry's arguments."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from eifkit.derive.core.nodes import Slot, by_name, slots_in
from eifkit.derive.language import Expression, Variable, constant
from eifkit.derive.roles import Name, binary, declared_as, group, several, single
from eifkit.errors import EifkitError


@dataclass(frozen=True)
class StudyPeriod:
    label: Hashable
    #: What is measured before the treatment.
    covariates: list[Variable]
    treatment: Variable
    event: Variable
    dropout: Variable | None
    #: The treatment that each regime gives: a level, or a function of the variables up to the treatment's own.
    rules: list[Any]


def read_periods(
    labels: Iterable[Hashable] | None,
    baseline: Any,
    covariates: Any,
    treatments: Any,
    events: Any,
    dropouts: Any,
    regimes: Sequence[Any],
) -> list[StudyPeriod]:
    """With `labels`, the names are those of a long frame. Otherwise each argument has an item for every period."""
    stems: list[str] = []
    if labels is None:
        labels = list(range(1, 1 + len(several(treatments))))
    else:
        labels = several(labels)
        stems = [
            single(name, "name").columns[0] for name in several([treatments, events, *several(covariates)])
        ]
        covariates = [[_in_period(name, label) for name in several(covariates)] for label in labels]
        treatments, events = ([_in_period(name, label) for label in labels] for name in (treatments, events))
        dropouts = None if dropouts is None else [_in_period(dropouts, label) for label in labels]
    dropouts = [None] * len(labels) if dropouts is None else dropouts
    if isinstance(dropouts, list | tuple) and len(dropouts) == len(labels) - 1:
        dropouts = [*dropouts, None]
    regimes = [rules if isinstance(rules, list | tuple) else [rules] * len(labels) for rules in regimes]
    columns = [labels, covariates, treatments, events, dropouts, *regimes]
    if not labels or any(
        not isinstance(items, list | tuple) or len(items) != len(labels) for items in columns
    ):
        raise EifkitError(
            "treatments, events, covariates and dropouts each need one item for every period, and so does a regime "
            "that is a list. For the names of a long frame, give periods=."
        )
    ruled = [
        [_rule_in_period(rule, label, stems) for rule in rules]
        for label, *rules in zip(labels, *regimes, strict=True)
    ]
    read = {slot.columns: slot for rules in ruled for rule in rules for slot in _inputs(rule)}
    periods: list[StudyPeriod] = []
    past: list[Variable] = []
    by_period = zip(labels, covariates, treatments, events, dropouts, ruled, strict=True)
    for label, names, treatment, event, dropout, rules in by_period:
        A, Y = single(treatment, "treatment", "discrete"), binary(event, "event")
        C = None if dropout is None else binary(dropout, "drop-out")
        names = several(names) if periods else [*several(baseline), *several(names)]
        # A rule needs its inputs as numbers, so they stay out of the block of the other covariates.
        names = [
            declared_as(read[name,], name) if isinstance(name, str) and (name,) in read else name
            for name in names
        ]
        L = group(names, f"L{len(periods) + 1}", A, Y, *past)
        past += [*L, A]
        periods.append(StudyPeriod(label, L, A, Y, C, [_on_variables(rule, past) for rule in rules]))
    return periods


def _in_period(name: Name, label: Hashable) -> Name:
    if isinstance(name, str):
        return f"{name}_{label}"
    return declared_as(name.expr, f"{name.columns[0]}_{label}")


def _inputs(rule: Any) -> tuple[Slot, ...]:
    return by_name(slots_in(rule.expr)) if isinstance(rule, Expression) else ()


def _rule_in_period(rule: Any, label: Hashable, stems: Sequence[str]) -> Any:
    """In a rule, the name of a long frame's column means its value in the rule's own period."""
    own = {
        slot: declared_as(slot, f"{slot.columns[0]}_{label}").expr
        for slot in _inputs(rule)
        if slot.columns[0] in stems
    }
    return Expression(rule.expr.xreplace(own)) if own else rule


def _on_variables(rule: Any, past: Sequence[Variable]) -> Any:
    """A rule in the entry's own variables, which may be declared otherwise than the rule's."""
    if not isinstance(rule, Expression):
        constant(rule)
        return rule
    known = {variable.columns: variable.expr for variable in past}
    if unknown := [slot.title for slot in _inputs(rule) if slot.columns not in known]:
        raise EifkitError(
            f"The rule for {past[-1].name} uses {unknown[0]}, which is not a covariate or a treatment up to then. "
            "List it among the covariates of the period in which it is measured, by its name."
        )
    return Expression(rule.expr.xreplace({slot: known[slot.columns] for slot in _inputs(rule)}))

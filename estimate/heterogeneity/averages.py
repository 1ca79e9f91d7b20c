"""Which estimands are averages of a conditional effect, and which columns that effect may vary with."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping

import sympy as sp

from eifkit.derive.core.bridges import Solution
from eifkit.derive.core.context import overall_parts
from eifkit.derive.core.nodes import Apply, Definition, Mean, Slot, applications, by_name, slots_in
from eifkit.derive.core.walks import bodies, partial, settings, variables
from eifkit.derive.language import Expression
from eifkit.errors import EifkitError
from eifkit.estimate.data.uses import columns_of, later_columns


def subgroup_of(estimand: Expression) -> dict[Slot, sp.Expr]:
    """The rows that an estimand averages over, such as the treated. It refuses one that is no such average."""
    name, parts = _name(estimand), overall_parts(estimand.expr)
    if not parts:
        raise EifkitError(f"{name} does not depend on the data.")
    if not all(isinstance(part, Apply) for part in parts):
        raise EifkitError(f"{name} is a quantile or a root, so it is no average of effects given covariates.")
    if not all(partial(estimand.expr, part).is_number for part in parts):
        raise EifkitError(
            f"{name} is a ratio, or another nonlinear function of averages, so it is no average of effects given "
            "covariates. Use the difference in its place, or each of the averages that it is made of."
        )
    groups = [part.binding if isinstance(part.definition, Mean) else None for part in parts]
    if groups[0] is None or any(group != groups[0] for group in groups):
        raise EifkitError(
            f"{name} is not an average over one population's covariates. State it with covariates, as in "
            'ek.catalog.ate("A", "Y", ["age", "sex"]).'
        )
    if any(slot.nature != "discrete" for slot in groups[0]):
        raise EifkitError(
            f"{name} averages over the rows near a dose, which are no subgroup of the covariates."
        )
    return groups[0]


def compared_arms(estimand: Expression) -> tuple[str, str]:
    """In words, the arm whose mean an effect adds and the one whose mean it takes away. Any other is refused."""
    signs: dict[frozenset[tuple[Slot, sp.Expr]], sp.Expr] = defaultdict(int)
    is_plain = True
    for part in overall_parts(estimand.expr):
        for term in sp.Add.make_args(part.definition.integrand):
            number, mean = term.as_coeff_Mul()
            values = settings(mean)
            is_plain &= all(len(own) == 1 for own in values.values())
            if slots_in(mean):
                arm = frozenset((slot, own[0]) for slot, own in values.items())
                signs[arm] += number * partial(estimand.expr, part)
    arms = sorted((arm for arm in signs if signs[arm]), key=lambda arm: -signs[arm])
    if not is_plain or len(arms) != 2 or signs[arms[0]] != -signs[arms[1]]:
        raise EifkitError(
            f"{_name(estimand)} is not the mean outcome under one treatment less that under another, so it does not "
            "say what treating would gain. Fit the total effect, such as ek.catalog.ate."
        )
    return _in_words(dict(arms[0] - arms[1])), _in_words(dict(arms[1] - arms[0]))


def _in_words(arm: Mapping[Slot, sp.Expr]) -> str:
    stated = (f"{slot.title} = {arm[slot]}" for slot in by_name(arm))
    return " and ".join(stated) or "the treatment as observed"


def modifiers_of(estimand: Expression) -> list[str]:
    """The columns that an estimand's effect can be taken as a function of."""
    later = later_columns([estimand])
    columns = columns_of(variables(estimand.expr))
    return [name for name in columns if name not in later and _is_given_throughout(estimand, name)]


def check_modifiers(estimand: Expression, columns: Collection[str]) -> None:
    allowed, name = modifiers_of(estimand), _name(estimand)
    for column in columns:
        if column in allowed:
            continue
        if column in later_columns([estimand]):
            raise EifkitError(
                f"{column!r} is a treatment, a mediator or an outcome here, or follows a treatment. An effect can "
                f"vary only with what precedes it: {allowed}."
            )
        if column not in columns_of(variables(estimand.expr)):
            raise EifkitError(
                f"{column!r} is not among the covariates of the estimand, which are {allowed}. Add it to them "
                "only if it precedes the treatment and is safe to adjust for. Adjusting for a mediator, or for "
                "anything else that the treatment affects, gives another effect or none."
            )
        advice = (
            " Project the estimand that does not assume the graph." if estimand._context.restrictions else ""
        )
        raise EifkitError(
            f"{name} has a mean that is not given {column!r}, so it is no average of effects given that column.{advice}"
        )


def _is_given_throughout(estimand: Expression, column: str) -> bool:
    if any(column in slot.columns for part in applications(estimand.expr) for slot in part.definition.given):
        return False
    nested = (use for body in bodies(estimand.expr)[1:] for use in applications(body))
    return all(
        any(column in slot.columns and use.binding.get(slot) == slot for slot in _strata(use.definition))
        for use in nested
    )


def _strata(node: Definition) -> list[Slot]:
    """The variables at each of whose values a node is defined by those rows alone."""
    apart = node.shared if isinstance(node, Solution) else node.given
    return [slot for slot in apart if slot not in node.varied]


def _name(estimand: Expression) -> str:
    return f"The {estimand.label}" if estimand.label else "This estimand"

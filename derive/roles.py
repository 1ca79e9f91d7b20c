"""Turn the column names or Variables that a catalog entry is given into variables with roles."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

from eifkit.derive.core.grammar import check_variables
from eifkit.derive.core.nodes import Slot, applications
from eifkit.derive.core.walks import variables
from eifkit.derive.language import Expression, Variable, constant, plain
from eifkit.derive.roots import quantile
from eifkit.errors import EifkitError

Name = str | Variable
Names = Name | Iterable[Name] | None
#: The level of a quantile, several of them, or None for the mean.
Levels = float | Iterable[float] | None


def several(items: Any) -> list[Any]:
    """None, one item or a collection of them, as a list. A set is sorted, so that no hash seed matters."""
    if items is None:
        return []
    if isinstance(items, set | frozenset):
        return sorted(items, key=str)
    is_one = isinstance(items, str) or not isinstance(items, Iterable)
    return [items] if is_one else list(items)


def single(name: Name, role: str, kind: str | None = None) -> Variable:
    """One column. A role that the estimand sets, such as a treatment, has `kind` "discrete"."""
    if isinstance(name, str):
        return Variable(name, kind=kind)
    if not isinstance(name, Variable) or len(name.columns) != 1:
        raise EifkitError(f"The {role} must be one column's name or Variable, not {name!r}.")
    undeclared = kind is not None and name.expr.nature == "any"
    return Variable(name.name, columns=name.columns, kind=kind) if undeclared else name


def binary(name: Name, role: str) -> Variable:
    """One column of 0 and 1."""
    variable = single(name, role)
    return Variable(variable.name, levels=(0, 1), columns=variable.columns)


def declared_as(slot: Slot, name: str, columns: Sequence[str] | None = None) -> Variable:
    """A Variable with the levels and the kind of a slot."""
    levels = None if slot.levels is None else map(plain, slot.levels)
    return Variable(name, levels, columns, None if slot.nature == "any" else slot.nature)


def measured(quantity: Name | Expression, role: str) -> tuple[Variable, Expression]:
    """A role that is used as a number: its variable, and the function of that which gives the number."""
    if isinstance(quantity, Expression) and not isinstance(quantity, Variable):
        slots = variables(quantity.expr)
        if len(slots) == 1 and not applications(quantity.expr):
            (slot,) = slots
            return declared_as(slot, slot.title, slot.columns), quantity
    variable = single(quantity, role)  # type: ignore[arg-type]
    return variable, variable


def group(names: Names, title: str, *others: Variable) -> list[Variable]:
    """Any number of columns. Plain names form one block, titled apart from the other variables."""
    items = several(names)
    if stray := [item for item in items if not isinstance(item, str | Variable)]:
        raise EifkitError(f"Expected column names or Variables, but got {stray[0]!r}.")
    columns = [item for item in items if isinstance(item, str)]
    declared = [item for item in items if isinstance(item, Variable)]
    if len(columns) < 2:
        return [*map(Variable, columns), *declared]
    while title in {variable.name for variable in (*others, *declared)}:
        title += "0"
    return [Variable(title, columns=columns), *declared]


def adjustment_roles(
    treatment: Name, outcome: Name, covariates: Names, kind: str = "discrete"
) -> tuple[Variable, Variable, list[Variable]]:
    """One treatment of some `kind`, the outcome and the covariates."""
    A, Y = single(treatment, "treatment", kind), single(outcome, "outcome")
    return A, Y, group(covariates, "X", A, Y)


def mediator_group(mediators: Names, *others: Variable) -> list[Variable]:
    if not (M := group(mediators, "M", *others)):
        raise EifkitError("Name at least one mediator.")
    return M


def arms(contrast: Sequence[Any]) -> tuple[Any, Any]:
    """The level of interest and the reference level."""
    if isinstance(contrast, str) or not isinstance(contrast, Sequence) or len(contrast) != 2:
        raise EifkitError(f"A contrast is a pair (level, reference) such as (1, 0), not {contrast!r}.")
    if constant(contrast[0]) == constant(contrast[1]):
        raise EifkitError(f"The contrast {tuple(contrast)} compares a level with itself.")
    return contrast[0], contrast[1]


def versus(treatment: Variable, contrast: Sequence[Any]) -> str:
    return f"{treatment.name} = {contrast[0]!r} versus {contrast[1]!r}"


def check_roles(order: Sequence[Variable]) -> None:
    """Refuse a name or a column that is given twice."""
    slots = [variable.expr for variable in order]
    for slot in slots:
        if sum(slot.title == other.title for other in slots) > 1:
            raise EifkitError(f"{slot.title} is given two roles. Each column may have one only.")
    check_variables(variables(*slots))


def entry(estimand: Expression, label: str, contrast: str | None, order: Sequence[Variable]) -> Expression:
    """An estimand with its name and the causal order of its variables, each of which has one role."""
    check_roles(order)
    return estimand._with_context(order=tuple(variable.expr for variable in order))._labelled(label, contrast)


def summarised(mean: Expression, outcome: Variable, q: Levels) -> Any:
    """A counterfactual mean, or with `q` the quantiles of the same distribution."""
    return mean if q is None else quantile(mean, outcome, q)


def effects(parts: Mapping[str, Any], contrast: str, order: Sequence[Variable]) -> dict[Hashable, Expression]:
    """Several entries by name. One that is a grid over q gives the labels (name, q)."""
    labelled: dict[Hashable, Expression] = {}
    for name, part in parts.items():
        grid = {(name, q): point for q, point in part.items()} if isinstance(part, Mapping) else {name: part}
        labelled |= {label: entry(point, name, contrast, order) for label, point in grid.items()}
    return labelled

"""What the language refuses: formulas that are outside it, and estimands with no influence function."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from itertools import product

import sympy as sp

from eifkit.derive.core.doses.policies import fixed_doses, pieces, policies
from eifkit.derive.core.doses.rates import at_one_dose
from eifkit.derive.core.kinks import jumps, singled_out
from eifkit.derive.core.nodes import (
    Apply,
    AtMost,
    Definition,
    Equals,
    Fitted,
    Indicator,
    InverseEntry,
    Label,
    Slot,
    applications,
    by_name,
    parts_in,
    slots_in,
    unknown_node,
)
from eifkit.derive.core.parameters import Root, Slope, Unknown, holds_the_law, unknowns, without_roots
from eifkit.derive.core.vocabulary.functions import BlockColumn, Kink, Largest, expit
from eifkit.derive.core.walks import bodies, parts_under, variables
from eifkit.errors import EifkitError

#: The functions that the verifier and the compiler can both evaluate, besides arithmetic and powers.
SMOOTH = (sp.log, sp.exp, sp.sin, sp.cos, sp.tanh, expit, InverseEntry)
#: How deep means may nest, and functions within one mean. Formulas are walked by recursion.
MOST_NESTING = 64


def checked(expr: sp.Expr, depth: int = 0) -> sp.Expr:
    """The expression, if it is in the language."""
    check_nesting(depth, "Functions")
    if isinstance(expr, Slot | Label | BlockColumn | Apply | Unknown | Root | Slope):
        return expr
    if isinstance(expr, Indicator) and not isinstance(expr, Largest) and applications(without_roots(expr)):
        raise _step_in_the_law()
    if isinstance(expr, Equals) and expr.has(Unknown):
        raise EifkitError("A parameter can be compared by <, <=, > or >=, but not for equality.")
    if expr.is_Atom and not isinstance(expr, Definition):
        if expr.is_Symbol:
            raise EifkitError(
                f"The symbol {expr} is not a variable of the data: use Variable({str(expr)!r})."
            )
        if not expr.is_real:
            raise EifkitError(f"The formula holds {expr}: it divides by zero or leaves the real numbers.")
    elif not isinstance(expr, (sp.Add, sp.Mul, sp.Pow, Indicator, Kink, *SMOOTH)):
        known = ", ".join(function.__name__ for function in SMOOTH[:-1])
        raise EifkitError(
            f"{type(expr).__name__} is not in the language, which has arithmetic, powers, {known}, "
            "abs, ek.maximum, ek.minimum, ek.inverse, ek.indicator and comparisons such as Y <= 3."
        )
    for argument in expr.args:
        check_operand(argument, numeric=not isinstance(expr, Indicator) or _compares_numbers(expr))
        checked(argument, depth + 1)
    return expr


def _step_in_the_law() -> EifkitError:
    return EifkitError(
        "An estimand's indicators may compare data only, or data with a root. Of a mean or a density an indicator "
        "is not smooth in the law, so there is no influence function. For the larger of two means, as under the "
        "best rule, use ek.maximum. Otherwise use a smooth step such as ek.expit(x / h)."
    )


def _compares_numbers(comparison: Indicator) -> bool:
    match comparison:
        case Equals():
            return False
        case AtMost() | Largest():
            return True
        case _:
            raise unknown_node(comparison, "the grammar")


@lru_cache(maxsize=16384)
def depth_of_means(expr: sp.Expr) -> int:
    """The longest chain of means, each inside the next."""
    formulas = (formula for application in applications(expr) for formula in application.definition.formulas)
    return max((1 + depth_of_means(formula) for formula in formulas), default=0)


def check_nesting(depth: int, what: str) -> None:
    if depth > MOST_NESTING:
        raise EifkitError(
            f"{what} are nested over {MOST_NESTING} deep. Use fewer periods or steps, by joining neighbours."
        )


def check_operand(operand: sp.Expr, numeric: bool) -> None:
    if isinstance(operand, Slot) and operand.nature == "block":
        raise EifkitError(
            f"The block {operand.title} has several columns, so it is not a number. "
            f"Pick the column that you need, as in {operand.title}[{operand.columns[0]!r}]."
        )
    values = operand.levels if isinstance(operand, Slot) else (operand,)
    if numeric and any(isinstance(value, Label) for value in values or ()):
        raise EifkitError(f"{operand} is text, so it is not a number. Use ek.indicator(variable, level).")


def check_setting(slot: Slot, value: sp.Expr) -> None:
    if slot.nature == "block":
        raise EifkitError(f"The block {slot.title} cannot be set. Give each treatment a Variable of its own.")
    # A textbook's influence function of a quantile holds a density at that quantile.
    is_solution = isinstance(value, Unknown) and value.equation is not None and slot.nature != "discrete"
    if not is_solution and (applications(value) or value.has(Unknown)):
        raise EifkitError(
            f"{slot.title} can be set to a function of the data, but not of a mean or density, nor a parameter. "
            "For the value of the best rule, take ek.maximum of the arms' means."
        )
    inputs = by_name(value.free_symbols)
    if slot.levels is None or any(other.levels is None for other in inputs):
        return
    for cell in product(*(other.levels or () for other in inputs)):
        level = value.xreplace(dict(zip(inputs, cell, strict=True)))
        if level not in slot.levels:
            raise EifkitError(f"{level} is not a level of {slot.title}, whose levels are {slot.levels}.")


def check_apart(bound: Sequence[Slot], conditions: Sequence[Slot]) -> None:
    for slot in bound:
        if slot in conditions:
            raise EifkitError(f"{slot.title} is both averaged over and conditioned on. Choose one.")


def check_form(form: str) -> None:
    if form not in ("density", "regression"):
        raise EifkitError(f'form must be "density" or "regression", not {form!r}.')


def check_differentiable(expr: sp.Expr, smoothed: bool = False) -> None:
    """Refuse an estimand that has no influence function, or whose variables contradict each other."""
    if parts_under(Fitted, expr):
        raise EifkitError("An estimand depends on the true law alone. ek.fitted is for writing remainders.")
    check_means(expr)
    for comparison in parts_under(Indicator, expr):
        if isinstance(comparison, Largest):
            if holds_the_law(comparison):
                raise _step_in_the_law()
        elif not isinstance(comparison, Equals | AtMost):
            # The calculus holds indicators fixed, which is right for the kinds that compare data only.
            raise unknown_node(comparison, "the grammar")
    for body in bodies(expr):
        _check_steps(body)
    if any(unknown.equation for unknown in unknowns(_outside_roots(expr))):
        raise EifkitError(
            "An estimand cannot hold a root's .solution, which ignores that it moves with the law: use the root "
            "itself. A mean that holds both a root and a parameter must first be solved with ek.root."
        )
    _check_doses(expr, smoothed)


def _check_doses(expr: sp.Expr, smoothed: bool) -> None:
    for slot, values in policies(expr).items():
        for policy in values:
            pieces(policy, slot, slot)
    for use in parts_under(Apply, expr):
        for slot in use.definition.varied:
            if not slots_in(use.binding[slot]):
                raise at_one_dose(slot)
        for slot, value in use.binding.items():
            if use.definition.tests and slot.nature != "discrete" and not slots_in(value):
                raise EifkitError(
                    f"A bridge at one value of {slot.title} has no influence function unless {slot.title} is discrete. "
                    f"Declare its levels, or shift it, as in .at({{{slot.title}: {slot.title} + 1}})."
                )
    for slot, values in fixed_doses(expr).items():
        if smoothed and not all(value.is_number for value in values):
            raise EifkitError(f"With a kernel, {slot.title} can be set to numbers only; got {values}.")
        if not smoothed:
            raise EifkitError(
                f"{slot.title} is set with .at but is not declared discrete. At one value of a continuous "
                "variable an estimand is not pathwise differentiable, so it has no influence function. "
                f"If it is discrete, say so: Variable({slot.title!r}, levels=(0, 1)). "
                f'If it is continuous, smooth it with kernel="gaussian", or shift it, as in {slot.title} + 1.'
            )


def _check_steps(body: sp.Expr) -> None:
    """No finite law can show either fault: on each, the derivative exists."""
    if jumps(body):
        raise EifkitError(
            "The estimand jumps where a mean, a density or a parameter crosses a value, as x / sqrt(x**2) "
            "does at 0, so it has no influence function. Use a smooth step such as 1 / (1 + exp(-x / h)), "
            "or compare data with a parameter directly, as in Y <= theta."
        )
    if (slot := singled_out(body)) is not None:
        raise EifkitError(
            f"The estimand picks out one value of {slot.title}, which is declared continuous. No row has "
            "that value, so there is no influence function. For a mean at one dose, set it with .at and "
            f'use kernel="gaussian". If {slot.title} does have mass at that value, declare it without kind=.'
        )


def _outside_roots(expr: sp.Expr) -> sp.Expr:
    return expr.xreplace({root: sp.Dummy() for root in parts_in(expr, Root)})


def check_means(expr: sp.Expr) -> None:
    """Separate means may group the same columns into different blocks, since each reads its own margin."""
    for application in applications(expr):
        check_variables(variables(application))


def check_variables(slots: Sequence[Slot]) -> None:
    """Refuse two variables with one name or one column, which the calculus would treat as unrelated."""
    names: set[str] = set()
    owners: dict[str, Slot] = {}
    for slot in slots:
        if slot.title in names:
            raise EifkitError(f"Two different variables are named {slot.title}. Use one Variable for it.")
        names.add(slot.title)
        for column in slot.columns:
            if owners.setdefault(column, slot) != slot:
                raise EifkitError(
                    f"The column {column!r} is in both {owners[column].title} and {slot.title}. "
                    "Each column may belong to one variable only."
                )

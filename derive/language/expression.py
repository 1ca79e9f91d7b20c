"""The wrapper that a user holds around a formula, and the ways to come by one."""

from __future__ import annotations

import numbers
import operator
import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import sympy as sp

from eifkit.derive.core.bridges import on_some_row
from eifkit.derive.core.conditions import with_indicators
from eifkit.derive.core.context import Context, overall_means
from eifkit.derive.core.curves import Curve
from eifkit.derive.core.doses.policies import is_policy
from eifkit.derive.core.doses.rates import check_variable, differentiated
from eifkit.derive.core.grammar import (
    check_nesting,
    check_setting,
    checked,
)
from eifkit.derive.core.nodes import (
    Slot,
    by_name,
    slots_in,
)
from eifkit.derive.core.parameters import with_moving_roots
from eifkit.derive.core.vocabulary.functions import Absolute, at_most
from eifkit.derive.language.constants import constant, is_constant
from eifkit.derive.printing.rendered import Rendered
from eifkit.derive.simplify.naming import Legible
from eifkit.errors import EifkitError

#: A name that can stand in a formula.
SYMBOL = re.compile(r"[^\W\d_₀-₉]\w{0,23}")


def _arithmetic(function: Callable[[Any, Any], Any], reflected: bool = False) -> Callable[..., Any]:
    def method(self: Expression, other: Any) -> Any:
        if isinstance(other, np.ndarray | Curve):
            return NotImplemented
        return applied(function, other, self) if reflected else applied(function, self, other)

    return method


class Expression(Rendered):
    """A function of the data and of their law. With no free variable, it is an estimand.

    It wraps the sympy expression `expr`, so that `.at` survives arithmetic, and sympy accepts it
    wherever it accepts its own.

    >>> import eifkit as ek
    >>> A, X, Y = ek.Variable("A", levels=(0, 1)), ek.Variable("X"), ek.Variable("Y")
    >>> mean = ek.E(ek.E(Y, given=[A, X]).at({A: 1}))
    >>> ratio = (mean / ek.E(Y)).named("relative mean").as_ratio()
    >>> ratio.label
    'relative mean'
    """

    def __init__(
        self,
        expr: sp.Expr,
        context: Context | None = None,
        free: Iterable[Slot] = (),
        label: str | None = None,
        contrast: str | None = None,
        is_ratio: bool = False,
    ) -> None:
        self.expr = expr
        self.label = label
        self.contrast = contrast
        self._is_ratio = is_ratio
        self._context = context or Context()
        # A variable that has cancelled out, as in mu - mu, may still be bound without complaint.
        self._free = slots_in(expr).union(free)

    def at(self, values: Mapping[Any, Any]) -> Expression:
        """This expression with variables bound, all at once, to constants or functions of the data.

        A continuous variable that is bound to a function of itself, as in `{D: D + 1}`, follows that policy.

        Args:
            values: For each variable, a constant or a function of the data.

        Returns:
            An expression.
        """
        if not isinstance(values, Mapping):
            raise EifkitError(f".at takes a mapping such as {{A: 1}}, not {values!r}.")
        binding, context, free = {}, self._context, set[Slot]()
        for key, value in values.items():
            slot = self._free_slot(key)
            bound = Expression(constant(value)) if is_constant(value) else lift(value)
            check_setting(slot, bound.expr)
            binding[slot] = bound.expr
            context |= bound._context
            if slot.nature == "any" and is_policy(slot, bound.expr):
                context |= Context(
                    notes=(f"{slot.title} is taken to be continuous, since it has no levels.",)
                )
            free |= bound._free
        formula = with_moving_roots(checked(on_some_row(self.expr.xreplace(binding))))
        return Expression(formula, context, self._free - set(binding) | free)

    def diff(self, variable: Any) -> Expression:
        """The derivative in a continuous variable that is free in this expression.

        Args:
            variable: The Variable.

        Returns:
            An expression.

        >>> import eifkit as ek
        >>> D, Y = ek.Variable("D", kind="continuous"), ek.Variable("Y")
        >>> print(ek.E(Y, given=[D]).diff(D))
        ∂_D μ(D)
        where
          μ(D) = E[Y | D]
        """
        slot = self._free_slot(variable, ".diff cannot vary")
        check_variable(slot)
        assumed = (
            f"A derivative in {slot.title} is integrated by parts, so the density of {slot.title}, times any weight "
            "on the derivative, must fall to zero at both ends of its range."
        )
        context = self._context | Context(notes=(assumed,))
        return Expression(differentiated(self.expr, slot), context, self._free)

    def copy(self) -> Expression:
        """The same function of a second, independent row, whose variables are the copies of its own.

        >>> import eifkit as ek
        >>> print((ek.Variable("Y") + 1).copy())
        Y' + 1
        """
        copies = {slot: slot.primed(slot.primes + 1) for slot in self._free}
        return Expression(self.expr.xreplace(copies), self._context, copies.values())

    def named(self, label: str, contrast: str | None = None) -> Expression:
        """The same expression, with a name and a description of its contrast for summaries.

        A name of one word, such as "τ", also stands for it in the formulas that are printed.

        Args:
            label: The name.
            contrast: What is compared with what, in words.

        Returns:
            An expression.
        """
        result = self._labelled(label, contrast)
        if isinstance(label, str) and SYMBOL.fullmatch(label) and self.expr.args:
            result._context |= Context(names=((self.expr, label),))
        return result

    def _labelled(self, label: str, contrast: str | None = None) -> Expression:
        return Expression(
            self.expr, self._context, self._free, label, contrast or self.contrast, self._is_ratio
        )

    def as_ratio(self) -> Expression:
        """The same estimand, which `fit` infers on the log scale and tests against 1. Arithmetic undoes this."""
        return Expression(as_estimand(self).expr, self._context, (), self.label, self.contrast, is_ratio=True)

    def latex(self) -> str:
        return self._spelled_out(latex=True)

    def __str__(self) -> str:
        return self._spelled_out(latex=False)

    def _spelled_out(self, latex: bool) -> str:
        names = [(value, name) for value, name in self._context.names if value != self.expr]
        notation = Legible([self.expr], self._order(), latex, names=names, recast=[self.expr])
        return notation.definition_of(self.expr)

    def _with_context(self, **known: Any) -> Expression:
        context = self._context.knowing(**known)
        return Expression(self.expr, context, self._free, self.label, self.contrast, self._is_ratio)

    def _order(self) -> tuple[Slot, ...]:
        return self._context.order_of(self.expr)

    def _fitted_as(self) -> frozenset[Hashable]:
        means = overall_means(self.expr, self._context)
        return frozenset((mean, context.fitted_as(mean)) for mean, context in means)

    def _free_slot(self, key: Any, refusal: str = ".at cannot bind") -> Slot:
        slot = key.expr if isinstance(key, Expression) else key
        for candidate in self._free:
            known_as = candidate if isinstance(slot, Slot) else candidate.name
            if known_as == slot:
                return candidate
        names = ", ".join(slot.name for slot in by_name(self._free)) or "none"
        raise EifkitError(
            f"{refusal} {key}: it is not a free variable of this expression (those are: {names}). "
            "Condition on it with given=, using the same Variable."
        )

    def _sympy_(self) -> sp.Expr:
        return self.expr

    def __eq__(self, other: object) -> bool:
        """Whether the formulas are the same and, for estimands, `fit` would treat their means alike."""
        if not isinstance(other, Expression) or self.expr != other.expr or self._is_ratio != other._is_ratio:
            return False
        if slots_in(self.expr) or self._context == other._context:
            return True
        return self._fitted_as() == other._fitted_as()

    def __hash__(self) -> int:
        return hash(self.expr)

    def __bool__(self) -> bool:
        raise EifkitError("An expression has no truth value. Multiply indicators, as in (0 < Y) * (Y < 1).")

    __add__, __radd__ = _arithmetic(operator.add), _arithmetic(operator.add, True)
    __sub__, __rsub__ = _arithmetic(operator.sub), _arithmetic(operator.sub, True)
    __mul__, __rmul__ = _arithmetic(operator.mul), _arithmetic(operator.mul, True)
    __truediv__, __rtruediv__ = _arithmetic(operator.truediv), _arithmetic(operator.truediv, True)
    __pow__, __rpow__ = _arithmetic(operator.pow), _arithmetic(operator.pow, True)
    __le__, __ge__ = _arithmetic(at_most), _arithmetic(at_most, True)
    __gt__ = _arithmetic(lambda left, right: 1 - at_most(left, right))
    __lt__ = _arithmetic(lambda left, right: 1 - at_most(right, left))

    def __neg__(self) -> Expression:
        return applied(operator.neg, self)

    def __abs__(self) -> Expression:
        return applied(Absolute, self)


def applied(function: Callable[..., sp.Expr], *operands: Any) -> Expression:
    """A sympy function of expressions, which keeps what is known about them."""
    parts = [lift(operand) for operand in operands]
    context = Context()
    for part in parts:
        is_estimand = not slots_in(part.expr)
        context |= part._context.sealed(part.expr) if is_estimand else part._context
    free = frozenset().union(*(part._free for part in parts))
    return Expression(checked(function(*(part.expr for part in parts))), context, free)


def lift(value: Any) -> Expression:
    """An expression from a number, or from sympy built on expressions."""
    if isinstance(value, Expression):
        return value
    if isinstance(value, bool | np.bool_):
        raise EifkitError("Got True or False in a formula. For the event A == a, write ek.indicator(A, a).")
    if isinstance(value, numbers.Real) and not isinstance(value, sp.Basic):
        return Expression(constant(value))
    if isinstance(value, sp.Expr):
        # Layer by layer and by identity, since even sympy's hash would recurse through too deep a formula.
        layer, depth = [value], 0
        while layer := list({id(part): part for node in layer for part in node.args}.values()):
            depth += 1
            check_nesting(depth, "Functions")
        exact = value.xreplace({x: constant(float(x)) for x in value.atoms(sp.Float)})
        return Expression(checked(with_indicators(exact)))
    hint = ""
    if isinstance(value, str):
        hint = " Name a column with Variable(...)."
    elif isinstance(value, Mapping):
        hint = " Pick one estimand by its label."
    raise EifkitError(f"Expected an expression, but got a value of type {type(value).__name__}.{hint}")


def as_estimand(value: Any) -> Expression:
    """An expression that is a number once the law is known."""
    expression = lift(value)
    if expression.expr.free_symbols:
        names = ", ".join(slot.name for slot in by_name(expression.expr.free_symbols))
        raise EifkitError(
            f"This is a function of {names}, not an estimand. Average it with E(...), or bind with .at."
        )
    return expression

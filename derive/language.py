"""The language in which a user states an estimand."""

from __future__ import annotations

import copy
import math
import numbers
import operator
import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from itertools import islice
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
    check_apart,
    check_nesting,
    check_operand,
    check_setting,
    checked,
    depth_of_means,
)
from eifkit.derive.core.nodes import (
    Equals,
    InverseEntry,
    Label,
    Slot,
    by_name,
    density,
    slots_in,
)
from eifkit.derive.core.parameters import with_moving_roots
from eifkit.derive.core.vocabulary.copies import conditions_of, mean_over_rows
from eifkit.derive.core.vocabulary.functions import Absolute, BlockColumn, at_most
from eifkit.derive.printing.notation import Rendered
from eifkit.derive.simplify.naming import Legible
from eifkit.errors import EifkitError

MOST_DECLARED_LEVELS = 1000
#: A name that can stand in a formula.
SYMBOL = re.compile(r"[^\W\d_₀-₉]\w{0,23}")


def _arithmetic(function: Callable[[Any, Any], Any], reflected: bool = False) -> Callable[..., Any]:
    def method(self: Expression, other: Any) -> Any:
        if isinstance(other, np.ndarray | Curve):
            return NotImplemented
        return applied(function, *((other, self) if reflected else (self, other)))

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
            bound = Expression(constant(value)) if _is_constant(value) else lift(value)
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

        >>> D, Y = Variable("D", kind="continuous"), Variable("Y")
        >>> print(E(Y, given=[D]).diff(D))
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

        >>> print((Variable("Y") + 1).copy())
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
        return Legible([self.expr], self._order(), latex, names=names, recast=[self.expr]).definition_of(
            self.expr
        )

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


class Variable(Expression):
    """A column of the data, or a block of `columns`, of which `X["age"]` is one as a number.

    `levels` makes it discrete. So does `kind="discrete"`, which leaves the levels to the data. Only a
    discrete variable can be set with `.at`. With neither, nor `kind="continuous"`, its column decides.

    Args:
        name: Its name, which is that of its column unless `columns` is given.
        levels: The values of a discrete variable.
        columns: The column or columns that it stands for.
        kind: "discrete" or "continuous".

    >>> import eifkit as ek
    >>> ek.Variable("X", columns=["age", "sex"]).columns
    ('age', 'sex')
    """

    def __init__(
        self,
        name: str,
        levels: Iterable[Any] | None = None,
        columns: Iterable[str] | None = None,
        kind: str | None = None,
    ) -> None:
        if not isinstance(name, str) or not name:
            raise EifkitError(f"A variable's name must be a non-empty text, not {name!r}.")
        if kind not in (None, "discrete", "continuous"):
            raise EifkitError(f'The kind of {name} must be "discrete" or "continuous", not {kind!r}.')
        values = None if levels is None else _declared_levels(name, levels)
        if values is not None and kind == "continuous":
            raise EifkitError(f"{name} cannot be continuous and have levels.")
        if values is not None:
            kind = "discrete"
        names = (name,) if columns is None else _columns(name, columns)
        if len(names) > 1 and kind is not None:
            raise EifkitError(f"The block {name} takes no levels or kind: each of its columns has its own.")
        undeclared = "block" if len(names) > 1 else "any"
        slot = Slot(name, kind or undeclared, values, names)
        super().__init__(slot, Context(written=(slot,)))
        self.name, self.columns = name, names
        self.levels = None if values is None else tuple(map(plain, values))

    def __getitem__(self, column: str) -> Expression:
        """One column as a number. Conditioning on the block conditions on it too."""
        if not isinstance(column, str) or column not in self.columns:
            raise EifkitError(f"{self.name} has no column {column!r}. Its columns are {list(self.columns)}.")
        if len(self.columns) == 1:
            return self
        return Expression(BlockColumn(self.expr, self.columns.index(column)), self._context)

    def copy(self) -> Variable:
        """This variable in a second, independent row. Every call gives the same one, and its own copy is a third.

        >>> Y = Variable("Y")
        >>> print(E(abs(Y - Y.copy())))
        E[μ(Y)]
        where
          μ(Y') = E_{Y}[|Y - Y'|]
        """
        other = copy.copy(self)
        Expression.__init__(other, self.expr.primed(self.expr.primes + 1), self._context)
        other.name = other.expr.name
        return other

    # Python would otherwise take a Variable for a sequence, and ask it for items by number.
    __iter__ = None

    def __str__(self) -> str:
        return self.name


def E(integrand: Any, given: Any = (), over: Any = None) -> Expression:
    """The mean of `integrand` over the law of `over` given `given`.

    `over` defaults to all of the integrand's variables outside `given`. Any that it leaves out stay free.
    A copy is drawn in a row of its own, given the same conditions or its own copies of them.

    Args:
        integrand: An expression, or an array of them.
        given: The variables to condition on.
        over: The variables to average over.

    Returns:
        An expression: a function of `given` and of any variable that stays free.

    >>> import eifkit as ek
    >>> A, X, Y = ek.Variable("A", levels=(0, 1)), ek.Variable("X"), ek.Variable("Y")
    >>> mu = ek.E(Y, given=[A, X])
    >>> print(ek.E(mu.at({A: 1})))
    E[μ(1, X)]
    where
      μ(A, X) = E[Y | A, X]
    """
    if isinstance(integrand, np.ndarray):
        return np.vectorize(lambda entry: E(entry, given, over), otypes=[object])(integrand)
    body, conditions = lift(integrand), _slots(given, "given")
    check_operand(body.expr, numeric=True)
    bound = by_name(body._free - set(conditions)) if over is None else _slots(over, "over")
    check_apart(bound, conditions)
    check_nesting(depth_of_means(body.expr) + 1, "Means")
    context = Context(written=tuple(slot.variable for slot in conditions)) | body._context
    mean = with_moving_roots(mean_over_rows(body.expr, bound, conditions))
    return Expression(mean, context, body._free - set(bound) | {*conditions})


def P(variable: Any, given: Any = ()) -> Expression:
    """The density or mass p(variable | given). Several variables give the chain of their conditionals.

    Args:
        variable: A Variable, or a list of them.
        given: The variables to condition on.

    Returns:
        An expression: a function of the variable and of `given`.

    >>> import eifkit as ek
    >>> A, X, Y = ek.Variable("A", levels=(0, 1)), ek.Variable("X"), ek.Variable("Y")
    >>> print(ek.E(ek.P(A, given=[X]).at({A: 1}) ** 2))
    E[π(1 | X)^2]
    where
      π(A | X) = p(A | X)
    """
    targets, conditions = _slots(variable, "P"), _slots(given, "given")
    if not targets:
        raise EifkitError("P needs a variable.")
    check_apart(targets, conditions)
    chain = []
    for index, target in enumerate(targets):
        before = [slot for slot in targets[:index] if slot.primes == target.primes]
        given = conditions_of([target], [*conditions, *before])
        chain.append(density(target.variable, target, given))
    return Expression(sp.Mul(*chain), Context(written=tuple(slot.variable for slot in conditions + targets)))


def indicator(left: Any, right: Any) -> Expression:
    """1 where `left` equals `right`, and 0 elsewhere. For an inequality, write it: `Y <= 3`.

    Args:
        left: An expression of the data.
        right: A level, or another such expression.

    Returns:
        An expression.

    >>> import eifkit as ek, pandas as pd
    >>> Y, law = ek.Variable("Y"), pd.DataFrame({"Y": [1, 4], "mass": 0.5})
    >>> round(ek.exact(ek.E(ek.indicator(Y, 4)), law).value, 3)
    0.5
    """
    if not _is_constant(right):
        return applied(Equals, left, right)
    body, value = lift(left), constant(right)
    if isinstance(body.expr, Slot):
        check_setting(body.expr, value)
    return Expression(checked(Equals(body.expr, value)), body._context, body._free)


def inverse(matrix: Any) -> np.ndarray:
    """The inverse of a small square matrix of expressions, as a numpy array of them that `@` multiplies.

    Args:
        matrix: A nested list or an array of expressions.

    Returns:
        A numpy array of expressions.

    >>> import eifkit as ek, pandas as pd
    >>> Y, law = ek.Variable("Y"), pd.DataFrame({"Y": [1, 4], "mass": 0.5})
    >>> round(ek.exact(ek.inverse([[1, ek.E(Y)], [ek.E(Y), ek.E(Y**2)]])[1, 1], law).value, 3)
    0.444
    """
    rows = np.array(matrix.tolist() if isinstance(matrix, sp.MatrixBase) else matrix, dtype=object)
    if rows.ndim != 2 or rows.shape[0] != rows.shape[1] or not rows.size:
        raise EifkitError(f"Only a square matrix has an inverse; this one has shape {rows.shape}.")
    if rows.size == 1:
        return np.array([[1 / lift(rows[0, 0])]])
    entries = applied(lambda *flat: InverseEntry(0, 0, *flat), *rows.flat)
    result = np.empty(rows.shape, dtype=object)
    for i, j in np.ndindex(*rows.shape):
        result[i, j] = Expression(InverseEntry(i, j, *entries.expr.args[2:]), entries._context, entries._free)
    return result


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


def constant(value: Any) -> sp.Expr:
    """A level or a coefficient, exactly: 0.1 is one tenth, and True is 1."""
    if isinstance(value, str):
        return Label(str(value))
    if isinstance(value, numbers.Integral | np.bool_):
        return sp.Integer(int(value))
    if isinstance(value, numbers.Rational):
        return sp.Rational(int(value.numerator), int(value.denominator))
    if isinstance(value, numbers.Real) and math.isfinite(value):
        return sp.Rational(repr(float(value)))
    raise EifkitError(f"{value!r} cannot be a value in an estimand: use a finite number, a boolean or text.")


def plain(value: sp.Expr) -> str | int | float:
    """A constant as a Python value."""
    if isinstance(value, Label):
        return value.text
    return int(value) if value.is_Integer else float(value)


def _is_constant(value: Any) -> bool:
    return isinstance(value, str | numbers.Real | np.bool_) or value is None


def _slots(items: Any, role: str) -> tuple[Slot, ...]:
    if items is None:
        return ()
    single = isinstance(items, Expression | str) or not isinstance(items, Iterable)
    if single:
        items = [items]
    slots = []
    for item in items:
        slot = item.expr if isinstance(item, Expression) else item
        if isinstance(slot, BlockColumn):
            raise EifkitError(
                f"{role} takes whole Variables, and {slot.title} is a part of the block {slot.block.title}. "
                "Give it a Variable of its own, and leave it out of the block."
            )
        if not isinstance(slot, Slot):
            raise EifkitError(f"{role} takes Variables, not {item!r}. Name a column with Variable(...).")
        slots.append(slot)
    return by_name(slots) if isinstance(items, set | frozenset) else tuple(dict.fromkeys(slots))


def _declared_levels(name: str, levels: Iterable[Any]) -> tuple[sp.Expr, ...]:
    if isinstance(levels, str) or not isinstance(levels, Iterable):
        raise EifkitError(f"The levels of {name} must be a list of values, such as (0, 1).")
    values = [constant(level) for level in islice(levels, MOST_DECLARED_LEVELS + 1)]
    if len(values) > MOST_DECLARED_LEVELS:
        raise EifkitError(f"{name} is declared with over {MOST_DECLARED_LEVELS:,} levels. Group them.")
    if len(set(values)) != len(values) or len(values) < 2:
        raise EifkitError(f"{name} needs two or more distinct levels; got {values}.")
    return tuple(sorted(values, key=lambda value: (isinstance(value, Label), plain(value))))


def _columns(name: str, columns: Iterable[str]) -> tuple[str, ...]:
    names = (columns,) if isinstance(columns, str) else tuple(columns)
    if not names or len(set(names)) != len(names) or not all(isinstance(column, str) for column in names):
        raise EifkitError(f"The columns of {name} must be one or more distinct names; got {list(names)}.")
    return names

"""Exact evaluation on a finite law, by sums. Nothing here is shared with the sweep, which it checks."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Any

import sympy as sp

from eifkit.derive.core.bridges import Solution
from eifkit.derive.core.follow_up import FollowUp
from eifkit.derive.core.nodes import (
    Apply,
    AtMost,
    Definition,
    Density,
    Equals,
    Indicator,
    InverseEntry,
    Label,
    Mean,
    Slot,
    as_value,
    slots_in,
    unknown_node,
)
from eifkit.derive.core.parameters import Equation, Root, Slope, Unknown
from eifkit.derive.core.vocabulary.functions import BlockColumn, Kink, Largest, Minimum, expit
from eifkit.derive.core.walks import parts_under
from eifkit.derive.effort import spend
from eifkit.derive.finite.arithmetic import (
    DIGITS,
    Dual,
    agree,
    at_kink,
    hashable,
    inverse_matrix,
    largest,
    raised_to,
    real,
    slope_of,
    transcendental,
)
from eifkit.derive.finite.finite_roots import (
    soft_step,
    solve_system,
    value_of_root,
    value_of_slope,
    zero_between,
)
from eifkit.derive.finite.intervals import Interval, Undefined, decades, middle, sign
from eifkit.derive.finite.linear_systems import solved_in_stratum
from eifkit.derive.finite.margins import Cell, Margins, SlotValues
from eifkit.derive.finite.product_integrals import follow_up_value

# A fraction costs more to make than to look up, and a search evaluates one formula on thousands of laws.
ZERO, ONE = Fraction(0), Fraction(1)
_constant = lru_cache(maxsize=4096)(as_value)


class FiniteLaw:
    """Masses that sum to one, on cells that hold a value of each slot: a Fraction, text, or None if missing."""

    def __init__(self, slots: Sequence[Slot], masses: Mapping[Cell, Any], digits: int = DIGITS) -> None:
        self.slots, self.masses = tuple(slots), masses
        #: The digits of a value that is no fraction, which is then an `Interval`.
        self.digits = digits
        self._values: dict[object, Any] = {}
        #: The value of every unknown that no equation fixes. A moment's identities hold at any value.
        self.unknown: Any = Fraction(7, 3)
        #: The unknowns that have values of their own, whatever their equations say.
        self.held: Mapping[Unknown, Any] = {}
        #: Whether a comparison with an unknown is a soft step, which gives a quantile a derivative.
        self.softens = True
        #: The estimates beside the law that were used so far, and whether each is a mass. A bare law has none.
        self.adjustable: dict[Hashable, bool] = {}

    @cached_property
    def margins(self) -> Margins:
        return Margins(self.slots, self.masses)

    def with_digits(self, digits: int) -> FiniteLaw:
        return self if digits == self.digits else FiniteLaw(self.slots, self.masses, digits)

    def holding(self, values: Mapping[Unknown, Any], still: bool = False) -> FiniteLaw:
        """The same law with these values for some unknowns. If `still`, its masses have no slopes."""
        masses = {cell: real(mass) for cell, mass in self.masses.items()} if still else self.masses
        law = FiniteLaw(self.slots, masses, self.digits)
        law.softens, law.held = self.softens, values
        if not still:
            law.margins = self.margins
        return law

    def solution(self, unknown: Unknown) -> tuple[Any, Any]:
        """A solution where the masses are, and its moment's slope if it has one and stands alone."""
        masses = tuple((cell, real(mass)) for cell, mass in self.masses.items())
        roots, slope = _solution(unknown.siblings[0].equation, self.slots, masses, self.softens, self.digits)
        return roots[unknown.siblings.index(unknown)], slope

    def row(self, cell: Cell) -> SlotValues:
        return dict(zip(self.slots, cell, strict=True))

    def conditional(self, over: tuple[Slot, ...], given: tuple[Slot, ...], values: Cell) -> dict[Cell, Any]:
        """The masses of `over`, given that `given` has these values."""
        return self.margins.conditional(over, given, values)

    def node(self, node: Definition, row: SlotValues) -> Any:
        """A mean or a density, at these values of its slots."""
        if isinstance(node, Solution):
            return self._solved_at(node, row)
        masses = self._true_masses(node, row)
        match node:
            case FollowUp():
                return follow_up_value(node, row, self._true_masses, self.evaluate)
            case Density():
                return masses.get((row[node.over[0]],), Fraction(0))
            case Mean():
                return sum(
                    mass * self.evaluate(node.integrand, {**row, **dict(zip(node.over, cell, strict=True))})
                    for cell, mass in masses.items()
                )
            case _:
                raise unknown_node(node, "the evaluation on a finite law")

    def _solved_at(self, node: Solution, row: SlotValues) -> Any:
        key = node, "stratum", tuple(row[slot] for slot in node.shared)
        if key not in self._values:
            self._values[key] = solved_in_stratum(node, key[2], self.margins, self._value)
        if (cell := tuple(row[slot] for slot in node.given)) not in self._values[key]:
            raise Undefined("A bridge is taken at values that have no mass on this law.")
        return self._values[key][cell]

    def _true_masses(self, law: Definition, row: SlotValues) -> dict[Cell, Any]:
        return self.conditional(law.over, law.given, tuple(row[slot] for slot in law.given))

    def evaluate(self, expr: sp.Expr, row: SlotValues | None = None) -> Any:
        """The number that an expression is, at these values of its free variables."""
        spend(1)
        value = self._value(expr, row or {})
        if value is None or isinstance(value, str | tuple):
            what = "missing" if value is None else "not a number"
            raise Undefined(f"{expr} is {what} in a cell where the formula needs its value.")
        return value

    def _value(self, expr: sp.Expr, row: SlotValues) -> Any:
        match expr:
            case Slot():
                return row[expr]
            case BlockColumn():
                return row[expr.block][expr.position]
            case Label() | sp.Rational():
                return _constant(expr)
            case Apply():
                return self._applied(expr, row)
            case sp.Mul():
                return self._product(expr, row)
            case sp.Add():
                first, *others = self._arguments(expr, row)
                return sum(others, first)
            case sp.Pow():
                return self._power(*self._arguments(expr, row))
            case Equals():
                return self._equals(expr, row)
            case AtMost():
                return self._at_most(expr, row)
            case Largest():
                return ONE if largest(self._options(expr.options, row)) == expr.position else ZERO
            case Kink():
                options = self._options(expr.options, row)
                ranked = [-1 * option for option in options] if isinstance(expr, Minimum) else options
                return at_kink(options, options[largest(ranked)])
            case InverseEntry():
                return self._inverse_entry(expr, row)
            case Unknown() | Root() | Slope():
                return self._solved(expr)
            case sp.NumberSymbol():
                value = Interval.around(Fraction(str(expr.evalf(self.digits + 5))), self.digits)
                return value.widened(Fraction(1, 10**self.digits))
            case sp.log() | sp.exp() | sp.sin() | sp.cos() | sp.tanh() | expit():
                return self._call(type(expr).__name__, *self._arguments(expr, row))
            case _:
                raise unknown_node(expr, "the evaluation on a finite law")

    def _arguments(self, expr: sp.Expr, row: SlotValues) -> list[Any]:
        return [self.evaluate(argument, row) for argument in expr.args]

    def _options(self, options: tuple[sp.Expr, ...], row: SlotValues) -> list[Any]:
        """What a kink compares. Each of its sides compares the same."""
        key = (options, *(hashable(row.get(slot)) for option in options for slot in slots_in(option)))
        if key not in self._values:
            self._values[key] = [self.evaluate(option, row) for option in options]
        return self._values[key]

    def _power(self, base: Any, exponent: Any) -> Any:
        return raised_to(base, exponent, self.digits)

    def _call(self, name: str, argument: Any) -> Any:
        return transcendental(name, argument, self.digits)

    def unfolded(self, expr: sp.Expr) -> list[sp.Expr]:
        """Formulas that the evaluation of a part goes through, other than its arguments.

        Those of a mean or a density are in its own slots and in the variables that it is over.
        """
        return list(expr.definition.formulas) if isinstance(expr, Apply) else []

    def _applied(self, expr: Apply, row: SlotValues) -> Any:
        node, values = expr.definition, tuple(self._value(argument, row) for argument in expr.args[1:])
        if (key := (node, *map(hashable, values))) not in self._values:
            self._values[key] = self.node(node, dict(zip(node.slots, values, strict=True)))
        return self._values[key]

    def _equals(self, expr: Equals, row: SlotValues) -> Fraction:
        left, right = (self._value(argument, row) for argument in expr.args)
        if left is None or right is None:
            raise Undefined("An indicator compares a value that is missing.")
        is_text = isinstance(left, str) or isinstance(right, str)
        is_equal = left == right if is_text else agree(left, right)
        return ONE if is_equal else ZERO

    def _at_most(self, expr: AtMost, row: SlotValues) -> Any:
        left, right = self._arguments(expr, row)
        if self.softens and expr.has(Unknown):
            return soft_step(right + -1 * left)
        # Rounding must not decide a tie, as in log(Y) <= log(2) at Y = 2.
        return ONE if sign(real(left) - real(right)) <= 0 else ZERO

    def _inverse_entry(self, expr: InverseEntry, row: SlotValues) -> Any:
        i, j, *entries = self._arguments(expr, row)
        key = tuple(entries)
        if key not in self._values:
            self._values[key] = inverse_matrix(key)
        return self._values[key][int(i)][int(j)]

    def _solved(self, expr: sp.Expr) -> Any:
        """An unknown, a root, or a moment's slope."""
        part = expr.solution if isinstance(expr, Root) else expr
        if part in self.held:
            return self.held[part]
        if isinstance(part, Unknown) and part.equation is None:
            return self.unknown
        if part not in self._values:
            is_slope = isinstance(part, Slope)
            self._values[part] = value_of_slope(self, part) if is_slope else value_of_root(self, part)
        return self._values[part]

    def _product(self, expr: sp.Expr, row: SlotValues) -> Any:
        # A factor of zero decides a product: 1(R = 1) Y is 0 where Y is missing.
        result, failure = ONE, None
        for factor in _indicators_first(expr):
            try:
                value = self.evaluate(factor, row)
            except Undefined as error:
                failure = failure or error
                continue
            if value == 0 and (failure is None or isinstance(factor.as_base_exp()[0], Indicator | Slot)):
                return value
            result = value if result is ONE and type(value) is Fraction else result * value
        if failure:
            raise failure
        return result

    def derivative(self, expr: sp.Expr, towards: Mapping[Cell, Fraction]) -> Any:
        """The derivative of an estimand along (1 - t) P + t Q, at t = 0, for a law Q on these cells."""
        path = {cell: Dual(mass, towards.get(cell, 0) - mass) for cell, mass in self.masses.items()}
        moving = FiniteLaw(self.slots, path, self.digits)
        moving.softens = self.softens
        return slope_of(moving.evaluate(expr))


@lru_cache(maxsize=16384)
def _indicators_first(product: sp.Expr) -> list[sp.Expr]:
    return sorted(product.args, key=lambda factor: not isinstance(factor, Indicator))


@lru_cache(maxsize=64)
def _solution(
    equation: Equation,
    slots: tuple[Slot, ...],
    masses: tuple[tuple[Cell, Fraction], ...],
    softens: bool,
    digits: int,
) -> tuple[Sequence[Any], Any]:
    """The roots of an equation on a law, and a lone moment's slope there if it has one."""
    law = FiniteLaw(slots, dict(masses), digits)
    law.softens = softens
    if equation.system:
        return solve_system(law, equation, (digits if softens else DIGITS) - 4), None
    solution, steepness = _lone_solution(equation, law)
    return [solution], steepness


def _lone_solution(equation: Equation, law: FiniteLaw) -> tuple[Any, Any]:
    softens, digits = law.softens, law.digits
    if equation.level is not None:
        level = law.evaluate(equation.level)
        if sign(level) != 1 or sign(1 - level) != 1:
            raise Undefined("The level of a quantile is not between 0 and 1 on this law.")

    def moment(point: Any) -> Any:
        law.unknown, law._values = point, {}
        return law.evaluate(equation.moment)

    def slope(point: Any) -> Any:
        return slope_of(moment(Dual(point, Fraction(1))))

    if equation.outcome is None:
        low, high = map(Fraction, equation.between or ())
    else:
        values = sorted({law.row(cell)[equation.outcome] for cell in law.masses} - {None})
        if not softens:
            if (reached := next((value for value in values if sign(moment(value)) >= 0), None)) is None:
                raise Undefined(
                    f"The CDF of {equation.outcome.title} never reaches the quantile's level on this law."
                )
            return reached, None
        margin = 10**4 * max(values[-1] - values[0], 1)
        low, high = values[0] - margin, values[-1] + margin
    places = (digits if softens else DIGITS) - 4
    solution = zero_between(lambda point: middle(moment(point)), low, high, places)
    if solution is None:
        raise Undefined("The moment does not change sign between its limits on this law.")
    if not softens:
        step = Fraction(1, 10**30)
        rise = middle(moment(solution + step) - moment(solution - step)) / (2 * step)
        return solution, rise if 0 < abs(rise) < 10**20 else None
    steepness = slope(solution)
    if not sign(steepness):
        return solution, None
    # The true root is within twice Newton's step, unless the moment jumps over zero.
    error = 2 * abs(moment(solution) / steepness)
    if decades(error) > -places / 2:
        return solution, None
    bounded = Interval.around(solution, digits).widened(error + Fraction(1, 10**places))
    return bounded, slope(bounded)


def is_rational(*expressions: sp.Expr) -> bool:
    """Whether these formulas evaluate with no rounding at all."""
    solved = any(unknown.equation is not None for unknown in parts_under(Unknown, *expressions))
    return not solved and not has_functions(*expressions)


def has_functions(*expressions: sp.Expr) -> bool:
    """Whether these formulas hold a root, a logarithm or the like, or a constant such as pi."""
    powers, calls = parts_under(sp.Pow, *expressions), parts_under(sp.Function, *expressions)
    return (
        any(not power.exp.is_Integer for power in powers)
        or any(
            not isinstance(call, Indicator | BlockColumn | Kink | InverseEntry | Root | Slope)
            for call in calls
        )
        or bool(parts_under(sp.NumberSymbol, *expressions))
    )


def value_at(expr: sp.Expr, row: SlotValues) -> Any:
    """A function of the data alone at one row, or None where it has no value."""
    try:
        return FiniteLaw((), {})._value(expr, row)
    except Undefined:
        return None

"""Evaluation on a law with densities, by quadrature. Nothing here is shared with the sweep, which it checks.

A point holds an array for each slot. Each integral adds an axis on the left, so a function is only ever
evaluated on the grid of its own arguments.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import product
from math import prod
from typing import Any, Protocol

import numpy as np
import sympy as sp
from scipy.optimize import brentq, fsolve

from eifkit.derive.core.doses.policies import policies
from eifkit.derive.core.doses.rates import Rate, varied
from eifkit.derive.core.follow_up import FollowUp
from eifkit.derive.core.nodes import (
    Apply,
    AtMost,
    Definition,
    Density,
    Equals,
    InverseEntry,
    Label,
    Mean,
    Slot,
    applications,
    by_name,
    slots_in,
    unknown_node,
)
from eifkit.derive.core.parameters import Root, Slope, Unknown, solutions, unknowns
from eifkit.derive.core.vocabulary.functions import Absolute, BlockColumn, Kink, Largest, Minimum, expit
from eifkit.derive.core.walks import parts_under, settings
from eifkit.derive.finite.intervals import Undefined
from eifkit.derive.smooth.axes import Axis, Levels, Rule, WholeLine, as_number
from eifkit.derive.smooth.hazards import follow_up_at

#: The most points at which one formula is evaluated.
MOST_POINTS = 6_000_000
#: The points in each panel of the rules that are tried in turn.
ORDERS = (7, 10, 18, 32, 64)

Point = Mapping[Slot, Any]


class TooLarge(Undefined):
    """The grid has too many points."""


class JointDensity(Protocol):
    """The densities and masses of a law."""

    def margin(self, law: SmoothLaw, point: Point) -> Any:
        """The joint density of the variables in a point, with the others integrated out."""


def smooth_variables(*expressions: sp.Expr) -> list[Slot]:
    """The variables that need a density for these formulas to have a meaning. Without any, a finite law serves."""
    at_roots = [slot for slot, values in settings(*expressions).items() if any(map(unknowns, values))]
    found = {*policies(*expressions), *varied(*expressions), *at_roots}
    # What a mean gains as a quantile in it moves is a density too.
    inner = (root.equation for outer in solutions(*expressions) for root in outer.inner)
    found.update(equation.outcome for equation in inner if equation and equation.outcome is not None)
    if found:
        # A root moves smoothly with the law only if what it is compared with has a density.
        steps = (step for step in parts_under(AtMost, *expressions) if unknowns(step))
        found.update(slot.variable for step in steps for slot in step.args if isinstance(slot, Slot))
    return list(by_name(slot for slot in found if slot.nature != "discrete"))


@dataclass(frozen=True, eq=False)
class SmoothLaw:
    axes: Mapping[Slot, Axis]
    joint: JointDensity
    #: All that is to be evaluated. Panels end wherever a comparison in these changes.
    formulas: Sequence[sp.Expr]
    order: int = ORDERS[0]
    values: Mapping[Unknown, float] = field(default_factory=dict)

    def evaluate(self, expr: sp.Expr, point: Point | None = None) -> Any:
        return _finite(self.unchecked(expr, point or {}))

    def unchecked(self, expr: sp.Expr, point: Point) -> Any:
        """A formula at a point, where it need have no value."""
        with np.errstate(all="ignore"):
            return self._value(expr, point)

    def means(self, expr: sp.Expr, *others: JointDensity) -> list[float]:
        """The means of a function of a row and of its size, and then its mean under some other laws."""

        with np.errstate(all="ignore"):
            point, weights = self._grid(by_name(slots_in(expr)), {})
            values = self._value(expr, point)
            own, *rest = (weights * joint.margin(self, point) for joint in (self.joint, *others))
            pairs = [(own, values), (own, np.abs(values)), *((masses, values) for masses in rest)]
            return [float(_finite(np.sum(weighed(*pair)))) for pair in pairs]

    def solved(self) -> SmoothLaw:
        """The same law, with a value for each root in its formulas."""
        law = replace(self, values={**dict.fromkeys(_parameters(self.formulas), 7 / 3), **self.values})
        for unknown in solutions(*self.formulas):
            if unknown not in law.values:
                found = dict(zip(unknown.siblings, law._solutions(unknown), strict=True))
                law = replace(law, values={**law.values, **found})
        return law

    def integral(self, slots: Sequence[Slot], point: Point, integrand: Callable[[Point], Any]) -> Any:
        """The integral of a function over the values of some slots, with no density of theirs in it."""
        inner, weights = self._grid(slots, point)
        return np.sum(weights * integrand(inner), axis=tuple(range(len(slots))))

    def _grid(self, slots: Sequence[Slot], point: Point) -> tuple[Point, Any]:
        depth, weights, inner = max(map(np.ndim, point.values()), default=0), np.ones(()), dict(point)
        for index, slot in enumerate(slots):
            points, widths = (
                array.reshape(-1, *[1] * (depth + index)) for array in self._rules[slot.variable]
            )
            inner[slot], weights = points, weights * widths
        if prod(np.broadcast_shapes(*map(np.shape, inner.values()))) > MOST_POINTS:
            raise TooLarge("An integral has too many points.")
        return inner, weights

    def conditional(
        self, over: Sequence[Slot], given: Point, point: Point, joint: JointDensity | None = None
    ) -> Any:
        """The density of the slots `over` at a point, given these values of some variables."""
        joint = joint or self.joint
        both = {**given, **{slot.variable: point[slot] for slot in over}}
        return joint.margin(self, both) / joint.margin(self, given)

    def node(self, node: Definition, point: Point) -> Any:
        given = {slot: point[slot] for slot in node.given}
        match node:
            case _ if node.tests:
                raise Undefined("Quadrature cannot solve for a bridge of a continuous variable.")
            case Rate():
                return self.slope(lambda moved: self.node(node.of, moved), node.along, point)
            case Density():
                return self.conditional(node.over, given, point)
            case FollowUp():
                return follow_up_at(
                    node, point, self.axes, lambda _, at: self.conditional(node.over, given, at), self._value
                )
            case Mean():
                return self.average(
                    node, node.integrand, point, lambda at: self.conditional(node.over, given, at)
                )
            case _:
                raise unknown_node(node, "the evaluation on a smooth law")

    def average(self, node: Mean, integrand: sp.Expr, point: Point, density: Callable[[Point], Any]) -> Any:
        return self.integral(node.over, point, lambda at: weighed(density(at), self._value(integrand, at)))

    def slope(self, function: Callable[[Point], Any], slot: Slot, point: Point) -> Any:
        axis, value = self.axes[slot.variable], point[slot]
        if isinstance(axis, WholeLine):
            scale = axis.stretch(value)
        else:
            scale = np.ptp(self._rules[slot.variable][0]) / 20
        return derivative(lambda change: function({**point, slot: value + change}), 2e-3 * scale)

    def crossings(self, gap: sp.Expr, slot: Slot, grid: np.ndarray) -> Iterator[float]:
        """The values of a slot at which a function of it and of variables with levels changes sign."""

        def at(value: Any, cell: Point) -> Any:
            return self.unchecked(gap, {**cell, slot: value})

        for cell in self.cells(slots_in(gap) - {slot}):
            signs = np.sign(np.broadcast_to(at(grid, cell), grid.shape))
            before, after = signs[:-1], signs[1:]
            for index in np.flatnonzero((before * after < 0) | ((before == 0) & (after != 0))):
                yield brentq(at, grid[index], grid[index + 1], (cell,), xtol=1e-14, disp=False)

    def cells(self, slots: frozenset[Slot]) -> Iterator[Point]:
        """Each combination of the levels of some slots. There is none if one of them has a density."""
        axes = [self.axes[slot.variable] for slot in slots]
        levels = [axis.values if isinstance(axis, Levels) else () for axis in axes]
        return (dict(zip(slots, cell, strict=True)) for cell in product(*levels))

    @cached_property
    def _rules(self) -> dict[Slot, Rule]:
        return {slot: axis.rule(self._cuts(slot), self.order) for slot, axis in self.axes.items()}

    def _cuts(self, variable: Slot) -> set[float]:
        axis = self.axes[variable]
        if isinstance(axis, Levels):
            return set()
        cuts, grid = set[float](), axis.grid
        gaps = [step.args[0] - step.args[1] for step in parts_under(AtMost, *self.formulas)]
        gaps += [
            gap for kink in parts_under(Kink, *self.formulas) for gap in kink.gaps if not applications(gap)
        ]
        for gap in gaps:
            for slot in slots_in(gap):
                if slot.variable == variable and set(unknowns(gap)) <= set(self.values):
                    cuts.update(self.crossings(gap, slot, grid))
        # A function that steps at a dose also steps at the doses that a policy moves there.
        has_an_end = not isinstance(axis, WholeLine) or axis.is_positive
        edges = [*cuts, grid[0], grid[-1]] if has_an_end else list(cuts)
        for policy, edge in product(policies(*self.formulas).get(variable, ()), edges):
            cuts.update(self.crossings(policy - sp.Rational(edge), variable, grid))
        return cuts

    def _solutions(self, unknown: Unknown) -> Sequence[float]:
        """The values of the unknowns that are solved for with this one."""
        equation, siblings = unknown.equation, unknown.siblings
        assert equation is not None
        if equation.is_explicit:
            return [self._moment(unknown, {})]
        if equation.system:

            def moments(point: np.ndarray) -> list[float]:
                return [self._moment(other, dict(zip(siblings, point, strict=True))) for other in siblings]

            point, report, _, _ = fsolve(moments, equation.start, xtol=1e-13, full_output=True)
            if not np.abs(report["fvec"]).max() < 1e-11:
                raise Undefined("No root of the moments was found on this law.")
            return list(point)
        if equation.outcome is None:
            assert equation.between is not None
            low, high = equation.between
        else:
            low, high = self.axes[equation.outcome].rule((), self.order)[0][[0, -1]]
        try:
            return [brentq(lambda value: self._moment(unknown, {unknown: value}), low, high, xtol=1e-14)]
        except ValueError:
            raise Undefined("The moment does not change sign between its limits on this law.") from None

    def _moment(self, unknown: Unknown, values: Mapping[Unknown, float]) -> Any:
        law = replace(self, formulas=[unknown.moment], values={**self.values, **values})
        return law.evaluate(unknown.moment)

    def _value(self, expr: sp.Expr, point: Point) -> Any:
        match expr:
            case Slot():
                return point[expr]
            case Label():
                return as_number(expr.text)
            case Apply():
                return self.node(expr.definition, self._arguments(expr, point))
            case Unknown():
                return self.values[expr]
            case Root():
                return self.values[expr.solution]
            case Slope():
                owner, moving = expr.args[0], expr.args[-1]
                return derivative(
                    lambda change: self._moment(owner, {moving: self.values[moving] + change}), 2e-3
                )
            case BlockColumn():
                axis = self.axes[expr.block.variable]
                assert isinstance(axis, Levels)
                return np.take(axis.columns[expr.position], np.asarray(point[expr.block], dtype=int))
            case _ if expr.is_number:
                return np.float64(expr)
            case _:
                return _function(expr, [self._value(argument, point) for argument in expr.args])

    def _arguments(self, use: Apply, point: Point) -> Point:
        return {slot: self._value(value, point) for slot, value in use.binding.items()}


def _parameters(formulas: Sequence[sp.Expr]) -> list[Unknown]:
    return [unknown for unknown in unknowns(*formulas) if unknown.equation is None]


def derivative(function: Callable[[Any], Any], step: Any) -> Any:
    """The slope at zero, with an error of the order of the step's fourth power."""
    return (8 * (function(step) - function(-step)) - function(2 * step) + function(-2 * step)) / (12 * step)


def weighed(density: Any, values: Any) -> Any:
    """The product, where a point so far out that its density underflows need have no value."""
    return np.where((density < 1e-120) & ~np.isfinite(values), 0.0, density * values)


def _finite(value: Any) -> Any:
    if not np.isfinite(value).all():
        raise Undefined("A formula has no value at some doses, as where a policy leaves their range.")
    return value


def _function(expr: sp.Expr, arguments: list[Any]) -> Any:
    match expr:
        case sp.Add():
            return sum(arguments)
        case sp.Mul():
            # A factor of zero decides a product, as where a piece of a policy has no inverse.
            is_zero = reduce(np.logical_or, (np.equal(factor, 0) for factor in arguments))
            return np.where(is_zero, 0.0, prod(arguments))
        case sp.Pow():
            return np.power(*arguments)
        case Equals():
            return np.isclose(arguments[0], arguments[1], rtol=1e-14, atol=1e-14) * 1.0
        case AtMost():
            return np.less_equal(*arguments) * 1.0
        case Largest():
            options = np.stack(np.broadcast_arrays(*arguments[:0:-1]))
            return (len(options) - 1 - options.argmax(axis=0) == expr.position) * 1.0
        case Absolute():
            return np.abs(*arguments)
        case Kink():
            return reduce(np.minimum if isinstance(expr, Minimum) else np.maximum, arguments)
        case expit():
            return 1 / (1 + np.exp(-arguments[0]))
        case InverseEntry():
            entries = np.stack(np.broadcast_arrays(*arguments[2:]), axis=-1)
            matrices = entries.reshape(*entries.shape[:-1], expr.size, expr.size)
            return np.linalg.inv(matrices)[..., int(arguments[0]), int(arguments[1])]
        case sp.log() | sp.exp() | sp.sin() | sp.cos() | sp.tanh():
            return getattr(np, type(expr).__name__)(*arguments)
        case _:
            raise unknown_node(expr, "the evaluation on a smooth law")

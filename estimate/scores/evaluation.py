"""Evaluate formulas of the language under one set of fitted laws.

Values follow the array convention of `eifkit.models.protocol`: rows on the last axis, posterior draws
before them, and the points of integrals on the left.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from math import prod

import numpy as np
import sympy as sp

from eifkit.derive.core.bridges import Solution
from eifkit.derive.core.doses.rates import Rate
from eifkit.derive.core.follow_up import FollowUp, Martingale, Prospect
from eifkit.derive.core.nodes import (
    Apply,
    AtMost,
    Definition,
    Density,
    Equals,
    Label,
    Mean,
    Near,
    Slot,
    applications,
    at_level,
    unknown_node,
)
from eifkit.derive.core.parameters import Unknown, unknowns
from eifkit.derive.core.vocabulary.functions import BlockColumn, Kink
from eifkit.derive.core.walks import bodies, is_empirical
from eifkit.errors import EifkitError
from eifkit.estimate.data.table import Table
from eifkit.estimate.nuisances.binding import Binding
from eifkit.estimate.nuisances.fitted_laws import GridRegression, Laws, joint_of
from eifkit.estimate.scores.averages import CHUNK, MOST_KNOTS, RowAverage, weighted_mean
from eifkit.estimate.scores.compiler import Compiled, compile_formulas, namespace, weighed
from eifkit.estimate.scores.hazards.sums import FittedCourse
from eifkit.estimate.scores.integration import Integrator, Position, columns_at, shape_of
from eifkit.estimate.scores.pairs.lines import Interpolant
from eifkit.estimate.scores.pairs.pieces import Piecewise
from eifkit.models.protocol import Array

#: Changes a node's value at a point, as a targeting step does.
Adjustment = Callable[["Evaluator", Position, Array], Array]

#: Stands for the rows' numbers in a point.
ROWS = sp.Dummy()


class _Observed(dict[Slot, tuple[Array, ...]]):
    """The point of some rows. Columns are gathered on first use, which a remembered prediction spares."""

    def __init__(self, table: Table, rows: np.ndarray | slice) -> None:
        self._table, self._rows = table, rows

    def __missing__(self, slot: Slot) -> tuple[Array, ...]:
        self[slot] = tuple(self._table.values[name][self._rows][None] for name in slot.columns)
        return self[slot]


@dataclass
class Evaluator:
    """Formulas under `laws`, with plain averages taken over the rows by `weights`."""

    binding: Binding
    laws: Laws
    weights: Array
    seed: int
    points: int
    #: Gives the value of a mean that has no free variable. Without it, that is an average by `weights`.
    scalar: Callable[[Apply], Array] | None = None
    #: While `laws` are differentiated, the fitted ones, which place the points of integrals.
    anchors: Laws | None = None
    adjustments: Mapping[Definition, Adjustment] = field(default_factory=dict)
    #: The values of unknowns, each of shape (1 or draws, 1).
    unknowns: Mapping[Unknown, np.ndarray] = field(default_factory=dict)
    #: The rows that plain averages may use. A mask for each fold is an eighth the size of its own weights.
    training: np.ndarray | bool = True

    def __post_init__(self) -> None:
        self.table = self.binding.table
        sizes = [len(array) for array in (self.weights, *self.unknowns.values())]
        self.draws = max(sizes + [law.draws for law in self.laws.values()])
        self._integrator = Integrator(
            self.binding, self.laws, self.anchors, set(self.adjustments), self.seed, self.points
        )
        self._scalars: dict[Apply, Array] = {}
        self._tabulated: dict[tuple[sp.Basic, ...], tuple[Interpolant, Piecewise]] = {}

    def at_rows(self, formulas: Sequence[sp.Expr], rows: np.ndarray | slice) -> list[Array]:
        """Some formulas at some rows of the table, each of shape (1 or draws, rows)."""
        compiled = compile_formulas(*formulas)
        numbers = np.arange(self.table.size)[rows] if isinstance(rows, slice) else rows

        def evaluate(part: Position, count: int) -> list[Array]:
            (some,) = part[ROWS]
            # A run of rows is a view of each column, where a list of them is a copy.
            chosen = slice(some[0], some[-1] + 1) if isinstance(rows, slice) else some
            point, key = _Observed(self.table, chosen), hash(some.tobytes())
            values = self._run(
                compiled, [self._at_observed(leaf, point, key, count) for leaf in compiled.leaves]
            )
            return [
                namespace(v).broadcast_to(v, np.broadcast_shapes(np.shape(v), (1, count))) for v in values
            ]

        return _in_chunks(evaluate, {ROWS: (numbers,)}, len(numbers), CHUNK // (4 * max(4, self.draws)))

    def in_other_rows(self, leaf: sp.Expr, table: Table) -> Array:
        """A leaf at the rows of another table with the same coding. The laws must have seen no rows but those."""
        return self._at_observed(leaf, _Observed(table, slice(None)), 0, table.size)

    def evaluate(self, formulas: Sequence[sp.Expr], point: Position, jit: bool = True) -> list[Array]:
        compiled = compile_formulas(*formulas)
        return self._run(compiled, [self._leaf(leaf, point) for leaf in compiled.leaves], jit)

    def _run(self, compiled: Compiled, leaves: Sequence[Array], jit: bool = True) -> list[Array]:
        if self.anchors is None:
            return compiled(leaves, jit)
        # Under a trace, compiled code would hide the values of formulas of the data alone.
        with np.errstate(all="ignore"):
            return compiled(leaves, False)

    def arguments(self, application: Apply) -> Position:
        """Where an application takes its node, at every row."""
        point = _Observed(self.table, slice(None))
        return {slot: self._argument(slot, value, point) for slot, value in application.binding.items()}

    def subgroup(self, application: Apply) -> np.ndarray:
        """Each row's part in a plain average: 0 or 1, times a kernel if the average is at a dose."""
        binding, given = application.binding, application.definition.given
        rows = self.table.rows_with({slot: [binding[slot]] for slot in given if slot.nature == "discrete"})
        for slot in given:
            if slot.nature != "discrete":
                rows = rows * self._near(slot, self.table.values[slot.columns[0]], binding[slot])
        if not rows.any():
            event = " and ".join(f"{slot.title} = {binding[slot]}" for slot in given)
            raise EifkitError(f"No row has or is near {event}, so that arm is empty.")
        return rows

    def _weights_in(self, application: Apply) -> Array:
        return self.weights * (self.training * self.subgroup(application))

    def _near(self, slot: Slot, values: Array, dose: sp.Expr) -> Array:
        assert self.binding.smoother is not None
        return self.binding.smoother(slot.columns[0], values - float(dose))

    def _at_observed(self, leaf: sp.Expr, point: Position, rows: int, count: int) -> Array:
        if isinstance(leaf, Apply) and isinstance(node := leaf.definition, FollowUp) and not self.adjustments:
            key = self.table, rows, leaf.args[1:]
            return self._course(node).with_its_curve(
                key, count * self.draws, lambda: self._inner(leaf, point)
            )
        if self.adjustments or self.anchors is not None or not _depends_on_laws_alone(leaf):
            return self._leaf(leaf, point)
        return self.laws.remembered(
            (leaf, rows, self.binding.identity(leaf)), lambda: self._leaf(leaf, point)
        )

    def _leaf(self, leaf: sp.Expr, point: Position) -> Array:
        match leaf:
            case Slot():
                self._check_numeric(leaf)
                return point[leaf][0]
            case BlockColumn():
                self._check_numeric_column(leaf)
                return point[leaf.block][leaf.position]
            case Unknown():
                return self.unknowns[leaf]
            case Near():
                return self._near(leaf.args[0], point[leaf.args[0]][0], leaf.args[1])
            case Equals():
                return self._equals(leaf.args[0], leaf.args[1], point)
            case AtMost():
                left, right = self._sides(leaf.args[0], leaf.args[1], point)
                return np.asarray(left <= right, dtype=float)
            case Apply():
                return self._application(leaf, point)
            case _:
                raise unknown_node(leaf, "the evaluation of a score")

    def _equals(self, left: sp.Expr, right: sp.Expr, point: Position) -> Array:
        if isinstance(left, Slot):
            return (point[left][0] == self._argument(left, right, point)[0]).astype(float)
        if isinstance(left, BlockColumn) and (isinstance(right, Label) or right.is_number):
            column = Slot(left.title, "any", None, (left.title,))
            return (point[left.block][left.position] == self.table.code(column, right)).astype(float)
        first, second = self._sides(left, right, point)
        return np.asarray(first == second, dtype=float)

    def _sides(self, left: sp.Expr, right: sp.Expr, point: Position) -> tuple[Array, Array]:
        """The sides of a comparison, made equal where only the rounding of arithmetic parts them, as in 0.2 + 0.1."""
        first, second = self.evaluate([left, right], point, jit=False)
        parts = [*_terms(left), *_terms(right)]
        if len(parts) == 2 and not any(part.is_Mul for part in parts):
            return first, second
        terms = self.evaluate(parts, point, jit=False)
        size = sum(np.where(np.isfinite(term), np.abs(term), 0.0) for term in terms)
        with np.errstate(invalid="ignore"):
            return np.where(np.abs(first - second) <= 1e-15 * size, second, first), second

    def _application(self, leaf: Apply, point: Position) -> Array:
        if not leaf.free_symbols and is_empirical(leaf) and leaf not in self.binding.integrated_numbers:
            return self.scalar(leaf) if self.scalar else self._own_scalar(leaf)
        node = leaf.definition
        inner = self._inner(leaf, point)
        if leaf.free_symbols and is_empirical(leaf):
            value = self._average(leaf, inner)
        else:
            value = self._node(node, inner)
        return self.adjustments[node](self, inner, value) if node in self.adjustments else value

    def _inner(self, leaf: Apply, point: Position) -> Position:
        return {slot: self._argument(slot, value, point, True) for slot, value in leaf.binding.items()}

    def _course(self, node: FollowUp) -> FittedCourse:
        tasks = [task for _, task in self.binding.chains[node]]
        return FittedCourse(
            node, tasks, self.laws, lambda formula, at: self.evaluate([formula], at, False)[0]
        )

    def _follow_up(self, node: FollowUp, point: Position) -> Array:
        value = self._course(node).at(point)
        if (
            isinstance(node, Martingale)
            and (prospect := node.related(Prospect).definition) in self.adjustments
        ):
            # It is a residual about the prospect, and so moves against it.
            before = self._course(prospect).at(point)
            return value + before - self.adjustments[prospect](self, point, before)
        return value

    def _check_numeric(self, slot: Slot) -> None:
        if labels := self.table.columns[slot.columns[0]].labels:
            raise EifkitError(
                f"The estimand uses {slot.title} as a number, but its column holds text such as {labels[0]!r}. "
                f"Recode it, or put ek.indicator(ek.Variable({slot.title!r}), level) in its place, with the level "
                "that is to count as 1."
            )

    def _check_numeric_column(self, column: BlockColumn) -> None:
        if labels := self.table.columns[column.title].labels:
            name = f"{column.block.title}[{column.title!r}]"
            raise EifkitError(
                f"The estimand uses {name} as a number, but its column holds text such as {labels[0]!r}. "
                f"Recode it as columns of 0 and 1. Your own formula may use ek.indicator({name}, {labels[0]!r})."
            )

    def _argument(
        self, slot: Slot, value: sp.Expr, point: Position, check: bool = False
    ) -> tuple[Array, ...]:
        """A value in the coding of the slot that it fills."""
        if isinstance(value, Slot) and value.columns == slot.columns:
            return point[value]
        if isinstance(value, Label) or value.is_number:
            return (np.full((1, 1), self.table.code(slot, value)),)
        column = self.table.columns[slot.columns[0]]
        labels = self.table.columns[value.columns[0]].labels if isinstance(value, Slot) else None
        if column.labels is not None and labels is not None:
            codes = [column.labels.index(label) if label in column.labels else -1 for label in labels]
            result = np.array(codes, dtype=float)[point[value][0].astype(int)]
        else:
            self._check_numeric(slot)
            # Where a piece of a policy has no inverse, an indicator switches its term off.
            with np.errstate(invalid="ignore", divide="ignore"):
                result = self.evaluate([value], point, jit=False)[0]
        if check and slot.nature == "discrete" and not np.isin(result, column.levels or ()).all():
            raise EifkitError(
                f"The estimand sets {slot.title} to {value}, which is not always one of its levels."
            )
        return (result,)

    def _node(self, node: Definition, point: Position) -> Array:
        match node:
            case Mean() | Solution() if node in self.binding.regressions:
                return self._regression(node, point)
            case Mean():
                return self._mean(node, point)
            case Density():
                return self._density(node, point)
            case FollowUp():
                return self._follow_up(node, point)
            case Rate():
                return self._rate(node, point)
            case _:
                raise unknown_node(node, "the evaluation of a score")

    def _rate(self, node: Rate, point: Position) -> Array:
        """A central difference. Across a model's steps it is wide, with a bias that is small beside n^-1/2."""
        step = float(np.std(self.table.observed(node.along.columns[0])))
        step *= 1e-4 if self._integrator.is_smooth(node.of(), node.along) else self.table.size**-0.25 / 2
        (dose,) = point[node.along]
        above, below = (
            self._application(node.of(), {**point, node.along: (dose + change,)}) for change in (step, -step)
        )
        return (above - below) / (2 * step)

    def _density(self, node: Density, point: Position) -> Array:
        tasks = [task for _, task in self.binding.chains[node]]
        values, block = columns_at(point, node.given), columns_at(point, node.over)
        if joint := joint_of(self.laws, tasks):
            return joint.density(block, values)
        values |= block
        return prod(self.laws[task].density(values[task.column or ""], task.inputs(values)) for task in tasks)

    def _regression(self, node: Definition, point: Position) -> Array:
        law, values = self.laws[self.binding.regressions[node]], columns_at(point, node.given)
        if not isinstance(law, GridRegression):
            return law.mean(values)
        return law.mean(values, self.unknowns[unknowns(node())[0]], memory=self.laws)

    def _mean(self, node: Mean, point: Position) -> Array:
        if node in self.binding.expansions:
            return self.evaluate([self.binding.expansions[node]], point)[0]
        if node.over == (node.integrand,):
            self._check_numeric(node.over[0])
            ((_, task),) = self.binding.chains[node]
            return self.laws[task].mean(columns_at(point, node.given))
        if (edge := self._edge_of_a_cdf(node)) is not None:
            ((_, task),) = self.binding.chains[node]
            return self.laws[task].cdf(
                self.evaluate([edge], point, jit=False)[0], columns_at(point, node.given)
            )
        return self._integral(node, point)

    def _edge_of_a_cdf(self, node: Mean) -> sp.Expr | None:
        """The threshold, if a mean is no more than the CDF of a continuous law there."""
        (slot, task), *others = self.binding.chains[node]
        if others or not isinstance(node.integrand, AtMost) or self.laws[task].support is not None:
            return None
        left, edge = node.integrand.args
        return edge if left == slot and isinstance(edge, Unknown) else None

    def _integral(self, node: Mean, point: Position) -> Array:
        shape = shape_of(point)
        paths = prod(shape[:-2])
        rule, width = self._integrator.choose(node, paths)
        compiled = compile_formulas(node.integrand)

        def integrate(part: Position, count: int) -> list[Array]:
            bound, weights = rule(part, len(shape), lambda edge: self.evaluate([edge], part, jit=False)[0])
            leaves = [self._leaf(leaf, {**part, **bound}) for leaf in compiled.leaves]
            return [compiled.integrate(leaves, weights, np.ndim(weights) - len(shape))]

        return _in_chunks(integrate, point, shape[-1], CHUNK // (paths * width * self.draws))[0]

    def _own_scalar(self, application: Apply) -> Array:
        if application not in self._scalars:
            values = self.at_rows([summand(application)], slice(None))[0]
            self._scalars[application] = weighted_mean(values, self._weights_in(application))
        return self._scalars[application]

    def _average(self, application: Apply, point: Position) -> Array:
        """A plain average that is a function."""
        node = application.definition
        weights = self._weights_in(application)
        name, *others = (name for slot in node.over for name in slot.columns)
        if not others and (levels := self.table.columns[name].levels):
            shares = {level: weighted_mean(self.table.values[name] == level, weights) for level in levels}
            if isinstance(node, Density):
                return sum((point[node.over[0]][0] == level) * share for level, share in shares.items())
            at_levels = ({**point, node.over[0]: (np.full((1, 1), level),)} for level in levels)
            values = (self.evaluate([node.integrand], cell)[0] for cell in at_levels)
            return sum(map(weighed, values, shares.values()))
        return self._row_average(application, weights)(point)

    def _row_average(self, application: Apply, weights: Array) -> RowAverage:
        node, anchor = application.definition, None
        assert isinstance(node, Mean)
        if self.anchors is not None:
            fitted = self._anchored
            anchor = fitted._row_average(application, fitted._weights_in(application))
        key = (node, *(application.binding[slot] for slot in node.given))
        empty = Interpolant(max(MOST_KNOTS, self.points)), Piecewise(self._integrator.most_knots)
        tables = self._tabulated.setdefault(key, empty)
        return RowAverage(
            node,
            self.table,
            weights,
            self.evaluate,
            self._argument,
            self._integrator,
            self.draws,
            *tables,
            anchor,
        )

    @cached_property
    def _anchored(self) -> Evaluator:
        """This evaluator before it was differentiated."""
        assert self.anchors is not None
        return replace(self, laws=self.anchors, anchors=None, weights=self.table.weights[None], scalar=None)


def _terms(formula: sp.Expr) -> list[sp.Expr]:
    """What a formula adds up, inside its kinks too."""
    if formula.is_Add or isinstance(formula, Kink):
        return [term for part in formula.args for term in _terms(part)]
    return [formula]


def summand(application: Apply) -> sp.Expr:
    """The function of a row that a mean or a frequency with no free variable is the average of."""
    node, binding = application.definition, application.binding
    match node:
        case Mean():
            return node.integrand.xreplace(binding)
        case Density():
            return at_level(node.over[0], binding[node.over[0]])
        case Prospect():
            return application
        case _:
            raise unknown_node(node, "a plain average")


@lru_cache(maxsize=4096)
def _depends_on_laws_alone(leaf: sp.Expr) -> bool:
    uses = (application for body in bodies(leaf) for application in applications(body))
    return isinstance(leaf, Apply) and not unknowns(leaf) and not any(map(is_empirical, uses))


def _in_chunks(
    function: Callable[[Position, int], list[Array]], point: Position, size: int, step: int
) -> list[Array]:
    """A function of the rows, in pieces of one length so that it compiles once. The last piece overlaps."""
    pieces = -(-size // max(1, step))
    if pieces <= 1:
        return function(point, size)
    step, results, done = -(-size // pieces), [], 0
    while done < size:
        start = min(done, size - step)
        part = {
            slot: tuple(a[..., start : start + step] if np.shape(a)[-1] > 1 else a for a in arrays)
            for slot, arrays in point.items()
        }
        values = [
            namespace(v).broadcast_to(v, (*np.shape(v)[:-1], step))[..., done - start :]
            for v in function(part, step)
        ]
        results.append(values)
        done = start + step
    return [namespace(*parts).concatenate(parts, axis=-1) for parts in zip(*results, strict=True)]

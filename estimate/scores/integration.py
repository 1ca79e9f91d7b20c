"""Choose the points and weights that integrate a mean's integrand against its fitted laws.

In order of choice: the law's mean where the integrand is affine, its CDF where it is a step function,
enumeration and Gauss quadrature while they fit in the budget of points, and quasi-Monte Carlo beyond.

Points always come from the fitted laws and are never differentiated. The derivative in a law's
parameters goes through the weights, so a design matrix need not be traceable.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from functools import cached_property, partial
from math import prod
from typing import Protocol, runtime_checkable

import numpy as np
import sympy as sp

from eifkit.derive.core.doses.rates import undifferentiated
from eifkit.derive.core.nodes import Apply, AtMost, Definition, Indicator, Mean, Slot, applications, slots_in
from eifkit.derive.core.vocabulary.functions import Kink
from eifkit.derive.core.walks import definitions, is_empirical
from eifkit.errors import EifkitError
from eifkit.estimate.nuisances.binder import needs_only_a_mean
from eifkit.estimate.nuisances.binding import Binding
from eifkit.estimate.nuisances.fitted_laws import joint_of
from eifkit.estimate.nuisances.tasks import Task
from eifkit.estimate.scores.compiler import namespace
from eifkit.models.protocol import Array, Law, traits_of

#: The arrays of each slot, one for each of its columns.
Position = Mapping[Slot, tuple[Array, ...]]
Columns = dict[str, Array]
#: From a point, its number of axes and a way to evaluate thresholds there, to bound values and weights.
Rule = Callable[[Position, int, Callable[[sp.Expr], Array]], tuple[Position, Array]]

#: The range of Gauss points for one continuous column.
FEWEST, MOST = 8, 32
#: How many times the budget of points nested integrals may take before they are refused.
OVERRUN = 64


@runtime_checkable
class DrawsBlocks(Protocol):
    """A joint law that draws several columns at once, to the same points as their chain of conditionals gives."""

    def quantiles(self, probabilities: Columns, given: Columns) -> Columns: ...


def columns_at(point: Position, slots: Iterable[Slot]) -> Columns:
    """The values of some slots at a point, by the names of their columns."""
    return {name: array for slot in slots for name, array in zip(slot.columns, point[slot], strict=True)}


def shape_of(point: Position) -> tuple[int, ...]:
    return np.broadcast_shapes((1, 1), *(np.shape(array) for arrays in point.values() for array in arrays))


class Integrator:
    def __init__(
        self,
        binding: Binding,
        laws: Mapping[Task, Law],
        anchors: Mapping[Task, Law] | None,
        adjusted: Collection[Definition],
        seed: int,
        points: int,
    ) -> None:
        self._binding, self._laws, self._anchors = binding, laws, laws if anchors is None else anchors
        self._adjusted, self._seed, self._points = adjusted, seed, points
        self._affine: dict[object, bool] = {}
        self._smooth: dict[object, bool] = {}
        self._sizes: dict[Definition, tuple[int, int]] = {}

    def choose(self, node: Mean, paths: int) -> tuple[Rule, int]:
        """A rule for a mean inside integrals that already have `paths` points a row, and its own count."""
        if self._by_mean(node):
            return self._rule(node, self._at_mean), 1
        if edges := self._edges(node):
            return self._step_rule(node, edges), len(edges) + 1
        (own_dimensions, own_cells), (dimensions, cells) = self._own_size(node), self._size(node)
        room = self._points / (paths * cells)
        size = min(MOST, int(room ** (1 / dimensions) + 1e-9)) if dimensions else 0
        if own_dimensions:
            fits_a_grid = size >= FEWEST and not self._jumps(node)
        else:
            fits_a_grid = self._can_enumerate(node, paths)
        if fits_a_grid:
            return self._rule(node, partial(self._on_grid, size)), own_cells * size**own_dimensions
        # One draw on each outer path is unbiased, unless something non-linear is made of the result.
        count = max(MOST if node in self._curved else 1, self._points // (4 * paths))
        count = 2 ** (count.bit_length() - 1)
        if paths * count > OVERRUN * self._points:
            raise EifkitError(
                f"These nested integrals need over {paths * count:,} points for each row, since something "
                'non-linear is made of each. Use form="regression", or raise points=.'
            )
        return self._sampling_rule(node, count), count

    def is_smooth(self, use: Apply, slot: Slot) -> bool:
        """Whether a fitted node is known to have no step in one of its slots."""
        node = undifferentiated(use.definition)
        if slot in node.over and any(
            traits_of(task.model).flexible for _, task in self._binding.chains[node]
        ):
            # A learner's density may step in its own variable, however smooth its mean is.
            return False
        return not is_empirical(use) and self._is_smooth(use, frozenset([slot]))

    @property
    def most_knots(self) -> int:
        """The budget of a table of polynomials."""
        return 2 * max(self._points, 1024)

    def most_at_once(self, integrand: sp.Expr) -> int:
        """How many knots an integrand may be evaluated at together, and leave any integral in it its best rule."""
        under = definitions(integrand)
        has_integrals = any(isinstance(inner, Mean) and inner in self._binding.chains for inner in under)
        return MOST if has_integrals else 8 * MOST

    def suits_polynomials(self, average: Mean) -> bool:
        """Whether a function of one number is smooth, or must keep the digits of its small values."""
        return average in self._curved or self._is_smooth(average.integrand, frozenset(average.free))

    def may_pool(self, variable: Slot, integral: Mean | None, factors: Iterable[sp.Expr]) -> bool:
        """Whether some factors may be interpolated between a variable's values, or an integral's points for it."""
        if integral is not None:
            if integral not in self._binding.chains or integral in self._adjusted or self._by_mean(integral):
                return False
            if not self._own_size(integral)[0] and not self._edges(integral):
                return True
        return all(self._is_smooth(factor, frozenset([variable])) for factor in factors)

    def _step_rule(self, node: Mean, edges: list[tuple[sp.Expr, bool]]) -> Rule:
        def rule(point: Position, axes: int, value: Callable[[sp.Expr], Array]) -> tuple[Position, Array]:
            cuts = []
            for edge, is_strict in edges:
                cut = value(edge)
                cuts.append(cut - _hair(cut) if is_strict else cut)
            return self._rule(node, partial(self._between, cuts))(point, axes, value)

        return rule

    def _sampling_rule(self, node: Mean, count: int) -> Rule:
        def rule(point: Position, axes: int, value: Callable[[sp.Expr], Array]) -> tuple[Position, Array]:
            return self._rule(node, partial(self._sampled, node, count, point))(point, axes, value)

        return rule

    def _can_enumerate(self, node: Mean, paths: int) -> bool:
        dimensions, cells = self._size(node)
        if paths == 1 and cells == self._own_size(node)[1] and len(self._binding.chains[node]) == 1:
            return True
        return paths * cells * FEWEST**dimensions <= 4 * self._points

    def _rule(self, node: Mean, place: Callable[[list[Task], Columns, int], tuple[Columns, Array]]) -> Rule:
        def rule(point: Position, axes: int, _: object) -> tuple[Position, Array]:
            given = columns_at(point, node.given)
            values, weights = place([task for _, task in self._binding.chains[node]], given, axes)
            return {slot: tuple(values[name] for name in slot.columns) for slot in node.over}, weights

        return rule

    def _at_mean(self, tasks: list[Task], given: Columns, axes: int) -> tuple[Columns, Array]:
        values, lead = dict(given), (1,) * (axes + 1)
        names, joint = [task.column or "" for task in tasks], joint_of(self._anchors, tasks)
        if joint:
            values |= joint.means(names, given)
        else:
            for name, task in zip(names, tasks, strict=True):
                values[name] = self._anchors[task].mean(values)
        if self._anchors is self._laws:
            return values, np.ones(lead)
        # An affine function is known from its values at the mean and one step along each column.
        moved, weights = dict(given), np.ones(lead)
        if joint := joint_of(self._laws, tasks):
            corner = np.eye(len(names) + 1).reshape(-1, len(names) + 1, *lead[1:])
            weights = corner[0]
            for (name, mean), unit in zip(joint.means(names, given).items(), corner[1:], strict=True):
                step = float(np.std(self._binding.table.values[name])) or 1.0
                moved[name] = values[name] + step * unit
                weights = weights + (mean - values[name]) / step * (unit - corner[0])
            return moved, weights
        for index, task in enumerate(tasks):
            name, count = task.column or "", index + 1
            step = float(np.std(self._binding.table.values[name])) or 1.0
            xp = namespace(mean := self._laws[task].mean(moved), weights)
            shift = ((weights * mean).sum(axis=0) - values[name]) / step
            corner = np.eye(count + 1).reshape(count + 1, count + 1, *lead[1:])
            weights = xp.concatenate([weights, 0 * weights[:1]]) + shift * (corner[count] - corner[0])
            for position, other in enumerate(tasks[:count], start=1):
                scale = float(np.std(self._binding.table.values[other.column or ""])) or 1.0
                moved[other.column or ""] = values[other.column or ""] + scale * corner[position]
        return moved, weights

    def _between(
        self, edges: list[Array], tasks: list[Task], given: Columns, axes: int
    ) -> tuple[Columns, Array]:
        (task,) = tasks
        shape = np.broadcast_shapes((1,) * axes, *map(np.shape, edges))
        cuts = np.sort([np.broadcast_to(edge, shape) for edge in edges], axis=0)
        below = self._laws[task].cdf(cuts, given)
        xp = namespace(below)
        weights = xp.concatenate([below, xp.ones_like(below[:1])]) - xp.concatenate([0 * below[:1], below])
        return {task.column or "": np.concatenate([cuts, cuts[-1:] + 1 + np.abs(cuts[-1:])])}, weights

    def _on_grid(self, size: int, tasks: list[Task], given: Columns, axes: int) -> tuple[Columns, Array]:
        values, weights = dict(given), 1.0
        for depth, task in enumerate(tasks, start=axes):
            points, masses = (_lifted(array, depth) for array in self._anchors[task].nodes(values, size))
            weights = weights * masses * self._tilt(task, points, values)
            values[task.column or ""] = points
        return values, weights

    def _sampled(
        self, node: Mean, count: int, point: Position, tasks: list[Task], given: Columns, axes: int
    ) -> tuple[Columns, Array]:
        from scipy.stats import qmc

        # Each row and each outer path shifts the same Sobol points, so their errors average out.
        rng = np.random.default_rng([self._seed, int(node.digest, 16)])
        # The paths may be those of a free slot, which the law is not given.
        shape = np.broadcast_shapes((1,) * axes, *(np.shape(a) for arrays in point.values() for a in arrays))
        sobol = qmc.Sobol(len(tasks), scramble=False).random(count).T.reshape(len(tasks), count, *(1,) * axes)
        values, weights = dict(given), np.full(sobol.shape[1:], 1 / count)
        uniforms = (_wrapped(base + rng.random((*shape[:-2], 1, shape[-1]))) for base in sobol)
        names, joint = [task.column or "" for task in tasks], joint_of(self._anchors, tasks)
        if isinstance(joint, DrawsBlocks):
            values |= joint.quantiles(dict(zip(names, uniforms, strict=True)), given)
        else:
            for name, task, uniform in zip(names, tasks, uniforms, strict=True):
                values[name] = self._anchors[task].quantile(uniform, values)
        earlier = dict(given)
        for name, task in zip(names, tasks, strict=True):
            weights = weights * self._tilt(task, values[name], earlier)
            earlier[name] = values[name]
        return values, weights

    def _tilt(self, task: Task, points: Array, given: Columns) -> Array:
        """The ratio of the differentiated law to the fitted one: 1 in value, and the score in slope."""
        if self._anchors is self._laws:
            return 1.0
        fitted = self._anchors[task].density(points, given)
        return 1 + (self._laws[task].density(points, given) - fitted) / np.where(fitted > 0, fitted, 1.0)

    def _own_size(self, node: Mean) -> tuple[int, int]:
        """How many of a mean's own columns are continuous, and how many cells the others have."""
        if self._by_mean(node):
            return 0, 1
        if edges := self._edges(node):
            return 0, len(edges) + 1
        supports = [self._anchors[task].support for _, task in self._binding.chains[node]]
        return supports.count(None), prod(len(support) for support in supports if support is not None)

    def _size(self, node: Mean) -> tuple[int, int]:
        """The same, with the largest chain of integrals inside it."""
        if node not in self._sizes:
            inner = [self._size(child) for child in self._integrals(node)]
            dimensions, cells = max(inner, key=lambda size: FEWEST ** size[0] * size[1], default=(0, 1))
            own_dimensions, own_cells = self._own_size(node)
            self._sizes[node] = dimensions + own_dimensions, cells * own_cells
        return self._sizes[node]

    def _integrals(self, node: Mean) -> list[Mean]:
        children = [child.definition for child in applications(node.integrand) if not is_empirical(child)]
        return [child for child in children if isinstance(child, Mean) and child in self._binding.chains]

    @cached_property
    def _curved(self) -> frozenset[Definition]:
        """The means whose value goes through a non-linear function before it is averaged."""
        if not self._adjusted:
            return self._binding.curved
        return self._binding.curved.union(definitions(*(node() for node in self._adjusted)))

    def _jumps(self, node: Mean) -> bool:
        """Whether anything under the integral may step in a continuous column, where Gauss quadrature is poor."""
        chain = self._binding.chains[node]
        continuous = [(slot, task) for slot, task in chain if self._anchors[task].support is None]
        columns = [task.column or "" for _, task in continuous]
        return not self._laws_are_smooth([task for _, task in chain], columns) or not self._is_smooth(
            node.integrand, frozenset(slot for slot, _ in continuous)
        )

    def _is_smooth(self, formula: sp.Expr, slots: frozenset[Slot]) -> bool:
        if (formula, slots) not in self._smooth:
            steps = any(step.free_symbols & slots for step in formula.atoms(Indicator, Kink))
            uses = (use for use in applications(formula) if use.free_symbols & slots)
            self._smooth[formula, slots] = not steps and all(self._node_is_smooth(use, slots) for use in uses)
        return self._smooth[formula, slots]

    def _node_is_smooth(self, use: Apply, slots: frozenset[Slot]) -> bool:
        node, binding = use.definition, self._binding
        moving = frozenset(slot for slot, value in use.binding.items() if value.free_symbols & slots)
        columns = [name for slot in moving for name in slot.columns if not binding.table.columns[name].levels]
        if node in binding.expansions:
            return self._is_smooth(binding.expansions[node], moving)
        if node in binding.regressions:
            return self._laws_are_smooth([binding.regressions[node]], columns)
        tasks = [] if is_empirical(use) or node.varied else [task for _, task in binding.chains[node]]
        return self._laws_are_smooth(tasks, columns) and all(
            self._is_smooth(formula, moving) for formula in node.formulas
        )

    def _laws_are_smooth(self, tasks: list[Task], columns: list[str]) -> bool:
        inputs = ((task, [name for name in columns if name in task.predictors]) for task in tasks)
        return all(self._anchors[task].is_smooth(names) for task, names in inputs if names)

    def _edges(self, node: Mean) -> list[tuple[sp.Expr, bool]]:
        """The thresholds of an integrand that is a step function of one column, each with its strictness."""
        (slot, task), *others = self._binding.chains[node]
        steps = [step for step in node.integrand.atoms(AtMost) if slot in step.free_symbols]
        if others or self._anchors[task].support is not None or not steps:
            return []
        if slot in node.integrand.xreplace({step: sp.Dummy() for step in steps}).free_symbols:
            return []
        edges = []
        for step in sorted(steps, key=str):
            left, right = step.args
            edge, is_strict = (right, False) if left == slot else (left, True)
            if slot not in step.args or slot in edge.free_symbols:
                return []
            edges.append((edge, is_strict))
        return edges

    def _by_mean(self, node: Mean) -> bool:
        if needs_only_a_mean(node):
            return True
        tasks = [task for _, task in self._binding.chains[node]]
        if joint_of(self._anchors, tasks):
            # A joint law has each column's own mean, whether or not its chain is affine.
            is_text = any(self._binding.table.columns[task.column or ""].labels for task in tasks)
            return not is_text and self._degree(node.integrand, set(node.over)) <= 1
        if all(self._anchors[task].support is not None for task in tasks):
            return False
        return self._chain_is_affine(node, ()) and self._degree(node.integrand, set(node.over)) <= 1

    def _chain_is_affine(self, node: Mean, columns: Collection[str]) -> bool:
        inputs = list(columns)
        for _, task in self._binding.chains[node]:
            is_text = self._binding.table.columns[task.column or ""].labels is not None
            if is_text or (inputs and not self._anchors[task].is_affine(inputs)):
                return False
            inputs.append(task.column or "")
        return True

    def _degree(self, expr: sp.Expr, slots: set[Slot]) -> int:
        """0 for a formula that is constant in these slots, 1 if it is known to be affine, and otherwise more."""
        if slots.isdisjoint(slots_in(expr)):
            return 0
        if expr.is_Add or expr.is_Mul:
            degrees = [self._degree(part, slots) for part in expr.args]
            return max(degrees) if expr.is_Add else sum(degrees)
        if not isinstance(expr, Apply):
            return 1 if isinstance(expr, Slot) else 2
        moving = {slot: value for slot, value in expr.binding.items() if slots_in(value) & slots}
        if is_empirical(expr) or not all(isinstance(value, Slot) for value in moving.values()):
            return 2
        key = (expr.definition, frozenset(moving))
        if key not in self._affine:
            self._affine[key] = self._is_affine(expr.definition, set(moving))
        return 1 if self._affine[key] else 2

    def _is_affine(self, node: Definition, slots: set[Slot]) -> bool:
        if not isinstance(node, Mean) or node in self._adjusted:
            return False
        columns = [name for slot in node.given if slot in slots for name in slot.columns]
        if node in self._binding.expansions:
            return self._degree(self._binding.expansions[node], slots) <= 1
        if node in self._binding.regressions:
            return self._anchors[self._binding.regressions[node]].is_affine(columns)
        if not columns:
            return self._degree(node.integrand, slots) <= 1
        return (
            self._chain_is_affine(node, columns) and self._degree(node.integrand, slots | {*node.over}) <= 1
        )


def _wrapped(shifted: np.ndarray) -> np.ndarray:
    """Numbers between 0 and 2, taken modulo 1 in place and kept off the ends. numpy's own modulo is far slower."""
    shifted -= shifted >= 1
    return np.clip(shifted, 1e-12, 1 - 1e-12, out=shifted)


def _hair(edge: Array) -> Array:
    """A step below a threshold that excludes an atom there, and no other mass to speak of."""
    return 1e-12 * np.maximum(np.abs(edge), 1e-200)


def _lifted(array: Array, axes: int) -> Array:
    """An array of points, with its first axis moved to the left of `axes` others."""
    return array.reshape(array.shape[0], *(1,) * (axes + 1 - array.ndim), *array.shape[1:])

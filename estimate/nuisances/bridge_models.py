"""A model of a bridge, with the data of the equation that one node solves."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from eifkit.derive.core.bridges import DualBridge, Solution
from eifkit.derive.core.nodes import Slot, slots_in
from eifkit.estimate.data.table import Table
from eifkit.estimate.data.uses import columns_of
from eifkit.models.bridges.equations import MomentProblem, SolvesMoments
from eifkit.models.protocol import Prepared, Problem, Traits, traits_of

Point = tuple[float, Mapping[str, np.ndarray]]


@dataclass(frozen=True, eq=False)
class PosedModel:
    """Prepares the problem of a regression on a node's slots as the equation that the node solves."""

    model: SolvesMoments
    node: Solution
    table: Table
    #: The value of a function of the data at every row.
    at_rows: Callable[[sp.Expr], np.ndarray]

    @property
    def traits(self) -> Traits:
        return traits_of(self.model)

    def prepare(self, problem: Problem) -> Prepared:
        names, table, node = columns_of(self.node.tests), self.table, self.node
        tests = replace(
            problem,
            predictors=tuple(table.columns[name] for name in names),
            data={name: table.values[name] for name in names},
            treatments=tuple(name for name in problem.treatments if name in names),
        )
        if not isinstance(node, DualBridge):
            return self.model.prepare_moments(MomentProblem(problem, tests))
        return self.model.prepare_moments(
            MomentProblem(problem, tests, self._points(node), float(node.floor))
        )

    def _points(self, node: DualBridge) -> list[Point]:
        moved = {slot: value for slot, value in zip(node.tests, node.point, strict=True) if value != slot}
        columns = {name: self.table.values[name] for name in columns_of(node.tests)}
        points: list[Point] = [
            (1.0, columns | {s.columns[0]: self._column(s, value) for s, value in moved.items()})
        ]
        for name in (slot.columns[0] for slot in node.along):
            step = 1e-4 * float(np.std(self.table.values[name]))
            points = [
                (sign * coefficient / (2 * step), {**point, name: point[name] + sign * step})
                for coefficient, point in points
                for sign in (1, -1)
            ]
        return points

    def _column(self, slot: Slot, value: sp.Expr) -> np.ndarray:
        if slots_in(value):
            return self.at_rows(value)
        return np.full(self.table.size, self.table.code(slot, value))

"""Bind models to the nuisances of some formulas: what is fitted, on which rows, and what is integrated."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np
import sympy as sp

from eifkit.derive.core.nodes import (
    Apply,
    Definition,
    Density,
    Equals,
    Indicator,
    Mean,
    Slot,
    applications,
    by_name,
    is_empirical,
    is_regression,
    settings,
)
from eifkit.derive.core.parameters import unknowns
from eifkit.derive.core.ties import is_tied, tied_laws
from eifkit.derive.language import plain
from eifkit.errors import EifkitError
from eifkit.estimate.data.table import Table
from eifkit.estimate.nuisances.choices import Choices, is_plain, law_key
from eifkit.estimate.nuisances.kernels import Smoother
from eifkit.models.protocol import Column, JointModel, Model, Prepared, Problem

Pins = dict[Slot, sp.Expr]


@dataclass(eq=False)
class Joint:
    """One joint model to fit, on all the rows."""

    prepared: Prepared


@dataclass(eq=False)
class Task:
    """One model to fit: the law of one column, or the regression of a function on what it is given."""

    node: Definition
    model: Model
    #: The column whose law this is, and the block's columns before it. None for a regression.
    column: str | None = None
    earlier: tuple[str, ...] = ()
    needs_law: bool = False
    #: For each use, the conditioning variables that it holds at one value.
    uses: list[Pins] = field(default_factory=list)
    #: The rows that it is fitted on: all, or the arms where its columns are not missing.
    rows: np.ndarray | slice = field(init=False)
    restriction: str = ""
    #: For a regression that depends on an unknown, the values of it at which it is fitted.
    thresholds: np.ndarray | None = None
    prepared: Prepared = field(init=False)
    #: The joint model's fit that this law is a conditional of, if it has no fit of its own.
    source: Joint | None = None

    @property
    def predictors(self) -> list[str]:
        return [*(column for slot in self.node.given for column in slot.columns), *self.earlier]

    @property
    def response(self) -> sp.Expr:
        return self.node.integrand if isinstance(self.node, Mean) else self.node.over[0]


class Binding:
    """The tasks behind some formulas. Those of a regression's response come before it."""

    def __init__(self, table: Table, choices: Choices, form: str, smoother: Smoother | None) -> None:
        self.table, self._choices, self._form, self.smoother = table, choices, form, smoother
        self._grid: np.ndarray | None = None
        self.tasks: dict[Hashable, Task] = {}
        #: The laws that a density multiplies or a mean integrates over, each with the slot of its column.
        self.chains: dict[Definition, list[tuple[Slot, Task]]] = {}
        #: A regression with free discrete slots, as a sum of one regression for each of their levels.
        self.expansions: dict[Definition, sp.Expr] = {}
        #: Every combination of levels that a formula conditions on.
        self.arms: list[Pins] = []
        self._visited: set[object] = set()
        self._parents: dict[Definition, Definition] = {}
        #: The means with no free variable that a score takes under a fitted law, not over the sample.
        self.integrated_numbers: set[Apply] = set()
        self._tied: set[Density] = set()

    def tie(self, estimand: sp.Expr, formulas: Sequence[sp.Expr]) -> None:
        """Note the laws that an estimator's means must be integrated against, before any formula is added."""
        self._tied |= tied_laws(estimand, formulas, self._form)

    def add(
        self, formula: sp.Expr, order: Sequence[Slot], treatments: Sequence[Slot], grid: np.ndarray | None
    ) -> None:
        """Take in a formula that will be evaluated at every row, with thresholds for its unknown if it has one."""
        self._grid = grid
        self._require(formula, True)
        self._walk(formula, {}, order, treatments)

    def prepare(self) -> None:
        """Fix each task's rows, levels and design, once for all its fits."""
        joints: dict[int, Joint] = {}
        for task in self.tasks.values():
            if isinstance(task.model, JointModel):
                if task.column is None:
                    raise EifkitError(
                        'A joint model provides laws, not nested regressions. Use form="density".'
                    )
                if id(task.model) not in joints:
                    self.table.require(list(self.table.columns))
                    joints[id(task.model)] = Joint(
                        task.model.prepare_joint(self.table.columns, self.table.values)
                    )
                task.source, task.rows = joints[id(task.model)], slice(None)
                task.prepared = task.source.prepared
                continue
            inputs = [c for slot in by_name(task.response.free_symbols) for c in slot.columns]
            self._choose_rows(task, [*task.predictors, *([task.column] if task.column else inputs)])
            task.prepared = task.model.prepare(self._problem(task))

    def check_use(self, method: str, variance: str | None) -> None:
        """Let each joint model refuse a use that it is not valid for."""
        models = {id(task.model): task.model for task in self.tasks.values()}
        for model in models.values():
            if isinstance(model, JointModel):
                model.check_use(method, variance, len(models) == 1)

    def allows(self, method: str, variance: str | None) -> bool:
        try:
            self.check_use(method, variance)
        except EifkitError:
            return False
        return True

    def check_arms(self, weights: np.ndarray, jointly: bool, where: str = "") -> None:
        """Refuse a level that no row has, and with `jointly`, a combination of levels."""
        singles = [{slot: level} for arm in self.arms for slot, level in arm.items()]
        used = weights != 0
        for arm in {frozenset(arm.items()): arm for arm in singles + self.arms * jointly}.values():
            if not (used & self.table.rows_with({slot: [level] for slot, level in arm.items()})).any():
                if len(arm) == 1 and not where:
                    raise self.table.absent(*next(iter(arm.items())))
                event = " and ".join(f"{slot.title} = {plain(level)!r}" for slot, level in arm.items())
                advice = " It has too few rows to cross-fit: use folds=1." * bool(where)
                raise EifkitError(f"No row{where} has {event}, so that arm is empty.{advice}")

    def _walk(self, formula: sp.Expr, pins: Pins, order: Sequence[Slot], treatments: Sequence[Slot]) -> None:
        for application in applications(formula):
            node = application.definition
            values = {slot: value.xreplace(pins) for slot, value in application.binding.items()}
            fixed = {slot: value for slot, value in values.items() if not value.free_symbols}
            visit = (application, frozenset(fixed.items()))
            if visit in self._visited:
                continue
            self._visited.add(visit)
            given = {slot: fixed[slot] for slot in node.given if slot in fixed}
            arm = {slot: level for slot, level in given.items() if slot.nature == "discrete"}
            self.arms.append(arm)
            if isinstance(node, Density) and node.over[0] in fixed and node.over[0].nature == "discrete":
                self.arms.append({node.over[0]: fixed[node.over[0]]})
            if is_empirical(application):
                body = node.integrand.xreplace(given) if isinstance(node, Mean) else node.over[0]
                self.table.require([slot.columns[0] for slot in node.given])
                self._require(body, self.table.rows_with({slot: [arm[slot]] for slot in arm}), node.over)
                self._walk(body, fixed, order, treatments)
                if is_tied(node, self._tied) and len(node.over) == 1 and not application.free_symbols:
                    self.integrated_numbers.add(application)
                    self._add_laws(node, arm, order)
                    self._walk(node.integrand, fixed, order, treatments)
            elif isinstance(node, Mean) and self._regresses(node, treatments):
                self._walk(self._expand(node) if node.free else node.integrand, fixed, order, treatments)
                if not node.free:
                    model = self._choices.for_regression(self._parents.get(node, node), _is_probability(node))
                    task = Task(node, model, thresholds=self._grid if unknowns(node()) else None)
                    self.tasks.setdefault(node, task).uses.append(arm)
            else:
                self._add_laws(node, arm, order)
                if isinstance(node, Mean):
                    self._walk(node.integrand, fixed, order, treatments)

    def _regresses(self, node: Mean, treatments: Sequence[Slot]) -> bool:
        possible = all(slot.nature == "discrete" for slot in node.free) and not is_tied(node, self._tied)
        if self._choices.regresses(self._parents.get(node, node)):
            if not possible:
                raise EifkitError(
                    "This mean cannot be fitted by regression: the score needs it to agree with an integral. "
                    f"Give a model for the law of {', '.join(slot.title for slot in node.over)} instead."
                )
            return True
        has_laws = all(slot in treatments or self._choices.has_law(slot) for slot in node.over)
        return self._form == "regression" and possible and not is_plain(node) and not has_laws

    def _expand(self, node: Mean) -> sp.Expr:
        terms = []
        for levels in product(*(self.table.levels(slot) for slot in node.free)):
            special = node(*node.given, *levels)
            if isinstance(special, Apply):
                self._parents[special.definition] = node
            terms.append(sp.Mul(*map(Equals, node.free, levels), special))
        self.expansions[node] = sp.Add(*terms)
        return self.expansions[node]

    def _add_laws(self, node: Definition, pins: Pins, order: Sequence[Slot]) -> None:
        if node not in self.chains:
            self.chains[node], given = [], list(node.given)
            for slot in sorted(node.over, key=order.index):
                for index, column in enumerate(slot.columns):
                    model = self._choices.for_law(slot, given, column)
                    task = Task(Density(slot, given), model, column, slot.columns[:index])
                    self.chains[node].append(
                        (slot, self.tasks.setdefault((law_key(slot, given), column), task))
                    )
                given.append(slot)
        for _, task in self.chains[node]:
            task.uses.append(pins)
            task.needs_law |= not needs_only_a_mean(node)

    def _require(
        self, formula: sp.Expr, rows: np.ndarray | bool, among: Sequence[Slot] | None = None
    ) -> None:
        """Refuse missing values, except where an indicator switches their term off."""
        if not self.table.missing:
            return
        if formula.is_Add or formula.is_Mul:
            parts = list(formula.args)
            while formula.is_Mul and (gates := [part for part in parts if is_arm(part)]):
                # A censoring indicator may itself be missing after an earlier one: take them in turn.
                gate = min(gates, key=lambda g: np.sum(self.table.incomplete(g.args[0].columns) & rows))
                self.table.require(gate.args[0].columns, rows)
                rows = rows & self.table.rows_with({gate.args[0]: [gate.args[1]]})
                parts.remove(gate)
            for part in parts:
                self._require(part, rows, among)
        else:
            slots = [slot for slot in formula.free_symbols if among is None or slot in among]
            self.table.require([column for slot in slots for column in slot.columns], rows)

    def _choose_rows(self, task: Task, columns: Sequence[str]) -> None:
        """All rows; or, if values are missing, the widest arms that the task is used in and that have none."""
        task.rows = slice(None)
        if not any(column in self.table.missing for column in columns):
            return
        always = [slot for slot in task.node.given if all(slot in use for use in task.uses)]
        arms = {slot: list(dict.fromkeys(use[slot] for use in task.uses)) for slot in always}
        self.table.require(columns, self.table.rows_with(arms))
        incomplete = self.table.incomplete(columns)
        for slot in always:
            wider = {other: levels for other, levels in arms.items() if other != slot}
            if not (incomplete & self.table.rows_with(wider)).any():
                arms = wider
        task.rows = np.flatnonzero(self.table.rows_with(arms))
        task.restriction = " and ".join(
            f"{slot.title} = {' or '.join(repr(plain(level)) for level in levels)}"
            for slot, levels in arms.items()
        )

    def _problem(self, task: Task) -> Problem:
        table = self.table
        names = [*task.predictors, *([task.column] if task.column else [])]
        data = {name: table.values[name][task.rows] for name in names}
        predictors = tuple(table.columns[name] for name in task.predictors if name not in task.earlier)
        rows = len(table.weights[task.rows])
        if task.column is None:
            name = "the nested mean given " + ", ".join(slot.title for slot in task.node.given)
            return Problem(Column(name), predictors, data, rows, "mean")
        response = table.as_response(task.column, "law" if task.needs_law else "mean")
        earlier = tuple(table.columns[name] for name in task.earlier)
        return Problem(response, predictors, data, rows, "law" if task.needs_law else "mean", earlier)


def needs_only_a_mean(node: Definition) -> bool:
    """Whether a node is the mean of a function that is affine in one column."""
    if not (isinstance(node, Mean) and is_regression(node)) or len(node.over) != 1:
        return False
    slot = node.over[0]
    return slot not in node.integrand.diff(slot).free_symbols and not any(
        slot in part.free_symbols for part in node.integrand.atoms(sp.Function)
    )


def by_bayes(expr: sp.Expr, order: Sequence[Slot], choices: Choices, form: str) -> frozenset[Slot]:
    """The variables whose density ratios come from classifiers."""
    return frozenset(
        slot
        for slot in set(order) - set(settings(expr))
        if choices.has_classifier(slot, order) or (form == "regression" and not choices.has_law(slot))
    )


def _is_probability(node: Definition) -> bool:
    """Whether a mean is that of an indicator, or of another such mean."""
    if not isinstance(node, Mean):
        return False
    inner = node.integrand
    return isinstance(inner, Indicator) or (isinstance(inner, Apply) and _is_probability(inner.definition))


def is_arm(expr: sp.Expr) -> bool:
    """Whether a factor is the indicator of a variable having one level."""
    return type(expr) is Equals and isinstance(expr.args[0], Slot) and not expr.args[1].free_symbols

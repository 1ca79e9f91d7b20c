"""The fits that scores need. Two scores share one only where it is the same fit."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import sympy as sp

from eifkit.derive.core.follow_up import FollowUp, Payoff
from eifkit.derive.core.nodes import Definition, Slot, by_name, listed_titles
from eifkit.derive.language import plain
from eifkit.errors import EifkitError
from eifkit.estimate.data.folds import whole_units
from eifkit.estimate.data.table import Table
from eifkit.estimate.data.uses import Pins, columns_of
from eifkit.estimate.nuisances.bridge_models import PosedModel
from eifkit.estimate.nuisances.hazard_models import HazardModel
from eifkit.estimate.nuisances.ratios import Ratio, RatioModel
from eifkit.models.protocol import (
    ChecksProblems,
    Column,
    JointModel,
    Model,
    Prepared,
    Problem,
    Values,
    traits_of,
)

Arms = dict[Slot, list[sp.Expr]]


@dataclass
class Requirement:
    """What one score asks of one model: the law of a column, or the regression of a function."""

    node: Definition
    model: Model
    #: The column whose law this is, and the block's columns before it. None for a regression.
    column: str | None = None
    earlier: tuple[str, ...] = ()
    needs_law: bool = False
    #: For each use, the conditioning variables that it holds at one value.
    uses: list[Pins] = field(default_factory=list)
    #: For a regression that depends on an unknown, the values of it at which it is fitted.
    thresholds: np.ndarray | None = None


@dataclass(eq=False)
class Joint:
    """One joint model to fit, on all the rows and on the columns of all the means that it serves."""

    model: JointModel
    tables: list[Table] = field(default_factory=list)
    table: Table = field(init=False)
    prepared: Prepared = field(init=False)


@dataclass(eq=False)
class Task:
    """One model to fit. Its fields mean what those of a `Requirement` do."""

    node: Definition
    model: Model
    table: Table
    column: str | None
    earlier: tuple[str, ...]
    needs_law: bool
    thresholds: np.ndarray | None
    #: The arms that it is fitted in, where its columns are missing in the others.
    arms: Arms
    #: The predictors that the estimand sets.
    treatments: tuple[str, ...]
    #: The joint model's fit that this law is a conditional of, if it has no fit of its own.
    source: Joint | None = None
    #: The predictors that its model is not shown, since they have one value in its rows and in all its uses.
    held: frozenset[str] = frozenset()
    #: For a hazard, the payoffs that scores take from it, each with its value by step once that is known.
    payoffs: dict[Payoff, np.ndarray | None] = field(default_factory=dict)
    rows: np.ndarray | slice = field(init=False)
    prepared: Prepared = field(init=False)

    def __post_init__(self) -> None:
        self.rows = np.flatnonzero(self.table.rows_with(self.arms)) if self.arms else slice(None)

    @property
    def predictors(self) -> list[str]:
        return [*columns_of(self.node.given), *self.earlier]

    def inputs(self, values: Values) -> Values:
        """Those of some columns that its law is given."""
        return {name: values[name] for name in self.predictors}

    @property
    def response(self) -> sp.Expr:
        return self.node.response

    @property
    def factors(self) -> list[str]:
        """The predictors whose levels may each get an effect: discrete ones, and codes that a model may read so."""
        traits, table = traits_of(self.model), self.table
        reads_codes = traits.names_predictors or traits.by_cell or self.source is not None
        return [
            name
            for name in self.predictors
            if table.columns[name].levels is not None
            or (reads_codes and not (table.values[name] % 1).any())
            or (traits.flexible and name == table.sample.cluster_column)
        ]

    @property
    def restriction(self) -> str:
        """Its arms in words."""
        return " and ".join(
            f"{slot.title} = {' or '.join(repr(plain(level)) for level in levels)}"
            for slot, levels in self.arms.items()
        )


class Tasks:
    """Hands out one task for each distinct fit, and then prepares them all."""

    def __init__(self) -> None:
        self._tasks: dict[Hashable, Task] = {}
        self._joints: dict[int, Joint] = {}
        self._inputs: dict[Hashable, Hashable] = {}

    def serving(
        self, need: Requirement, table: Table, treatments: Sequence[Slot], response: Hashable
    ) -> Task:
        """`response` identifies the fits that a regression's response is computed from."""
        given = columns_of(need.node.given)
        predictors = [*given, *need.earlier]
        set_columns = tuple(name for name in columns_of(treatments) if name in predictors)
        source = self._joint(need, table) if isinstance(need.model, JointModel) else None
        # A learned weight gives no say to the rows that lack its inputs.
        arms = {} if source or isinstance(need.node, Ratio) else _complete_arms(need, predictors, table)
        conditions, earlier = (tuple(map(table.readings.get, names)) for names in (given, need.earlier))
        # Only a flexible model's fit can depend on the order of its columns, or on which of them are set.
        inputs: Hashable = (
            (conditions, set_columns) if traits_of(need.model).flexible else frozenset(conditions)
        )
        # The columns of a block share their conditions, which are kept once however many those are.
        inputs = self._inputs.setdefault(inputs, inputs), earlier
        held = _held_columns(need, arms, table)
        key = (
            held,
            _model_key(need.model),
            inputs,
            need.earlier,
            (need.node, response) if need.column is None else _response_key(need, need.column, table),
            frozenset((slot.columns, frozenset(levels)) for slot, levels in arms.items()),
            None if need.thresholds is None else need.thresholds.tobytes(),
        )
        if key not in self._tasks:
            asked = need.column, need.earlier, need.needs_law, need.thresholds
            self._tasks[key] = Task(need.node, need.model, table, *asked, arms, set_columns, source, held)
        return self._tasks[key]

    def prepare(self) -> None:
        """Fix each task's levels and design, once for all its fits."""
        for joint in self._joints.values():
            joint.table = table = Table.joined(joint.tables)
            table.require(list(table.columns))
            joint.prepared = joint.model.prepare_joint(table.columns, table.values)
            if isinstance(joint.prepared, ChecksProblems):
                served = [task for task in self._tasks.values() if task.source is joint]
                joint.prepared.check_problems([_problem_of(task) for task in served])
        for task in self._tasks.values():
            task.prepared = task.source.prepared if task.source else task.model.prepare(_problem_of(task))

    def _joint(self, need: Requirement, table: Table) -> Joint:
        assert isinstance(need.model, JointModel)
        if need.column is None:
            raise EifkitError('A joint model provides laws, not nested regressions. Use form="density".')
        joint = self._joints.setdefault(id(need.model), Joint(need.model))
        joint.tables.append(table)
        return joint


def _model_key(model: Any) -> Hashable:
    """Equal models are one, as when the same formula is made for two means."""
    if isinstance(model, JointModel):
        return id(model)
    if isinstance(model, PosedModel):
        return PosedModel, _model_key(model.model)
    if isinstance(model, RatioModel):
        return RatioModel, _model_key(model.classifier)
    if isinstance(model, HazardModel):
        return replace(model, model=_model_key(model.model))
    try:
        hash(model)
    except TypeError:
        return id(model)
    return model


def _response_key(need: Requirement, column: str, table: Table) -> Hashable:
    return table.readings[column], table.as_response(column, _needs(need.needs_law)), need.needs_law


def _needs(needs_law: bool) -> Literal["mean", "law"]:
    return "law" if needs_law else "mean"


def _complete_arms(need: Requirement, predictors: Sequence[str], table: Table) -> Arms:
    """If values are missing, the widest arms that a model is used in and that have none."""
    responses = [need.column] if need.column else columns_of(by_name(need.node.response.free_symbols))
    columns = [*predictors, *responses, *_event_column(need.node)]
    if not any(column in table.missing for column in columns):
        return {}
    always = [slot for slot in need.node.given if all(slot in use for use in need.uses)]
    arms = {slot: list(dict.fromkeys(use[slot] for use in need.uses)) for slot in always}
    table.require(columns, table.rows_with(arms))
    incomplete = table.incomplete(columns)
    shut_out = {slot: ~table.rows_with({slot: levels})[incomplete] for slot, levels in arms.items()}
    # A variable may be let go while some other still shuts out each incomplete row.
    barriers = np.sum(list(shut_out.values()), axis=0)
    for slot, rows in shut_out.items():
        if (barriers > rows).all():
            barriers -= rows
            del arms[slot]
    return arms


def _held_columns(need: Requirement, arms: Arms, table: Table) -> frozenset[str]:
    """A model that gives every predictor a slope would find none for these, and warn of rows that no score uses."""
    traits = traits_of(need.model)
    if not arms or not traits.parametric or traits.names_predictors:
        return frozenset()
    rows, held = table.rows_with(arms), set()
    for slot in need.node.given:
        level, *others = {use.get(slot) for use in need.uses}
        if level is not None and not others and table.rows_with({slot: [level]})[rows].all():
            held.add(slot.columns[0])
    return frozenset(held)


def _event_column(node: Definition) -> tuple[str, ...]:
    """The response of a hazard is a time, with the code of what happened then."""
    return node.event.columns if isinstance(node, FollowUp) else ()


def _problem_of(task: Task) -> Problem:
    table, needs = task.table, _needs(task.needs_law)
    data = {name: table.values[name][task.rows] for name in task.predictors}
    if task.column is None:
        response = Column("the nested mean given " + listed_titles(task.node.given))
    else:
        response = table.as_response(task.column, needs)
        data |= {name: table.values[name][task.rows] for name in (task.column, *_event_column(task.node))}
    clusters = table.sample.clusters
    if clusters is not None:
        clusters = whole_units(clusters[task.rows], {name: data[name] for name in task.factors})
    return Problem(
        response,
        tuple(table.columns[name] for name in task.predictors if name not in {*task.earlier, *task.held}),
        data,
        len(table.weights[task.rows]),
        needs,
        tuple(table.columns[name] for name in task.earlier),
        clusters=clusters,
        treatments=task.treatments,
    )

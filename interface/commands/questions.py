"""The estimands that the options of `eifkit estimate` ask for without --estimand."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd

import eifkit as ek
from eifkit.derive.catalog.negative_controls import MOST_CONTROL_LEVELS
from eifkit.derive.identification import Graph
from eifkit.derive.language import Expression, Variable
from eifkit.derive.roles import effects, summarised, versus
from eifkit.errors import EifkitError, EifkitWarning
from eifkit.files.cells import FileColumn, some
from eifkit.files.reading import FileData

Estimands = Mapping[Hashable, Expression]
NOT_ADJUSTED = "Nothing is adjusted for, which assumes that the treatment, or any instrument, was randomised."


@dataclass(frozen=True)
class Posed:
    """Estimands by label, with the frame that they are about."""

    estimands: Estimands
    #: For each estimand, the parts of its label by name.
    fields: Sequence[Mapping[str, Any]]
    frame: pd.DataFrame
    contrast: tuple[Any, Any] | None
    #: How the file was read, and what the question assumes.
    notes: tuple[str, ...]
    is_projected: bool = False


@dataclass(frozen=True)
class Question:
    """The columns' roles, and the kind of effect."""

    treatment: str
    outcome: str
    covariates: Sequence[str]
    mediators: Sequence[str]
    graph: str | None
    contrast: Sequence[str]
    event: str | None
    quantiles: Sequence[float]
    doses: Sequence[float]
    reference_doses: Sequence[float]
    control_exposure: str | None
    control_outcome: str | None

    def __post_init__(self) -> None:
        controls = self.control_exposure is not None, self.control_outcome is not None
        given = {
            "--covariates": self.covariates,
            "--mediators": self.mediators,
            "--graph": self.graph is not None,
            "--contrast": self.contrast,
            "--event": self.event is not None,
            "--quantiles": self.quantiles,
            "--doses": self.doses,
            "negative controls": any(controls),
        }
        exclusions = {
            "--graph": (["--covariates"], "The graph decides what to adjust for, so draw them in it."),
            "--doses": (["--contrast", "--quantiles", "--graph", "negative controls"], "Leave one out."),
            "--event": (["--quantiles"], "An event has a chance, and no quantiles."),
            "negative controls": (["--mediators", "--quantiles", "--graph"], "Leave one out."),
        }
        for option, (others, advice) in exclusions.items():
            if given[option] and (clashes := [other for other in others if given[other]]):
                raise EifkitError(f"{clashes[0]} cannot be used with {option}. {advice}")
        if any(controls) and not all(controls):
            raise EifkitError("--control-exposure and --control-outcome go together. Give both.")
        if bool(self.reference_doses) != bool(self.doses and self.mediators):
            raise EifkitError("Mediation of a dose needs all of --doses, --reference-doses and --mediators.")
        check_contrast(self.contrast)
        if not all(0 < q < 1 for q in self.quantiles):
            raise EifkitError("--quantiles takes numbers between 0 and 1, as in --quantiles 0.25,0.5,0.75.")
        if twice := [name for name in self._named if self._named.count(name) > 1]:
            raise EifkitError(f"The column {twice[0]!r} is named twice. Give it one role.")

    @property
    def settings(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def single_flags(self) -> set[str]:
        """The options that take one value, or one contrast."""
        return {
            "--treatment",
            "--outcome",
            "--contrast",
            "--event",
            "--control-exposure",
            "--control-outcome",
        }

    @property
    def groups(self) -> list[str]:
        """The columns whose levels are compared."""
        return [self.treatment]

    @property
    def columns(self) -> list[str]:
        if self.graph is None:
            return self._named
        return list(
            dict.fromkeys([*(self._graph._node(n, "the command") for n in self._named), *self._graph.nodes])
        )

    def pose(self, data: FileData, by: str | None) -> Posed:
        """`by` is the column of any subgroups."""
        data, notes = with_outcome(data, self.outcome, self.event), []
        if self.graph is not None:
            notes += self._check_paths()
        elif not self.covariates:
            notes.append(NOT_ADJUSTED)
        treatment = data.columns[self.treatment]
        levels = treatment.levels
        if self.doses and (len(levels) <= 2 or not treatment.is_numeric):
            raise EifkitError(f"{self.treatment!r} holds {some(levels)}, so it is no dose. Use --contrast.")
        if self.control_exposure is not None and len(levels) > 2:
            raise EifkitError(
                f"Negative controls need two treatments, and {self.treatment!r} holds {some(levels)}. Keep the "
                "rows of two."
            )
        contrast = None if self.doses else contrast_of(treatment, self.contrast)
        estimands, parts = self._doses() if contrast is None else self._effects(data, contrast)
        if contrast is not None and self.graph is not None and by in self._graph.nodes:
            self._check_subgroups(str(by), contrast[0])
        labels = (label if isinstance(label, tuple) else (label,) for label in estimands)
        fields = [dict(zip(parts, label, strict=True)) for label in labels]
        return Posed(estimands, fields, data.frame, contrast, (*data.notes, *notes))

    @property
    def _named(self) -> list[str]:
        controls = [name for name in (self.control_exposure, self.control_outcome) if name is not None]
        return [self.treatment, self.outcome, *self.mediators, *controls, *self.covariates]

    @cached_property
    def _graph(self) -> Graph:
        return Graph(self.graph)

    def _check_paths(self) -> list[str]:
        """Refuse an effect that the graph rules out, and note a part of one that it sets to zero."""
        graph, A, Y = self._graph._mixed, self.treatment, self.outcome
        on_paths = graph.descendants([A]) & graph.ancestors([Y])
        if not on_paths:
            raise EifkitError(
                f"The graph has no path from {A!r} to {Y!r}, so it assumes that there is no effect. Draw the arrow."
            )
        if aside := [name for name in self.mediators if name not in on_paths]:
            raise EifkitError(
                f"The graph has no path from {A!r} through the mediator {aside[0]!r} to {Y!r}. Draw one, or "
                "leave it out of --mediators."
            )
        if Y not in graph.descendants([A], graph.nodes - set(self.mediators)):
            return [
                "Every path of the graph passes through a mediator, so the direct effect is 0 by assumption."
            ]
        return []

    def _check_subgroups(self, by: str, level: Any) -> None:
        """Each subgroup gets the whole graph's formula, though selecting its rows conditions on a node."""
        graph = self._graph._mixed
        if by in graph.descendants([self.treatment]):
            raise EifkitError(
                f"--by needs a column that the treatment does not affect, and in the graph {by!r} is the "
                "treatment or follows it."
            )
        opens_paths = any(len(graph.parents[n]) + len(graph.siblings[n]) > 1 for n in graph.ancestors([by]))
        if not opens_paths:
            return
        adjusted = ek.identify(self._graph, self.outcome, {self.treatment: level}).adjustment_set
        if by not in (adjusted or ()):
            warnings.warn(
                f"In the graph, {by!r} is a common effect or follows one, so the formula for all the rows may "
                "be biased within its subgroups. In Python, eifkit.identify takes given= for a subgroup's own.",
                EifkitWarning,
                stacklevel=1,
            )

    def _doses(self) -> tuple[Estimands, tuple[str, ...]]:
        A, Y, X = self.treatment, self.outcome, self.covariates
        if self.mediators:
            surface = ek.catalog.mediation_surface(A, Y, self.mediators, self.doses, self.reference_doses, X)
            return surface, ("estimand", "dose", "reference_dose")
        curve = ek.catalog.dose_response(A, Y, self.doses, X)
        return {("mean", dose): mean for dose, mean in curve.items()}, ("estimand", "dose")

    def _effects(self, data: FileData, contrast: tuple[Any, Any]) -> tuple[Estimands, tuple[str, ...]]:
        q = list(self.quantiles) or None
        parts = ("estimand", "quantile") if q else ("estimand",)
        roles = {"treatment": self.treatment, "outcome": self.outcome, "covariates": self.covariates}
        if self.graph is not None:
            return self._identified(contrast, q), parts
        if self.control_exposure is not None and self.control_outcome is not None:
            Z, W = (
                control_variable(data.columns[name]) for name in (self.control_exposure, self.control_outcome)
            )
            found = ek.catalog.negative_control(
                **roles, control_exposure=Z, control_outcome=W, contrast=contrast
            )
            return {"effect" if name == "ate" else name: part for name, part in found.items()}, parts
        if self.mediators:
            natural = ek.catalog.natural_effects(**roles, mediators=self.mediators, contrast=contrast, q=q)
            return natural, parts
        if q:
            curve = ek.catalog.quantile_effect(**roles, contrast=contrast, q=q)
            return {("effect", level): effect for level, effect in curve.items()}, parts
        return {"effect": ek.catalog.ate(**roles, contrast=contrast)}, parts

    def _identified(self, contrast: tuple[Any, Any], q: list[float] | None) -> Estimands:
        treated, untreated = ({self.treatment: level} for level in contrast)

        def mean(do: Mapping[str, Any], **paths: Any) -> Any:
            identified = ek.identify(self._graph, self.outcome, do, **paths)
            return summarised(identified, identified.variables[self.outcome], q)

        top, bottom = mean(treated), mean(untreated)
        compared = versus(Variable(self.treatment), contrast)
        if not self.mediators:
            return effects({"effect": top - bottom}, compared, [])
        crossed = mean(untreated, through=self.mediators, reference=treated)
        parts = {"direct": crossed - bottom, "indirect": top - crossed, "total": top - bottom}
        return effects(parts, f"{compared}, pure direct effect", [])


def with_counted(data: FileData, levels: Mapping[str, str]) -> FileData:
    """The data with some columns as 1 at a level and otherwise 0, and with a note of each."""
    counted = {name: data.columns[name].counted(level) for name, level in levels.items()}
    notes = [note for column in counted.values() for note in column.notes]
    return replace(data, columns=data.columns | counted, notes=[*data.notes, *notes])


def with_outcome(data: FileData, name: str, event: str | None) -> FileData:
    """The data with their outcome as numbers. Yes is 1, unless another level is named."""
    column = data.columns[name]
    if event is None and (answers := column.yes_and_no) is not None:
        event = answers[0]
    if event is None and not column.is_numeric:
        raise EifkitError(
            f"The outcome {name!r} holds the labels {some(column.levels)}. Say which one to count, "
            "as in --event LABEL, or name the column in --numeric if the labels have codes."
        )
    return data if event is None else with_counted(data, {name: event})


def check_contrast(texts: Sequence[str]) -> None:
    if texts and len(texts) != 2:
        raise EifkitError("--contrast takes a level and its reference, as in --contrast treated,control.")


def contrast_of(column: FileColumn, texts: Sequence[str]) -> tuple[Any, Any]:
    """The two levels that the user named, or else those that need no naming."""
    if texts:
        return column.level(texts[0]), column.level(texts[1])
    levels, name = column.levels, column.values.name
    if levels in ([0, 1], ["0", "1"]):
        return levels[1], levels[0]
    if (answers := column.yes_and_no) is not None:
        return answers
    if len(levels) < 2:
        raise EifkitError(f"The column {name!r} is always {levels[0]!r}, so nothing can be compared.")
    dose = ", or give --doses if it is a dose" if column.is_numeric and len(levels) > 2 else ""
    raise EifkitError(
        f"The column {name!r} holds {some(levels)}. Say which two to compare, as in --contrast LEVEL,REFERENCE{dose}."
    )


def control_variable(column: FileColumn) -> Variable:
    """Numbers with many values are a continuous control."""
    name = column.values.name
    if len(column.levels) <= MOST_CONTROL_LEVELS:
        return Variable(name, levels=column.levels)
    if column.is_numeric:
        return Variable(name, kind="continuous")
    raise EifkitError(
        f"The negative control {name!r} has {len(column.levels):,} labels, and may have {MOST_CONTROL_LEVELS}. "
        "Join them into a few levels."
    )

"""What `fit` returns for a projection."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import chi2, f

from eifkit.errors import EifkitError
from eifkit.estimate.data.table import cell_name
from eifkit.estimate.findings import Finding, caution, cautions_last
from eifkit.estimate.heterogeneity.averages import check_modifiers
from eifkit.estimate.heterogeneity.bases import CurveBasis
from eifkit.estimate.heterogeneity.coefficients import term_label
from eifkit.estimate.heterogeneity.regressions import regress
from eifkit.estimate.heterogeneity.row_scores import RowScores, row_scores
from eifkit.estimate.inference.scales import LINEAR
from eifkit.estimate.inference.uncertainty import Inference
from eifkit.estimate.reports.answers import Answer, Unavailable
from eifkit.estimate.reports.combining import over_imputations, over_repeats
from eifkit.estimate.reports.diagnostics import Diagnostics
from eifkit.estimate.reports.layouts import EstimateLayout, in_words
from eifkit.estimate.reports.rendering import estimate_table
from eifkit.estimate.reports.results import Reported, Result
from eifkit.estimate.reports.stored.archives import save
from eifkit.estimate.reports.summaries.accounts import Account

#: With fewer rows or clusters than this at a level, the standard errors of its coefficient are too small.
FEW_ROWS, FEW_CLUSTERS = 20, 10
#: What a result tells of its models, which is the same for every term.
_OF_THE_MODELS = ("laws", "nuisances", "predictions", "sampling", "weights")


@dataclass(frozen=True, eq=False)
class Coefficients:
    """One set of estimates, with the covariance that each use of them calls for."""

    plain: Inference
    #: These two are of standardised columns. In the formula's own, a column far from zero would cost them digits.
    for_curves: Inference
    if_constant: Inference
    findings: tuple[Finding, ...] = ()


class ProjectedResult(Reported):
    """The coefficients of a projection, as a result has them, with its curve and its test of no variation.

    >>> import eifkit as ek, numpy as np, pandas as pd
    >>> x, e = np.random.default_rng(0).normal(size=(2, 200))
    >>> a = np.arange(200) % 2
    >>> frame = pd.DataFrame({"x": x, "a": a, "y": 2 * a + x + e})
    >>> result = ek.fit(ek.project(ek.catalog.ate("a", "y", "x"), on="x"), frame)
    >>> result.curve(at={"x": [0, 1]})["estimate"].round().tolist()
    [2.0, 2.0]
    """

    def __init__(
        self,
        fitted: Result,
        basis: CurveBasis,
        estimands: Sequence[Hashable] | None,
        found: Coefficients,
        parts: Mapping[Any, ProjectedResult],
    ) -> None:
        self._fitted, self._basis, self._estimands, self._found = fitted, basis, estimands, found
        terms: list[Hashable] = list(basis.names)
        if estimands is not None:
            terms = [term_label(label, term) for label in estimands for term in basis.names]
        findings = cautions_last([*fitted._record.findings, *found.findings])
        own = replace(fitted._record, labels=pd.Index(terms), is_scalar=False, inference=found.plain)
        super().__init__(replace(own, findings=findings), parts)

    @property
    def average(self) -> Result:
        """The result for the estimand itself, from the same fit."""
        if self._found.plain is self._fitted._inference:
            raise Unavailable(
                "This method estimates each coefficient by itself. Fit the estimand for its average."
            )
        return self._fitted

    def curve(self, at: Mapping[str, Any] | None = None, level: float = 0.95) -> pd.DataFrame:
        """The projected effect at some points, with pointwise intervals and a band that holds at them all at once.

        `at` gives values for any of the formula's columns, and the points are all their combinations. Otherwise a
        discrete column takes each level, the first continuous one 50 values over its middle 95%, and any other its
        median.

        Args:
            at: Values for some of the formula's columns.
            level: The level of the intervals.

        Returns:
            A frame with a row for each point.
        """
        self._needs_variance()
        points = self._basis.grid(at)
        terms, tables = self._basis.at_points(points), {}
        for label, own in self._each(self._found.for_curves).items():
            along = _combined(own, terms)
            lower, upper = along.interval(level, simultaneous=True)
            estimates = estimate_table(along, level).assign(band_lower=lower, band_upper=upper)
            tables[label] = pd.concat([points, estimates], axis=1)
        return tables[None] if self._estimands is None else pd.concat(tables)

    def variation(self) -> Any:
        """The test that the projection is a constant: its statistic, degrees of freedom and p-value.

        Several estimands give a frame with a row for each.
        """
        self._needs_variance()
        if self._inference.is_posterior:
            raise EifkitError('A posterior has no p-values. Use the band of its curve, or method="one-step".')
        contrasts = self._basis.variation()
        if not len(contrasts):
            raise EifkitError("The formula has only an intercept, so there is no variation to test.")
        tests = {
            label: _wald(_combined(own, contrasts))
            for label, own in self._each(self._found.if_constant).items()
        }
        if self._estimands is None:
            return tests[None]
        return pd.DataFrame(list(tests.values()), pd.Index(list(tests)))

    def plot(self, level: float = 0.95, at: Mapping[str, Any] | None = None) -> Any:
        """A matplotlib Figure of `curve`. With no continuous column, or too many lines, it is of the coefficients.

        Args:
            level: The level of the intervals.
            at: As in `curve`.
        """
        from eifkit.estimate.heterogeneity.pictures import has_room, plot_curves

        if at is None and not has_room(self._basis):
            return super().plot(level)
        curve = self.curve(at, level)
        tables = {"": curve}
        if self._estimands is not None:
            size = len(curve) // len(self._estimands)
            tables = {
                in_words(own): curve[i * size : (i + 1) * size] for i, own in enumerate(self._estimands)
            }
        return plot_curves(tables, self._basis, self._quantity, level)

    def diagnostics(self) -> Diagnostics:
        """Those of the fit that the coefficients come from."""
        return self._fitted.diagnostics()

    def save(self, path: Any) -> None:
        """Write the coefficients, as `Result.save` does. A curve needs the data's knots, and is not kept.

        Args:
            path: The file.
        """
        save(self, path)

    def __getattr__(self, name: str) -> Any:
        if name in _OF_THE_MODELS:
            return getattr(self._fitted, name)
        if hasattr(type(self), name):
            return object.__getattribute__(self, name)
        if not name.startswith("_") and hasattr(Result, name):
            raise Unavailable(
                f"A projection has no {name}. That of the estimand itself is result.average.{name}."
            )
        raise AttributeError(f"The result of a projection has no attribute {name!r}")

    @cached_property
    def _layout(self) -> EstimateLayout:  # type: ignore[override]
        outcomes = self._fitted._layout.outcomes
        count = len(self._labels)
        return EstimateLayout(
            ["effect"] * count, list(np.repeat(outcomes, count // len(outcomes)).tolist()), None
        )

    @cached_property
    def _account(self) -> Account:  # type: ignore[override]
        account, lines = self._fitted._account, [self._basis.formula]
        try:
            tests = self.variation()
        except EifkitError:
            tests = pd.DataFrame()
        if isinstance(tests, pd.Series):
            tests = tests.to_frame("").T
        for label, test in tests.iterrows():
            subject = f" in {in_words(label)}" if label else ""
            lines.append(f"test of no variation{subject}: p = {test['p_value']:.2g}")
        return replace(account, question={**account.question, "Projected": lines})

    @property
    def _quantity(self) -> str:
        layout = self._fitted._layout
        return layout.quantity(range(len(layout.kinds)))

    def _each(self, inference: Inference) -> dict[Hashable, Inference]:
        size = len(self._basis.names)
        labels = enumerate(self._estimands or [None])
        return {label: inference.of_some(slice(index * size, (index + 1) * size)) for index, label in labels}


def from_coefficients(
    basis: CurveBasis, estimands: Sequence[Hashable] | None, answer: Answer
) -> ProjectedResult:
    """From a fit of each coefficient as an estimand of its own."""
    parts = {key: from_coefficients(basis, estimands, part) for key, part in answer.parts.items()}
    standardised = answer.inference
    if standardised.covariance is not None:
        each = np.eye(1 if estimands is None else len(estimands))
        standardised = _combined(standardised, np.kron(each, np.linalg.inv(basis.to_terms)))
    found = Coefficients(answer.inference, standardised, standardised)
    return ProjectedResult(Result(answer), basis, estimands, found, parts)


def from_scores(formula: str, columns: Sequence[str], answer: Answer) -> ProjectedResult:
    """From a fit of the estimands themselves. The first fit's rows give the knots and levels for them all."""
    basis = CurveBasis(formula, answer.plan.table, columns)
    return _from_scores(basis, answer)[0]


def _from_scores(basis: CurveBasis, answer: Answer) -> tuple[ProjectedResult, Answer]:
    """The answer that comes with the result holds the three covariances side by side, for combining."""
    parts = {key: _from_scores(basis, part) for key, part in answer.parts.items()}
    if not parts:
        stacked = _regressed(basis, answer)
    else:
        combine = over_repeats if answer.part_kind is None else over_imputations
        stacked = combine([own for _, own in parts.values()])
    size = len(stacked.inference.values) // 3
    plain, for_curves, if_constant = (
        stacked.inference.of_some(slice(i * size, (i + 1) * size)) for i in range(3)
    )
    said = tuple(finding for finding in stacked.findings if finding.is_caution)
    estimands = None if answer.is_scalar else list(answer.estimands)
    found = Coefficients(plain, for_curves, if_constant, said)
    results = {key: result for key, (result, _) in parts.items()}
    return ProjectedResult(Result(answer), basis, estimands, found, results), stacked


def _regressed(basis: CurveBasis, answer: Answer) -> Answer:
    for estimand in answer.estimands.values():
        check_modifiers(estimand, basis.columns)
    sample, scores = answer.sample, row_scores(answer)
    findings = [finding for rows in scores.values() for finding in _thin_cells(basis, rows)]
    columns = basis.at_table(answer.plan.table)
    fits = [regress(rows, columns, basis.names) for rows in scores.values()]
    standardised = [fit.coefficients for fit in fits]
    values = np.concatenate([*(basis.to_terms @ own for own in standardised), *standardised, *standardised])
    plain = [basis.to_terms @ fit.influence for fit in fits]
    influence = np.concatenate([*plain, *(fit.left_out for fit in fits), *(fit.if_constant for fit in fits)])
    inference = replace(Inference.of_influence(values, influence, sample), scales=(LINEAR,) * len(values))
    return replace(answer, inference=inference, findings=cautions_last(findings))


def _thin_cells(basis: CurveBasis, rows: RowScores) -> Iterator[Finding]:
    """Refuse a cell of the formula's levels that the estimand has no row in, and warn of one with few."""
    inside = rows.shares > 0
    for names in basis.crossings:
        cells, index = rows.table.cells(names)
        counts = np.bincount(index[inside], minlength=len(cells))
        if not counts.all():
            raise EifkitError(
                f"None of the rows that the estimand averages over, such as the treated, has "
                f"{cell_name(cells[counts.argmin()])}. Join that level to another, or leave its rows out."
            )
        limits = {"rows": (counts, FEW_ROWS)}
        if (clusters := rows.sample.clusters) is not None:
            pairs = np.unique(np.column_stack([index, clusters])[inside], axis=0)
            limits["clusters"] = np.bincount(pairs[:, 0]), FEW_CLUSTERS
        for unit, (counts, least) in limits.items():
            if few := [cell_name(cell) for cell, count in zip(cells, counts, strict=True) if count < least]:
                yield caution(
                    f"Fewer than {least} {unit} have {'; or '.join(few[:5])}, so the standard errors of those terms "
                    "may be far too small. Join such levels to others."
                )


def _combined(inference: Inference, contrasts: np.ndarray) -> Inference:
    """That of some linear combinations. Studentised resamples cannot be combined, so only their covariance is."""
    assert inference.covariance is not None
    has_draws = inference.draws is not None and inference.pivots is None
    return Inference(
        inference.kind,
        contrasts @ inference.values,
        contrasts @ inference.covariance @ contrasts.T,
        draws=inference.draws @ contrasts.T if has_draws else None,
        degrees=None if inference.degrees is None else np.full(len(contrasts), inference.degrees.min()),
    )


def _wald(inference: Inference) -> pd.Series:
    errors, count = inference.std_errors, len(inference.values)
    if (
        not (errors > 0).all()
        or np.linalg.matrix_rank(inference.covariance / np.outer(errors, errors)) < count
    ):
        raise EifkitError(
            "The terms cannot be tested together, since their covariance is singular. Use fewer."
        )
    scaled = inference.values / errors
    statistic = scaled @ np.linalg.solve(inference.covariance / np.outer(errors, errors), scaled)
    if inference.degrees is None or np.isinf(inference.degrees[0]):
        chance = chi2.sf(statistic, count)
    else:
        chance = f.sf(statistic / count, count, inference.degrees[0])
    return pd.Series({"statistic": statistic, "degrees_of_freedom": count, "p_value": chance})

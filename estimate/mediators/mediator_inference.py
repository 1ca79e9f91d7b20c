"""What an analysis of many mediators adds to inference: the error of sampled DAGs, and a relearned graph."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import sympy as sp

from eifkit.derive.core.nodes import Apply, applications, partial
from eifkit.derive.language import Expression
from eifkit.derive.mediators.mediator_graph import MediatorGraph
from eifkit.errors import EifkitError
from eifkit.estimate.scores.components import Estimates
from eifkit.estimate.scores.plans import Analysis

if TYPE_CHECKING:
    from eifkit.estimate.inference.uncertainty import Inference, Run


def with_sampling_error(
    analysis: Analysis, inference: Inference, means: Mapping[Apply, Any], rng: np.random.Generator
) -> Inference:
    """The inference, widened by the error of averaging over some DAGs of a class in place of them all."""
    if analysis.families:
        raise EifkitError("A quantile or root cannot be averaged over sampled DAGs. Raise most_parent_sets.")
    values = {mean: sp.Float(float(np.ravel(value)[0])) for mean, value in means.items()}
    used = [set(applications(formula)) for formula in analysis.formulas]
    errors = {}
    for average in analysis.context.sampled:
        slopes = [
            float(
                sp.Add(*(partial(formula, mean) for mean in own.intersection(average.means))).xreplace(values)
            )
            for formula, own in zip(analysis.formulas, used, strict=True)
        ]
        if any(slopes):
            errors[average] = float(average.error.xreplace(values)), np.array(slopes)
    if not errors:
        return inference
    sizes = ", ".join(f"{average.mediator} {error:.2g}" for average, (error, _) in errors.items())
    included = "" if inference.covariance is None else ", which the standard errors and intervals include"
    analysis.notes.append(f"The Monte Carlo error of sampling DAGs{included}: {sizes}.")
    if inference.covariance is None:
        return inference
    shifts, draws = np.array([error * slopes for error, slopes in errors.values()]), inference.draws
    if draws is not None and inference.pivots is None:
        draws = draws + rng.standard_normal((len(draws), len(shifts))) @ shifts
    return replace(inference, covariance=inference.covariance + shifts.T @ shifts, draws=draws)


def without_large_scores(estimates: Estimates, limit: float, weights: np.ndarray) -> Estimates:
    """Each estimate with its uncentred scores beyond a limit set to zero, as in Algorithm 1 of Wei et al."""
    assert estimates.influence is not None
    scores = estimates.influence + estimates.values
    large = (np.abs(scores) > limit) & (weights > 0)
    scores = np.where(large, 0.0, scores)
    values = np.average(scores, axis=1, weights=weights)[:, None]
    note = (
        f"Scores beyond {limit:g} were set to zero, in up to {large.sum(axis=1).max()} rows for one estimand. "
        "That biases an estimate, and estimates that should add up no longer do."
    )
    return replace(estimates, values=values, influence=scores - values, notes=(*estimates.notes, note))


class Relearning:
    """Learns the graph in each resample, and gives the same analysis under that graph."""

    def __init__(self, run: Run, frame: pd.DataFrame, models: Any) -> None:
        analysis = run.analysis
        if len(analysis.context.mediation) != 1 or analysis.context.mediation[0].graph._search is None:
            raise EifkitError(
                "relearn=True needs the estimands of one call of catalog.mediator_effects, with a graph "
                "from ek.discover."
            )
        (self._study,), self._run, self._frame, self._models = analysis.context.mediation, run, frame, models
        self._search = self._study.graph._search
        self._table = self._search.read(frame)
        if self._search.run(self._table)[0] != self._study.graph:
            raise EifkitError(
                "relearn=True needs the data that the graph was learned from, and these give another."
            )
        labels = {effect.expr: label for label, effect in self._study.effects.items()}
        self._estimands: dict[Hashable, Expression | tuple[str, str]] = {}
        for label, estimand in analysis.estimands.items():
            if estimand._context.mediation and estimand.expr not in labels:
                raise EifkitError(
                    f"relearn=True can rebuild the catalog's own effects under another graph, and {label!r} is a "
                    "function of them. Fit the effects, and combine their draws."
                )
            self._estimands[label] = labels[estimand.expr] if estimand._context.mediation else estimand
        self._runs: dict[MediatorGraph, Run] = {}
        #: Each resample's graph, and whether it was repaired.
        self.graphs: list[tuple[MediatorGraph, bool]] = []

    def __call__(self, counts: np.ndarray, graphs: list[tuple[MediatorGraph, bool]]) -> Run:
        """The analysis for a resample that has each row `counts` times. Its graph is added to `graphs`."""
        graph, repaired = self._search.run(self._table, counts)
        graphs.append((graph, repaired is not None))
        return self._run if graph == self._study.graph else self._under(graph)

    def __str__(self) -> str:
        graphs, repaired = zip(*self.graphs, strict=True)
        return (
            f"The graph was learned again in each resample. That gave {len(set(graphs))} classes, and the "
            f"original one in {graphs.count(self._study.graph) / len(graphs):.0%} of them."
            + f" In {sum(repaired)} the search's result had no DAG and was repaired."
            * any(repaired)
        )

    def _under(self, graph: MediatorGraph) -> Run:
        # The latest 16 are kept by hand, since an lru_cache cannot be sent to a worker.
        run = self._runs.pop(graph, None) or self._build(graph)
        self._runs = dict([*self._runs.items(), (graph, run)][-16:])
        return run

    def _build(self, graph: MediatorGraph) -> Run:
        effects = replace(self._study, graph=graph).effects
        estimands = {label: effects[e] if isinstance(e, tuple) else e for label, e in self._estimands.items()}
        analysis = Analysis(estimands, self._frame, self._models, self._run.analysis.options)
        return type(self._run)(analysis, self._run.folds)

"""Effects that adjusting for covariates identifies: all at once, or period by period (the g-formula)."""

from __future__ import annotations

from collections.abc import Set as Nodes
from typing import NamedTuple

from eifkit.derive.identification.query import Query


class Period(NamedTuple):
    """Treatments that are as good as randomised, given these covariates and all earlier periods."""

    covariates: Nodes[str]
    treatments: Nodes[str]


def periods(query: Query) -> list[Period] | None:
    """One period if an adjustment set exists, else one for each treatment if the g-formula holds."""
    if not query.graph.descendants(query.do).isdisjoint(query.given):
        return None
    if not query.do:
        return []
    covariates = adjustment_set(query)
    return _sequential(query) if covariates is None else [Period(covariates, set(query.do))]


def adjustment_set(query: Query) -> set[str] | None:
    """Covariates which, with the query's conditions, block every path that is not causal, and no other."""
    graph, treatments, conditions = query.graph, set(query.do), set(query.given)
    untreated = graph.nodes - treatments
    causal = graph.descendants(treatments) & graph.ancestors([query.outcome], untreated)
    forbidden = graph.descendants(causal) | treatments
    back_doors = graph.without_effects(treatments, on=causal)
    # If any set is valid, this one is.
    ancestral = graph.ancestors([query.outcome, *treatments, *conditions]) - forbidden
    # The optimal set predicts the outcome best and the treatment least: the parents of the causal paths,
    # and what hidden causes tie to those paths, unless conditioning on it would predict the treatment.
    harmless = (graph.nodes - graph.connected(treatments, ancestral) | ancestral) - forbidden
    tied = graph.district(causal, harmless)
    optimal = (tied | graph.parents_of(tied)) - forbidden
    for candidate in (optimal, ancestral):
        if back_doors.separated(treatments, [query.outcome], candidate | conditions):
            return candidate - conditions
    return None


def _sequential(query: Query) -> list[Period] | None:
    """The sequential back-door criterion, with each covariate taken as early as it is available."""
    graph, later, past = query.graph, set(query.do), set(query.given)
    found = []
    for treatment in [node for node in graph.order(later) if node in later]:
        available = graph.nodes - graph.descendants(later)
        later.remove(treatment)
        back_doors = graph.without_causes(later).without_effects({treatment})
        covariates = (back_doors.ancestors([treatment, query.outcome, *past]) & available) - past
        if not back_doors.separated([treatment], [query.outcome], past | covariates):
            return None
        found.append(Period(covariates, {treatment}))
        past |= covariates | {treatment}
    return found

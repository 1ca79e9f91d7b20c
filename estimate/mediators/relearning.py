"""Learn the mediators' graph again in each resample."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace

import numpy as np

from eifkit.derive.catalog.many_mediators import Mediation, studies_in
from eifkit.derive.language import Expression
from eifkit.derive.mediators.mediator_graph import MediatorGraph
from eifkit.errors import EifkitError
from eifkit.estimate.findings import Finding, note
from eifkit.estimate.planning.jobs import Job
from eifkit.estimate.planning.plans import Plan

#: The most plans that are kept for graphs that may come again.
MOST_PLANS = 16
#: Each resample's graph, and whether it was repaired.
Graphs = list[tuple[MediatorGraph, bool]]


class Relearning:
    """Gives the same estimands and models under each resample's own graph."""

    def __init__(self, study: Mediation, job: Job, plan: Plan, make_plan: Callable[[Job], Plan]) -> None:
        self._study, self._job, self._plan, self._make_plan = study, job, plan, make_plan
        self._search = study.graph._search
        self._table = self._search.read(job.frame)
        if self._search.run(self._table)[0] != study.graph:
            raise EifkitError(
                "relearn=True needs the data that the graph was learned from, and these give another."
            )
        labels = {effect.expr: label for label, effect in study.effects.items()}
        self._estimands: dict[Hashable, Expression | tuple[str, str]] = dict(job.estimands)
        for label, estimand in job.estimands.items():
            if not studies_in(estimand._context):
                continue
            if estimand.expr not in labels:
                raise EifkitError(
                    f"relearn=True can rebuild the catalog's own effects under another graph, and {label!r} is a "
                    "function of them. Fit the effects, and combine their draws."
                )
            self._estimands[label] = labels[estimand.expr]
        self._plans: dict[MediatorGraph, Plan] = {}

    def __call__(self, counts: np.ndarray, record: Graphs) -> Plan:
        graph, repaired = self._search.run(self._table, counts)
        record.append((graph, repaired is not None))
        if graph == self._study.graph:
            return self._plan
        # The latest are kept by hand, since an lru_cache cannot be sent to a worker.
        plan = self._plans.pop(graph, None) or self._under(graph)
        self._plans = dict([*self._plans.items(), (graph, plan)][-MOST_PLANS:])
        return plan

    def findings(self, records: Graphs) -> list[Finding]:
        graphs, repaired = zip(*records, strict=True)
        text = (
            f"The graph was learned again in each resample. That gave {len(set(graphs))} classes, and the "
            f"original one in {graphs.count(self._study.graph) / len(graphs):.0%} of them."
        )
        if any(repaired):
            text += f" In {sum(repaired)} the search's result had no DAG and was repaired."
        return [note(text)]

    def _under(self, graph: MediatorGraph) -> Plan:
        effects = replace(self._study, graph=graph).effects
        estimands = {label: effects[e] if isinstance(e, tuple) else e for label, e in self._estimands.items()}
        return self._make_plan(replace(self._job, estimands=estimands))

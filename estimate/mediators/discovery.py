"""Learn the class of DAGs among some mediators, by PC or by causal-learn's GES.

The covariates and the treatment come before every mediator, so conditioning on them all opens no path.
The search is therefore among the mediators alone, given those. The outcome comes last, so its edges can
direct no others, and its column is not read.
"""

from __future__ import annotations

import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, permutations
from typing import Any

import numpy as np
import pandas as pd

from eifkit.checks import check_fraction
from eifkit.derive.core.nodes import Slot
from eifkit.derive.identification.parsing import arrows, parse_graph
from eifkit.derive.language import Variable
from eifkit.derive.mediators.equivalence import Edge, PartlyDirected, link
from eifkit.derive.mediators.mediator_graph import MediatorGraph, Roles, each_mediator
from eifkit.derive.roles import Name, Names, group, single
from eifkit.errors import EifkitError, EifkitWarning
from eifkit.estimate.data.frames import as_frame
from eifkit.estimate.data.reader import read_table
from eifkit.estimate.data.table import Table
from eifkit.estimate.mediators.dependence import Dependence
from eifkit.estimate.mediators.skeleton import skeleton

#: The largest set of a mediator's neighbours, short of all of them, that is tried in directing an edge.
MOST_GIVEN = 4


def discover(
    frame: Any,
    treatment: Name,
    outcome: Name,
    covariates: Names = (),
    mediators: Names = (),
    *,
    method: str = "pc",
    alpha: float = 0.01,
    required: Any = (),
    forbidden: Any = (),
    weights: str | None = None,
) -> MediatorGraph:
    """Learn the class of DAGs among the mediators, for `catalog.mediator_effects`.

    The search is among the mediators, given the treatment and all the covariates. The order of
    the columns has no effect. Tests are approximate for discrete mediators, and GES takes no category with over two
    levels. PC searches under `required` and `forbidden`. GES cannot, so they are imposed on its result.

    A missing edge from the treatment can direct an edge between mediators. Unlike in Wei, Cai, Shi and Song, one
    from a covariate does so only if you forbid it, since among many covariates some edge always looks absent.
    `graph.notes` names any directions that were changed for want of a consistent DAG.

    Args:
        frame: A pandas or polars frame.
        treatment: The treatment's column, or its Variable.
        outcome: The outcome's column, or its Variable.
        covariates: The columns to adjust for.
        mediators: The mediators' columns.
        method: "pc" (the order-independent form) or "ges" (causal-learn's, with the BIC).
            Both see linear dependence only.
        alpha: The level of each test. GES uses tests only for the treatment's edges.
        required: Edges that the graph must have, as pairs (cause, effect) or text such as "m1 -> m2".
        forbidden: Edges that it must not have. Forbid both directions to keep two mediators apart.
        weights: A column of sampling weights.

    Returns:
        The graph among the mediators.

    >>> import eifkit as ek, numpy as np, pandas as pd
    >>> a, (e1, e2, e3) = np.arange(300) % 2, np.random.default_rng(0).normal(size=(3, 300))
    >>> frame = pd.DataFrame({"a": a, "m1": a + e1, "m2": a + e1 + e2, "y": a + e1 + e2 + e3})
    >>> graph = ek.discover(frame, "a", "y", mediators=["m1", "m2"])
    >>> len(ek.catalog.mediator_effects("a", "y", mediators=["m1", "m2"], graph=graph))
    6
    """
    roles = Roles.of(treatment, outcome, covariates, mediators)
    if method not in ("pc", "ges"):
        raise EifkitError(f'method must be "pc" or "ges", not {method!r}.')
    check_fraction("alpha", alpha, 0.01)
    must, must_not = _edges(required, "required", roles), _edges(forbidden, "forbidden", roles)
    for edge in sorted(must):
        roles.check_order(*edge)
        if edge in must_not:
            raise EifkitError(f"The edge {arrows(edge)} is both required and forbidden.")
    variables = [
        single(treatment, "treatment", "discrete"),
        *group(covariates, "C"),
        *each_mediator(mediators),
    ]
    search = Search(roles, tuple(v.expr for v in variables), method, float(alpha), must, must_not, weights)
    frame = as_frame(frame)
    table = search.read(frame)
    if roles.outcome not in frame.columns:
        raise EifkitError(f"The data lack the column {roles.outcome!r}, which is named as the outcome.")
    graph, repaired = search.run(table)
    if repaired:
        warnings.warn(repaired, EifkitWarning, stacklevel=2)
    return graph


@dataclass(frozen=True)
class Search:
    """The settings of a discovery, which its result keeps so that a bootstrap can repeat it."""

    roles: Roles
    slots: tuple[Slot, ...]
    method: str
    alpha: float
    required: frozenset[Edge]
    forbidden: frozenset[Edge]
    weights: str | None

    @property
    def mediators(self) -> list[str]:
        """Sorted, as all names here are, so that neither rounding nor ties depend on the user's order."""
        return sorted(self.roles.mediators)

    def read(self, frame: pd.DataFrame) -> Table:
        table = read_table(frame, self.slots, weights=self.weights)
        if table.missing:
            counts = ", ".join(f"{name} ({rows.sum()} rows)" for name, rows in table.missing.items())
            raise EifkitError(
                f"A graph cannot be learned with missing values: {counts}. Drop or impute those rows."
            )
        return table

    def run(self, table: Table, counts: np.ndarray | None = None) -> tuple[MediatorGraph, str | None]:
        """The class, with each row repeated `counts` times, and the repair that it needed, if any."""
        roles = self.roles
        dependence = Dependence(table, self.mediators, sorted(roles.baseline), counts)
        among = {edge for edge in self.required if set(edge) <= set(roles.mediators)}
        joined = set(map(link, among))
        apart = {edge for edge in combinations(self.mediators, 2) if {edge, edge[::-1]} <= self.forbidden}
        edges, colliders = (self._pc if self.method == "pc" else self._ges)(dependence, joined, apart)
        fixed = among | {(b, a) for a, b in self.forbidden if link((a, b)) in edges}
        graph, repaired = _consistent(edges, colliders, fixed)
        name = f"PC at alpha = {self.alpha:g}" if self.method == "pc" else "GES with the BIC"
        notes = [f"The graph was learned by {name}, from {table.size:,} rows."]
        if repaired:
            notes.append(repaired)
        if self.method == "ges" and (joined or apart):
            notes.append(
                "GES takes no constraints, so the required and forbidden edges were imposed after it."
            )
        if any(table.as_response(name, "law").levels for name in self.mediators):
            notes.append("Some mediators are discrete, and for those the linear tests are approximate.")
        if idle := [edge for edge in sorted(self.required | self.forbidden) if roles.tier(edge[1]) != 2]:
            notes.append(f"Only edges into mediators bear on their graph, and {_listed(idle)} are not such.")
        graph, disputed = _with_hints(graph, self._hints(table, counts, graph))
        if disputed:
            notes.append(
                f"The missing edges of the treatment or covariates suggest {_listed(disputed)}. "
                "Other evidence disagrees, so that was not used."
            )
        return MediatorGraph(roles.mediators, graph, notes, self), repaired

    def _pc(self, dependence: Dependence, joined: set[Edge], apart: set[Edge]) -> tuple[set[Edge], set[Edge]]:
        edges = skeleton(dependence, self.alpha, joined, apart)
        # The usual rule for colliders keeps the first of two that conflict. This one asks the set that
        # separates two ends best, and leaves conflicts to be reported.
        adjacent, colliders = PartlyDirected.of((), edges).adjacent, set()
        for a, b in combinations(adjacent, 2):
            if b not in adjacent[a] and (middles := adjacent[a] & adjacent[b]):
                candidates = dict.fromkeys([*_subsets(adjacent[a]), *_subsets(adjacent[b])])
                chances = {given: dependence.test(a, b, given) for given in candidates}
                best = max(chances, key=chances.__getitem__)
                if chances[best] > 0:
                    colliders |= {(end, middle) for middle in middles - set(best) for end in (a, b)}
        return edges, colliders

    def _ges(
        self, dependence: Dependence, joined: set[Edge], apart: set[Edge]
    ) -> tuple[set[Edge], set[Edge]]:
        from causallearn.search.ScoreBased.GES import ges

        names = self.mediators
        if wide := [name for name in names if len(dependence.indices[name]) > 1]:
            raise EifkitError(f'GES needs numbers or two levels, and {wide[0]} has more. Use method="pc".')
        marks = ges(cov=dependence.covariance, n=round(dependence.rows))["G"].graph
        edges = {link((names[i], names[j])) for i, j in np.argwhere(marks)}
        found = PartlyDirected.of(((names[j], names[i]) for i, j in np.argwhere(marks == 1)), edges)
        return edges - apart | joined, {arrow for arrow in found.colliders() if link(arrow) not in apart}

    def _hints(self, table: Table, counts: np.ndarray | None, graph: PartlyDirected) -> set[Edge]:
        """The arrows that follow where an earlier column causes one of two adjacent mediators but not the other.

        Among many covariates some edge always looks absent by chance, so a covariate is taken to cause every
        mediator that the user has not forbidden it to.
        """
        hints, baseline = set(), sorted(self.roles.baseline)
        for cause in baseline:
            targets = [
                name
                for name in graph.nodes
                if (cause, name) in self.forbidden
                or (cause == self.roles.treatment and (cause, name) not in self.required)
            ]
            if not targets or not graph.links:
                continue
            dependence = Dependence(
                table, [cause, *self.mediators], [c for c in baseline if c != cause], counts
            )
            separating = {
                name: [s for s in _subsets(adjacent) if dependence.test(cause, name, s) > self.alpha]
                for name, adjacent in graph.adjacent.items()
            }
            for name, middle in permutations(graph.nodes, 2):
                if name not in targets or middle not in graph.adjacent[name] or not separating[name]:
                    continue
                if (separating[middle] and (cause, middle) not in self.required) or (
                    (cause, middle) in self.forbidden
                ):
                    continue
                # Two p-values on either side of alpha may differ by chance, so the dependence must be decisive.
                if all(
                    dependence.test(cause, name, {*s} ^ {middle}) < self.alpha**3 for s in separating[name]
                ):
                    hints |= {(middle, name) if middle in s else (name, middle) for s in separating[name]}
        return hints


def _consistent(
    edges: set[Edge], colliders: set[Edge], fixed: set[Edge]
) -> tuple[PartlyDirected, str | None]:
    """The class with these edges, colliders and fixed arrows; or else a near one, and what was changed."""
    kept = {(a, b) for a, b in colliders if (b, a) not in colliders | fixed}
    found = PartlyDirected.of(kept | fixed, edges)
    dag = found.nearest_dag(fixed)
    if dag is None:
        raise EifkitError(
            "The required and forbidden edges force a cycle among mediators that are joined. Drop one of them."
        )
    if found.has_dag(dag) and kept == colliders:
        return found.completed(), None
    graph = PartlyDirected.of(dag.colliders() | fixed | (kept & dag.arrows), edges).completed()
    dropped, added = colliders - graph.arrows, dag.colliders() - colliders - fixed
    changes = []
    if dropped:
        changes.append(f"gave up {_listed(dropped)}")
    if added:
        changes.append(f"added {_listed(added)}")
    return graph, (
        f"No DAG has all the edges and colliders that the search found. It kept every edge, and of their "
        f"directions it {' and '.join(changes) or 'settled a conflict by the fewest changes'}. "
        "Check those, and state the ones that you know with required=."
    )


def _with_hints(graph: PartlyDirected, hints: set[Edge]) -> tuple[PartlyDirected, set[Edge]]:
    """The class with those hints that agree with it and with each other, and the others."""
    implied = {hint: graph.completed(hint).arrows for hint in hints if link(hint) in graph.links}
    claimed = set[Edge]().union(*implied.values())
    for hint in sorted(implied):
        if link(hint) in graph.links and not any((b, a) in claimed for a, b in implied[hint]):
            graph = graph.completed(hint)
    return graph, hints - graph.arrows


def _subsets(names: Collection[str]) -> Iterator[tuple[str, ...]]:
    """The sets of few of these names, and of nearly all."""
    for size in range(len(names) + 1):
        if size <= MOST_GIVEN or size >= len(names) - 1:
            yield from combinations(sorted(names), size)


def _edges(edges: Any, role: str, roles: Roles) -> frozenset[Edge]:
    if isinstance(edges, str):
        drawing = parse_graph(edges)
        if drawing.bidirected or drawing.hidden or drawing.nodes - {n for e in drawing.directed for n in e}:
            raise EifkitError(f'{role} takes arrows only, such as "m1 -> m2; m1 -> m3".')
        edges = drawing.directed
    elif edges is None:
        edges = []
    elif not isinstance(edges, Iterable):
        edges = [edges]
    pairs = set()
    for edge in edges:
        if isinstance(edge, str | Variable) or not isinstance(edge, Sequence) or len(edge) != 2:
            raise EifkitError(
                f'{role} takes pairs (cause, effect), or text such as "m1 -> m2"; got {edge!r}.'
            )
        cause, effect = (single(end, f"end of an edge in {role}").columns[0] for end in edge)
        # A name that has no role has no tier, and is refused.
        for name in cause, effect:
            roles.tier(name)
        pairs.add((cause, effect))
    return frozenset(pairs)


def _listed(edges: Iterable[Edge]) -> str:
    return ", ".join(map(arrows, sorted(edges)))

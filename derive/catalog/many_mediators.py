"""The effects of each of many mediators that may cause one another (Wei, Cai, Shi and Song)."""

from __future__ import annotations

import zlib
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from eifkit.checks import check_count
from eifkit.derive.assuming import MEDIATED, UNCONFOUNDED, assuming
from eifkit.derive.core.context import Context
from eifkit.derive.core.nodes import applications
from eifkit.derive.language import E, Expression, Variable, applied
from eifkit.derive.mediators.mediator_graph import MediatorGraph, Roles, each_mediator, read_graph
from eifkit.derive.roles import Name, Names, arms, check_roles, group, single, versus
from eifkit.errors import EifkitError

Effects = dict[tuple[str, str], Expression]


@assuming(
    UNCONFOUNDED, MEDIATED, "The graph among the mediators is right, and they have no hidden cause in common."
)
def mediator_effects(
    treatment: Name,
    outcome: Name,
    covariates: Names = (),
    mediators: Names = (),
    graph: Any = None,
    contrast: Sequence[Any] = (1, 0),
    *,
    most_parent_sets: int = 32,
    seed: int = 0,
) -> Effects:
    """Each mediator's effects, by the labels (mediator, "direct" | "indirect" | "total").

    The direct effect moves one mediator from its untreated law to its treated one, while the others keep
    their untreated law. The total effect is the part of the treatment's effect that is lost when the mediator
    is cut off from its causes. The indirect effect is their difference, which runs through other mediators.

    Args:
        treatment: The treatment's column, or its Variable.
        outcome: The outcome's column, or its Variable.
        covariates: The columns to adjust for.
        mediators: The mediators' columns.
        graph: The graph among the mediators: the result of `discover`, text such as "m1 -> m2; m2 -- m3", a
            `Graph` or a networkx graph. Total and indirect effects are averaged over the DAGs that it allows.
        most_parent_sets: A mediator with more parent sets than this is averaged over this many random DAGs.
            The error of that is reported, and is added to the standard error.
        seed: Decides those DAGs.
        contrast: The treatment's level, and the reference level that it is compared with.

    Returns:
        A mapping of estimands.

    >>> import eifkit as ek
    >>> list(ek.catalog.mediator_effects("a", "y", "age", ["m1", "m2"], graph="m1 -> m2"))[:3]
    [('m1', 'direct'), ('m1', 'indirect'), ('m1', 'total')]
    """
    roles = Roles.of(treatment, outcome, covariates, mediators)
    check_count("most_parent_sets", most_parent_sets, 2)
    check_count("seed", seed, 0)
    if graph is None and len(roles.mediators) > 1:
        raise EifkitError(
            'The effects depend on the graph among the mediators. Give graph="m1 -> m2; m2 -- m3", or learn '
            'one with ek.discover. For mediators that do not cause each other, give graph="".'
        )
    A, Y, M = single(treatment, "treatment", "discrete"), single(outcome, "outcome"), each_mediator(mediators)
    C = group(covariates, "C", A, Y, *M)
    check_roles([*C, A, *M, Y])
    known = read_graph("" if graph is None else graph, roles)
    return dict(Mediation(roles, known, C, A, M, Y, arms(contrast), most_parent_sets, seed).effects)


@dataclass(frozen=True)
class SampledAverage:
    """An average over sampled DAGs. Its error is that of moving every one of `means` by `error`."""

    mediator: str
    means: tuple[sp.Expr, ...]
    error: sp.Expr
    #: It widens an interval, and changes no fit.
    fitted_as = None


@dataclass(frozen=True, eq=False)
class Mediation:
    """All that the effects are built from. They carry it, so that `fit` can share models and relearn the graph."""

    roles: Roles
    graph: MediatorGraph
    C: list[Variable]
    A: Variable
    M: list[Variable]
    Y: Variable
    contrast: tuple[Any, Any]
    most_parent_sets: int
    seed: int

    @cached_property
    def fitted_as(self) -> Hashable:
        """The mediators share one model, which these decide."""
        return self.roles, _distinct_slots(*self.M)

    def zeta(self, mediator: Variable, level: Any) -> Expression:
        """The mean treated outcome, with one mediator drawn as under `level` and the others as if untreated."""
        C, A, Y, (treated, untreated), others = self.C, self.A, self.Y, self.contrast, self._others(mediator)
        mu = E(Y, given=[*C, A, mediator, *others]).at({A: treated})
        if others:
            mu = E(mu, over=others, given=[*C, A]).at({A: untreated})
        return E(E(mu, given=[*C, A]).at({A: level}))

    def rho(self, mediator: Variable, parents: list[Variable], level: Any) -> Expression:
        """The mean outcome under `level`, with the mediator set to the value that it was seen to have."""
        C, A, Y = self.C, self.A, self.Y
        mu = E(Y, given=[*C, A, *parents, mediator])
        return E(E(mu, over=parents, given=[*C, A]).at({A: level}))

    @cached_property
    def overall(self) -> Expression:
        """The average effect of the treatment, as two means that each mediator's effects share."""
        kappa = E(self.Y, given=[*self.C, self.A])
        treated, untreated = (E(kappa.at({self.A: level})) for level in self.contrast)
        return treated - untreated

    @cached_property
    def effects(self) -> Effects:
        C, A, Y, (treated, untreated) = self.C, self.A, self.Y, self.contrast
        effects = {}
        for mediator in self.M:
            direct = self.zeta(mediator, treated) - self.zeta(mediator, untreated)
            direct = direct._with_context(order=_distinct_slots(*C, A, mediator, *self._others(mediator), Y))
            total = self.overall - self._without(mediator)
            for kind, effect in ("direct", direct), ("indirect", total - direct), ("total", total):
                effects[mediator.name, kind] = effect._with_context(sources=(self,)).named(
                    f"{kind} effect of {mediator.name}", versus(A, self.contrast)
                )
        return effects

    @cached_property
    def mediator_of(self) -> dict[sp.Expr, Variable]:
        """The mediator that each overall mean of the effects is about. Those of `overall` are about none."""
        own = {
            mediator: self.effects[mediator.name, "indirect"].expr - self.overall.expr for mediator in self.M
        }
        return {mean: mediator for mediator, formula in own.items() for mean in applications(formula)}

    def _without(self, mediator: Variable) -> Expression:
        """The treatment's effect with the mediator cut off, averaged over the class by its parent sets."""
        name, graph = mediator.columns[0], self.graph
        exact = graph._parent_sets(name, self.most_parent_sets)
        counts = exact or self._drawn_parent_sets(name)
        weights = [sp.Rational(Fraction(count, sum(counts.values()))) for count in counts.values()]
        parents = [self._block(columns) for columns in counts]
        means = [[self.rho(mediator, block, level) for level in self.contrast] for block in parents]
        values = [first - second for first, second in means]
        average = applied(lambda *parts: sp.Add(*map(sp.Mul, weights, parts)), *values)
        blocks = [block for some in parents for block in some]
        order = _distinct_slots(*self.C, self.A, *blocks, mediator, *self._others(mediator), self.Y)
        average = average._with_context(order=order, notes=self._notes)
        if exact:
            return average
        squares = (
            weight * (value.expr - average.expr) ** 2 for weight, value in zip(weights, values, strict=True)
        )
        error = sp.Pow(sp.Add(*squares) / (self.most_parent_sets - 1), sp.S.Half, evaluate=False)
        note = (
            f"A mediator with over {self.most_parent_sets} parent sets is averaged over that many random DAGs "
            "of the class. Raise most_parent_sets for a closer average."
        )
        sampled = SampledAverage(mediator.name, tuple(first.expr for first, _ in means), error)
        return average._with_context(notes=(*self._notes, note), sources=(sampled,))

    def _drawn_parent_sets(self, name: str) -> dict[tuple[str, ...], int]:
        # A stream for each mediator makes their errors independent, whatever order they were listed in.
        rng, graph = np.random.default_rng([self.seed, zlib.crc32(name.encode())]), self.graph
        draws = (graph._counter.draw_parents(graph._graph, name, rng) for _ in range(self.most_parent_sets))
        return Counter(tuple(sorted(parents)) for parents in draws)

    @cached_property
    def _notes(self) -> tuple[str, ...]:
        if len(self.M) == 1:
            return ()
        graph = self.graph
        edges = f"{len(graph.directed)} directed and {len(graph.undirected)} undirected edges"
        shown = f"{graph}" if len(str(graph)) <= 80 else edges
        average = f" They are averages over its {graph.size:,} DAGs." if graph.size > 1 else ""
        return f"Total and indirect effects rest on the mediators' graph ({shown}).{average}", *graph.notes

    def _others(self, mediator: Variable) -> list[Variable]:
        columns = [other.columns[0] for other in self.M if other is not mediator]
        return self._block(columns, f"all but {mediator.name}")

    def _block(self, columns: Sequence[str], name: str | None = None) -> list[Variable]:
        """Some mediators as one variable, which keeps a formula's size apart from their number."""
        if len(columns) < 2:
            return [mediator for mediator in self.M if mediator.columns[0] in columns]
        return [Variable(name or f"({', '.join(sorted(columns))})", columns=sorted(columns))]


def studies_in(context: Context) -> list[Mediation]:
    return [source for source in context.sources if isinstance(source, Mediation)]


def studies_of(estimands: Iterable[Expression]) -> list[Mediation]:
    return list(dict.fromkeys(study for estimand in estimands for study in studies_in(estimand._context)))


def _distinct_slots(*variables: Variable) -> tuple[sp.Expr, ...]:
    return tuple(dict.fromkeys(variable.expr for variable in variables))
